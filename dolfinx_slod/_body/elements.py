"""Element matrices and vectors of UFL forms, by assembly on a discontinuous copy of the space."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients

from dolfinx_slod._body.cell_factors import cell_factors
from dolfinx_slod._body.checks import subdomain_data
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.equal_elements import distinct, element_names
from dolfinx_slod._body.geometry import OFF_GRID, num_owned_cells
from dolfinx_slod._body.mixtures import mixed, mixtures
from dolfinx_slod._body.vectors import Action, apply_action, cells_around, with_ghosts
from dolfinx_slod._kernels.elements import mix_rows
from dolfinx_slod._kernels.hashing import scramble

# A search for proportional matrices pays with more kinds per rank and cells per shape than these.
_FEW_KINDS, _CELLS_PER_SHAPE = 48, 32
# Ratios of factors count as equal if so many bits are, which leaves out just their round-off.
_RATIO_BITS = 46
# A ratio is multiplied by this, so that round-off does not tip 1 or 1/2 into another exponent.
_OFF_POWERS = 1 + OFF_GRID


@dataclass(frozen=True)
class Witness:
    """A form as dolfinx applies it, with none of our shortcuts and with less round-off.

    Attributes:
        forces: Gives A u, on the owned dofs.
        mismatch: The most by which our product with a rough field differs, relative to its terms.
    """

    forces: Action
    mismatch: float


@dataclass(frozen=True)
class ElementMatrices:
    """The matrices of some fine cells. In a segmented image, few of them differ.

    Attributes:
        cells: The fine cells, sorted and owned.
        table: The distinct matrices: [kind, node, node, component, component].
        kinds: The kind of each cell.
        scales: The positive factor of each cell's matrix, as when each has a modulus of its own.
        witness: The form, once the matrices have been checked against it.
        doubt: If some are indefinite, the message with which to refuse a sum that is so too.
        split: The same matrices as sums, if their terms are of far fewer kinds. It lists each cell
            equally often, and its scales may be negative.
    """

    cells: NDArray
    table: NDArray
    kinds: NDArray
    scales: NDArray
    witness: Witness | None = None
    doubt: str = ""
    split: "ElementMatrices | None" = None

    def __getitem__(self, which: Any) -> NDArray:
        return self.table[self.kinds[which]] * self.scales[which, None, None, None, None]

    def plus(self, factor: float, other: "ElementMatrices") -> "ElementMatrices":
        """The sum with a multiple of other matrices on the same cells."""
        names = scramble(self.kinds.astype(np.int64) * len(other.table) + other.kinds)
        first, kinds = distinct(names ^ scramble((other.scales / self.scales).view(np.int64)))
        table = (self[first] + factor * other[first]) / self.scales[first, None, None, None, None]
        return ElementMatrices(self.cells, table, kinds, self.scales)


class ElementAssembler:
    """Assembles forms on ``V`` cell by cell."""

    def __init__(self, V: fem.FunctionSpace, compiler: Compiler) -> None:
        self._V, self._compiler = V, compiler
        self._bs = V.dofmap.index_map_bs
        self._broken_spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self._expressions: dict[ufl.Form, tuple[fem.Expression, list[int]] | None] = {}

    def matrices(self, a: ufl.Form, cells: NDArray, *, scaled: bool = False) -> ElementMatrices:
        """The element matrices on sorted, owned ``cells``. Equal ones are computed once.

        With ``scaled``, so are those that differ only by a factor.
        """
        V, width = self._V, self._V.dofmap.list.shape[1]
        spread = ufl.Form([i for i in a.integrals() if i.integral_type() != "vertex"])
        points = ufl.Form(a.integrals_by_type("vertex"))
        marks = [] if points.empty() else [self._springs(points)[V.dofmap.list[cells]]]
        scales = np.broadcast_to(1.0, len(cells))
        if spread.empty():
            table = np.zeros((len(cells), width, width, self._bs, self._bs))
            kinds = np.arange(len(cells))
        else:
            domains = self._domains(spread)
            shapes, names = element_names(spread, V.mesh, cells, domains, marks)
            first, kinds = distinct(names)
            many = scaled and not marks and self._are_many(len(first), len(cells), shapes)
            if many and domains and (factors := self._factors(spread, cells, domains)) is not None:
                names, sizes = _proportions(factors, names, shapes)
                first, kinds = distinct(names)
                scales = sizes / sizes[first][kinds]
                if self._are_many(len(first), len(first), shapes[first]):
                    assemble = partial(self._some_matrices, spread, cells[first])
                    few, parts, weights = mixtures(factors[first], shapes[first], assemble)
                    terms = few, parts[kinds].ravel(), (scales[:, None] * weights[kinds]).ravel()
                    split = ElementMatrices(cells.repeat(parts.shape[1]), *terms)
                    table = mixed(few, parts, weights)
                    return ElementMatrices(cells, table, kinds, scales, split=split)
            table = self._spread_matrices(spread, cells[first])
            marks = [springs[first] for springs in marks]
        for springs in marks:
            table[:, np.arange(width), np.arange(width)] += springs
        return ElementMatrices(cells, table, kinds, scales)

    def _are_many(self, kinds: int, cells: int, shapes: NDArray) -> bool:
        """Whether it is the coefficients, and not the shapes, that make many kinds. Collective."""
        comm = self._V.mesh.comm
        if comm.allreduce(kinds) <= _FEW_KINDS * comm.size:
            return False
        return comm.allreduce(_CELLS_PER_SHAPE * len(distinct(shapes)[0]) - cells) < 0

    def _factors(
        self, a: ufl.Form, cells: NDArray, domains: Mapping[tuple[str, object], NDArray]
    ) -> NDArray | None:
        """The factors θ of :func:`cell_factors`, as [cell, q]; None if the form has none."""
        if a not in self._expressions:
            self._expressions[a] = _expression_of_factors(a, self._V.mesh.comm)
        if (found := self._expressions[a]) is None:
            return None
        expression, counts = found
        values = expression.eval(self._V.mesh, cells.astype(np.int32))
        covered = np.zeros((len(self._V.dofmap.list), len(counts)), dtype=bool)
        for marks, integral in zip(covered.T, a.integrals(), strict=True):
            for key in _keys(integral):
                marks[domains[key][:, 0]] = True
        covered = covered[cells].repeat(counts, axis=1)
        return np.where(covered, values.reshape(covered.shape), 0.0)

    def _springs(self, a: ufl.Form) -> NDArray:
        """The matrix of dP terms at each node, shared out evenly among the cells around it."""
        V, sharers = self._V, cells_around(self._V)
        shifts = np.tile(np.eye(self._bs), len(sharers) // self._bs)
        columns = [with_ghosts(V, apply_action(a, u, self._compiler) / sharers) for u in shifts]
        return np.column_stack(columns).reshape(-1, self._bs, self._bs)

    def _some_matrices(self, a: ufl.Form, cells: NDArray, some: NDArray) -> NDArray:
        return self._spread_matrices(a, cells[some])

    def _spread_matrices(self, a: ufl.Form, cells: NDArray) -> NDArray:
        space = self._broken_space(self._V.value_shape)
        A = fem.assemble_matrix(self._compile(a, space, cells))
        nodes = space.dofmap.list[cells]
        shape = (*nodes.shape, nodes.shape[1], self._bs, self._bs)
        if A.data.size == np.prod(shape) and (nodes.ravel() == np.arange(nodes.size)).all():
            return A.data.reshape(shape)
        # A cell that no integral covers has no entries at all.
        covered = A.indptr[nodes[:, 0] + 1] > A.indptr[nodes[:, 0]]
        nodes = nodes[covered]
        entries = A.indptr[nodes][:, :, None] + nodes.argsort(axis=1).argsort(axis=1)[:, None, :]
        blocks = A.data.reshape(-1, self._bs, self._bs)[entries]
        if covered.all():
            return blocks
        matrices = np.zeros(shape)
        matrices[covered] = blocks
        return matrices

    def vectors(self, L: ufl.Form, cells: NDArray) -> NDArray:
        """Element vectors on ``cells``: [cell, node, component]."""
        space = self._broken_space(self._V.value_shape)
        b = fem.assemble_vector(self._compile(L, space, cells))
        return b.array.reshape(-1, self._bs).take(space.dofmap.list[cells], axis=0)

    def moments(self, degree: int, origins: NDArray | None, cells: NDArray) -> NDArray:
        """Integrals of the shape functions times monomials about ``origins``: [cell, node, k]."""
        mesh, dim = self._V.mesh, self._V.mesh.geometry.dim
        monomials: list[Any] = [1.0]
        if degree:
            origin = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))))
            origin.x.array.reshape(-1, dim)[origin.function_space.dofmap.list[cells, 0]] = origins
            x = ufl.SpatialCoordinate(mesh) - origin
            monomials += [x[i] for i in range(dim)]
        if degree > 1:
            monomials += [x[i] * x[j] for i, j in product(range(dim), repeat=2) if i <= j]
        space = self._broken_space((len(monomials),) if degree else ())
        load = ufl.as_vector(monomials) if degree else 1.0
        b = fem.assemble_vector(
            self._compile(ufl.inner(load, ufl.TestFunction(space)) * ufl.dx, space, cells)
        )
        return b.array.reshape(-1, len(monomials)).take(space.dofmap.list[cells], axis=0)

    def _broken_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if shape in self._broken_spaces:
            return self._broken_spaces[shape]
        element = self._V.ufl_element()
        broken = basix.ufl.element(
            element.element_family,
            element.cell_type,
            element.degree,
            element.lagrange_variant,
            discontinuous=True,
            dof_ordering=list(element.basix_element.dof_ordering) or None,
            shape=tuple(shape) or None,
            symmetry=True if shape and element.is_symmetric and len(shape) == 2 else None,
        )
        return self._broken_spaces.setdefault(shape, fem.functionspace(self._V.mesh, broken))

    def _compile(self, form: ufl.Form, space: fem.FunctionSpace, cells: NDArray) -> fem.Form:
        """The form on ``space``, and over ``cells`` alone.

        Each of its domains becomes a numbered list of entities, so that one compiled kernel
        serves any choice of cells.
        """
        arguments = {old: ufl.Argument(space, old.number()) for old in form.arguments()}
        if (found := self._domains(form)) is None:
            return self._compiler.compile(ufl.replace(form, arguments))
        chosen = np.zeros(len(space.dofmap.list), dtype=bool)
        chosen[cells] = True
        numbers = {key: number for number, key in enumerate(found, 1)}
        domains: dict[str, list[tuple[int, NDArray]]] = {"cell": [], "exterior_facet": []}
        for (kind, tag), entities in found.items():
            domains[kind].append((numbers[kind, tag], entities[chosen[entities[:, 0]]].ravel()))
        integrals = [
            integral.reconstruct(subdomain_id=numbers[key], subdomain_data=domains[key[0]])
            for integral in ufl.replace(form, arguments).integrals()
            for key in _keys(integral)
        ]
        return self._compiler.compile(ufl.Form(integrals))

    def _domains(self, form: ufl.Form) -> dict[tuple[str, object], NDArray] | None:
        """The entities of each kind of integral and tag; None if they are another mesh's."""
        if form.ufl_domains()[0] != self._V.ufl_domain():
            return None
        keys = dict.fromkeys(key for integral in form.integrals() for key in _keys(integral))
        return {key: self._entities(form, *key) for key in keys}

    def _entities(self, form: ufl.Form, kind: str, tag: object) -> NDArray:
        """The owned cells of an integral as rows [cell], or its facets as [cell, local facet]."""
        mesh = self._V.mesh
        topology, width = mesh.topology, 1 if kind == "cell" else 2
        if kind == "exterior_facet":
            topology.create_connectivity(topology.dim - 1, topology.dim)
            topology.create_connectivity(topology.dim, topology.dim - 1)
        if tag == "everywhere" and kind == "cell":
            return np.arange(num_owned_cells(mesh), dtype=np.int32)[:, None]
        if tag == "everywhere":
            marked = exterior_facet_indices(topology)
        else:
            data = subdomain_data(form, kind, tag)
            if not isinstance(data, MeshTags):
                return np.asarray(dict(data).get(tag, []), dtype=np.int32).reshape(-1, width)
            marked = data.find(tag)
            if kind == "exterior_facet":
                marked = np.intersect1d(marked, exterior_facet_indices(topology))
        integral_type = fem.IntegralType[kind]
        return fem.compute_integration_domains(integral_type, topology, marked).reshape(-1, width)


def _expression_of_factors(a: ufl.Form, comm: MPI.Comm) -> tuple[fem.Expression, list[int]] | None:
    """The compiled factors of all integrals, and the number that each has."""
    found = [cell_factors(integral.integrand()) for integral in a.integrals()]
    if len(lists := [own for own in found if own is not None]) < len(found):
        return None
    factors = ufl.as_vector([factor for own in lists for factor in own])
    if not (functions := extract_coefficients(factors)):
        return None
    point = functions[0].function_space.element.interpolation_points
    return fem.Expression(factors, point, comm), [*map(len, lists)]


def _proportions(factors: NDArray, names: NDArray, shapes: NDArray) -> tuple[NDArray, NDArray]:
    """Each cell's hash, which those with proportional factors share, and its size."""
    sizes = np.abs(factors).max(axis=1)
    sound = (sizes > 0) & (sizes < np.inf)
    digits, exponents = np.frexp(_OFF_POWERS * factors[sound] / sizes[sound, None])
    words = np.floor(digits * 2.0**_RATIO_BITS + OFF_GRID).astype(np.int64) * 4096 + exponents
    names, hashes = names.copy(), shapes[sound]
    mix_rows(hashes, words.view(np.uint64), np.arange(len(words), dtype=np.int32)[:, None])
    names[sound] = hashes
    return names, np.where(sound, sizes, 1.0)


def _keys(integral: ufl.Integral) -> list[tuple[str, object]]:
    kind, tags = integral.integral_type(), integral.subdomain_id()
    return [(kind, tag) for tag in (tags if isinstance(tags, tuple) else (tags,))]

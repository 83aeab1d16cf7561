"""Element matrices and vectors of UFL forms, by assembly on a discontinuous copy of the space."""

from itertools import product
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms.check_arities import ArityMismatch

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.geometry import num_owned_cells


def compile_form(form: ufl.Form, options: dict[str, Any]) -> fem.Form:
    """``fem.form``, with UFL's complaints turned into ours."""
    try:
        # dolfinx writes into the dictionaries that it is given.
        copies: dict[str, Any] = {key: dict(value) for key, value in options.items() if value}
        return fem.form(form, **copies)
    except (ArityMismatch, ValueError, AssertionError, RuntimeError) as error:
        # The first rank compiles, so it alone knows the cause.
        cause = form.ufl_domain().ufl_cargo().comm.bcast(f"{type(error).__name__}: {error}")
        raise SLODError(
            f"A form cannot be compiled ({cause}). It must be real, not complex, be linear in its "
            "trial and test functions, and use one set of tags for each kind of measure."
        ) from error


class ElementAssembler:
    """Assembles forms on ``V`` cell by cell.

    Args:
        V: The function space.
        options: ``form_compiler_options`` and ``jit_options``.
    """

    def __init__(self, V: fem.FunctionSpace, options: dict[str, Any]) -> None:
        self._V, self._options = V, options
        self._bs = V.dofmap.index_map_bs

    def matrices(self, a: ufl.Form, cells: NDArray) -> NDArray:
        """Element matrices on sorted, owned ``cells``: [cell, node, node, component, component]."""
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
        element = self._V.ufl_element()
        broken = basix.ufl.element(
            element.element_family,
            element.cell_type,
            element.degree,
            element.lagrange_variant,
            discontinuous=True,
            shape=tuple(shape) or None,
            symmetry=True if shape and element.is_symmetric and len(shape) == 2 else None,
        )
        return fem.functionspace(self._V.mesh, broken)

    def _compile(self, form: ufl.Form, space: fem.FunctionSpace, cells: NDArray) -> fem.Form:
        """The form on ``space``, and over ``cells`` alone.

        Each of its domains becomes a numbered list of entities, so that one compiled kernel
        serves any choice of cells.
        """
        arguments = {old: ufl.Argument(space, old.number()) for old in form.arguments()}
        chosen = np.zeros(len(space.dofmap.list), dtype=bool)
        chosen[cells] = True
        numbers: dict[tuple[str, object], int] = {}
        domains: dict[str, list[tuple[int, NDArray]]] = {"cell": [], "exterior_facet": []}
        integrals = []
        for integral in ufl.replace(form, arguments).integrals():
            kind, tags = integral.integral_type(), integral.subdomain_id()
            for tag in tags if isinstance(tags, tuple) else (tags,):
                if (kind, tag) not in numbers:
                    entities = self._entities(form, kind, tag)
                    numbers[kind, tag] = len(numbers) + 1
                    domains[kind].append((len(numbers), entities[chosen[entities[:, 0]]].ravel()))
                number = numbers[kind, tag]
                integrals.append(
                    integral.reconstruct(subdomain_id=number, subdomain_data=domains[kind])
                )
        return compile_form(ufl.Form(integrals), self._options)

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
        integral_type = fem.IntegralType[kind]
        return fem.compute_integration_domains(integral_type, topology, marked).reshape(-1, width)


def subdomain_data(form: ufl.Form, kind: str, tag: object) -> Any:
    """The tags that a form's integrals of one kind refer to."""
    given = [i.subdomain_data() for i in form.integrals_by_type(kind)]
    given = [data for data in given if data is not None]
    if not given or any(data is not given[0] for data in given):
        measure = "dx" if kind == "cell" else "ds"
        raise SLODError(
            f"A form integrates over {measure}({tag}), but has {'several' if given else 'no'} sets "
            f"of tags for it. Use one ufl.Measure('{measure}', domain=mesh, subdomain_data=tags)."
        )
    return given[0]

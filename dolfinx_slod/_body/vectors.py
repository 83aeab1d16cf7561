"""Fine vectors: loads, Dirichlet data and nodal values."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_slod._body.changes import Subdomains
from dolfinx_slod._body.checks import check_form
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.geometry import BoundingBox, num_owned_cells
from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.hashing import scramble, uniform
from dolfinx_slod._parallel.comm import any_rank, collective

#: A linear form, or nodal forces that are already assembled.
type Load = ufl.Form | PETSc.Vec | la.Vector | fem.Function | NDArray


def num_owned_dofs(V: fem.FunctionSpace) -> int:
    """The number of dofs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def num_local_dofs(V: fem.FunctionSpace) -> int:
    """The number of owned and ghost dofs."""
    return num_owned_dofs(V) + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs


def global_numbers(index_map: IndexMap) -> NDArray:
    """The global number of each owned and ghost index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def check_loads(loads: object, V: fem.FunctionSpace, name: str, compiler: Compiler) -> list[Load]:
    """One load or several as a list, without those that UFL has simplified to nothing."""
    given = list(loads) if isinstance(loads, Sequence) else [] if loads is None else [loads]
    if any(isinstance(load, list | tuple) for load in given):
        return [part for load in given for part in check_loads(load, V, name, compiler)]
    given = [
        load
        for load in given
        if not isinstance(load, ufl.ZeroBaseForm)
        and not (isinstance(load, ufl.Form) and load.empty())
    ]
    for load in given:
        if isinstance(load, (PETSc.Vec, la.Vector, fem.Function, np.ndarray)):
            with collective(V.mesh.comm):
                owned_entries(load, V, name)
        else:
            check_form(load, 1, name, V, mapped=bool(compiler.entity_maps))
    return given


def owned_entries(vector: Load, V: fem.FunctionSpace, name: str) -> NDArray:
    """The entries of an assembled vector on the dofs of ``V`` that this rank owns."""
    if isinstance(vector, fem.Function):
        space = vector.function_space
        if space.mesh is not V.mesh or space.ufl_element() != V.ufl_element():
            raise SLODError(f"{name} is a Function of another space. Use the form's space.")
        vector = vector.x
    array: Any = (
        vector.array_r if isinstance(vector, PETSc.Vec) else getattr(vector, "array", vector)
    )
    if array.shape not in ((num_owned_dofs(V),), (num_local_dofs(V),)) or array.dtype != np.float64:
        raise SLODError(
            f"{name} does not fit the function space: it has another size, or is not of real "
            "doubles. Assemble it on the form's space."
        )
    return array[: num_owned_dofs(V)]


def require_finite(V: fem.FunctionSpace, values: NDArray, name: str) -> None:
    """Refuse NaN and infinity, on every rank."""
    if any_rank(V.mesh.comm, not np.isfinite(values).all()):
        raise SLODError(f"{name} has NaN or infinite values. Check its coefficients and data.")


def require_unknowns(V: fem.FunctionSpace, free: NDArray) -> None:
    """Refuse a problem that has no free dof on any rank."""
    if not any_rank(V.mesh.comm, free.any()):
        raise SLODError("Every dof has a Dirichlet condition, so there is nothing to solve.")


class LoadSum:
    """One load or a sum of several: checked and compiled once, and assembled on demand.

    Attributes:
        loads: As :func:`check_loads` returns them.
        forms: Those that are forms, compiled.
        vectors: The others.
    """

    def __init__(
        self, loads: object, V: fem.FunctionSpace, compiler: Compiler, name: str = "L"
    ) -> None:
        self._V, self.loads = V, check_loads(loads, V, name, compiler)
        self.vectors = [load for load in self.loads if not isinstance(load, ufl.Form)]
        self._compiler = compiler
        self._compile()

    def _compile(self) -> None:
        forms = [L for L in self.loads if isinstance(L, ufl.Form)]
        self.forms, self._subdomains = [*map(self._compiler.compile, forms)], Subdomains(forms)

    def assemble(self, *, checked: bool = True) -> NDArray:
        """The owned entries of the sum. If ``checked``, they must be finite."""
        # A compiled form holds its own copy of the subdomains.
        if any_rank(self._V.mesh.comm, self._subdomains.changed()):
            self._compile()
        b = fem.create_vector(self._V)
        for form in self.forms:
            fem.assemble_vector(b.array, form)  # type: ignore[arg-type]
        total = summed_over_ranks(b)
        for vector in self.vectors:
            total += owned_entries(vector, self._V, "The load")
        if checked:
            require_finite(self._V, total, "The load")
        return total


def free_dofs(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> NDArray:
    """Which owned dofs have no Dirichlet condition."""
    marks = fem.create_vector(V)
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1.0
    return summed_over_ranks(marks) == 0


def dirichlet_data(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> NDArray:
    """The prescribed values on the owned dofs, and zero on the free ones."""
    values = np.zeros(num_local_dofs(V))
    for bc in bcs:
        bc.set(values)
    require_finite(V, values, "A boundary condition")
    return values[: num_owned_dofs(V)]


def with_ghosts(V: fem.FunctionSpace, owned: NDArray) -> NDArray:
    """Values on the owned dofs, extended to the ghosts."""
    vector = fem.create_vector(V)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array.copy()


def set_owned(u: fem.Function, owned: NDArray) -> fem.Function:
    """Give a function these values, and update its ghosts."""
    u.x.array[: len(owned)] = owned
    u.x.scatter_forward()
    return u


def as_function(V: fem.FunctionSpace, owned: NDArray, name: str) -> fem.Function:
    """A new function with these values. In a file, functions are told apart by their names."""
    return set_owned(fem.Function(V, name=name), owned)


def numbered_functions(V: fem.FunctionSpace, rows: NDArray, name: str) -> list[fem.Function]:
    """A new function for each row, with its number after the name."""
    return [as_function(V, row, f"{name}_{k}") for k, row in enumerate(rows)]


def apply_form(a: fem.Form, V: fem.FunctionSpace, owned: NDArray) -> NDArray:
    """A u, with no matrix: dolfinx lifts u as if it were Dirichlet data."""
    u, image = set_owned(fem.Function(V), owned), fem.create_vector(V)
    nodes = np.flatnonzero(u.x.array.reshape(-1, V.dofmap.index_map_bs).any(axis=1))
    fem.apply_lifting(image.array, [a], [[fem.dirichletbc(u, nodes.astype(np.int32))]], alpha=-1.0)
    return summed_over_ranks(image)


def right_hand_side(
    a: fem.Form, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], load: NDArray
) -> NDArray:
    """The right-hand side for dolfinx's own matrix: the lifted load, with the Dirichlet values."""
    b = fem.create_vector(V)
    fem.apply_lifting(b.array, [a], [list(bcs)])
    b.array[: len(load)] = summed_over_ranks(b) + load
    for bc in bcs:
        bc.set(b.array)
    return b.array[: len(load)].copy()


class Action:
    """A u, with no matrix, as dolfinx's action of a form. The faster way if u is dense."""

    def __init__(self, a: ufl.Form, compiler: Compiler) -> None:
        self._a, self._compiler = a, compiler

    def __call__(self, owned: NDArray) -> NDArray:
        """The product, for the present coefficients. Collective."""
        u, load = self._parts
        set_owned(u, owned)
        return load.assemble(checked=False)

    @cached_property
    def _parts(self) -> tuple[fem.Function, LoadSum]:
        u = fem.Function(self._a.arguments()[1].ufl_function_space())
        return u, LoadSum(ufl.action(self._a, u), u.function_space, self._compiler)


def apply_action(a: ufl.Form, owned: NDArray, compiler: Compiler) -> NDArray:
    """One product of an :class:`Action`."""
    return Action(a, compiler)(owned)


def summed_over_ranks(vector: la.Vector) -> NDArray:
    """The owned entries, with what other ranks have put in their ghosts added."""
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def cells_around(V: fem.FunctionSpace) -> NDArray:
    """For each owned dof, the number of cells on any rank that have it."""
    uses, bs = fem.create_vector(V), V.dofmap.index_map_bs
    nodes = V.dofmap.list[: num_owned_cells(V.mesh)].ravel()
    uses.array[:] = np.bincount(nodes, minlength=len(uses.array) // bs).repeat(bs)
    return summed_over_ranks(uses)


def node_coordinates(V: fem.FunctionSpace) -> NDArray:
    """The coordinates of the owned and ghost nodes."""
    return V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]


def noise(V: fem.FunctionSpace, box: BoundingBox, x: NDArray, seed: int) -> NDArray:
    """Numbers in [-1, 1) on the owned dofs, which depend only on the coordinates of the nodes."""
    names = box.hashes(x[: V.dofmap.index_map.size_local])[:, None] + 64 * seed
    return uniform(scramble((names ^ np.arange(V.dofmap.index_map_bs)).ravel()))


def supports_on(values: fem.Function, held: NDArray) -> list[fem.DirichletBC]:
    """Conditions on the marked owned dofs, with the values that a function has at each solve."""
    V, bs = values.function_space, values.function_space.dofmap.index_map_bs
    dofs = np.flatnonzero(with_ghosts(V, held)).astype(np.int32)
    if not V.value_shape:
        return [fem.dirichletbc(values, dofs)]
    pairs: list[Any] = [[dofs[dofs % bs == k]] * 2 for k in range(bs)]
    return [fem.dirichletbc(values.sub(k), pair, V.sub(k)) for k, pair in enumerate(pairs)]

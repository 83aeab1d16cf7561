"""The coarse space, as users see it."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from os import PathLike

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.checks import check_further_form, is_function_in, require_same
from dolfinx_slod._body.element_checks import checked_matrices
from dolfinx_slod._body.vectors import (
    Load,
    LoadSum,
    num_local_dofs,
    set_owned,
    summed_over_ranks,
)
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._kernels.runtime import building
from dolfinx_slod._method.method import describe
from dolfinx_slod._method.patches import PatchCells
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.petsc import lasting_comm
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._space.adaptive import build_system
from dolfinx_slod._space.diagnostics import (
    Diagnostics,
    companion_gram,
    diagnostics,
    extreme_eigenvalue,
)
from dolfinx_slod._space.levels import Levels
from dolfinx_slod._space.options import is_whole
from dolfinx_slod._space.patch import Patch
from dolfinx_slod._space.storage.writing import save_system
from dolfinx_slod._space.system import CoarseSystem


class CoarseSpace:
    """A coarse space holds a few functions per coarse cell, which approximate the fine solution.

    Make one with :func:`create_coarse_space` or :func:`load_coarse_space`. The functions have unit
    energy and vanish on the Dirichlet dofs. Indices are global, and every method is collective.

    Attributes:
        a: The bilinear form.
        bcs: The Dirichlet conditions.
        function_space: The fine space.
        coarse_mesh: The coarse mesh.
        method: ``"enriched"``, ``"slod"`` or ``"lod"``; or the user's :class:`Method`.
        free: Whether rigid motions may be left open.
        periodic: The letters of the periodic axes.
        revision: The number of calls to :meth:`update` that have found a change.
    """

    def __init__(self, system: CoarseSystem) -> None:
        built = system.assembly
        self.a, self.bcs, saved = built.form.a, list(built.bcs), describe(built.options.method)
        self.method = saved if isinstance(saved, str) else built.options.method
        self.function_space, self.coarse_mesh = built.layout.V, built.layout.coarse
        self.free, self.periodic, self.revision = built.options.free, built.options.periodic, 0
        self._comm = built.layout.comm
        self._live: CoarseSystem | None
        self._prolongation: PETSc.Mat
        self._reduced: object  # What modes and dynamics keep, until the space changes.
        self._adopt(system)

    @property
    def dim(self) -> int:
        """The number of basis functions."""
        return self._system.basis.dim

    @property
    def oversampling(self) -> int:
        """The number of layers of the largest patch, rounded up."""
        return ceil(self._system.most_layers)

    @property
    def exact_patches(self) -> bool:
        """Whether the patch problems were solved exactly, or else are approximate patches."""
        return not self._system.assembly.options.half_mesh

    @property
    def stiffness(self) -> PETSc.Mat:
        """The Galerkin matrix of the form. The space owns it, so do not destroy it."""
        return self._system.levels.stiffness

    @property
    def prolongation(self) -> PETSc.Mat:
        """The basis as a shell matrix, fine × coarse. The space owns it, so do not destroy it."""
        _ = self._system  # This refuses a destroyed space.
        return self._prolongation

    def explicit_prolongation(self, dofs: ArrayLike | None = None) -> PETSc.Mat:
        """Return the basis as a new sparse matrix, fine × coarse.

        Args:
            dofs: Fill only these rows, given as local, unrolled dofs of the fine space.
        """
        self.check_current()
        V = self.function_space
        marks = fem.create_vector(V)
        with collective(self._comm):
            chosen = np.arange(num_local_dofs(V)) if dofs is None else np.asarray(dofs, dtype=int)
            if ((chosen < 0) | (chosen >= num_local_dofs(V))).any():
                raise SLODError("dofs must be local, unrolled dofs of the fine space.")
            marks.array[chosen] = 1.0
        return self._system.basis.explicit(summed_over_ranks(marks))

    def restrict(self, L: Load | list[Load]) -> PETSc.Vec:
        """Restrict a linear form, an assembled vector or a sum of them to the coarse space."""
        self.check_current()
        V, compiler = self.function_space, self._system.assembly.form.compiler
        coarse = self.stiffness.createVecLeft()
        coarse.array_w[:] = self._system.basis.restrict(LoadSum(L, V, compiler).assemble())
        return coarse

    def project(self, form: ufl.Form) -> PETSc.Mat:
        """Assemble a bilinear form, such as a mass, as a new matrix on the coarse space."""
        self.check_current()
        body, compiler = self._system.assembly.layout, self._system.assembly.form.compiler
        check_further_form(form, "The form", self.function_space, compiler)
        return self._system.levels.project(checked_matrices(form, body, compiler))

    def prolong(self, x: PETSc.Vec | NDArray, u: fem.Function | None = None) -> fem.Function:
        """Return the fine function that has the given coefficients in the basis.

        Args:
            x: A coarse vector, or an array of all ``dim`` coefficients on every rank.
            u: The function to fill; a new one by default.
        """
        self.check_current()
        values = self._system.basis.prolong(own_coefficients(self.stiffness, x))
        return as_prolonged(self.function_space, values, u)

    def basis_function(self, i: int) -> fem.Function:
        """Return basis function ``i`` as a fine function."""
        self._check_index("basis function", i, self.dim)
        function = fem.Function(self.function_space, name=f"basis_function_{i}")
        return self.prolong(np.eye(1, self.dim, i)[0], function)

    def function_indices(self, t: int) -> range:
        """Return the indices of the basis functions of coarse cell ``t``."""
        basis = self._system.basis
        first, count = self._from_owner(t, lambda k: (int(basis.first[k]), int(basis.counts[k])))
        return range(first, first + count)

    def patch(self, t: int) -> Patch:
        """Return the patch of coarse cell ``t``, which is made anew on each call."""
        self.check_current()
        members = self._from_owner(t, lambda k: self._system.basis.patches[k].cells)
        return Patch(self._system.assembly, PatchCells(t, members))

    def diagnostics(self) -> Diagnostics:
        """Return each function's remaining traction, its ‖c‖∞ and the rank of its SVD."""
        return diagnostics(self._system)

    def condition_number(self) -> float:
        """Return the spectral condition number of the stiffness, or infinity if it is singular."""
        if self._system.levels.coarse_null:
            return np.inf
        largest = extreme_eigenvalue(self.stiffness, smallest=False)
        return largest / extreme_eigenvalue(self.stiffness, smallest=True)

    def companion_gram_min(self) -> float:
        """Return the smallest eigenvalue of the Gram matrix of the functions' companions.

        The inner product is that of L², or for ``"enriched"`` the sum over coarse cells of
        gᵀ diag(Aₖ)⁻¹ g. Moments of a ``degree``, and companions of your own, count as orthogonal
        and of the size of an average.
        """
        gram = companion_gram(self._system)
        return extreme_eigenvalue(gram, smallest=True)

    def check_current(self) -> None:
        """Raise :class:`StaleSpaceError` if the form's data has changed since the last build."""
        if self._system.levels.system.snapshot.is_stale():
            self._refuse_moved_mesh()
            raise StaleSpaceError(
                "The coefficients of the form have changed, so the coarse space is stale. "
                "Call W.update()."
            )

    def update(self) -> int:
        """Update the space for coefficients, loads and Dirichlet values that changed in place.

        Only the patches that hold a changed cell are solved again. With ``"slod"`` and
        ``"lod"`` the result is that of a new build. With ``"enriched"`` it is not, as the repair is
        kept where it barely moves: the two differ by up to about a tenth of the Galerkin error.
        Exact patches also stay exact. If the new data is refused, the space stays as it was.

        Returns:
            The number of patch problems solved.
        """
        self._refuse_moved_mesh()
        with building():
            built = self._system.construction.after_changes(self._system.basis.patches)
            if built is None:
                return 0
            self._adopt(build_system(built, self._system.levels.options, self._system))
        self.revision += 1
        return self._comm.allreduce(self._system.construction.patches_solved)

    def save(self, path: str | PathLike) -> None:
        """Write the space to one file. If that fails, an earlier file stays whole."""
        self.check_current()
        save_system(self._system, path)

    def destroy(self) -> None:
        """Free the space now, rather than when it is collected."""
        self._live = self._prolongation = self._reduced = None
        lasting_comm(self._comm)

    @property
    def _system(self) -> CoarseSystem:
        if self._live is None:
            raise SLODError("The coarse space has been destroyed. Create a new one.")
        return self._live

    def _adopt(self, system: CoarseSystem) -> None:
        self._live, self._reduced = system, None
        system.construction.forget_larger_than(system.basis.patches)
        basis = system.basis
        sizes = [(size, PETSc.DECIDE) for size in basis.sizes]
        self._prolongation = PETSc.Mat().createPython(sizes, basis, comm=basis.comm)
        self._prolongation.setUp()

    def _refuse_moved_mesh(self) -> None:
        if self._system.levels.system.snapshot.mesh_moved():
            raise StaleSpaceError(
                "The mesh has moved, so the coarse space is stale. Create a new one."
            )

    def _check_index(self, what: str, index: int, count: int) -> None:
        require_same(self._comm, f"the index of the {what}", index)
        if not is_whole(index) or not 0 <= index < count:
            raise SLODError(f"There is no {what} {index!r}: they run from 0 to {count - 1}.")

    def _from_owner(self, t: int, get: Callable[[int], tuple[int, ...]]) -> tuple[int, ...]:
        """Call ``get`` with the local index of cell ``t`` on its owner, and share the result."""
        self._check_index("coarse cell", t, self.coarse_mesh.num_cells)
        own = list(self._system.layers)
        return self._comm.allreduce(get(own.index(t)) if t in own else ())


def levels_of(W: CoarseSpace, options: SolverOptions | None = None) -> Levels:
    """The levels of an up-to-date space; with ``options``, with a coarse solver of their own."""
    if not isinstance(W, CoarseSpace):
        raise SLODError(f"Expected a coarse space, not {type(W).__name__}.")
    W.check_current()
    return replace(W._system.levels, options=options) if options else W._system.levels


def own_coefficients(stiffness: PETSc.Mat, x: PETSc.Vec | NDArray) -> NDArray:
    """This rank's entries of a user's vector, or array, of coefficients in a space. Collective."""
    with collective(stiffness.comm.tompi4py()):
        if isinstance(x, PETSc.Vec) and x.sizes == stiffness.sizes[1]:
            return x.array_r
        if not isinstance(x, PETSc.Vec) and np.shape(x) == stiffness.size[:1]:
            return np.asarray(x)[slice(*stiffness.owner_range)]
        raise SLODError(
            f"x must have the space's {stiffness.size[0]} coefficients. Make it with "
            "W.stiffness.createVecRight()."
        )


def as_prolonged(V: fem.FunctionSpace, values: NDArray, u: fem.Function | None) -> fem.Function:
    """A user's function, or a new one, with these owned values."""
    if u is not None and not is_function_in(u, V):
        raise SLODError("u must be a Function in the fine space, W.function_space.")
    return set_owned(fem.Function(V, name="prolonged") if u is None else u, values)

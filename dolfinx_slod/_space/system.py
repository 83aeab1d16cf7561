"""A basis with its stiffness matrix, and the solvers that belong to the two."""

from collections.abc import Callable, Mapping, Set
from copy import copy
from functools import cached_property, partial
from itertools import compress
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.null_space import OpenMotions, create_solver
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._kernels.runtime import single_threaded
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, set_near_nullspace, summed_matrix
from dolfinx_slod._parallel.solver import MULTIGRID, CheckedSolver, SolverOptions
from dolfinx_slod._space import repair
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.galerkin import galerkin_matrix
from dolfinx_slod._space.redundancy import independent_functions
from dolfinx_slod._space.two_level import TwoLevel

# A function whose energy the repair takes from one to under this has become a rigid motion.
_LEAST_ENERGY = 1e-10
# From so many loads on, a dense product on each cell is the faster way through the basis.
_MANY_LOADS = 10
# GAMG would square a graph that has hundreds of entries in a row, at many times its memory.
_WIDE_STENCIL = {"pc_gamg_aggressive_coarsening": 0}
# After an update, amending the matrix pays only up to these shares of the patches and of the cells.
_FEW_PATCHES, _FEW_CELLS = 1 / 8, 1 / 2
# The space holds an open motion if it reproduces every entry to within this.
_SAME_MOTION = 1e-5


class CoarseSystem:
    """The Galerkin system for one choice of patch sizes.

    Args:
        construction: The cells, and the patches solved so far.
        layers: The layers of the patch of each owned coarse cell.
        solver_options: The user's options for the coarse solve.
        previous: The system before an update, from which the matrix may be amended.
        saved: Which functions a saved space kept, and their t.
        advice: What to say, if the patches will take long.

    Attributes:
        most_layers: The largest of the layers, on any rank.
        complete: The functions of each own patch, before redundant ones were dropped.
        cost: The model of the build's cost.
        kept: Marks the functions of ``complete`` that are in the basis.
    """

    def __init__(
        self,
        construction: Construction,
        layers: Mapping[int, float],
        solver_options: SolverOptions,
        *,
        previous: "CoarseSystem | None" = None,
        saved: tuple[NDArray, NDArray] | None = None,
        advice: str = "",
    ) -> None:
        self.construction, self.layers, self.solver_options = construction, layers, solver_options
        layout, self.fine = construction.layout, construction.fine
        self.most_layers: float = layout.comm.allreduce(max(layers.values(), default=0), op=MPI.MAX)
        self.kept_for_solvers: dict[object, Any] = {}
        patches = construction.patches(layers)
        self.complete, self.cost = construction.functions(patches, self.most_layers, advice)
        self.basis = Basis(layout, construction.cells, patches, self.complete)
        self.kept = np.ones(self.basis.counts.sum(), dtype=bool)
        if self.basis.dim == 0:
            raise SLODError("Every dof has a Dirichlet condition, so there is nothing to solve.")
        if saved is None:
            t = self._coefficients_of_rigid_motions()
        else:
            self._drop(saved[0])
            t = saved[1]
        if previous is not None and not self._is_like(previous):
            previous = None
        if construction.num_motions:
            t = t if previous is None else repair.keep_where_close(t, self.basis, previous.basis)
            repair.repair(construction, self.basis, t)
        self.stiffness = self._stiffness() if previous is None else self._amended(previous)
        if construction.num_motions:
            self._scale_to_unit_energy()
        self._tell_near_nullspace()
        self._require_open_motions()
        self.stiffness.setOption(PETSc.Mat.Option.SPD, True)

    @cached_property
    def solver(self) -> CheckedSolver:
        """The solver of the stiffness matrix: a factorisation, if that fits and pays."""
        options = self.solver_options.over(_WIDE_STENCIL)
        if not options.names_a_method() and not self.cost.coarse_solver()[2]:
            options = options.over(MULTIGRID)
        return create_solver(self.stiffness, self.null, options)

    @cached_property
    def null(self) -> OpenMotions:
        """The null space of the stiffness matrix."""
        basis, built = self.basis, self.construction
        if not built.null:
            return OpenMotions.none(basis.comm, basis.sizes[1])
        t = basis.t @ np.linalg.lstsq(built.motions, built.body_motions.open)[0]
        motions = np.array([basis.spread_evenly(column / basis.scales) for column in t.T])
        return OpenMotions(
            basis.comm, motions, np.array([*map(basis.restrict, built.null.momenta)])
        )

    @cached_property
    def two_level(self) -> TwoLevel:
        """CG on the fine system, with that coarse solver."""
        return TwoLevel(self.fine, partial(galerkin_solution, self.basis, self.solver))

    @property
    def checker(self) -> CheckedCG:
        """The CG that measures errors fastest."""
        return self.fine.multigrid or self.two_level

    def variant(self, solver_options: SolverOptions) -> "CoarseSystem":
        """A copy that shares the basis and the matrices, but has solvers of its own."""
        other = copy(self)
        other.solver_options = solver_options
        for name in ("solver", "two_level"):
            vars(other).pop(name, None)
        return other

    def assemble(
        self,
        matrix_of: Callable[[int], SparseMatrix],
        *,
        symmetric: bool,
        only: Set[int] | None = None,
    ) -> PETSc.Mat:
        """The coarse matrix of a form, given its matrix on each owned coarse cell."""
        owners = self.construction.graph.owners
        return galerkin_matrix(self.basis, owners, matrix_of, symmetric=symmetric, only=only)

    def project(self, elements: ElementMatrices) -> PETSc.Mat:
        """The coarse matrix of another bilinear form."""
        layout = self.construction.layout
        on = layout.elements_by_cell(elements)
        with single_threaded():
            return self.assemble(lambda t: layout.cells[t].assemble_matrix(on(t)), symmetric=False)

    def _stiffness(self, only: Set[int] | None = None) -> PETSc.Mat:
        problems = self.construction.problems
        return self.assemble(lambda t: problems[t].matrix, symmetric=True, only=only)

    def _coefficients_of_rigid_motions(self) -> NDArray:
        """Drop the functions that others span, and return t for the rest."""
        built, dim = self.construction, self.basis.dim

        # Use diag(A): in the energy norm, a slender or nearly loose part would look dependent.
        def weights(index: int) -> SparseMatrix:
            return SparseMatrix.from_diagonal(built.problems[index].matrix.diagonal)

        # Each function of a dependent set has dependent companions in its own patch.
        flagged = np.array([f.choice.dependent for f in self.complete], dtype=bool)
        while any_rank(self.basis.comm, flagged.any()):
            patches = list(compress(self.basis.patches, flagged))
            suspects = Basis(
                built.layout, built.cells, patches, list(compress(self.basis.functions, flagged))
            )
            keep = ~flagged.repeat(self.basis.counts)
            if suspects.dim == 0:
                break
            gram = galerkin_matrix(suspects, built.graph.owners, weights, symmetric=True)
            with destroying(gram):
                keep[~keep] = suspects.own_entries(independent_functions(gram)) > 0
            if not self._drop(keep):
                break
        if not built.num_motions:
            return self.basis.t
        if self.basis.dim == dim and built.options.repairs and built.options.method.enriches:
            return repair.ideal_coefficients(built, self.basis)
        with destroying(self.assemble(weights, symmetric=True)) as gram:
            return repair.fitted_coefficients(built, self.basis, gram)

    def _drop(self, keep: NDArray) -> bool:
        """Keep only the marked functions, and say whether any rank has lost one."""
        old, built = self.basis, self.construction
        if not any_rank(old.comm, not keep.all()):
            return False
        parts = zip(old.functions, old.rows, strict=True)
        functions = [f if keep[rows].all() else f.select(keep[rows]) for f, rows in parts]
        self.basis = Basis(built.layout, built.cells, old.patches, functions)
        self.kept[self.kept] = keep
        return True

    def _is_like(self, previous: "CoarseSystem") -> bool:
        """Whether the patches keep their sizes, and few enough have changed to amend the matrix."""
        old, new, built = previous.basis, self.basis, self.construction
        same = previous.layers == self.layers
        same = same and np.array_equal(previous.construction.motions, built.motions)
        rebuilt = sum(a is not b for a, b in zip(old.functions, new.functions, strict=True))
        few = new.comm.allreduce(rebuilt) <= _FEW_PATCHES * built.layout.coarse.num_cells
        return not any_rank(new.comm, not same) and few

    def _amended(self, previous: "CoarseSystem") -> PETSc.Mat:
        """The stiffness matrix, from the old one by replacing the terms of the changed cells."""
        old, new, built = previous.basis, self.basis, self.construction
        changed = [
            patch.cells
            for k, patch in enumerate(new.patches)
            if old.functions[k] is not new.functions[k]
            or not np.array_equal(old.t[old.rows[k]], new.t[new.rows[k]])
        ]
        touched = built.graph.share(set().union(*changed), built.cells)
        count = new.comm.allreduce(len(touched & self.layers.keys()))
        if count > _FEW_CELLS * built.layout.coarse.num_cells:
            return self._stiffness()
        alike = old.counts == new.counts
        new.scales[alike.repeat(new.counts)] = old.scales[alike.repeat(old.counts)]
        rest, pattern = previous.stiffness.copy(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        with destroying(previous._stiffness(touched)) as outdated:
            rest.axpy(-1.0, outdated, pattern)
        if any_rank(new.comm, not alike.all()):
            with destroying(rest) as in_old_numbers:
                rest = _renumbered(in_old_numbers, old, new)
            pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        with destroying(self._stiffness(touched)) as part:
            rest.axpy(1.0, part, pattern)
        return rest

    def _scale_to_unit_energy(self) -> None:
        with destroying(self.stiffness.getDiagonal()) as factors:
            factors.array_w[:] = np.maximum(factors.array_r, _LEAST_ENERGY) ** -0.5
            self.stiffness.diagonalScale(factors, factors)
            self.basis.scales = self.basis.scales * self.basis.own_entries(factors.array_r)

    def _require_open_motions(self) -> None:
        """Refuse a space that has too few functions to hold the open motions, even if repaired."""
        for coarse, fine in zip(self.null.motions, self.construction.null.motions, strict=True):
            wrong = np.abs(self.basis.prolong(coarse) - fine) > _SAME_MOTION
            if any_rank(self.basis.comm, wrong.any()):
                raise SLODError(
                    "The space has too few functions to move freely. Use more coarse cells along "
                    'each axis, or method="enriched".'
                )

    def _tell_near_nullspace(self) -> None:
        """Give multigrid the rigid motions' coefficients, which are exact only with the repair."""
        basis = self.basis
        if self.construction.options.repairs:
            motions = [basis.spread_evenly(t / basis.scales) for t in basis.t.T]
        else:
            motions = repair.nearby_coefficients(self.construction, basis, self.kept)
        set_near_nullspace(self.stiffness, motions)


def _renumbered(matrix: PETSc.Mat, old: Basis, new: Basis) -> PETSc.Mat:
    """A matrix in the numbers of the new basis, less the patches that gained or lost a function."""
    resized = np.column_stack([old.first, old.counts, new.counts])[old.counts != new.counts]
    first, before, now = np.array(sorted(new.comm.allreduce(resized.tolist()))).T
    shifts, ends = np.append(0, (now - before).cumsum()), np.append(0, first + before)

    def numbers(indices: NDArray) -> NDArray:
        passed = first.searchsorted(indices, side="right")
        return np.where(indices < ends[passed], -1, indices + shifts[passed])

    indptr, indices, data = matrix.getValuesCSR()
    rows, columns = numbers(np.arange(*matrix.owner_range)), numbers(indices)
    keep = (columns >= 0) & (rows >= 0).repeat(np.diff(indptr))
    indptr = np.append(0, keep.cumsum())[indptr[np.append(rows >= 0, True)]]
    values = csr_array((data[keep], columns[keep], indptr), (len(indptr) - 1, new.dim))
    return summed_matrix(new.comm, rows[rows >= 0], values, (new.sizes[1],) * 2)


def galerkin_solution(basis: Basis, solver: CheckedSolver, b: NDArray) -> NDArray:
    """The Galerkin solution, on the owned dofs, for a fine load or for each row of several."""
    if b.ndim == 1:
        return basis.prolong(solver.solve_array(basis.restrict(b)))
    if len(b) < _MANY_LOADS:
        return np.array([galerkin_solution(basis, solver, row) for row in b])
    return basis.prolong_many(solver.solve_array(basis.restrict_many(b).T).T)

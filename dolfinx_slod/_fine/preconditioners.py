"""The preconditioners that need no coarse space: a PETSc solver on the fine or the half mesh."""

from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.null_space import OpenMotions, create_solver
from dolfinx_slod._fine.cg import Operator
from dolfinx_slod._fine.chebyshev import ChebyshevJacobi
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._parallel.petsc import destroying, set_near_nullspace
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions

# The half mesh's matrix is singular for a free body, and where two corners move the same few nodes.
# This share of its diagonal is added: far above round-off, and under the energy of slow motions.
_SHIFT = 1e-12


@dataclass(frozen=True)
class Cycle:
    """A preconditioner of the fine system.

    Attributes:
        route: Its name, as :attr:`LinearProblem.route` gives it.
        solver: The PETSc solver in it.
        apply: Maps a load, or each row of several, to an approximate solution.
        gain: On a slow mode, it acts as at least this over the diagonal.
    """

    route: str
    solver: CheckedSolver
    apply: Operator
    gain: float = 1.0


def on_fine_matrix(fine: MatrixOperator, motions: NDArray, options: SolverOptions) -> Cycle:
    """A factorisation of the fine matrix, or GAMG with ``motions`` as its near null space."""
    A, periodic, null = fine.held(), fine.periodic, fine.null
    if options.multigrid:
        set_near_nullspace(A, list(fine.body.affine(motions).T))
        if null:
            _raise_diagonal(A)
        solver = CheckedSolver(A, options, name="multigrid")
        return Cycle("gamg", solver, fine.through(solver.cycle))
    momenta = np.array([periodic.fold(row) for row in null.momenta]).reshape(null.motions.shape)
    on_masters = OpenMotions(null.comm, null.motions * periodic.is_master, momenta)
    solver = create_solver(A, on_masters, options, "fine")
    route = "factorisation" if options.direct else "petsc"
    return Cycle(route, solver, fine.through(solver.solve_array))


def on_half_mesh(
    fine: FineOperator,
    half: HalfMesh,
    smoother: ChebyshevJacobi,
    motions: NDArray,
    options: SolverOptions,
    halvings: int,
) -> Cycle:
    """A half-mesh correction between two smoothings, with ``halvings`` more levels under it."""
    A = half.galerkin_matrix(fine.elements)
    # PETSc has absolute thresholds for its pivots, so the units are taken out.
    unit = _raise_diagonal(A)
    A.scale(1 / unit)
    if not options.direct and not halvings:
        set_near_nullspace(A, list(fine.body.affine(motions, half.coordinates).T))
    levels, level = [], half
    for _ in range(halvings):
        levels.append(
            (level.from_coarser(), matrix := level.coarser.galerkin_matrix(fine.elements))
        )
        _raise_diagonal(matrix)
        matrix.scale(1 / unit)
        level = level.coarser
    solver = CheckedSolver(A, options, name="coarse", levels=levels)
    solve = solver.cycle if options.multigrid or options.direct else solver.solve_array

    def correct(load: NDArray) -> NDArray:
        if load.ndim == 2:
            return np.array([correct(row) for row in load]).reshape(load.shape)
        # Round-off unbalances the residual a little, and the tiny shift would magnify that.
        load = half.restrict(fine.null.balanced(load))
        return fine.null.centred(half.prolong(solve(load) / unit))

    return Cycle(half.name, solver, partial(smoother.cycle, correct), smoother.gain)


def _raise_diagonal(A: PETSc.Mat) -> float:
    """Make a semidefinite matrix definite, and return its largest diagonal entry."""
    with destroying(A.getDiagonal()) as diagonal:
        largest, entries = diagonal.max()[1] or 1.0, diagonal.array_r.copy()
        diagonal.array_w[:] = np.where(entries > 0, entries * (1 + _SHIFT), largest)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setDiagonal(diagonal)
    A.setOption(PETSc.Mat.Option.SPD, True)
    return largest

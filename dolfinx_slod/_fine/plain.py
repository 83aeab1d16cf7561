"""The checked CG with no coarse space: a factorisation, or algebraic multigrid."""

from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fem.open_motions import OpenMotions, create_solver
from dolfinx_slod._fem.petsc import set_near_nullspace
from dolfinx_slod._fem.solver import MULTIGRID, CheckedSolver, SolverOptions
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.operator import MatrixOperator

_MOST_STEPS = 400


class Factorised(CheckedCG):
    """With the factor of the fine matrix.

    Attributes:
        solver: That factor.
    """

    remedy = "Check the supports, and keep the contrast under 1e9."
    slowest = 1.0

    def __init__(self, fine: MatrixOperator, options: SolverOptions) -> None:
        periodic, null = fine.periodic, fine.null
        momenta = np.array([periodic.fold(row) for row in null.momenta]).reshape(null.motions.shape)
        on_masters = OpenMotions(null.comm, null.motions * periodic.is_master, momenta)
        self.solver = create_solver(fine.held(), on_masters, options, "fine")
        super().__init__(fine, fine.through(self.solver.solve_array))


class Multigrid(CheckedCG):
    """With one cycle of GAMG, which is told the rigid motions, given as rows."""

    remedy = "Multigrid does not suit this material; use a direct solver or a coarse space."

    def __init__(self, fine: MatrixOperator, motions: NDArray) -> None:
        A = fine.held()
        set_near_nullspace(A, list(motions))
        solver = CheckedSolver(A, SolverOptions(MULTIGRID), name="multigrid")
        super().__init__(fine, fine.through(partial(_cycle, solver.ksp.getPC(), *A.createVecs())))

    @cached_property
    def slowest(self) -> float:
        """With that cycle."""
        return self._find_slowest_mode(self.correct, 1.0, _MOST_STEPS)


def _cycle(pc: PETSc.PC, x: PETSc.Vec, b: PETSc.Vec, load: NDArray) -> NDArray:
    b.array_w[:] = load
    pc.apply(b, x)
    return x.array_r.copy()

"""Showing that a form is positive definite as a whole, though some of its cells are not.

As :mod:`definite` explains, a CG that removes a rough load has shown that, if its preconditioner is
definite. A cycle is so if its lowest level is, which the pivots of a factorisation tell.
"""

from dataclasses import replace

import numpy as np

from dolfinx_slod._errors import ConvergenceError, IndefiniteError, SLODError, TooLargeError
from dolfinx_slod._fine.calibration import Cycle
from dolfinx_slod._fine.cg import CurvatureError
from dolfinx_slod._fine.definite import SURER
from dolfinx_slod._fine.preconditioners import raise_diagonal
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._parallel.solver import CheckedSolver, SingularError


class ProvingSolver(FineSolver):
    """A checked CG whose calibration fails unless the operator is positive definite."""

    def prove(self, refusal: str) -> None:
        """Raise :class:`IndefiniteError` with this message, unless the operator is definite."""
        fine = self.fine
        # A motion without energy that still causes forces has a neighbour of negative energy.
        sound = all(map(fine.is_free_of_forces, fine.null.motions))
        if not sound or any_rank(fine.comm, (fine.diagonal <= 0).any()):
            raise IndefiniteError(refusal)
        try:
            _ = self.calibration
        except TooLargeError:
            raise
        except SLODError as error:
            raise IndefiniteError(refusal) from error

    def _build(self) -> Cycle:
        cycle = super()._build()
        if _has_negative_pivots(cycle.solver):
            raise CurvatureError("The lowest level is not positive definite.")
        return replace(cycle, gain=SURER * cycle.gain)

    def _give_way(self, error: ConvergenceError, max_steps: float) -> bool:
        is_certain = isinstance(error, CurvatureError | SingularError)
        return not is_certain and super()._give_way(error, max_steps)


def _has_negative_pivots(solver: CheckedSolver) -> bool:
    if (pc := solver.ksp.getPC()).getType() == "cholesky":
        return solver.negative_pivots > 0
    # GAMG factorises its lowest level by LU, which does not count them.
    with destroying(pc.getMGCoarseSolve().getOperators()[0].copy()) as lowest:
        raise_diagonal(lowest, np.float32)
        with destroying(CheckedSolver(lowest)) as factor:
            return factor.negative_pivots > 0

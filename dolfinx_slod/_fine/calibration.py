"""A preconditioner, and how the slowest mode that it leaves is found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.cg import NOTHING_HIDDEN, ConjugateGradients, Operator
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._parallel.solver import CheckedSolver

# So many steps show the rate of a preconditioner.
_TRIAL_STEPS = 12


class StalledError(ConvergenceError):
    """A preconditioner is too poor to be calibrated."""


@dataclass(frozen=True)
class Bottom:
    """The lowest level of a cycle, if it is a mesh whose matrix is factorised.

    Attributes:
        mesh: That mesh.
        solve: Solves for rows.
        prolong: Gives the fine field of each row.
    """

    mesh: HalfMesh
    solve: Operator
    prolong: Operator


@dataclass(frozen=True)
class Cycle:
    """A preconditioner of the fine system.

    Attributes:
        route: Its name, as :attr:`LinearProblem.route` gives it.
        solver: The PETSc solver in it.
        apply: Maps a load, or each of several, to an approximate solution.
        gain: On a slow mode, it acts as at least this over the diagonal.
        is_exact: Whether it is a factorisation.
        bottom: Its lowest level.
        effort: Its time, as a multiple of that which its route forecasts.
    """

    route: str
    solver: CheckedSolver
    apply: Operator
    gain: float = 1.0
    is_exact: bool = False
    bottom: Bottom | None = None
    effort: float = 1.0


@dataclass(frozen=True)
class Calibration:
    """What CG on a rough load has shown of an operator and its preconditioner.

    Attributes:
        slowest: The smallest eigenvalue of the preconditioned operator.
        softness: About one over the smallest eigenvalue of the operator, scaled by its diagonal.
        is_final: False while that CG still runs, and may find a slower mode.
    """

    slowest: float
    softness: float = 0.0
    is_final: bool = False


def calibrate(
    fine: MatrixOperator, cycle: Cycle, max_steps: int, impatient: bool, remedy: str
) -> Iterator[tuple[ConjugateGradients | None, Calibration]]:
    """Yield a CG that the caller must advance, and what is known so far; at the end, no CG.

    A mode that the cycle misses leaves almost no trace in the residual of a smooth load, so CG can
    seem to have converged long before it has. A rough load shows every mode. If ``impatient``,
    this gives up as soon as the rate so far would take more than ``max_steps``.
    """
    cg = ConjugateGradients(fine, cycle.apply, fine.rough_load(), deferred=True)
    yield cg, Calibration(1.0)
    distances = []
    while cg.rho > NOTHING_HIDDEN * cycle.gain and not cycle.is_exact:
        distances.append(np.log(cg.rho / (NOTHING_HIDDEN * cycle.gain)))
        rate = (distances[0] - min(distances)) / max(cg.steps, 1)
        hopeless = cg.steps >= _TRIAL_STEPS and min(distances) > rate * (max_steps - cg.steps)
        if cg.steps == max_steps or (impatient and hopeless):
            raise StalledError(
                f"The preconditioner misses so much that {max_steps} CG steps cannot estimate "
                f"the error. {remedy}"
            )
        yield cg, Calibration(_slowest(cg))
    u, energy = (cg.preconditioned, cg.rho) if cycle.is_exact else (cg.u, cg.gain)
    softness = fine.dot(u * fine.diagonal, u) / (energy or 1.0)
    yield None, Calibration(_slowest(cg), softness, is_final=True)


def _slowest(cg: ConjugateGradients) -> float:
    return min(cg.ritz_value(), 1.0)

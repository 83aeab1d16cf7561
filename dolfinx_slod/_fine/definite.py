"""Showing by CG that an operator is positive definite, where no factor can count its inertia.

While CG meets only positive curvature, its polynomial is at least one on the negative axis. So it
cannot remove a negative mode's part of a load, and a rough load has a part of every mode.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.cg import NOTHING_HIDDEN, ConjugateGradients, Equations
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.operator import MatrixOperator

# A missed mode would be a wrong answer, not just a poor estimate, so CG goes this much further.
_SURER = 1e-2
# The steps after which a test is given up: with a good preconditioner, and with Jacobi's.
_MOST_STEPS, _MOST_JACOBI_STEPS = 400, 20_000


def floor_outside(
    cg: CheckedCG, mass: MatrixOperator, modes: NDArray, values: NDArray, shift: float
) -> tuple[float, NDArray]:
    """The least eigenvalue of the preconditioned ``K - shift M``, outside some Ritz pairs.

    It is zero unless that operator is shown to be definite, as it is if no mode under the shift
    has been missed. CG's last direction comes with it, which then leads towards such a mode.
    """
    A, total = cg.fine, cg.fine.comm.allreduce

    # These project along the modes, orthogonally in the mass. The operator is only given fields
    # that have been projected, so its forces need not be.
    def outside(u: NDArray) -> NDArray:
        return u - total(modes @ mass.apply(u)) * values @ modes

    def effective(load: NDArray) -> NDArray:
        return A.effective(load - mass.apply(total(modes @ load) * values @ modes))

    system = Equations(lambda u: A.apply(u) - shift * mass.apply(u), effective, A.dot)
    test = ConjugateGradients(
        system, lambda r: outside(cg.precondition(r)), A.rough_load(), deferred=True
    )
    passed = _converges(test, cg.cycle.gain, _MOST_STEPS)
    return min(float(test.ritz_values()[0]), 1.0) if passed else 0.0, test.direction


def is_indefinite(A: MatrixOperator, slack: float) -> bool:
    """Whether a field is found whose energy is negative, by over ``slack`` times its diagonal."""
    if A.comm.allreduce(int(np.sum(A.diagonal < 0))):
        return True
    inverse = A.free / np.where(A.diagonal > 0, A.diagonal, np.inf)
    system = Equations(lambda u: A.apply(u) + slack * A.diagonal * u, A.effective, A.dot)
    test = ConjugateGradients(system, lambda r: inverse * r, A.rough_load())
    return not _converges(test, 1.0, _MOST_JACOBI_STEPS) and test.steps < _MOST_JACOBI_STEPS


def _converges(test: ConjugateGradients, gain: float, max_steps: int) -> bool:
    try:
        while test.rho > _SURER * NOTHING_HIDDEN * gain:
            if test.steps == max_steps:
                return False
            test.step()
        test.ritz_values()
    except ConvergenceError:
        return False
    return True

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

#: A missed mode would be a wrong answer, not just a poor estimate, so CG goes this much further.
SURER = 1e-2
# The steps after which a test is given up: with a good preconditioner, and with Jacobi's.
_MOST_STEPS, _MOST_JACOBI_STEPS = 400, 20_000
_ABOVE = 1.2  # A bound on a quotient keeps this far from it, or its test would be slow.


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
    passed = _converges(test, cg.cycle.gain)
    return min(test.ritz_value(), 1.0) if passed else 0.0, test.direction


def largest_quotient(cg: CheckedCG, B: MatrixOperator, sign: float) -> float:
    """A positive t for which ``t K - sign B`` is shown to be definite; nearly the least."""
    K = cg.fine
    if not all(map(B.is_free_of_forces, K.null.motions)):
        return np.inf

    def quotient(u: NDArray) -> float:
        return sign * K.dot(u, B.apply(u)) / K.dot(u, K.apply(u))

    def test_of(t: float) -> ConjugateGradients:
        system = Equations(lambda u: K.apply(u) - sign / t * B.apply(u), K.effective, K.dot)
        return ConjugateGradients(system, cg.precondition, K.rough_load())

    first = quotient(cg.precondition(K.rough_load()))
    bound = max(first, abs(first) * (_ABOVE - 1)) or B.unit / K.unit
    while bound < np.inf and not _converges(test := test_of(_ABOVE * bound), cg.cycle.gain):
        bound = max(_ABOVE * bound, quotient(test.direction))
    return _ABOVE * bound


def is_indefinite(A: MatrixOperator, slack: float) -> bool:
    """Whether a field is found whose energy is negative, by over ``slack`` times its diagonal."""
    if A.comm.allreduce(int(np.sum(A.diagonal < 0))):
        return True
    inverse = A.free / np.where(A.diagonal > 0, A.diagonal, np.inf)
    system = Equations(lambda u: A.apply(u) + slack * A.diagonal * u, A.effective, A.dot)
    test = ConjugateGradients(system, lambda r: inverse * r, A.rough_load())
    return not _converges(test, 1.0, _MOST_JACOBI_STEPS) and test.steps < _MOST_JACOBI_STEPS


def _converges(test: ConjugateGradients, gain: float, max_steps: int = _MOST_STEPS) -> bool:
    try:
        while test.rho > SURER * NOTHING_HIDDEN * gain:
            if test.steps == max_steps:
                return False
            test.step()
        test.ritz_value()
    except ConvergenceError:
        return False
    return True

"""Knowing the error of a coarse solution, and removing it, by two-level CG on the fine system."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.cg import ConjugateGradients, Operator
from dolfinx_slod._fine.known import KnownFields
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.schwarz import Schwarz

BETTER_SPACE = (
    'Build a better space: method="enriched", oversampling="auto" or a larger number, and this '
    "load among loads=[...]."
)
# A Ritz value lies above the eigenvalue that it approaches.
_MARGIN = 0.5
# A rough load puts about 3 / ceiling of (r, z), or more, in each mode. None hides under 1 % of it.
_NOTHING_HIDDEN = 3e-2
_RESTARTS = 2
# An error under this multiple of the noise in the energy norm changes only the last digits.
_LAST_DIGITS = 3e-7
# The smoother is tuned to the top four fifths of its spectrum. Above 1, it is positive definite.
_SPAN = 1.2


@dataclass(frozen=True)
class Estimate:
    """A relative error in the energy norm, and the CG steps that it took.

    Attributes:
        error: The error.
        norm: The energy norm of the solution, or 0 if that is a rigid motion.
        steps: The steps.
    """

    error: float
    norm: float
    steps: int


class TwoLevel:
    """The Schwarz smoother between two coarse corrections, and CG preconditioned with it.

    Args:
        fine: The fine operator.
        smoother: The smoother.
        correct: Maps a load to its Galerkin solution in the coarse space.

    Attributes:
        calibration_steps: The CG steps spent, once, on finding the slowest mode.
    """

    def __init__(self, fine: FineOperator, smoother: Schwarz, correct: Operator) -> None:
        self.fine, self.smoother, self.correct = fine, smoother, correct
        self._slowest: float | None = None
        self.calibration_steps = 0

    def precondition(self, residual: NDArray) -> NDArray:
        """Apply the preconditioner, which is symmetric and positive definite on the free dofs."""
        z = self.correct(residual)
        z += self._smooth(residual - self.fine.apply(z))
        return z + self.correct(residual - self.fine.apply(z))

    def estimate(self, b: NDArray, u: NDArray, max_steps: int) -> Estimate:
        """The error of ``u``. CG removes most of it, and knows how much it has removed."""
        cg = ConjugateGradients(self.fine, self.precondition, b, u)
        while True:
            rest, (norm, noise) = self._bound(cg, max_steps), self.fine.energy_norm(cg.u)
            if rest <= min(0.5 * np.sqrt(cg.gain), 0.2 * max(norm, noise)):
                error = _ratio(np.sqrt(cg.gain + rest**2 / 4), max(norm, noise))
                return Estimate(error, norm if norm > 10 * noise else 0.0, cg.steps)
            if cg.steps == max_steps:
                raise ConvergenceError(
                    f"The error could not be estimated in {max_steps} CG steps. {BETTER_SPACE}"
                )
            cg.step()

    def start(self, b: NDArray, lifting: NDArray, known: Sequence[NDArray]) -> NDArray:
        """The Galerkin solution with these Dirichlet values, improved by the ``known`` fields."""
        fine = self.fine
        residual = (b - fine.apply(lifting)) * fine.free
        u = lifting + self.correct(residual)
        if span := KnownFields(fine, (field * fine.free for field in known)):
            # Only what the space misses of the guess is new, and the best multiple cannot harm.
            guess = span.response(residual)
            missed = guess - self.correct(fine.apply(guess) * fine.free)
            u += KnownFields(fine, [missed]).response((b - fine.apply(u)) * fine.free)
        return u

    def refine(
        self, b: NDArray, u: NDArray, rtol: float, max_steps: int, known: Sequence[NDArray] = ()
    ) -> tuple[NDArray, Estimate]:
        """Improve ``u`` until its error is under ``rtol`` times what ``known`` leaves of it."""
        steps, span = 0, KnownFields(self.fine, known)
        for _ in range(1 + _RESTARTS):
            cg = ConjugateGradients(self.fine, self.precondition, b, u)
            while True:
                bound, (norm, noise) = self._bound(cg, max_steps), self.fine.energy_norm(cg.u)
                new = norm = max(norm, noise)
                if span and bound <= rtol * norm:
                    new = min(norm, max(self.fine.energy_norm(span.remainder(cg.u))))
                if bound <= min(
                    max(rtol * (new - bound), _LAST_DIGITS * noise), rtol * (norm - bound)
                ):
                    break
                if steps == max_steps:
                    raise ConvergenceError(
                        f"rtol={rtol:g} was not reached in {max_steps} CG steps; the error may "
                        f"still be {_ratio(bound, new):.1e}. {BETTER_SPACE}"
                    )
                cg.step()
                steps += 1
            u = cg.u
            if cg.steps:
                # The recurrence goes on falling after the true residual has met round-off.
                drift = (b - self.fine.apply(u)) * self.fine.free - cg.residual
                bound += np.sqrt(abs(self.fine.dot(drift, self.precondition(drift))))
            if bound <= rtol * norm:
                return u, Estimate(_ratio(bound, norm), norm, steps)
        raise ConvergenceError(
            f"rtol={rtol:g} cannot be reached: round-off holds the error at about "
            f"{_ratio(bound, norm):.0e}. Use a larger rtol."
        )

    def _smooth(self, residual: NDArray) -> NDArray:
        """Two Chebyshev steps, which halve the CG steps and so the coarse corrections."""
        span = _SPAN * self.smoother.ceiling
        once = self.smoother.apply(residual)
        return 4 / span * (once - self.smoother.apply(self.fine.apply(once)) / span)

    def _bound(self, cg: ConjugateGradients, max_steps: int) -> float:
        if cg.rho == 0:
            return 0.0
        if self._slowest is None:
            self._slowest = self._find_slowest_mode(max(max_steps, 1000))
        return cg.error_bound(_MARGIN * min(self._slowest, cg.lowest_ritz_value()))

    def _find_slowest_mode(self, max_steps: int) -> float:
        """The smallest eigenvalue of the preconditioned operator.

        A mode that the space misses leaves almost no trace in the residual of a smooth load, so
        CG can seem to have converged long before it has. A rough load shows every mode.
        """
        load = self.fine.rough_load()
        cg = ConjugateGradients(self.fine, self.precondition, load, np.zeros_like(load))
        while cg.rho > _NOTHING_HIDDEN / self.smoother.ceiling:
            if cg.steps == max_steps:
                raise ConvergenceError(
                    f"The coarse space misses so much that {max_steps} CG steps cannot estimate "
                    f"the error. {BETTER_SPACE}"
                )
            cg.step()
        self.calibration_steps = cg.steps
        return cg.lowest_ritz_value()


def _ratio(error: float, norm: float) -> float:
    return float(error / norm) if error else 0.0

"""The preconditioner that a coarse space makes: its correction, and a smoother."""

from contextlib import suppress
from functools import cached_property, partial

from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.cg import Operator
from dolfinx_slod._fine.checked_cg import Calibration, CheckedCG
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._space.fine_level import FineLevel, Smoother

# Jacobi gives way to Schwarz in cells of more nodes per edge, or after this many steps.
_JACOBI_NODES, _JACOBI_STEPS = 17, 30
# Schwarz is the last resort, so its calibration may take far more steps.
_MOST_STEPS = 2000


class TwoLevel(CheckedCG):
    """CG with a smoother and a coarse correction, which maps a load to its Galerkin solution."""

    def __init__(self, level: FineLevel, correct: Operator) -> None:
        self.fine, self._level, self._correct = level.operator, level, correct

    def correct(self, load: NDArray) -> NDArray:
        """The Galerkin solution."""
        return self._correct(load)

    @property
    def smoother(self) -> Smoother:
        """Jacobi's smoother if it converges fast enough, and otherwise Schwarz's."""
        return self._calibration[0]

    @property
    def calibration(self) -> Calibration:
        """What is known of the cycle with that smoother."""
        return self._calibration[1]

    def smooth(self, residual: NDArray) -> NDArray:
        """The smoother alone."""
        return self.smoother.apply(residual)

    def precondition(self, residual: NDArray) -> NDArray:
        """One cycle."""
        if not any_rank(self.fine.comm, residual.any()):
            return self.correct(residual)
        return self.smoother.cycle(self.correct, residual)

    @cached_property
    def _calibration(self) -> tuple[Smoother, Calibration]:
        def calibrated(smoother: Smoother, max_steps: int) -> tuple[Smoother, Calibration]:
            cycle = partial(smoother.cycle, self.correct)
            return smoother, self._calibrate(cycle, smoother.gain, max_steps)

        if self._level.layout.nodes_per_edge <= _JACOBI_NODES:
            with suppress(ConvergenceError):
                return calibrated(self._level.jacobi, _JACOBI_STEPS)
        return calibrated(self._level.schwarz, _MOST_STEPS)

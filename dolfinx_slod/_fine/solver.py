"""The checked CG with no coarse space, which changes its preconditioner if the steps stall."""

from collections.abc import Sequence

from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.calibration import Cycle
from dolfinx_slod._fine.checked_cg import CheckedCG, RoundOffError, Solution, Solves
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._fine.preconditioners import build_cycle
from dolfinx_slod._fine.routes import Route
from dolfinx_slod._parallel.petsc import lasting_comm

# The bounds on the steps that a route gets for its calibration.
_FEWEST_STEPS, _MOST_STEPS = 60, 2000
# If max_steps is under this, a failure is not the fault of the route.
_FAIR_LIMIT = 4
# A loss of fewer seconds than this is no reason to change the route.
_PATIENCE = 1.0
# A solve takes about as many steps again as the calibration, which a route's budget allows for.
_WITH_SOLVE = 1.5


class FineSolver(CheckedCG):
    """CG on the fine system, on the first of some routes that works. All is collective.

    Args:
        fine: The operator.
        motions: The affine weights of the motions that strain no cell.
        routes: As :func:`choose_routes` gives them.

    Attributes:
        routes: The present route, and those that are left.
    """

    remedy = (
        "Check the supports, and keep the contrast under 1e9. A nearly incompressible material "
        "needs the memory for a factorisation."
    )

    def __init__(self, fine: MatrixOperator, motions: NDArray, routes: Sequence[Route]) -> None:
        super().__init__()
        self._fine, self._motions, self.routes, self._lost = fine, motions, routes, 0.0

    @property
    def fine(self) -> MatrixOperator:
        """The operator."""
        return self._fine

    def _solve(self, jobs: Solves, max_steps: float, passes: int) -> list[Solution]:
        """A factorisation takes over once it would have paid."""
        last = self.routes[-1]
        if self._lost > max(last.setup, _PATIENCE) and len(self.routes) > 1:
            self._change_to([last])
        results, route = self._run(jobs, max_steps), self.routes[0]
        if last.is_exact and not route.by_hand:
            steps = max((found.steps for _, found in results), default=0)
            spent = (steps + passes) * self.cycle.effort * route.step(len(results))
            self._lost += spent - passes * last.step(len(results))
        return results

    def _build(self) -> Cycle:
        lasting_comm(self.fine.comm)  # Frees the route that has been given up.
        return build_cycle(self.fine, self._motions, self.routes[0])

    def _allowance(self) -> tuple[int, bool]:
        route, *later = self.routes
        hurry = bool(later) and not route.by_hand
        worth = later[0].seconds / (_WITH_SOLVE * route.step(1)) if hurry else _MOST_STEPS
        return round(min(max(worth, _FEWEST_STEPS), _MOST_STEPS)), hurry

    def _give_way(self, error: ConvergenceError, max_steps: float) -> bool:
        # A better preconditioner seldom helps against round-off, so it is not waited for.
        futile = isinstance(error, RoundOffError) and self.routes[-1].setup > _PATIENCE
        if len(self.routes) == 1 or max_steps < _FAIR_LIMIT or futile:
            return False
        self._change_to(self.routes[1:])
        return True

    def _change_to(self, routes: Sequence[Route]) -> None:
        self.routes, self._cycle, self._calibration = routes, None, None

"""The checked CG with no coarse space, which changes its preconditioner if the steps stall."""

from functools import cached_property

from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.chebyshev import ChebyshevJacobi
from dolfinx_slod._fine.checked_cg import Calibration, CheckedCG, Estimate, Goal, RoundOffError
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._fine.preconditioners import Cycle, on_fine_matrix, on_half_mesh
from dolfinx_slod._fine.routes import Route, choose_routes
from dolfinx_slod._parallel.petsc import lasting_comm
from dolfinx_slod._parallel.solver import SolverOptions

# The bounds on the steps that a route gets for its calibration.
_FEWEST_STEPS, _MOST_STEPS = 60, 2000
# The degree of the smoother: on voxels, where the level under it is cheap; and elsewhere.
_ON_VOXELS, _DEGREE = 2, 3
# If max_steps is under this, a failure is not the fault of the route.
_FAIR_LIMIT = 4
# A loss of fewer seconds than this is no reason to change the route.
_PATIENCE = 1.0
# A solve takes about as many steps again as the calibration, which a route's budget allows for.
_WITH_SOLVE = 1.5


class FineSolver(CheckedCG):
    """CG on the fine system, on the route that :func:`choose_routes` picks. All is collective.

    Args:
        fine: The operator.
        half: The half mesh of its body, if there is one.
        motions: The affine weights of the motions that strain no cell.
        options: The user's options for PETSc's solver.
        solves: About how many loads will be solved for.
    """

    remedy = (
        "Check the supports, and keep the contrast under 1e9. A nearly incompressible material "
        "needs the memory for a factorisation."
    )

    def __init__(
        self,
        fine: MatrixOperator,
        half: HalfMesh | None,
        motions: NDArray,
        options: SolverOptions = SolverOptions(),
        solves: float = 1,
    ) -> None:
        self.fine, self.calibration_steps, self._motions = fine, 0, motions
        self._lost, self._by_hand = 0.0, options.iterative
        self._routes = choose_routes(fine, half, options, solves)

    @property
    def cycle(self) -> Cycle:
        """The preconditioner. It is built and calibrated when it is first asked for."""
        return self._calibration[0]

    @property
    def calibration(self) -> Calibration:
        """What is known of that preconditioner."""
        return self._calibration[1]

    @property
    def starts_on_half_mesh(self) -> bool:
        """Whether the route that is tried first needs no fine matrix."""
        return self._routes[0].half is not None

    def correct(self, load: NDArray) -> NDArray:
        """One cycle."""
        return self.cycle.apply(load)

    def refine(self, b: NDArray, u: NDArray, goal: Goal) -> tuple[NDArray, Estimate]:
        """As :meth:`CheckedCG.refine`, but a route that fails gives way to the next.

        So does one that has lost more time, over many solves, than a factorisation takes.
        """
        last = self._routes[-1]
        if self._lost > max(last.setup, _PATIENCE) and len(self._routes) > 1:
            self._change_to([last])
        while True:
            try:
                u, estimate = super().refine(b, u, goal)
                if last.half is None and last.options.direct and not self._by_hand:
                    self._lost += (estimate.steps + 2) * self._routes[0].step - 2 * last.step
                return u, estimate
            except ConvergenceError as error:
                # A better preconditioner seldom helps against round-off, so it is not waited for.
                futile = isinstance(error, RoundOffError) and last.setup > _PATIENCE
                if len(self._routes) == 1 or goal.max_steps < _FAIR_LIMIT or futile:
                    raise
            self._change_to(self._routes[1:])

    def _change_to(self, routes: list[Route]) -> None:
        self._routes = routes
        vars(self).pop("_calibration", None)

    @cached_property
    def _calibration(self) -> tuple[Cycle, Calibration]:
        while True:
            route, *later = self._routes
            cycle = None
            lasting_comm(self.fine.comm)  # Frees the route that has been given up.
            try:
                cycle = self._build(route)
                if route.half is None and route.options.direct:
                    u = cycle.apply(load := self.fine.rough_load())
                    squares = self.fine.dot(u * self.fine.diagonal, u), self.fine.dot(u, load)
                    return cycle, Calibration(1.0, squares[0] / (abs(squares[1]) or 1.0), 1.0)
                hurry = bool(later) and not self._by_hand
                worth = later[0].seconds / (_WITH_SOLVE * route.step) if hurry else _MOST_STEPS
                limit = round(min(max(worth, _FEWEST_STEPS), _MOST_STEPS))
                return cycle, self._calibrate(cycle.apply, cycle.gain, limit, hurry)
            except ConvergenceError:
                if not later:
                    raise
            self._routes = later

    @cached_property
    def _smoother(self) -> ChebyshevJacobi:
        body = self.fine.body
        on_voxels = body.dim == 3 and body.V.ufl_element().degree == 1
        return ChebyshevJacobi(self.fine, _ON_VOXELS if on_voxels else _DEGREE)

    def _build(self, route: Route) -> Cycle:
        if route.half is None:
            return on_fine_matrix(self.fine, self._motions, route.options)
        assert isinstance(self.fine, FineOperator)
        return on_half_mesh(
            self.fine, route.half, self._smoother, self._motions, route.options, route.halvings
        )

"""Knowing the error of a solution, and removing it, by CG on the fine system.

The error at the nodes is estimated from the preconditioned residual, as if all of it lay in the
slowest mode. The load that finds that mode also shows how far the softest deformation magnifies
round-off in the matrix. If that could matter, the answer is refined with dolfinx's own residual.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.motions import NO_ENERGY
from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.calibration import Calibration, Cycle, StalledError, calibrate
from dolfinx_slod._fine.cg import ConjugateGradients, Job, Operator, Vectors, together
from dolfinx_slod._fine.known import KnownFields
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.progress import step_counter
from dolfinx_slod._parallel.solver import CheckedSolver

BETTER_SPACE = (
    'Build a better space: method="enriched", oversampling="auto" or a larger number, and this '
    "load among loads=[...]."
)
# CG starts again from the true residual this often, if its own has drifted away from that.
_RESTARTS = 2
# A smaller relative error cannot be told from round-off, so CG never aims for one.
_LEAST_AIM = 1e-14
# An error under this multiple of the noise in the energy norm changes only the last digits.
_LAST_DIGITS = 3e-7
# An estimate is close enough once the error left is under these shares of what CG has removed
# and of the solution.
_OF_REMOVED, _OF_SOLUTION = 0.5, 0.2
# The estimate at the nodes tends to be far too high, so it may be this multiple of the tolerance.
_AT_NODES = 3
_RIGID = 10  # A solution whose norm is under this multiple of its noise is a rigid motion.
_SLIGHT_DRIFT = 0.01  # A drift under this share of the error bound is not worth a cycle.


class RoundOffError(ConvergenceError):
    """A tolerance lies under what round-off allows."""


@dataclass(frozen=True)
class Estimate:
    """A relative error in the energy norm, and the CG steps that it took.

    Attributes:
        error: The error.
        norm: The energy norm of the solution, or 0 if that is a rigid motion.
        steps: The steps.
        nodal: The largest error at a node, relative to the largest value, if that was tested.
    """

    error: float
    norm: float
    steps: int
    nodal: float = 0.0


type Solution = tuple[NDArray, Estimate]
type Solves = Callable[[], list[Job[Solution]]]


@dataclass(frozen=True)
class Goal:
    """When CG may stop.

    Attributes:
        rtol: The error that is allowed, relative to the part of the solution outside ``known``.
        max_steps: The steps after which :class:`ConvergenceError` is raised.
        known: Fields that the solution is expected to be near.
        floor: The energy norm of the solution counts as at least this.
        aim: If this is under ``rtol``, CG goes on towards it as far as steps and round-off allow.
        at_nodes: Whether CG also goes on, while it has steps, until the nodal values are right.
    """

    rtol: float
    max_steps: int = 1000
    known: Sequence[NDArray] = ()
    floor: float = 0.0
    aim: float = 1.0
    at_nodes: bool = False

    @property
    def tightest(self) -> float:
        """The error that CG aims at."""
        return max(self.aim, _LEAST_AIM) if self.aim < self.rtol else self.rtol


class Task(NamedTuple):
    """A load, a field with its Dirichlet values or None for zeros, and a goal.

    With ``improve``, the field is first improved by a correction and by the goal's known fields.
    """

    load: NDArray
    start: NDArray | None
    goal: Goal
    improve: bool = False


class CheckedCG(ABC):
    """CG on the fine system, with an error bound from the slowest mode of its preconditioner.

    A preconditioner that fails gives way to the next, if there is one.

    Attributes:
        calibration_steps: The CG steps spent, once, on finding that mode.
    """

    #: What to do if it converges too slowly.
    remedy = BETTER_SPACE

    def __init__(self) -> None:
        self.calibration_steps = 0
        self._cycle: Cycle | None = None
        self._calibration: Calibration | None = None

    @property
    @abstractmethod
    def fine(self) -> MatrixOperator:
        """The operator."""

    @abstractmethod
    def _build(self) -> Cycle:
        """Make the present preconditioner."""

    @abstractmethod
    def _allowance(self) -> tuple[int, bool]:
        """The steps that its calibration may take, and whether to give up once they look few."""

    @abstractmethod
    def _give_way(self, error: ConvergenceError, max_steps: float) -> bool:
        """Choose the next preconditioner, if that may mend this failure of so many steps."""

    @property
    def cycle(self) -> Cycle:
        """The preconditioner, which is built when it is first asked for."""
        while self._cycle is None:
            try:
                self._cycle = self._build()
            except ConvergenceError as error:
                if not self._give_way(error, np.inf):
                    raise
        return self._cycle

    @property
    def route(self) -> str:
        """Its name."""
        return self.cycle.route

    @property
    def solver(self) -> CheckedSolver:
        """PETSc's solver within it."""
        return self.cycle.solver

    @property
    def checker(self) -> "CheckedCG":
        """The CG of the same system that measures errors fastest."""
        return self

    @property
    def calibration(self) -> Calibration:
        """What is known of the preconditioner. It is found when it is first needed."""
        if self._calibration is None:
            self._run(list, np.inf)
        return cast(Calibration, self._calibration)

    @property
    def slowest(self) -> float:
        """The smallest eigenvalue of the preconditioned operator."""
        return self.calibration.slowest

    def sharpen(self, least: float) -> None:
        """Go on to better preconditioners, while there are any and the slowest mode is under this.

        CG soon removes a few very slow modes, but an iteration with less memory does not.
        """
        while self.slowest < least and self._give_way(StalledError(), np.inf):
            pass

    def correct(self, loads: Vectors) -> NDArray:
        """Map a load, or each of several, to a first solution."""
        return self.cycle.apply(loads)

    def precondition(self, residuals: Vectors) -> NDArray:
        """Apply the preconditioner, which is symmetric and positive definite on the free dofs."""
        _ = self.calibration  # It may change the preconditioner.
        return self.cycle.apply(residuals)

    def estimate(
        self, b: NDArray, u: NDArray, max_steps: int, known: Sequence[NDArray] | NDArray = ()
    ) -> Estimate:
        """The error of ``u``, relative to its part outside the span of the ``known`` fields.

        CG removes most of the error, and knows how much it has removed.
        """
        return self.estimate_all([(b, u)], max_steps, known)[0]

    def estimate_all(
        self,
        pairs: Sequence[tuple[NDArray, NDArray]],
        max_steps: int,
        known: Sequence[NDArray] | NDArray = (),
    ) -> list[Estimate]:
        """Do that for several loads and fields, whose columns pass through each step together."""
        fine, span = self.fine, KnownFields(self.fine, known)

        def job(b: NDArray, u: NDArray) -> Job[Estimate]:
            cg = ConjugateGradients(fine, self.cycle.apply, fine.effective(b), u, deferred=True)
            yield cg
            while True:
                rest, removed = self._bound(cg), np.sqrt(cg.gain)
                if rest <= _OF_REMOVED * removed:
                    norm, noise = fine.energy_norm(cg.u)
                    norm = fine.energy_norm(span.remainder(cg.u))[0] if span else norm
                    if rest <= _OF_SOLUTION * max(norm, noise):
                        if not self.calibration.is_final:
                            yield None
                            continue
                        error = _ratio(np.hypot(removed, rest / 2), max(norm, noise))
                        return Estimate(error, norm if norm > _RIGID * noise else 0.0, cg.steps)
                if cg.steps == max_steps:
                    raise ConvergenceError(
                        f"The error could not be estimated in {max_steps} CG steps. {self.remedy}"
                    )
                yield cg

        return self._run(lambda: [job(b, u) for b, u in pairs], max_steps)

    def lifted(self, load: NDArray, lifting: NDArray, forces: Operator, comm: MPI.Comm) -> NDArray:
        """The first solution with the Dirichlet values in ``lifting``, which is zero elsewhere.

        ``forces`` applies the form, so that a coarse space need not make the fine operator.
        """
        if any_rank(comm, lifting.any()):
            load = load - forces(lifting)
        return lifting + self.correct(load) if any_rank(comm, load.any()) else lifting

    def start(self, b: NDArray, lifting: NDArray, known: Sequence[NDArray]) -> NDArray:
        """The Galerkin solution with these Dirichlet values, improved by the ``known`` fields."""
        fine = self.fine
        residual = fine.effective(b - fine.apply(lifting))
        u = lifting + self.correct(residual)
        if span := KnownFields(fine, (field * fine.free for field in known)):
            # Add the part of the guess that the space misses, scaled to minimise the error.
            guess = span.response(residual)
            missed = guess - self.correct(fine.apply(guess) * fine.free)
            u += KnownFields(fine, [missed]).response(fine.effective(b - fine.apply(u)))
        return u

    def refine(self, b: NDArray, u: NDArray | None, goal: Goal) -> Solution:
        """Improve ``u`` until it meets the goal."""
        return self.refine_all([Task(b, u, goal)])[0]

    def refine_all(self, tasks: Sequence[Task]) -> list[Solution]:
        """Do that for several loads, whose columns pass through each step together."""
        fewest = min((task.goal.max_steps for task in tasks), default=np.inf)
        return self._solve(lambda: [*map(self._refining, tasks)], fewest, passes=2)

    def approximate(self, loads: Vectors, rtols: Iterable[float]) -> NDArray:
        """Responses that are likely within these tolerances, without the checks of an answer."""
        if self.calibration and self.cycle.is_exact:
            return self.correct([*map(self.fine.effective, loads)])

        def job(load: NDArray, rtol: float) -> Job[Solution]:
            yield (cg := ConjugateGradients(self.fine, self.cycle.apply, load, deferred=True))
            while self._bound(cg) > rtol * cg.gain**0.5 and cg.steps < Goal.max_steps:
                yield cg
            return cg.u, Estimate(rtol, cg.gain**0.5, cg.steps)

        solved = self._solve(lambda: [*map(job, loads, rtols)], np.inf, passes=1)
        return np.array([u for u, _ in solved])

    def _solve(self, jobs: Solves, max_steps: float, passes: int) -> list[Solution]:
        """Run jobs that would each pass so often through a factor. A subclass may weigh that."""
        return self._run(jobs, max_steps)

    def _run[T](self, jobs: Callable[[], list[Job[T]]], max_steps: float) -> list[T]:
        """Run jobs, beside the calibration if that is still to be done."""
        while True:
            cycle, first = self.cycle, self._calibration is None
            try:
                with step_counter(self.fine.comm, "Solving", len(self.fine.free)) as counter:
                    all_jobs: list[Job] = [self._calibrating(cycle)] * first + jobs()
                    return together(all_jobs, counter.update)[first:]
            except ConvergenceError as error:
                unsettled = self._calibration is not None and not self._calibration.is_final
                calibrating = isinstance(error, StalledError)
                self._calibration = None if unsettled else self._calibration
                if not self._give_way(error, np.inf if calibrating else max_steps):
                    raise
            del cycle, all_jobs

    def _calibrating(self, cycle: Cycle) -> Job[None]:
        for cg, found in calibrate(self.fine, cycle, *self._allowance(), self.remedy):
            self._calibration = found
            self.calibration_steps += bool(cg and cg.rho < np.inf)
            if cg:
                yield cg

    def _refining(self, task: Task) -> Job[Solution]:
        b, u, goal, improve = task
        # A cycle on the half mesh is a poorer start than the first step of CG.
        if improve and u is not None and (len(goal.known) or self.cycle.bottom is None):
            u = self.start(b, u, goal.known)
        fine, rtol, aim, max_steps = self.fine, goal.rtol, goal.tightest, goal.max_steps
        # Drop the part of the load that strains nothing, or its round-off would seem a residual.
        b = fine.effective(b) if any_rank(fine.comm, b.any()) else b
        steps, span = 0, KnownFields(fine, goal.known)
        for _ in range(1 + _RESTARTS):
            yield (cg := ConjugateGradients(fine, self.cycle.apply, b, u, deferred=True))
            measured, gain, passed = np.inf, 0.0, -1.0
            while True:
                bound = self._bound(cg)
                # The norm costs a product, and has grown by no more than the root of the gain.
                is_near = bound <= aim * (measured + np.sqrt(cg.gain - gain))
                if is_near and goal.at_nodes:
                    most = max(aim, _LEAST_AIM) * fine.largest(cg.u)
                    is_near = self._at_nodes(cg) <= _AT_NODES * most
                if steps == max_steps or is_near:
                    # An iterate that has passed waits, unless a slower mode has raised its bound.
                    if not self.calibration.is_final and bound <= passed:
                        yield None
                        continue
                    norm, noise = fine.energy_norm(cg.u)
                    new = measured = norm = max(norm, noise, goal.floor)
                    tolerance, gain, rest = rtol if steps == max_steps else aim, cg.gain, cg.u
                    if span and bound <= tolerance * norm:
                        new = min(norm, max(fine.energy_norm(rest := span.remainder(cg.u))))
                    allowed = max(tolerance * (new - bound), _LAST_DIGITS * noise)
                    if bound <= (limit := min(allowed, tolerance * (norm - bound))):
                        nodal, size = self._at_nodes(cg), fine.largest(cg.u)
                        allowed = max(tolerance * min(fine.largest(rest), size), _LEAST_AIM * size)
                        if nodal <= _AT_NODES * allowed or not goal.at_nodes or steps == max_steps:
                            if self.calibration.is_final:
                                break
                            passed = limit
                            continue
                if steps == max_steps:
                    raise ConvergenceError(
                        f"rtol={rtol:g} was not reached in {max_steps} CG steps; the error may "
                        f"still be {_ratio(bound, new):.1e}. {self.remedy}"
                    )
                yield cg
                steps, passed = steps + 1, -1.0
            u = cg.u
            if cg.steps:
                # The recurrence goes on falling after the true residual has met round-off.
                drift = fine.effective(b - fine.apply(u)) - cg.residual
                bound += self._size_of_drift(drift, bound)
            if bound <= aim * norm:
                break
        if bound <= rtol * norm:
            return cg.u, Estimate(_ratio(bound, norm), norm, steps, _ratio(nodal, size or nodal))
        raise RoundOffError(
            f"rtol={rtol:g} cannot be reached: round-off holds the error at about "
            f"{_ratio(bound, norm):.0e}. Use a larger rtol."
        )

    def _at_nodes(self, cg: ConjugateGradients) -> float:
        """The largest error at a node, if all of the residual were in the slowest mode."""
        return self.fine.largest(cg.preconditioned) / self.slowest if cg.rho else 0.0

    def _size_of_drift(self, drift: NDArray, bound: float) -> float:
        """The error that a drift of the residual causes, or a cheap bound if that is slight."""
        most = np.sqrt(self.fine.dot(drift, drift / self.fine.diagonal) / NO_ENERGY)
        if most < _SLIGHT_DRIFT * bound:
            return float(most)
        return float(np.sqrt(abs(self.fine.dot(drift, self.precondition(drift)))))

    def _bound(self, cg: ConjugateGradients) -> float:
        return cg.likely_bound(self.slowest) if cg.rho else 0.0


def _ratio(error: float, norm: float) -> float:
    return float(error / norm) if error else 0.0

"""The one way in which a basis grows: by the solved residuals of its answers.

The change of an answer, once its residual has fallen well, measures the error that it had.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal, RoundOffError, Task
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import counter
from dolfinx_slod._reduced.bases import Basis, SLODBasis, Sum, TableModes, Terms
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.table import Table

# An answer measures an earlier one if its residual is under the first share of that one's, or if
# its basis is larger by the second share and by so many vectors.
_SATURATED, _LARGER, _FURTHER = 1 / 5, 1 / 2, 16
#: About so many vectors answer a usual question.
RITZ_VECTORS = 32
#: An error is accepted if it is measured at under this share of the tolerance.
ACCEPTED = 0.5
# As shares of the tolerance: the error that a solve may leave, and a residual that counts as none.
_LEFT, _NOTHING = 0.1, 1e-4
# The bounds on the tolerance of a solve.
_CLOSEST, _ROUGHEST = 1e-10, 0.2
# A round leaves out small residuals under the first share of the largest, and adds the second.
_MINOR, _GROWTH = 0.05, 1 / 6
_RESOLVED = 1e-14  # A Gram matrix resolves squares down to this share of the largest.
_MOST_VECTORS = 4000  # Each round decomposes the table, which then takes many seconds.
_MOST_ROUNDS = 3  # For a SLOD space whose error is only measured.
_USUAL_NOISE = 0.1  # Round-off is mostly under this share of its bound.


class Mixtures(NamedTuple):
    """Random sums over the times or frequencies of an answer, each relative to its size.

    Their residuals are ``F factors − K elastic − C viscous − M inertial``.
    """

    factors: NDArray
    elastic: NDArray
    viscous: NDArray
    inertial: NDArray


@dataclass(frozen=True)
class Answer:
    """The answer to a question in a basis.

    Attributes:
        basis: The basis.
        mixtures: Its samples.
        is_zero: Whether it has no size that those could be relative to.
        probes: Coefficients whose round-off in the energy is about its relative error from that.
    """

    basis: Basis
    mixtures: Mixtures
    is_zero: bool
    probes: NDArray


class Question[A: Answer](ABC):
    """A dynamic problem, which any basis can answer.

    Attributes:
        terms: Its operators.
        loads: The shapes of its loads.
        remedy: What to do if no basis of a sensible size answers it.
    """

    terms: Terms
    loads: Functionals
    remedy: ClassVar[str]

    @property
    @abstractmethod
    def shift(self) -> float:
        """A squared frequency that is well under those that matter in it."""

    @abstractmethod
    def answer(self, basis: Basis, columns: int) -> A:
        """Solve in a basis, and form so many mixtures."""

    @abstractmethod
    def distance(self, answer: A, better: A, embed: Callable[[NDArray], NDArray]) -> float:
        """The largest relative difference. ``embed`` takes coefficients to the better basis."""

    def check(self, answer: A) -> None:
        """Refuse an answer that shows the question to have none."""
        return

    def seeds(self) -> NDArray:
        """Fields that a basis must hold, though no residual shows them."""
        return np.zeros((0, len(self.terms.mass.free)))

    def pole(self, basis: TableModes) -> float:
        """The multiple of the mass with which residuals are best solved for."""
        return 0.0


class Measured[A: Answer](NamedTuple):
    """An answer, the better one that has measured it, and its error."""

    answer: A
    better: A
    error: float


@dataclass(frozen=True)
class _Round[A: Answer]:
    """An answer, with the principal directions of its residual and their first solutions."""

    answer: A
    table: Table
    size: float
    loads: NDArray
    starts: NDArray
    sizes: NDArray


def to_tolerance[A: Answer](
    question: Question[A], table: Table, solver_for: Callable[[float], CheckedCG], rtol: float
) -> Measured[A]:
    """Extend a table until its answer is within a tolerance. Collective."""
    table, terms, columns = (
        table.with_motions().extended(question.seeds()),
        question.terms,
        BATCH // 2,
    )
    waiting: list[_Round[A]] = []
    pole, cg, error = 0.0, solver_for(0.0), 1.0
    with counter(table.system.comm, "Growing the basis", " vectors") as bar:
        while True:
            basis = TableModes.of(table, terms, question.shift)
            if (wanted := question.pole(basis)) > 4 * pole:
                pole, cg, waiting = wanted, solver_for(wanted), []
            now = _round(question, question.answer(basis, columns), table, cg, rtol)
            ready = [then for then in waiting if _measures(now, then)]
            waiting = [then for then in waiting if not _measures(now, then)]
            if ready:
                error = _distance(question, ready[-1].answer, now.answer)
                if max(error, _RESOLVED**0.5 * now.size) <= ACCEPTED * rtol:
                    return _checked(question, Measured(ready[-1].answer, now.answer, error), rtol)
            larger = _grown(question, now, cg, pole, rtol)
            if len(larger) == len(table):
                # With nothing left to add, the answer is exact but for its residual.
                left = 0.0 if now.answer.is_zero else now.size
                return _checked(question, Measured(now.answer, now.answer, left), rtol)
            if len(larger) > _MOST_VECTORS:
                raise ConvergenceError(
                    f"rtol={rtol:g} was not reached with {len(table)} vectors; the error may still "
                    f"be {error:.0e}. {question.remedy}"
                )
            waiting.append(replace(now, loads=now.loads[:0].copy(), starts=now.starts[:0].copy()))
            bar.update(len(larger) - len(table))
            table, columns = larger, BATCH if 2 * len(now.loads) > BATCH // 2 else BATCH // 2


def measure[A: Answer](question: Question[A], answer: A, cg: CheckedCG) -> Measured[A]:
    """The error of the answer of a SLOD space, from that with some solved residuals added."""
    head, terms = answer.basis, question.terms
    assert isinstance(head, SLODBasis)
    held = head.levels.cg.correct
    table = Table(head.levels.system).extended(question.seeds(), held=held)
    first = now = _round(question, answer, table, cg, None)
    better, left = answer, 0.0
    for attempt in range(_MOST_ROUNDS):
        table = table.extended(_solved(cg, now.loads, now.starts, _ROUGHEST), held=held)
        if not len(table):
            return Measured(answer, answer, 0.0)
        basis = Sum.of(head, TableModes.of(table, terms, question.shift), terms)
        better = question.answer(basis, BATCH)
        now = _round(question, better, table, cg, None)
        # Without a residual at first, it is the seeds that have brought the error.
        first = now if not attempt and now.size > first.size else first
        if (left := now.size / (first.size or 1.0)) <= 2 * _SATURATED or not len(now.loads):
            break
    error = _distance(question, answer, better)
    # What the solved residuals have left makes an error in proportion.
    return Measured(answer, better, error / np.sqrt(max(1 - left**2, _SATURATED)))


def _round[A: Answer](
    question: Question[A], answer: A, table: Table, cg: CheckedCG, rtol: float | None
) -> _Round[A]:
    K, comm, count = question.terms.stiffness, table.system.comm, len(answer.mixtures.factors)
    require_memory(
        comm, 40 * count * len(K.free), "The residuals of an answer", "Use a larger rtol"
    )
    residuals = _residuals(question, answer.basis, answer.mixtures)
    least = 0.0 if answer.is_zero else count * (_NOTHING * (rtol or _NOTHING)) ** 2
    # Jacobi's norm is cheap, and shows how few directions there mostly are.
    gram = comm.allreduce(residuals / K.diagonal @ residuals.T)
    squares, axes = comm.bcast(np.linalg.eigh(gram))
    visible = squares > max(_RESOLVED * squares[-1], least / max(cg.calibration.softness, 1.0))
    loads = axes[:, visible].T @ residuals
    starts = cg.precondition(loads) if len(loads) else loads
    gram = comm.allreduce(loads @ starts.T)
    squares, axes = comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
    minor = min(_MINOR**2 * squares.max(initial=0.0), count * (_LEFT * (rtol or np.inf)) ** 2)
    major = (squares > (0.0 if answer.is_zero else max(minor, least) * cg.slowest))[::-1]
    axes, sizes = axes[:, ::-1][:, major].T, np.sqrt(squares[::-1][major] / count)
    size = np.inf if answer.is_zero and len(sizes) else float(np.sqrt(abs(squares.sum()) / count))
    return _Round(answer, table, size, axes @ loads, axes @ starts, sizes)


def _residuals(question: Question, basis: Basis, mixed: Mixtures) -> NDArray:
    terms, count = question.terms, len(mixed.factors)
    fields = basis.prolong(np.vstack([mixed.elastic, mixed.inertial]))
    residuals = -terms.stiffness.apply(fields[:count])
    residuals -= terms.mass.apply(fields[count:])
    if terms.damping is not None and mixed.viscous.any():
        residuals -= terms.damping.apply(basis.prolong(mixed.viscous))
    if mixed.factors.any():
        residuals += question.loads.mixed(mixed.factors)
    for row in residuals:
        row[:] = terms.stiffness.effective(row)
    return residuals


def _grown(question: Question, now: _Round, cg: CheckedCG, pole: float, rtol: float) -> Table:
    """The table with the solved residuals, and with the Ritz vectors that follow from those."""
    terms, table = question.terms, now.table
    tolerance = _LEFT * rtol / (1.0 if now.answer.is_zero else now.sizes)
    larger = table.extended(_solved(cg, now.loads, now.starts, tolerance))
    start, wanted = len(table), len(table) + max(2, _GROWTH * len(table))
    while start < len(larger) < wanted:
        K, M, rigid = larger.stiffness, larger.project(terms.mass), larger.rigid
        moving = np.eye(len(larger))[start:]
        if pole:
            static = -np.linalg.solve(K + pole * M, M @ moving.T).T
        else:
            moving[:, :rigid] -= np.linalg.solve(M[:rigid, :rigid], M[:rigid] @ moving.T).T
            static = -np.linalg.solve(K[rigid:, rigid:], M[rigid:] @ moving.T).T
            static = np.pad(static, ((0, 0), (rigid, 0)))
        fields = np.split(larger.prolong(np.vstack([static, moving + pole * static])), 2)
        loads = terms.stiffness.apply(fields[0]) + terms.mass.apply(fields[1])
        start, larger = len(larger), larger.extended(_solved(cg, loads, None, np.min(tolerance)))
    return larger


def _solved(
    cg: CheckedCG, loads: NDArray, starts: NDArray | None, tolerance: NDArray | float
) -> NDArray:
    """The responses to some loads. They only extend a basis, so no error in them is a fault."""
    loads = np.reshape([cg.fine.effective(load) for load in loads], loads.shape)
    if not len(loads):
        return loads
    if cg.calibration and cg.cycle.is_exact:
        return cg.precondition(loads) if starts is None else starts
    reachable = max(_CLOSEST, np.finfo(float).eps * cg.calibration.softness)
    rtols = np.broadcast_to(np.minimum(np.maximum(tolerance, reachable), _ROUGHEST), len(loads))
    firsts = [None] * len(loads) if starts is None else starts
    tasks = map(Task, loads, firsts, (Goal(_ROUGHEST, aim=aim) for aim in rtols))
    return np.array([u for u, _ in cg.refine_all([*tasks])])


def _measures(now: _Round, then: _Round) -> bool:
    larger = len(now.table) >= (1 + _LARGER) * len(then.table) + _FURTHER
    return larger or now.size <= _SATURATED * then.size


def embedding(question: Question, found: Measured) -> Callable[[NDArray], NDArray]:
    """Takes the coefficients of an answer to the basis of the better one."""
    old, new = found.answer.basis, found.better.basis
    if isinstance(old, TableModes) and isinstance(new, TableModes):
        matrix = new.embedding(old, question.terms, question.shift)
        return lambda x: x @ matrix
    return lambda x: np.pad(x, ((0, 0), (0, new.pencil.size - old.pencil.size)))


def _distance[A: Answer](question: Question[A], answer: A, better: A) -> float:
    embed = embedding(question, Measured(answer, better, 0.0))
    return question.terms.mass.comm.bcast(question.distance(answer, better, embed))


def _checked[A: Answer](question: Question[A], found: Measured[A], rtol: float) -> Measured[A]:
    """Refuse an answer that round-off in the stiffness may have spoilt."""
    question.check(found.better)
    K, probes = question.terms.stiffness, found.better.basis.prolong(found.better.probes)
    noise = _USUAL_NOISE * max(K.noise(K.null.centred(u)) for u in probes) ** 2
    if (error := max(found.error, noise)) > rtol:
        raise RoundOffError(
            f"rtol={rtol:g} cannot be reached: round-off holds the error at about {error:.0e}. Use "
            "a larger rtol, stiffer springs, a lower contrast, or more damping."
        )
    return found._replace(error=error)

"""The one way in which a basis grows: by the solved residuals of its answers.

The change of an answer, once its residual has fallen well, measures the error that it had.

A short run that rings in very many modes is solved with K + σ M in place of K, and then needs about
one vector for each step. So is a damped sweep over very many modes, whose vectors then depend on
the damping alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, TooLargeError
from dolfinx_slod._fine.checked_cg import CheckedCG, RoundOffError
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import counter
from dolfinx_slod._reduced.bases import Basis, SLODBasis, Sum, TableModes, Terms
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.table import Table

# An answer measures an earlier one if its residual is under the first share of that one's, or if
# its basis is larger by the second share, and by at least so many vectors.
_SATURATED, _LARGER, _FURTHER = 1 / 5, 1 / 3, 16
#: A usual question takes some tens of vectors, one at a time, and each to about six digits.
RITZ_VECTORS = Work(solves=120, passes=0.5)
# An error is accepted if it is measured at under this share of the tolerance.
_ACCEPTED = 0.7
# A residual matters from the first share of the tolerance on. A solve leaves the second of that.
_MATTERS, _LEFT = 0.3, 0.2
_NOISE = 10 * np.finfo(float).eps  # That of a residual, relative to its terms.
# The bounds on the tolerance of a solve.
_CLOSEST, _ROUGHEST = 1e-10, 0.1
# A round leaves out small residuals under the first share of the largest, and adds the second.
_MINOR, _GROWTH = 0.2, 1 / 6
_RESOLVED = 1e-14  # A Gram matrix resolves squares down to this share of the largest.
_MOST_VECTORS = 4000  # Each round decomposes the table, which then takes many seconds.
_FEWEST = 3  # A round costs about as much as a vector, so it adds at least so many.
_KEPT = 5  # So many answers wait to be measured.
_MOST_ROUNDS = 3  # For a SLOD space whose error is only measured.
_USUAL_NOISE = 0.1  # Round-off is mostly under this share of its bound.


class Mixtures(NamedTuple):
    """Random sums over the times or frequencies of an answer, each relative to its size.

    Their residuals are ``F factors − K elastic − C viscous − M inertial``. A small one may still
    hide a mode that is barely excited, and ``gains`` says how far each could be amplified by that.
    """

    factors: NDArray
    elastic: NDArray
    viscous: NDArray
    inertial: NDArray
    gains: NDArray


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

    @property
    def gain(self) -> float:
        """How far the error may exceed the static response to the residual, in known modes."""
        return 1.0

    @property
    def fewest_vectors(self) -> float:
        """A low forecast of those that an answer takes."""
        return 0.0

    def check(self, answer: A) -> None:
        """Refuse an answer that shows the question to have none."""
        return

    def blur(self, answer: A) -> float:
        """The relative error from round-off in the modes of its basis."""
        return 0.0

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
    """An answer, and its residual relative to it.

    Attributes:
        size: The energy norm of the static response to the residual.
        risk: The error that a hidden mode could make of it.
        loads: Its principal directions.
        starts: Their first solutions.
        tolerances: How closely each must be solved for.
    """

    answer: A
    table: Table
    size: float
    risk: float
    loads: NDArray
    starts: NDArray
    tolerances: NDArray


def to_tolerance[A: Answer](
    question: Question[A], table: Table, solver_for: Callable[[float], CheckedCG], rtol: float
) -> Measured[A]:
    """Extend a table until its answer is within a tolerance. Collective."""
    if (fewest := question.fewest_vectors) > _MOST_VECTORS:
        raise TooLargeError(f"The answer would take over {fewest:.0f} vectors. {question.remedy}")
    size = 8 * len(table.system.free) * (fewest - len(table))
    require_memory(
        table.system.comm, size, f"A basis of {fewest:.0f} vectors", "Lower the frequencies"
    )
    table, terms, columns = (
        table.with_motions().extended(question.seeds()),
        question.terms,
        BATCH // 2,
    )
    waiting: list[_Round[A]] = []
    pole, cg, error = -1.0, None, 1.0
    with counter(table.system.comm, "Growing the basis", " vectors") as bar:
        while True:
            basis = TableModes.of(table, terms, question.shift)
            if (wanted := question.pole(basis)) > 4 * pole or cg is None:
                pole, cg, waiting = wanted, solver_for(wanted), []
            now = _round(question, question.answer(basis, columns), table, cg, rtol)
            ready = [then for then in waiting if _measures(now, then)]
            if now.risk <= rtol and ready:
                waiting, then = [then for then in waiting if not _measures(now, then)], ready[-1]
                if (error := _error(question, then, now)) <= _ACCEPTED * rtol:
                    return _checked(question, Measured(then.answer, now.answer, error), rtol)
            del waiting[:-_KEPT]
            larger = _grown(
                question, now, cg, pole, _further(now, waiting[-1] if waiting else None)
            )
            if len(larger) == len(table):
                # With nothing left to add, the answer is exact but for its residual.
                return _checked(question, Measured(now.answer, now.answer, now.size), rtol)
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
    for attempt in range(_MOST_ROUNDS):
        table = table.extended(_solved(cg, now.loads, now.starts, _ROUGHEST), held=held)
        if not len(table):
            return Measured(answer, answer, 0.0)
        basis = Sum.of(head, TableModes.of(table, terms, question.shift), terms)
        now = _round(question, question.answer(basis, BATCH), table, cg, None)
        # Without a residual at first, it is the seeds that have brought the error.
        first = now if not attempt and now.size > first.size else first
        if now.size <= 2 * _SATURATED * first.size or not len(now.loads):
            break
    return Measured(answer, now.answer, _error(question, replace(first, answer=answer), now))


def _round[A: Answer](
    question: Question[A], answer: A, table: Table, cg: CheckedCG, rtol: float | None
) -> _Round[A]:
    K, comm, count = question.terms.stiffness, table.system.comm, len(answer.mixtures.factors)
    require_memory(
        comm, 40 * count * len(K.free), "The residuals of an answer", "Use a larger rtol"
    )
    residuals = _residuals(question, answer.basis, answer.mixtures)
    # Jacobi's norm is cheap, and shows how few directions there mostly are.
    squares, axes = comm.bcast(np.linalg.eigh(comm.allreduce(residuals / K.diagonal @ residuals.T)))
    noise = 0.0 if answer.is_zero else count * _NOISE**2 * cg.calibration.softness
    visible = axes[:, squares > max(_RESOLVED * squares[-1], noise)]
    loads = visible.T @ residuals
    starts = cg.precondition(loads) if len(loads) else loads
    gram = comm.allreduce(loads @ starts.T)
    squares, axes = comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
    sizes, gains = np.sqrt(np.abs(squares) / count), answer.mixtures.gains
    aim, size = (
        _MATTERS * (rtol or np.inf) / max(gains.max(), question.gain),
        float(np.linalg.norm(sizes)),
    )
    if answer.is_zero:
        sizes, size = np.ones(len(sizes)), np.inf if len(sizes) else 0.0
    amplified = count * (gains[:, None] * (visible @ axes) * sizes) ** 2
    risk = max(np.sqrt(amplified.sum() / max(np.count_nonzero(gains), 1)), _RESOLVED**0.5 * size)
    major = sizes > min(_MINOR * sizes.max(initial=0.0), aim)
    axes = axes[:, major].T
    return _Round(
        answer, table, size, risk, axes @ loads, axes @ starts, _LEFT * aim / sizes[major]
    )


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


def _further(now: _Round, then: _Round | None) -> float:
    """The vectors to add: a share of the table, or fewer if they may do for a measurement."""
    count = _GROWTH * len(now.table)
    if then and 0 < now.size < then.size < np.inf:
        each = np.log(now.size / then.size) / (len(now.table) - len(then.table))
        count = min(count, np.log(_SATURATED) / each)
    return max(count, _FEWEST)


def _grown(question: Question, now: _Round, cg: CheckedCG, pole: float, count: float) -> Table:
    """The table with the solved residuals, and with the Ritz vectors that follow from those."""
    terms, table = question.terms, now.table
    larger = table.extended(_solved(cg, now.loads, now.starts, now.tolerances))
    start, wanted = len(table), len(table) + count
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
        start, larger = len(larger), larger.extended(_solved(cg, loads, None, now.tolerances.min()))
    return larger


def _solved(
    cg: CheckedCG, loads: NDArray, starts: NDArray | None, tolerance: NDArray | float
) -> NDArray:
    """The responses to some loads. They only extend a basis, so no error in them is a fault."""
    if not len(loads) or (starts is not None and cg.cycle.is_exact):
        return loads if starts is None else starts
    return cg.approximate(
        loads, np.broadcast_to(np.clip(tolerance, _CLOSEST, _ROUGHEST), len(loads))
    )


def _measures(now: _Round, then: _Round) -> bool:
    larger = len(now.table) >= len(then.table) + max(_LARGER * len(then.table), _FURTHER)
    return larger or now.size <= _SATURATED * then.size


def embedding(question: Question, found: Measured) -> Callable[[NDArray], NDArray]:
    """Takes the coefficients of an answer to the basis of the better one."""
    old, new = found.answer.basis, found.better.basis
    if isinstance(old, TableModes) and isinstance(new, TableModes):
        matrix = new.embedding(old, question.terms, question.shift)
        return lambda x: x @ matrix
    return lambda x: np.pad(x, ((0, 0), (0, new.pencil.size - old.pencil.size)))


def _error[A: Answer](question: Question[A], then: _Round[A], now: _Round[A]) -> float:
    """The change of an answer, and in proportion what the remaining residual would add."""
    embed = embedding(question, Measured(then.answer, now.answer, 0.0))
    change = now.table.system.comm.bcast(question.distance(then.answer, now.answer, embed))
    left = min(now.size / then.size, 1.0) if then.size else 0.0
    return change / max(1 - left**2, _SATURATED) ** 0.5


def _checked[A: Answer](question: Question[A], found: Measured[A], rtol: float) -> Measured[A]:
    """Refuse an answer that round-off in the stiffness may have spoilt."""
    question.check(found.better)
    K, probes = question.terms.stiffness, found.better.basis.prolong(found.better.probes)
    noise = _USUAL_NOISE * max(K.noise(K.null.centred(u)) for u in probes) ** 2
    if (error := max(found.error, noise, question.blur(found.better))) > rtol:
        raise RoundOffError(
            f"rtol={rtol:g} cannot be reached: round-off holds the error at about {error:.0e}. Use "
            "a larger rtol, stiffer springs, a lower contrast, or more damping."
        )
    return found._replace(error=error)

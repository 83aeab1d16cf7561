"""The lowest modes of the fine mesh, to a tolerance, and with none skipped.

A small residual shows neither that no mode is missing, nor which member of a cluster a vector is.
So the block of modes is widened until the rest of the spectrum is shown to lie above the last one.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.definite import floor_outside
from dolfinx_slod._fine.lobpcg import ModeBlock, bottom_modes, lower_bounds
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.rows import BATCH, batches, combine_in_place
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import step_counter

_EPS = np.finfo(float).eps
# Spare modes keep a gap above the last one: this share of those wanted, but at least so many.
_SPARE_SHARE, _FEWEST_SPARE = 0.25, 6
# Every so many steps, the block is widened if its relative gap is under the second number.
_PATIENCE, NARROW = 10, 0.1
# A spare mode that lies this many times higher than the last one only adds round-off.
_FAR = 1e4
# A pair rests while its own residual takes up less than this share of what it is allowed.
AT_REST = 0.1
# As shares of the noise in an eigenvalue: how far modes are resolved, and what counts as zero.
_RESOLVED, _ZERO = 1e-3, 1e-2
# The bounds on the ratio of the last shifted eigenvalue to the first, beyond which it is blurred.
_RANGES = (1e4, 1e10)
# A shift is at least this multiple of the noise, and one that is changed moves by the second.
_ABOVE_NOISE, _MOVE = 1e3, 100
_VISIBLE = 1e8  # A mode so many times above the shift still shows its mass.
# Round-off draws a warning only if it is over this, as rtol may just ask for all that can be had.
_NOTICEABLE = 1e-6
# For the choice of a route: the steps with a factorisation, and the seconds of dense algebra in a
# step, for each unknown and mode.
_USUAL_STEPS, _DENSE = 5, 1.5e-7
SLOWEST = 1e-3  # A preconditioner with a slower mode would take hundreds of steps.
_OF_ERROR = 0.5  # The bound is pessimistic, so this share of an error measures it well.


@dataclass(frozen=True)
class Modes:
    """Eigenpairs of the fine mesh.

    Attributes:
        values: The ascending eigenvalues.
        shapes: The modes as rows, orthonormal in the mass.
        errors: A bound on the relative error of each frequency; zero for a rigid motion.
    """

    values: NDArray
    shapes: NDArray
    errors: NDArray


@dataclass(frozen=True)
class Accuracy:
    """The relative error that each frequency may have.

    If the modes only serve to measure the ``rough`` eigenvalues, a share of their error is allowed.
    """

    rtol: float
    rough: NDArray = field(default_factory=lambda: np.zeros(0))


def block_size(k: int) -> int:
    """The number of modes that are iterated, to find ``k``."""
    return k + max(_FEWEST_SPARE, round(_SPARE_SHARE * k))


def work_of_modes(k: int) -> Work:
    """The work of finding ``k`` modes, for the choice of a route."""
    return Work(block_size(k), min(block_size(k), BATCH), _USUAL_STEPS, _DENSE)


def lowest_modes(
    K: FineOperator,
    M: FineOperator,
    solver_for: Callable[[float], CheckedCG],
    shift: float,
    k: int,
    accuracy: Accuracy,
    max_steps: int,
    start: NDArray | None = None,
) -> Modes:
    """Find the ``k`` lowest pairs, with each frequency to ``rtol``. Collective.

    Args:
        K: The stiffness.
        M: The mass.
        solver_for: Gives the solver of the stiffness plus a multiple of the mass.
        shift: A first such multiple, with which the sum is definite.
        k: The number of modes.
        accuracy: When to stop.
        max_steps: The steps after which :class:`ConvergenceError` is raised.
        start: Rows that are near some of the modes.
    """
    search = _Search(K, M, solver_for, k, accuracy)
    if k > (unknowns := search.unknowns):
        raise SLODError(f"A mesh with {unknowns} unknowns has no {k} modes. Ask for fewer.")
    search.use_shift(shift)
    search.restart(min(block_size(k), unknowns), start)
    del start
    with step_counter(K.comm, "Finding modes", len(K.free)) as counter:
        for step in range(1, max_steps + 1):
            if (better := search.better_shift()) is not None:
                search.use_shift(better)
                search.restart(search.block.size, search.block.modes)
            if search.is_done():
                return search.result()
            if search.missed is not None or (step % _PATIENCE == 0 and search.gap < NARROW):
                search.widen(unknowns)
            else:
                search.step()
            counter.update()
    worst = search.frequency_errors().max()
    raise ConvergenceError(
        f"rtol was not reached in {max_steps} steps; a frequency may still be off by "
        f"{min(worst, 1.0):.1e}. Raise max_iterations or rtol. Or: {search.cg.remedy}"
    )


class _Search:
    """The state of :func:`lowest_modes`.

    Attributes:
        floor: What :func:`floor_outside` has found, once the pairs seemed to have converged.
        missed: If that test has failed, its direction.
    """

    def __init__(
        self,
        K: FineOperator,
        M: FineOperator,
        solver_for: Callable[[float], CheckedCG],
        k: int,
        accuracy: Accuracy,
    ) -> None:
        self.K, self.M, self._solver_for, self.k, self.rtol = K, M, solver_for, k, accuracy.rtol
        self._rough = np.pad(accuracy.rough[:k], (0, max(k - len(accuracy.rough), 0)))
        self.unknowns = K.unknowns
        self._far_too_high = False
        self.floor: float | None = None
        self.missed: NDArray | None = None
        self._seeds, self._errors = count(1), np.full(k, np.inf)

    @property
    def gap(self) -> float:
        """How far the last wanted value lies under the highest in the block, relatively."""
        return float(1 - self.block.values[self.k - 1] / self.block.values[-1])

    def use_shift(self, shift: float) -> None:
        """Change the shift. The block must then be restarted."""
        self.cg, self.shift, self.floor = self._solver_for(shift), shift, None
        self.cg.sharpen(SLOWEST)

    def restart(self, size: int, vectors: NDArray | None) -> None:
        """Start a block from these rows, and fill it up with pseudo-random ones."""
        require_memory(self.K.comm, 3 * size * 8 * len(self.K.free), f"A block of {size} modes")
        self.block = ModeBlock(self.cg, self.M, size)
        if vectors is not None:
            self.block.add([vectors[: 2 * size]])
        bottom = self.cg.cycle.bottom if len(self.block) < size else None
        if bottom and (found := bottom_modes(bottom, self.M, size)) is not None:
            self.block.add(bottom.prolong(found[part]) for part in batches(len(found)))
        self._fill()

    def widen(self, most: int) -> None:
        """Double the spare modes."""
        rows = [self.block.modes] + ([] if self.missed is None else [self.missed[None]])
        size, self.missed, self.floor = 2 * self.block.size - self.k + 1, None, None
        self.restart(min(size, most), np.vstack(rows))

    def better_shift(self) -> float | None:
        """Another shift, if the values crowd together at this one, or the lowest blur the rest."""
        values, shift = self.block.values, self.shift
        widest = np.clip(self.rtol / (50 * _EPS), *_RANGES)
        if values[self.k - 1] > widest * values[0]:
            return float(_MOVE * values[self.k - 1] / widest)
        if values[-1] > 2 * shift and not self._far_too_high:
            return None
        self._far_too_high = False
        lower = max(
            _MOVE * (values[self.k - 1] - shift) / widest, _ABOVE_NOISE * self._noise().max()
        )
        return float(lower) if lower < shift / np.sqrt(_MOVE) else None

    def is_done(self) -> bool:
        """Measure the pairs, and say whether they are within the tolerance."""
        block, k = self.block, self.k
        block.measure()
        values, noise = block.values[:k], self._noise()
        true = np.maximum(values - self.shift, 0.0)
        self._blur = 4 * _EPS * values**2 / values[0]
        self._allowed = np.max([2 * self.rtol * true, _RESOLVED * noise, 2 * self._blur], axis=0)
        self._allowed /= 1 + 4 * self.rtol
        self._allowed = np.maximum(self._allowed, _OF_ERROR * np.minimum(self._rough - true, true))
        # A cluster may go on beyond the block, as long as it is this tight.
        slack = max(self._allowed[-1] / 2, noise[-1])
        # Nothing lies under zero, or outside a block of all modes.
        if self.floor is None and (true[-1] <= noise[-1] or len(block) == self.unknowns):
            return self._is_within(self.cg.slowest)
        if self.floor is None:
            if not self._is_within(min(self.cg.slowest, max(self.gap, slack / values[-1]))):
                return False
            found = floor_outside(self.cg, self.M, block.modes, block.values, values[-1] - slack)
            self.floor, self.missed = (found[0], None) if found[0] else (None, found[1])
        return self.floor is not None and self._is_within(self.floor)

    def step(self) -> None:
        """Improve the pairs that have not converged, and the spare ones."""
        block = self.block
        allowed = np.append(self._allowed, np.full(len(block) - self.k, self._allowed[-1]))
        active = block.grams[2].diagonal() * block.values > AT_REST * self._floor_used * allowed
        block.step(active if active.any() else ~active)
        if len(block) < self.k:
            self._fill()
        self._drop_far_ones()

    def frequency_errors(self) -> NDArray:
        """The last bounds, relative to the frequencies."""
        true = self.block.values[: self.k] - self.shift
        return self._errors / (2 * np.where(true > _ZERO * self._noise(), true, np.inf))

    def result(self) -> Modes:
        """The wanted pairs, of the stiffness without the shift."""
        k, block, noise = self.k, self.block, self._noise()
        inverses, mixtures = self.K.comm.bcast(eigh(block.grams[1], block.grams[0]))
        values = 1 / inverses[::-1][:k]
        shapes = (mixtures[:, ::-1][:, :k] * np.sqrt(values)).T @ block.modes
        values -= self.shift
        # dolfinx takes gradients before it multiplies, so its energies have far less round-off.
        doubtful = np.flatnonzero(noise + self._blur > AT_REST * self.rtol * values)
        if self.K.witness and (blurred := 1 + doubtful.max(initial=-1)):
            energies = [shapes[:blurred] @ self.K.witness.forces(u) for u in shapes[:blurred]]
            energies = self.K.comm.allreduce(np.array(energies))
            values[:blurred], turn = self.K.comm.bcast(np.linalg.eigh((energies + energies.T) / 2))
            combine_in_place(shapes, turn.T)
        if values[0] < -noise.max():
            raise SLODError(
                f"The stiffness is indefinite: it has the eigenvalue {values[0]:.3g}. Check the "
                "sign of each term."
            )
        values = np.maximum.accumulate(np.where(values > _ZERO * noise, values, 0.0))
        errors = (self._errors + self._blur) / (2 * np.where(values > 0, values, np.inf))
        if errors.max() > max(self.rtol, _NOTICEABLE):
            warnings.warn(
                f"Round-off moves the frequency of mode {errors.argmax()} (counted from 0) by up "
                f"to {errors.max():.0e}, relatively. Use stiffer springs, or a lower contrast.",
                SLODWarning,
                stacklevel=4,
            )
        return Modes(values, shapes, errors)

    def _is_within(self, floor: float) -> bool:
        upper, lower = self.K.comm.bcast(lower_bounds(self.block.grams, floor))
        self._errors, self._floor_used = np.abs(upper - lower)[: self.k], floor
        return bool((self._errors <= self._allowed).all())

    def _noise(self) -> NDArray:
        """The round-off in each wanted eigenvalue."""
        noise = [self.K.noise(u) for u in self.block.modes[: self.k]]
        return np.square(noise) * self.block.values[: self.k]

    def _fill(self) -> None:
        """Add responses to rough inertia forces, for as long as they bring further modes."""
        block, M, before = self.block, self.M, -1
        while before < len(block) < block.size:
            before = len(block)
            block.add(map(self._responses, batches(block.size - before)))
        if len(block) >= self.k:
            return self._drop_far_ones()
        # Very slow modes make the others look massless, but not under a shift near the highest.
        if (high := self.K.fastest(M) / _VISIBLE) <= self.shift:
            raise SLODError(f"Only {len(block)} modes carry mass, not {self.k}. Ask for fewer.")
        self.use_shift(high)
        self._far_too_high = True
        return self.restart(block.size, block.modes)

    def _responses(self, part: slice) -> NDArray:
        block, M = self.block, self.M
        loads = np.array([M.rough_load(next(self._seeds)) for _ in range(part.start, part.stop)])
        if len(block):
            # The modes that are known would otherwise drown the others.
            weights = M.comm.allreduce(loads @ block.modes.T) * block.values
            loads -= M.apply(weights @ block.modes)
        return self.cg.precondition(loads * M.free)

    def _drop_far_ones(self) -> None:
        values = self.block.values
        self.block.keep(int(np.sum(values < _FAR * values[self.k - 1])))

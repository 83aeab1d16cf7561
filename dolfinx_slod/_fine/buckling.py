"""The smallest positive λ of ``K x = λ G x``, to a tolerance, and with none skipped.

LOBPCG seeks the largest 1/λ, so G may be indefinite. Where tension dominates, the negative 1/λ are
far larger, and slow it down. It then goes on with ``K - shift G``, which is definite for any shift
under the first factor, and has no 1/(λ - shift) under -1/shift.
"""

from contextlib import suppress
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, IndefiniteError, SLODError
from dolfinx_slod._fine.checked_cg import CheckedCG, RoundOffError
from dolfinx_slod._fine.definite import floor_outside
from dolfinx_slod._fine.lobpcg import ModeBlock, bottom_modes, lower_bounds
from dolfinx_slod._fine.modes import AT_REST, NARROW, SLOWEST, block_size
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import step_counter

_PATIENCE = 20  # Every so many steps, the shift is raised or the block widened.
# The shares of the way to the first Ritz value that a shift tries. With no positive one, the way
# is the second number times that to the nearest negative one.
_SHARES, _LEAP = 0.75 / 4.0 ** np.arange(5), 30
# So many times beyond the factor of the reversed load, a body counts as never buckling.
_NEVER = 1e6


def lowest_factors(
    system: FineSystem,
    G: FineOperator,
    cg: CheckedCG,
    k: int,
    rtol: float,
    max_steps: int,
    start: NDArray,
) -> tuple[NDArray, NDArray]:
    """The k factors and their modes, from rows that may be near some of those. Collective."""
    search = _Search(system, G, cg, k, rtol, start)
    with step_counter(system.comm, "Finding modes", len(system.free)) as counter:
        for step in range(1, max_steps + 1):
            if search.is_done():
                return search.result()
            search.step()
            if step % _PATIENCE == 0:
                search.change_course()
            counter.update()
    raise ConvergenceError(
        f"rtol was not reached in {max_steps} steps, which found {min(len(search.values), k)} of "
        f"{k} positive factors. Raise max_iterations or rtol, or ask for fewer modes."
    )


class _Search:
    def __init__(
        self,
        system: FineSystem,
        G: FineOperator,
        cg: CheckedCG,
        k: int,
        rtol: float,
        start: NDArray,
    ) -> None:
        self._fine, self._G, self._k, self._rtol, K = system, G, k, rtol, system.operator
        self._unknowns, self._shift, self._seeds = K.unknowns, 0.0, count(1)
        self._floor: float | None = None
        self._restart(cg, block_size(k), start)
        self._reversed = np.abs(self._block.values).min()

    @property
    def values(self) -> NDArray:
        """The positive Ritz values, less the shift. They come first."""
        return self._block.values[self._block.values > 0]

    def is_done(self) -> bool:
        """Measure the pairs, and say whether they are within the tolerance."""
        block, k, cg = self._block, self._k, self._block.cg
        block.measure()
        values, is_all = self.values, len(block) == self._unknowns
        if len(values) < k:
            if is_all or len(block) < block.size:
                raise _too_few(len(values), k)
            return False
        self._allowed = self._rtol / (1 + self._rtol) * (values[:k] + self._shift)
        # A cluster may go on beyond the block, as long as it is this tight.
        slack = min(self._allowed[-1], values[k - 1]) / 2
        if self._floor is None:
            gap = 1.0 if len(values) < len(block) else 1 - (values[k - 1] - slack) / values[-1]
            if not self._is_within(cg.slowest * gap):
                return False
            if is_all:
                return True
            top = values[k - 1] - slack
            floor, missed = floor_outside(cg, self._G, block.modes[: len(values)], values, top)
            if not floor:
                self._restart(cg, block.size + 1, np.vstack([block.modes, missed]))
                self._block.measure()
                return False
            self._floor = min(floor, cg.slowest)
        return self._is_within(self._floor)

    def step(self) -> None:
        """Improve the pairs that have not converged, and the spare ones."""
        block, active = self._block, np.ones(len(self._block), dtype=bool)
        if len(self.values) >= self._k:
            allowed = np.pad(self._allowed, (0, len(block) - self._k), "edge")
            errors = block.grams[2].diagonal() * np.abs(block.values)
            active = errors > AT_REST * self._floor_used * allowed
        block.step(active if active.any() else ~active)

    def change_course(self) -> None:
        """Raise the shift if that would gain much, and widen the block if it ends in a cluster."""
        block, values, k = self._block, self.values, self._k
        cg, size, K = block.cg, block.size, self._fine.operator
        if len(values) == size and 1 - values[k - 1] / values[-1] < NARROW:
            size = 2 * size - k
        if not len(values) and self._shift > _NEVER * self._reversed:
            raise _too_few(0, k)
        way = values[0] if len(values) else _LEAP * np.abs(block.values).min()
        for shift in self._shift + way * _SHARES[way * _SHARES > self._shift / 2]:
            shifted = FineOperator(K.body, K.elements.plus(-shift, self._G.elements), K.null)
            with suppress(IndefiniteError):
                cg, self._shift = self._fine.of_operator(shifted).proved("").solver(), shift
                break
        if cg is not block.cg or size > block.size:
            self._restart(cg, size, block.modes)

    def result(self) -> tuple[NDArray, NDArray]:
        """The factors, and the modes."""
        shapes, K = self._block.modes[: self._k].copy(), self._fine.operator
        if (noise := max(K.noise(u) / K.energy_norm(u)[0] for u in shapes) ** 2) > self._rtol:
            if K.witness is None:
                raise RoundOffError(f"Round-off moves a factor by {noise:.0e}. Use a larger rtol.")
            # dolfinx takes gradients before it multiplies, so its energies have far less round-off.
            energies = [K.dot(u, K.witness.forces(u)) / K.dot(u, self._G.apply(u)) for u in shapes]
            return np.maximum.accumulate(energies), shapes
        return self.values[: self._k] + self._shift, shapes

    def _restart(self, cg: CheckedCG, size: int, rows: NDArray) -> None:
        G, size = self._G, min(size, self._unknowns)
        require_memory(G.comm, 3 * size * 8 * len(G.free), f"A block of {size} modes")
        cg.sharpen(SLOWEST)
        block = self._block = ModeBlock(cg, G, size, signed=True)
        self._floor = None
        block.add([rows[: 2 * size]])
        bottom = cg.cycle.bottom if len(block) < self._k else None
        if bottom and (found := bottom_modes(bottom, G, 2 * size)) is not None:
            block.add(bottom.prolong(found[part]) for part in batches(len(found)))
        before = -1
        while before < len(block) < size:
            before = len(block)
            block.add(map(self._responses, batches(size - before)))

    def _responses(self, part: slice) -> NDArray:
        cg = self._block.cg
        loads = [cg.fine.rough_load(next(self._seeds)) for _ in range(part.start, part.stop)]
        return cg.precondition(loads)

    def _is_within(self, floor: float) -> bool:
        count = len(self.values)
        bounds = lower_bounds(self._block.grams[:, :count, :count], floor)
        (upper, lower), self._floor_used = self._G.comm.bcast(bounds), floor
        return bool((np.abs(upper - lower)[: self._k] <= self._allowed).all())


def _too_few(found: int, k: int) -> SLODError:
    if found:
        return SLODError(f"There are only {found} positive factors, not {k}. Ask for fewer.")
    return SLODError(
        "There is no positive factor: this load stiffens the body, and never buckles it. Check the "
        "sign of the stress, and that of G, which is positive under compression."
    )

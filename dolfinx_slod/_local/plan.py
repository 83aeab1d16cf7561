"""The plan of a condensation: which blocks of coarse cells to merge, and what each must keep.

Every patch is bisected down to single cells, in such a way that neighbouring patches meet the
same blocks. A block's Schur complement lives on *segments*: the companions of one cell, or the
dofs of one interface. It has rows for all of them, but columns only for those that are *live*:
the companions, and the interfaces that some patch will eliminate later. The rest lie on the rim
of every patch that uses the block, where all functions vanish.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._local.cell import Cell, CellProblem
from dolfinx_slod._local.kernels import kernel
from dolfinx_slod._local.patches import PatchCells

#: A segment of size one, whose column sums the cells' diagonals. Its row is zero.
DIAGONAL = 0


@dataclass(eq=False, slots=True)
class Block:
    """A set of coarse cells, with its interior eliminated.

    Attributes:
        cells: Positions in :attr:`Plan.cells`.
        children: The two halves, or none for a single cell.
        outer: The segments that remain.
        inner: The segments that merging the halves eliminates.
        live: Those of ``outer`` that need columns.
        patches: The patches that consist of exactly this block.
        parents: The number of blocks that merge this one.
        segments: ``outer`` in matrix order: diagonal, companions, live interfaces, the rest.
        sizes: Of ``segments``.
        starts: For each child, where its segments stand after ``inner`` and ``segments``.
        eliminated: The number of dofs in ``inner``.
        shape: Of the Schur complement.
    """

    cells: tuple[int, ...]
    children: tuple["Block", ...]
    outer: set[int]
    inner: set[int]
    live: set[int] = field(default_factory=set)
    patches: list[PatchCells] = field(default_factory=list)
    parents: int = 0
    segments: NDArray = field(init=False)
    sizes: NDArray = field(init=False)
    starts: list[NDArray] = field(init=False)
    eliminated: int = field(init=False)
    shape: tuple[int, int] = field(init=False)


class Plan:
    """The blocks of a group of patches, each after its children."""

    def __init__(
        self,
        patches: Sequence[PatchCells],
        cells: Mapping[int, Cell],
        problems: Mapping[int, CellProblem],
    ) -> None:
        used = {index for patch in patches for index in patch.cells}
        self.cells = sorted((cells[index] for index in used), key=lambda cell: cell.key)
        self.problems = [problems[cell.index] for cell in self.cells]
        position = {cell.index: k for k, cell in enumerate(self.cells)}
        self._number_segments(position)

        members = [tuple(position[index] for index in patch.cells) for patch in patches]
        self._bisect = _Bisection(np.array([cell.site for cell in self.cells]))
        self._blocks: dict[tuple[int, ...], Block] = {}
        for patch, block_cells in zip(patches, members, strict=True):
            self._block(block_cells).patches.append(patch)
        self.blocks = list(self._blocks.values())
        self._mark_live_segments()
        self._lay_out()

    def peak_bytes(self) -> int:
        """The most memory that the Schur complements and the stored factors take at once."""
        factors = {problem: problem.sizes[0] * sum(problem.sizes[1:]) for problem in self.problems}
        held = peak = sum(factors.values())
        waiting = {block: block.parents for block in self.blocks}
        for block in self.blocks:
            rows, columns = block.shape
            held += (rows + block.eliminated) * columns
            peak = max(peak, held + (rows + 2 * block.eliminated) * block.eliminated)
            for child in block.children:
                waiting[child] -= 1
            held -= sum(b.shape[0] * b.shape[1] for b in (block, *block.children) if not waiting[b])
        return 8 * peak

    def _number_segments(self, position: Mapping[int, int]) -> None:
        sizes = [1, *(problem.num_companions for problem in self.problems)]
        self._first_interface = len(sizes)
        self._sharers: dict[int, frozenset[int]] = {}
        self._cell_segments = []
        numbers: dict[tuple[int, ...], int] = {}
        for k, cell in enumerate(self.cells):
            for sharers, size in zip(cell.interfaces, cell.sizes[1:], strict=True):
                if sharers not in numbers:
                    numbers[sharers] = len(sizes)
                    self._sharers[len(sizes)] = frozenset(position.get(i, -1) for i in sharers)
                    sizes.append(size)
            self._cell_segments.append(
                [DIAGONAL, 1 + k, *map(numbers.__getitem__, cell.interfaces)]
            )
        self._sizes = np.array(sizes)

    def _block(self, cells: tuple[int, ...]) -> Block:
        if cells in self._blocks:
            return self._blocks[cells]
        if len(cells) == 1:
            block = Block(cells, (), set(self._cell_segments[cells[0]]), set())
        else:
            left, right = map(self._block, self._bisect(cells))
            left.parents += 1
            right.parents += 1
            inside = set(cells)
            shared = (left.outer & right.outer) - {DIAGONAL}
            inner = {segment for segment in shared if self._sharers[segment] <= inside}
            block = Block(cells, (left, right), (left.outer | right.outer) - inner, inner)
        self._blocks[cells] = block
        return block

    def _mark_live_segments(self) -> None:
        for block in reversed(self.blocks):
            block.live.update([DIAGONAL, *[1 + k for k in block.cells]])
            needed = block.live | block.inner
            for child in block.children:
                child.live |= needed & child.outer

    def _lay_out(self) -> None:
        start_of = np.zeros(len(self._sizes), dtype=np.int64)
        for block in self.blocks:
            if block.children:
                order = sorted(block.inner) + sorted(block.live) + sorted(block.outer - block.live)
                live = len(block.live)
            else:
                order = self._cell_segments[block.cells[0]]
                live = len(order)
            front, inner = np.array(order), len(block.inner)
            sizes, block.eliminated, block.shape = _place(front, self._sizes, inner, live, start_of)
            block.starts = [start_of[child.segments] for child in block.children]
            block.segments, block.sizes = front[inner:], sizes


@kernel
def _place(
    front: NDArray, sizes: NDArray, inner: int, live: int, start_of: NDArray
) -> tuple[NDArray, int, tuple[int, int]]:
    """Record where each segment starts; return the outer sizes, the inner size, and the shape."""
    ends = np.zeros(len(front) + 1, dtype=np.int64)
    for k, segment in enumerate(front):
        start_of[segment], ends[k + 1] = ends[k], ends[k] + sizes[segment]
    skip = ends[inner]
    return sizes[front[inner:]], skip, (ends[-1] - skip, ends[inner + live] - skip)


class _Bisection:
    """Splits a set of cells in two, the same way wherever it turns up."""

    def __init__(self, sites: NDArray) -> None:
        self._sites = sites
        rounded = np.rint((sites - sites.min(axis=0)) / (np.ptp(sites).item() or 1.0) * 1e7)
        ranks = np.array([np.unique(axis, return_inverse=True)[1] for axis in rounded.T])
        on_lattice = np.prod(ranks.max(axis=1) + 1.0) <= 3 * len(sites)
        self._lattice = ranks.tolist() if on_lattice else []

    def __call__(self, cells: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        # On a lattice, peel off the thinnest slab that leaves the rest aligned to a power of two.
        # Five slabs become one and four, and two neighbouring patches share the four.
        for ranks in self._lattice:
            along = [ranks[k] for k in cells]
            low, high = min(along), max(along)
            if low < high:
                step = 1
                while (low | high + 1) & step == 0 and 2 * step <= high - low:
                    step *= 2
                cut = low + step if low & step else high + 1 - step
                left = [k for k in cells if ranks[k] < cut]
                return tuple(left), tuple([k for k in cells if ranks[k] >= cut])
        if len(cells) == 2:
            return cells[:1], cells[1:]
        sites = self._sites[list(cells)]
        order = sites[:, (sites.max(axis=0) - sites.min(axis=0)).argmax()].argsort(kind="stable")
        ranked, half = [cells[k] for k in order.tolist()], len(cells) // 2
        return tuple(sorted(ranked[:half])), tuple(sorted(ranked[half:]))

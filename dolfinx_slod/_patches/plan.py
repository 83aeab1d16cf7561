"""The plan of a condensation: which blocks of coarse cells to merge, and in what order.

Every patch is bisected down to single cells, in such a way that neighbouring patches meet the
same blocks.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.patches import PatchCells
from dolfinx_slod._patches.fronts import analyse

# Sites are rounded to so many steps across their extent, so that round-off separates none.
_SITE_STEPS = 1e7
# Sites count as a lattice if the grid through them has at most so many points for each site.
_POINTS_PER_SITE = 3


class Plan:
    """The blocks of a group of patches, each with a higher number than its two halves.

    A block is a set of cells with its interior eliminated. The first column of its Schur
    complement sums the cells' diagonals, and the first row is zero. Then come the companions,
    cell by cell, and then the interfaces.

    Attributes:
        cells: The cells of all the patches.
        problems: The problem of each cell.
        children: The two halves of each block; for a single cell, -1 and its place in ``cells``.
        patches: For some blocks, the patches that consist of exactly that block.
        shapes: For each block, the numbers of its eliminated dofs, rows and columns.
        moves: For each block, where its two halves stand in its front.
        last_use: For each block, the last one that has it as a half, or else itself.
    """

    def __init__(
        self,
        patches: Sequence[PatchCells],
        cells: Mapping[int, Cell],
        problems: Mapping[int, CellProblem],
    ) -> None:
        used = set().union(*(patch.cells for patch in patches))
        self.cells = sorted((cells[index] for index in used), key=lambda cell: cell.key)
        self.problems = [problems[cell.index] for cell in self.cells]
        position = {cell.index: k for k, cell in enumerate(self.cells)}.__getitem__

        self._bisect = _Bisection(np.array([cell.site for cell in self.cells]))
        self._numbers: dict[tuple[int, ...], int] = {}
        self.children: list[tuple[int, int]] = []
        self.patches: dict[int, list[PatchCells]] = {}
        for patch in patches:
            block = self._block(tuple(map(position, patch.cells)))
            self.patches.setdefault(block, []).append(patch)

        children = np.array(self.children)
        self.shapes, moves, bounds = analyse(children, *self._segments())
        halves = [moves[start:stop] for start, stop in pairwise(bounds.tolist())]
        self.moves = list(zip(halves[::2], halves[1::2], strict=True))
        merged = np.flatnonzero(children[:, 0] >= 0)
        self.last_use = np.arange(len(children))
        np.maximum.at(self.last_use, children[merged], merged[:, None])

    def peak_bytes(self) -> int:
        """The most memory that the Schur complements and the stored factors take at once."""
        factors = {
            p: c.sizes[0] * sum(c.sizes[1:]) for p, c in zip(self.problems, self.cells, strict=True)
        }
        eliminated, rows, columns = self.shapes.T
        freed = np.bincount(self.last_use, rows * columns, len(rows))
        held = np.cumsum((rows + eliminated) * columns - freed) + freed
        return 8 * int(sum(factors.values()) + max(held + (rows + eliminated) * eliminated))

    def _block(self, cells: tuple[int, ...]) -> int:
        if (number := self._numbers.get(cells)) is None:
            if len(cells) == 1:
                self.children.append((-1, cells[0]))
            else:
                left, right = self._bisect(cells)
                self.children.append((self._block(left), self._block(right)))
            number = self._numbers[cells] = len(self._numbers)
        return number

    def _segments(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The arguments of :func:`analyse`, with the diagonal as segment zero."""
        first = 1 + len(self.cells)
        numbers: dict[tuple[int, ...], int] = {}
        segments, lengths, bounds = [], [], [0]
        for k, (cell, problem) in enumerate(zip(self.cells, self.problems, strict=True)):
            segments += [0, 1 + k]
            segments += [numbers.setdefault(key, first + len(numbers)) for key in cell.interfaces]
            lengths += [1, problem.num_companions, *cell.sizes[1:]]
            bounds.append(len(segments))
        sizes = np.zeros(first + len(numbers), dtype=np.int64)
        sizes[segments] = lengths
        sharers = [0] * first + [len(key) for key in numbers]
        return np.array(segments), np.array(bounds), sizes, np.array(sharers)


class _Bisection:
    """Splits a set of cells in two, the same way wherever it turns up."""

    def __init__(self, sites: NDArray) -> None:
        self._sites = sites
        rounded = np.rint((sites - sites.min(axis=0)) / (np.ptp(sites).item() or 1.0) * _SITE_STEPS)
        ranks = np.array([np.unique(axis, return_inverse=True)[1] for axis in rounded.T])
        on_lattice = np.prod(ranks.max(axis=1) + 1.0) <= _POINTS_PER_SITE * len(sites)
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

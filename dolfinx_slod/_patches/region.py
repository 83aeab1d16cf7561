"""The nodes that some patches cover, numbered once on this rank.

Each *run*, the interior of a cell or one interface, is consecutive. Nodes with no free dof are left
out. A patch keeps its functions on the runs inside it, in the order in which its cells list them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.basis import compact, inside_runs
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.patches import PatchCells


def ranges(starts: NDArray, sizes: NDArray) -> NDArray:
    """The runs of integers from each start, joined."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


class Region:
    """The cells of some patches.

    Attributes:
        indices: The cells, ascending.
        nodes: The global number of each node.
        sharers: How many coarse cells have each node.
    """

    def __init__(self, cells: Mapping[int, Cell], patches: Sequence[PatchCells]) -> None:
        self.indices = sorted(set().union(*(patch.cells for patch in patches)))
        self._position = {index: k for k, index in enumerate(self.indices)}
        members = [cells[index] for index in self.indices]
        numbers: dict[tuple[int, ...], int] = {}
        runs = [
            [numbers.setdefault(key, len(numbers)) for key in ((cell.index,), *cell.interfaces)]
            for cell in members
        ]
        self._run_bounds = np.cumsum([0, *map(len, runs)])
        self._cell_runs = _joined(runs).astype(np.int32)
        self._run_sharers = np.array([len(key) for key in numbers], dtype=np.int32)
        self._bs = members[0].free.shape[1] if members else 1

        free = np.concatenate([np.zeros((0, self._bs), bool), *(cell.free for cell in members)])
        active = free.any(axis=1)
        free, dofs = free[active], np.cumsum(_joined([cell.sizes for cell in members]))
        counts = np.diff(free.sum(axis=1).cumsum().searchsorted(dofs, "right"), prepend=0)
        sizes = np.zeros(len(numbers), dtype=np.int64)
        sizes[self._cell_runs] = counts
        self._runs = np.column_stack([sizes.cumsum() - sizes, sizes]).astype(np.int32)
        local = ranges(self._runs[self._cell_runs, 0], counts)
        self.nodes = np.zeros(sizes.sum(), dtype=np.int64)
        self.nodes[local] = _joined([cell.nodes for cell in members])[active]
        self.sharers = self._run_sharers.repeat(sizes)
        slots, components = free.nonzero()
        self._entries = np.column_stack([local[slots], components]).astype(np.int32)
        self._dof_bounds = np.cumsum([0, *(cell.num_dofs for cell in members)])

        self._seen, self._place = np.zeros(len(sizes), np.int32), np.full(len(self.nodes), -1)
        self._dof_of = np.full((len(self.nodes), self._bs), -2, dtype=np.int32)

    def runs(self, patch: PatchCells) -> NDArray:
        """The runs inside a patch, as rows (start, size)."""
        return self._inside(self._members(patch))

    def compact(self, patch: PatchCells, rows: NDArray) -> NDArray:
        """Convert rows over the free dofs of each cell in turn to [function, component, node]."""
        members = self._members(patch)
        entries = self._dof_bounds, self._entries
        return compact(rows, members, *entries, self._inside(members), self._bs, self._place)

    def rows_in(self, patch: PatchCells) -> tuple[list[NDArray], int]:
        """A row for each free dof of each cell of a patch, and the row that the whole rim shares.

        The rows before that one are the components of the inside nodes.
        """
        inside = ranges(*self.runs(patch).T)
        self._place[inside], size = np.arange(len(inside)), len(inside) * self._bs
        places = [(self._place[nodes], c) for nodes, c in map(self.entries, patch.cells)]
        self._place[inside] = -1
        return [np.where(at < 0, size, at * self._bs + c) for at, c in places], size

    def entries(self, index: int) -> tuple[NDArray, NDArray]:
        """The node and the component of each free dof of a cell."""
        k = self._position[index]
        return tuple(self._entries[self._dof_bounds[k] : self._dof_bounds[k + 1]].T)

    @contextmanager
    def dofs_of(self, index: int) -> Iterator[NDArray]:
        """A cell's dof for each node and component: -1 on Dirichlet dofs, and -2 off the cell."""
        nodes, components = self.entries(index)
        self._dof_of[nodes] = -1
        self._dof_of[nodes, components] = np.arange(len(nodes))
        try:
            yield self._dof_of
        finally:
            self._dof_of[nodes] = -2

    def _members(self, patch: PatchCells) -> NDArray:
        return np.fromiter(map(self._position.__getitem__, patch.cells), np.int64, len(patch.cells))

    def _inside(self, members: NDArray) -> NDArray:
        found = inside_runs(
            members, self._run_bounds, self._cell_runs, self._run_sharers, self._seen
        )
        return self._runs[found]


def _joined(parts: Sequence) -> NDArray:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

"""The sets of an Abaqus deck, in time and memory that follow their sizes."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.elements import search
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import MAX_NODES

# Beyond MAX_NODES members in all, each node or element may be in this many sets on average.
_MOST_SETS_EACH = 16


class Sets:
    """The sets of nodes, or of elements. Each instance has its own numbers and names.

    A member is kept as its rank: its place among the distinct numbers of all instances.
    """

    def __init__(self, numbers: dict[str, NDArray]) -> None:
        self._known: dict[str, tuple[int, NDArray]] = {}
        self._parts: dict[tuple[str, str], list[NDArray]] = {}
        self._sizes = Counter[tuple[str, str]]()
        ranks, start = [], 0
        for owner, own in numbers.items():
            known, inverse = np.unique(own, return_inverse=True)
            self._known[owner] = start, known
            ranks.append(start + inverse)
            start += len(known)
        self._rank_of_row = np.concatenate(ranks)
        self._row_of_rank = np.argsort(self._rank_of_row) if start == sum(map(len, ranks)) else None
        self._count, self._room = start, MAX_NODES + _MOST_SETS_EACH * start

    def __contains__(self, key: tuple[str, str]) -> bool:
        return key in self._parts

    def names(self) -> list[tuple[str, str]]:
        """The instance and the name of each set."""
        return list(self._parts)

    def add(self, key: tuple[str, str], parts: list[NDArray]) -> None:
        """Make or extend a set. Its parts are united as soon as they must overlap."""
        own = self._parts.setdefault(key, [])
        for part in parts:
            own.append(part)
            self._resize(key, self._sizes[key] + len(part))
            if self._sizes[key] > self._count:
                self.members(key)

    def members(self, key: tuple[str, str]) -> NDArray:
        """The ranks that a set has so far."""
        parts = self._parts[key]
        if len(parts) != 1:
            ranks = np.sort(np.concatenate([np.zeros(0, int), *parts]), kind="stable")
            parts[:] = [ranks[np.diff(ranks, prepend=-1) > 0]]
            self._resize(key, len(parts[0]))
        return parts[0]

    def rows(self, key: tuple[str, str]) -> NDArray:
        """The positions of a set's members among the nodes or elements of all instances."""
        ranks = self.members(key)
        if self._row_of_rank is None:
            return np.flatnonzero(np.isin(self._rank_of_row, ranks))
        return self._row_of_rank[ranks]

    def at_rows(self, rows: NDArray) -> NDArray:
        """The ranks of the nodes or elements at these positions."""
        return np.unique(self._rank_of_row[rows])

    def listed(self, owner: str, numbers: NDArray, name: str) -> NDArray:
        """The ranks of these numbers."""
        start, known = self._known[owner]
        places, found = search(known, numbers)
        if not found.all():
            remark(f"the set {name} has members that are not in the mesh")
        return start + np.unique(places[found])

    def spanned(self, owner: str, ranges: list[tuple[int, int, int]]) -> NDArray:
        """The ranks of the numbers in ranges of (first, last, step), which may have gaps."""
        start, known = self._known[owner]
        marks = np.zeros(len(known), bool)
        for first, last, step in set(ranges):
            low, high = known.searchsorted((first, last + 1)).tolist()
            if low < high and (step == 1 or known[high - 1] - known[low] == high - 1 - low):
                marks[low + (first - known[low]) % step : high : step] = True
            else:
                marks[low:high] |= (known[low:high] - first) % step == 0
        return start + np.flatnonzero(marks)

    def _resize(self, key: tuple[str, str], size: int) -> None:
        self._room -= size - self._sizes[key]
        self._sizes[key] = size
        if self._room < 0:
            raise FileFault(
                "its sets repeat the mesh so often that their members are over the limit; "
                "remove the sets that are not needed"
            )

"""Compiled loops that join cells and nodes into connected sets, by union and find."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

# A hash table has at least so many slots for each entry, which keeps its searches short.
_SLOTS_PER_ENTRY = 1.3


@kernel
def join_by_facets(names: NDArray) -> tuple[NDArray, NDArray]:
    """Join cells that share a facet, given a 64-bit name for each of their facets.

    Returns:
        The set of each cell, numbered from zero; and which of the facets have no second cell.
    """
    count, width = names.shape
    flat, parents = names.ravel(), np.arange(count, dtype=np.int32)
    alone = np.ones(count * width, dtype=np.bool_)
    size = 2
    while size < _SLOTS_PER_ENTRY * count * width:
        size *= 2
    table = np.full(size, -1, dtype=np.int32)
    for facet in range(len(flat)):
        slot = np.int64(flat[facet] & np.uint64(size - 1))
        while table[slot] >= 0 and flat[table[slot]] != flat[facet]:
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot] = facet
        else:
            alone[facet] = alone[table[slot]] = False
            _unite(parents, facet // width, table[slot] // width)
    return _numbered(parents), alone.reshape(count, width)


@kernel
def sum_over_vertices(values: NDArray, vertices: NDArray, members: NDArray) -> NDArray:
    """For each cell and each row of ``members``, the sum of the values at the marked vertices."""
    sums = np.zeros((len(vertices), len(members)), dtype=np.uint64)
    for cell in range(len(vertices)):
        for k in range(vertices.shape[1]):
            value = values[vertices[cell, k]]
            for row in range(len(members)):
                if members[row, k]:
                    sums[cell, row] += value
    return sums


@kernel
def join_by_corners(nodes: NDArray, places: NDArray, slots: NDArray, count: int) -> NDArray:
    """Join the entries [node, slot] that a cell ties to one corner of its parent.

    ``slots[place, node, corner]`` is the slot of a cell's node for that corner, or -1 if the
    corner does not move it.

    Returns:
        The set of each entry of the ``count`` nodes, numbered from zero; -1 if no cell has it.
    """
    corners = slots.shape[2]
    parents = np.full(count * corners, -1, dtype=np.int32)
    for cell in range(len(nodes)):
        for corner in range(corners):
            first = -1
            for k in range(nodes.shape[1]):
                slot = slots[places[cell], k, corner]
                if slot >= 0:
                    entry = nodes[cell, k] * corners + slot
                    if parents[entry] < 0:
                        parents[entry] = entry
                    if first < 0:
                        first = entry
                    else:
                        _unite(parents, first, entry)
    return _numbered(parents).reshape(count, corners)


@kernel
def _root(parents: NDArray, item: int) -> int:
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@kernel
def _unite(parents: NDArray, first: int, second: int) -> None:
    first, second = _root(parents, first), _root(parents, second)
    parents[max(first, second)] = min(first, second)


@kernel
def _numbered(parents: NDArray) -> NDArray:
    """The sets in the order of their first items. A parent always comes before its children."""
    count = 0
    for item in range(len(parents)):
        if parents[item] == item:
            parents[item] = count
            count += 1
        elif parents[item] >= 0:
            parents[item] = parents[parents[item]]
    return parents

"""Compiled loops that sum element matrices row by row, so that equal rows are summed once."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.elements import mixed

# Odd, so that the places of an element's nodes in a row all leave their trace in its hash.
_BASE = np.uint64(0x9E3779B97F4A7C15)


@kernel
def elements_around(nodes: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Where each of the first ``count`` nodes stands in the flat ``nodes``, by place in an element.

    Returns:
        The start of each node's list, and the lists.
    """
    ends, width = np.zeros(count + 2, dtype=np.int64), nodes.shape[1]
    for node in nodes.ravel():
        if node < count:
            ends[np.int64(node) + 2] += 1
    ends = np.cumsum(ends)
    around = np.empty(ends[-1], dtype=np.uint32)
    for i in range(width):
        for e in range(len(nodes)):
            after = np.int64(nodes[e, i]) + 1
            if after <= count:
                around[ends[after]] = e * width + i
                ends[after] += 1
    return ends[:-1], around


@kernel
def name_rows(
    nodes: NDArray, names: NDArray, ends: NDArray, around: NDArray, size: int
) -> tuple[NDArray, NDArray, NDArray]:
    """The columns of each row, in the order in which its elements list them, and its hash.

    ``names`` has a hash of each element's matrix, and ``size`` is the number of columns.

    Returns:
        The start of each row's columns, the columns, and the hashes.
    """
    count, width, flat = len(ends) - 1, np.uint32(nodes.shape[1]), nodes.ravel()
    starts, hashes = np.zeros(count + 1, np.int64), np.zeros(count, np.uint64)
    # Only the part that is written to takes up memory.
    columns = np.empty(len(around) * nodes.shape[1] + 1, np.uint32)
    places, end = np.full(size, -1, np.int64), 0
    for row in range(count):
        start = end
        for k in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
            e = around[k] // width
            word = np.uint64(around[k] - e * width)
            for j in range(np.uint64(e * width), np.uint64(e * width + width)):
                node = np.uint64(flat[j])
                if places[node] < start:
                    places[node], columns[np.uint64(end)] = end, node
                    end += 1
                word = word * _BASE + np.uint64(places[node] - start)
            hashes[row] += mixed(names[e], word)
        starts[row + 1] = end
    return starts, columns[:end], hashes


@kernel
def sum_rows(
    elements: tuple[NDArray, NDArray, NDArray, NDArray],
    lists: tuple[NDArray, NDArray, NDArray, NDArray],
    rows: NDArray,
    size: int,
    entries: tuple[int, ...],
    blocks: NDArray,
) -> None:
    """Add the blocks of these rows, one after another, to zeros.

    ``elements`` are the flat table, the kinds, the scales and the nodes. ``lists`` are the first
    two results of :func:`elements_around` and of :func:`name_rows`. ``entries`` is a tuple as long
    as a block, so that the compiler knows that length.
    """
    (table, kinds, scales, nodes), (ends, around, starts, columns) = elements, lists
    width, area = np.uint64(nodes.shape[1]), np.uint64(len(entries))
    places, done = np.zeros(size, np.uint32), np.uint64(0)
    for row in rows:
        length = np.uint64(starts[row + 1] - starts[row])
        for j in range(length):
            places[columns[np.uint64(starts[row]) + j]] = j
        for k in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
            e, i = np.uint64(around[k]) // width, np.uint64(around[k]) % width
            first, scale = (np.uint64(kinds[e]) * width + i) * width * area, scales[e]
            for j in range(width):
                place = done + np.uint64(places[np.uint64(nodes[e, j])]) * area
                for c in range(area):
                    blocks[place + c] += scale * table[first + j * area + c]
        done += length * area

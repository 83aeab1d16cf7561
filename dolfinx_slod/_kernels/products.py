"""Compiled loops of the fine solver: sums of vectors and of element matrices."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel


@kernel
def mix_into(x: NDArray, keep: float, y: NDArray, add: float) -> None:
    """x = keep x + add y, in one pass and with no temporary array."""
    for i in range(len(x)):
        x[i] = keep * x[i] + add * y[i]


@kernel
def block_pattern(nodes: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The row starts and the sorted columns of the graph that joins the nodes of each element."""
    ends = np.zeros(count + 2, dtype=np.int64)
    for node in nodes.ravel():
        ends[node + 2] += 1
    ends = np.cumsum(ends)
    around = np.empty(nodes.size, dtype=np.int32)
    for e in range(len(nodes)):
        for node in nodes[e]:
            around[ends[node + 1]] = e
            ends[node + 1] += 1
    starts, seen = np.zeros(count + 1, dtype=np.int64), np.full(count, -1, dtype=np.int32)
    for row in range(count):
        size = starts[row]
        for e in around[ends[row] : ends[row + 1]]:
            for i in range(nodes.shape[1]):
                size += seen[nodes[e, i]] != row
                seen[nodes[e, i]] = row
        starts[row + 1] = size
    columns, filled, seen[:] = np.empty(starts[count], dtype=np.int32), starts.copy(), -1
    # The graph is symmetric, so writing each row into the columns sorts them.
    for row in range(count):
        for e in around[ends[row] : ends[row + 1]]:
            for i in range(nodes.shape[1]):
                node = nodes[e, i]
                if seen[node] != row:
                    seen[node], columns[filled[node]] = row, row
                    filled[node] += 1
    return starts, columns


@kernel
def summed_blocks(
    table: NDArray,
    kinds: NDArray,
    scales: NDArray,
    nodes: NDArray,
    components: tuple[int, ...],
    starts: NDArray,
    columns: NDArray,
) -> NDArray:
    """The blocks of the sum of the element matrices, for a pattern from :func:`block_pattern`."""
    bs, width = len(components), nodes.shape[1]
    blocks, places = np.zeros((len(columns), bs, bs)), np.empty((width, width), dtype=np.int64)
    for e in range(len(nodes)):
        known = e > 0
        for i in range(width):
            known = known and nodes[e, i] == nodes[e - 1, i]
        for i in range(width):
            for j in range(width):
                if not known:
                    place = starts[nodes[e, i]]
                    for other in range(place, starts[nodes[e, i] + 1]):
                        place += columns[other] < nodes[e, j]
                    places[i, j] = place
                for k in range(bs):
                    for l in range(bs):
                        blocks[places[i, j], k, l] += scales[e] * table[kinds[e], i, j, k, l]
    return blocks


@kernel
def restricted_matrices(
    table: NDArray, kinds: NDArray, shapes: NDArray, places: NDArray, free: NDArray
) -> NDArray:
    """Qᵀ K Q for each K in ``table[kinds]``, with Q from ``shapes[places]`` on the free dofs."""
    _, width, _, bs, _ = table.shape
    corners = shapes.shape[2]
    result = np.zeros((len(kinds), corners, corners, bs, bs))
    for e in range(len(kinds)):
        matrix = table[kinds[e]].copy()
        for i in range(width):
            for k in range(bs):
                if not free[e, i, k]:
                    matrix[i, :, k, :] = 0.0
                    matrix[:, i, :, k] = 0.0
        Qt = np.ascontiguousarray(shapes[places[e]].T)
        left = np.dot(Qt, matrix.reshape(width, width * bs * bs))
        for a in range(corners):
            np.dot(Qt, left[a].reshape(width, bs * bs), result[e, a].reshape(corners, bs * bs))
    return result

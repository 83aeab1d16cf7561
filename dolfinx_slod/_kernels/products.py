"""Compiled loops of the fine solver: products with element matrices, and sums of them."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

# So many elements of one kind make a matrix product that is efficient, and stays in the cache.
_LONGEST_RUN = 128


@kernel
def multiply_by_runs(
    matrices: NDArray,
    kinds: NDArray,
    scales: NDArray,
    nodes: NDArray,
    components: tuple[int, ...],
    x: NDArray,
    y: NDArray,
) -> None:
    """Add A x to y, with one matrix product for each run of consecutive elements of one kind.

    ``matrices`` are transposed. ``components`` is a tuple of the block size's length, so that the
    compiler knows that size. Unsigned indices spare Numba its test for negative ones.
    """
    bs, width, flat = np.uint64(len(components)), np.uint64(nodes.shape[1]), nodes.ravel()
    values = np.empty((_LONGEST_RUN, matrices.shape[1]))
    forces = np.empty_like(values)
    u, f, start = values.ravel(), forces.ravel(), 0
    while start < len(nodes):
        end, limit = start + 1, min(start + _LONGEST_RUN, len(nodes))
        while end < limit and kinds[end] == kinds[start]:
            end += 1
        first, count = np.uint64(start) * width, np.uint64(end - start) * width
        for i in range(count):
            dof = bs * np.uint64(flat[first + i])
            for k in range(bs):
                u[bs * i + k] = x[dof + k]
        np.dot(values[: end - start], matrices[kinds[start]], forces[: end - start])
        if len(scales):
            for e in range(end - start):
                for k in range(forces.shape[1]):
                    forces[e, k] *= scales[start + e]
        for i in range(count):
            dof = bs * np.uint64(flat[first + i])
            for k in range(bs):
                y[dof + k] += f[bs * i + k]
        start = end


@kernel
def chebyshev_step(
    z: NDArray, step: NDArray, b: NDArray, image: NDArray, inverse: NDArray, old: float, new: float
) -> None:
    """Mix the last step with the Jacobi step for the residual ``b - image``, and add it to z."""
    for i in range(len(z)):
        step[i] = old * step[i] + new * inverse[i] * (b[i] - image[i])
        z[i] += step[i]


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

"""Compiled loops on blocks of vectors, indexed [dof, column], in single or double precision.

The number of columns is a multiple of ``LANES``.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.lanes import LANES, add_product, load, store, zeros


def padded(count: int) -> int:
    """The width of a block that holds so many columns."""
    return -(-count // LANES) * LANES


@kernel
def row_groups(indptr: NDArray, indices: NDArray) -> NDArray:
    """Where each group of rows starts. A group is three rows with the same columns, or one row."""
    count = len(indptr) - 1
    starts, size, row = np.empty(count + 1, np.int32), 0, 0
    while row < count:
        starts[size], first, length = row, indptr[row], indptr[row + 1] - indptr[row]
        same = row + 3 <= count and indptr[row + 2] == first + 2 * length
        same = same and indptr[row + 3] == first + 3 * length
        differences = 0
        for k in range(np.uint64(first), np.uint64(first + 2 * length * same)):
            differences |= indices[k] ^ indices[k + np.uint64(length)]
        size, row = size + 1, row + (3 if same and not differences else 1)
    starts[size] = count
    return starts[: size + 1]


@kernel
def multiply_columns(
    indptr: NDArray, indices: NDArray, data: NDArray, groups: NDArray, x: NDArray, y: NDArray
) -> None:
    """y = A x, for a CSR matrix and its :func:`row_groups`."""
    width, one = x.shape[1], np.uint64(1)
    for group in range(len(groups) - 1):
        row = groups[group]
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        second, third = stop - start, np.uint64(2) * (stop - start)
        for column in range(0, width, LANES):
            a = b = c = d = e = f = zeros(x)
            if groups[group + 1] == row + 1:
                for j in range(start, stop):
                    a = add_product(a, data[j], load(x, indices[j] * width + column))
                store(y, row * width + column, a)
                continue
            # Two sums for each row, as an addition must wait four cycles for the one before.
            k = start
            while k + one < stop:
                u = load(x, indices[k] * width + column)
                v = load(x, indices[k + one] * width + column)
                a, d = add_product(a, data[k], u), add_product(d, data[k + one], v)
                b = add_product(b, data[k + second], u)
                e = add_product(e, data[k + second + one], v)
                c = add_product(c, data[k + third], u)
                f = add_product(f, data[k + third + one], v)
                k += one + one
            if k < stop:
                u = load(x, indices[k] * width + column)
                a, b = add_product(a, data[k], u), add_product(b, data[k + second], u)
                c = add_product(c, data[k + third], u)
            store(y, row * width + column, add_product(a, 1.0, d))
            store(y, (row + 1) * width + column, add_product(b, 1.0, e))
            store(y, (row + 2) * width + column, add_product(c, 1.0, f))


@kernel
def add_relaxed_product(
    matrix: tuple[NDArray, ...],
    G: NDArray,
    E: NDArray,
    rows: NDArray,
    x: NDArray,
    y: NDArray,
) -> None:
    """Add A x + G (Gᵀ x − E) of one cell to y. Its dofs stand in these ``rows`` of both."""
    width, one = x.shape[1], x.dtype.type(1)
    own, forces = np.empty((len(rows), width), x.dtype), np.empty((len(rows), width), x.dtype)
    for i in range(len(rows)):
        for column in range(0, width, LANES):
            store(own, i * width + column, load(x, rows[i] * width + column))
    indptr, indices, data, groups = matrix
    multiply_columns(indptr, indices, data, groups, own, forces)
    relaxing = np.dot(G, np.dot(G.T, own) - E)
    for i in range(len(rows)):
        for column in range(0, width, LANES):
            here, there = i * width + column, rows[i] * width + column
            force = add_product(load(forces, here), one, load(relaxing, here))
            store(y, there, add_product(load(y, there), one, force))


@kernel
def column_dots(x: NDArray, y: NDArray) -> NDArray:
    """The inner product of each column of x with the same column of y."""
    width, result = x.shape[1], np.empty(x.shape[1], x.dtype)
    for column in range(0, width, LANES):
        total = zeros(x)
        for at in range(column, x.size, width):
            total = add_product(total, load(x, at), load(y, at))
        store(result, column, total)
    return result


@kernel
def add_columns(total: NDArray, factors: NDArray, x: NDArray) -> None:
    """Add to each column of ``total`` its factor times that column of x."""
    width = x.shape[1]
    for row in range(len(x)):
        for column in range(0, width, LANES):
            at = row * width + column
            store(total, at, add_product(load(total, at), load(factors, column), load(x, at)))


@kernel
def next_directions(directions: NDArray, factors: NDArray, weights: NDArray, x: NDArray) -> None:
    """Multiply each column of ``directions`` by its factor, and add x with its rows weighted."""
    width = x.shape[1]
    for row in range(len(x)):
        for column in range(0, width, LANES):
            at = row * width + column
            new = add_product(zeros(x), weights[row], load(x, at))
            store(directions, at, add_product(new, load(factors, column), load(directions, at)))


@kernel
def weighted_squares(weights: NDArray, x: NDArray) -> NDArray:
    """For each column of x, the sum of its squares times the weights of their rows."""
    width, result = x.shape[1], np.empty(x.shape[1], x.dtype)
    for column in range(0, width, LANES):
        total = zeros(x)
        for row in range(len(x)):
            value = load(x, row * width + column)
            total = add_product(total, add_product(zeros(x), weights[row], value), value)
        store(result, column, total)
    return result

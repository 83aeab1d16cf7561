"""The compiled loops. They only move and add numbers: factorisations are left to LAPACK.

A *segment* is a run of consecutive rows or columns, given by its start and its size.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

# Reassociation lets the inner loops vectorise. NaN and infinity keep their meaning.
kernel = njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@kernel
def add_segments(
    target: NDArray,
    source: NDArray,
    starts: NDArray,
    sizes: NDArray,
    first_row: int,
    first_column: int,
) -> None:
    """Add ``source`` to ``target``, the window of a larger matrix from the given corner on.

    Segment k of the rows and columns of ``source`` belongs at ``starts[k]`` in the larger
    matrix. ``source`` may lack the last columns, and what falls outside the window is skipped.
    """
    runs = np.empty((len(starts), 3), dtype=np.uint64)
    count, column, joined = 0, 0, -1
    for k in range(len(starts)):
        start = starts[k] - first_column
        if column < source.shape[1] and 0 <= start < target.shape[1]:
            if start == joined:
                runs[count - 1, 2] += np.uint64(sizes[k])
            else:
                runs[count, 0], runs[count, 1], runs[count, 2] = column, start, sizes[k]
                count += 1
            joined = start + sizes[k]
        else:
            joined = -1
        column += sizes[k]
    row = 0
    for k in range(len(starts)):
        if starts[k] >= first_row:
            for i in range(sizes[k]):
                into, out_of = target[starts[k] - first_row + i], source[row + i]
                for run in range(count):
                    here, there = runs[run, 0], runs[run, 1]
                    for j in range(runs[run, 2]):
                        into[there + j] += out_of[here + j]
        row += sizes[k]


@kernel
def gather_segments(
    target: NDArray, first_column: int, source: NDArray, starts: NDArray, sizes: NDArray
) -> None:
    """Fill ``target`` from a column on with segments of ``source``; past its end they are zero."""
    for i in range(target.shape[0]):
        into, out_of = target[i, first_column:], source[i]
        column = np.uint64(0)
        for k in range(len(starts)):
            if column == len(into):
                break
            start, size = np.uint64(starts[k]), np.uint64(sizes[k])
            if start < len(out_of):
                for j in range(size):
                    into[column + j] = out_of[start + j]
            else:
                into[column : column + size] = 0.0
            column += size


@kernel
def apply_functions(
    values: NDArray,
    starts: NDArray,
    sizes: NDArray,
    coarse: NDArray,
    fine: NDArray,
    upwards: bool,
) -> None:
    """Add ``coarse @ values`` to segments of ``fine``, or else ``values @ fine`` to ``coarse``."""
    for i in range(values.shape[0]):
        function, weight, total = values[i], coarse[i], 0.0
        column = np.uint64(0)
        for k in range(len(starts)):
            start, size = np.uint64(starts[k]), np.uint64(sizes[k])
            if upwards:
                for j in range(size):
                    fine[start + j] += weight * function[column + j]
            else:
                for j in range(size):
                    total += fine[start + j] * function[column + j]
            column += size
        coarse[i] += total


@kernel
def add_to_block_rows(
    data: NDArray,
    dense: NDArray,
    blocks: NDArray,
    sizes: NDArray,
    pattern: tuple[NDArray, NDArray],
    row_starts: NDArray,
) -> None:
    """Add a dense matrix on the sorted ``blocks`` to the values of a block-sparse CSR matrix."""
    indptr, indices = pattern
    row = 0
    for a in blocks:
        width = (row_starts[a + 1] - row_starts[a]) // sizes[a]
        entry, offset, column = indptr[a], row_starts[a], 0
        for b in blocks:
            while indices[entry] != b:
                offset += sizes[indices[entry]]
                entry += 1
            for i in range(sizes[a]):
                for j in range(sizes[b]):
                    data[offset + i * width + j] += dense[row + i, column + j]
            column += sizes[b]
        row += sizes[a]


@kernel
def assemble_rows(
    elements: NDArray, connectivity: NDArray, free: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Sum element matrices, indexed [element, i, j, k, l], into CSR arrays on the free dofs."""
    num_nodes, bs = free.shape
    width = connectivity.shape[1]
    number = (np.cumsum(free.ravel()) - 1).reshape(free.shape)
    first_use = np.full(num_nodes, -1)
    next_use = np.empty(connectivity.size, dtype=np.int64)
    for use, node in enumerate(connectivity.ravel()):
        next_use[use], first_use[node] = first_use[node], use

    data = np.empty(elements.size)
    indices = np.empty(elements.size, dtype=np.int32)
    indptr = np.zeros(free.sum() + 1, dtype=np.int32)
    sums = np.zeros((num_nodes, bs, bs))
    seen_from = np.full(num_nodes, -1)
    others = np.empty(num_nodes, dtype=np.int64)
    size = 0
    for node in range(num_nodes):
        count, use = 0, first_use[node]
        while use >= 0:
            element, i = divmod(use, width)
            for j in range(width):
                other = connectivity[element, j]
                if seen_from[other] != node:
                    seen_from[other] = node
                    place = count
                    while place > 0 and others[place - 1] > other:
                        others[place] = others[place - 1]
                        place -= 1
                    others[place] = other
                    count += 1
                for k in range(bs):
                    for l in range(bs):
                        sums[other, k, l] += elements[element, i, j, k, l]
            use = next_use[use]
        for k in range(bs):
            for place in range(count):
                other = others[place]
                for l in range(bs):
                    if free[node, k] and free[other, l]:
                        data[size], indices[size] = sums[other, k, l], number[other, l]
                        size += 1
                    sums[other, k, l] = 0.0
            if free[node, k]:
                indptr[number[node, k] + 1] = size
    return data[:size].copy(), indices[:size].copy(), indptr


@kernel
def subtract_product(
    target: NDArray,
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    x: NDArray,
    first_row: int,
    first_column: int,
) -> None:
    """Subtract A x from ``target``, for the part of a CSR matrix from the given corner on."""
    for i in range(len(target)):
        row = target[i]
        for entry in range(indptr[first_row + i], indptr[first_row + i + 1]):
            if indices[entry] >= first_column:
                other, value = x[indices[entry]], data[entry]
                for k in range(len(row)):
                    row[k] -= value * other[k]


@kernel
def lower_band(
    indptr: NDArray, indices: NDArray, data: NDArray, order: NDArray, place: NDArray, limit: float
) -> NDArray:
    """The rows and columns ``order`` of a symmetric CSR matrix, in LAPACK's lower band storage.

    ``place`` is scratch space, one entry for each column, and holds -1 before and after. A band
    of more than ``limit`` entries is returned without its rows.
    """
    width = 0
    for i, row in enumerate(order):
        place[row] = i
    for i, row in enumerate(order):
        for entry in range(indptr[row], indptr[row + 1]):
            width = max(width, place[indices[entry]] - i)
    band = np.zeros((len(order) if len(order) * (width + 1) <= limit else 0, width + 1))
    for i in range(len(band)):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            if place[indices[entry]] >= i:
                band[i, place[indices[entry]] - i] = data[entry]
    for row in order:
        place[row] = -1
    return band


@kernel
def band_solve(factor: NDArray, x: NDArray) -> None:
    """Solve L Lᵀ X = B in place, where ``factor[j, i]`` is L[j + i, j].

    LAPACK takes the right-hand sides one at a time. Taking them together is several times faster.
    """
    n, band = factor.shape
    entries = factor.ravel()
    for j in range(n):
        _substitute(x, j, -1, min(band - 1, j), entries, j * band, 1 - band)
    for j in range(n - 1, -1, -1):
        _substitute(x, j, 1, min(band, n - j) - 1, entries, j * band, 1)


@kernel
def _substitute(
    x: NDArray, j: int, side: int, count: int, entries: NDArray, pivot: int, stride: int
) -> None:
    """Solve for row j from the ``count`` rows on one side of it, four of them in each pass."""
    row, i = x[j], 1
    while i + 3 <= count:
        at, other = pivot + i * stride, j + i * side
        a, b = entries[at], entries[at + stride]
        c, d = entries[at + 2 * stride], entries[at + 3 * stride]
        p, q, r, s = x[other], x[other + side], x[other + 2 * side], x[other + 3 * side]
        for k in range(len(row)):
            row[k] -= a * p[k] + b * q[k] + c * r[k] + d * s[k]
        i += 4
    for rest in range(i, count + 1):
        a, p = entries[pivot + rest * stride], x[j + rest * side]
        for k in range(len(row)):
            row[k] -= a * p[k]
    a = 1.0 / entries[pivot]
    for k in range(len(row)):
        row[k] *= a


SOUND, NOT_FINITE, UNSYMMETRIC, NEGATIVE, VOID, INDEFINITE = range(6)


@kernel
def classify_elements(elements: NDArray, tolerance: float) -> NDArray:
    """What is wrong with each element matrix, if it is not positive semidefinite."""
    count, width, _, bs, _ = elements.shape
    n = width * bs
    verdicts = np.zeros(count, dtype=np.int8)
    dense = np.empty((n, n))
    for e in range(count):
        for i in range(width):
            for j in range(width):
                for k in range(bs):
                    for l in range(bs):
                        dense[i * bs + k, j * bs + l] = elements[e, i, j, k, l]
        size, skew, lowest = 0.0, 0.0, np.inf
        for i in range(n):
            lowest = min(lowest, dense[i, i])
            for j in range(n):
                size += abs(dense[i, j])
                skew += abs(dense[i, j] - dense[j, i])
        if not np.isfinite(size):
            verdicts[e] = NOT_FINITE
        elif skew > tolerance * size:
            verdicts[e] = UNSYMMETRIC
        elif lowest <= 0.0:
            verdicts[e] = NEGATIVE if lowest < 0.0 else VOID
        else:
            # Cholesky succeeds on a semidefinite matrix once its diagonal is raised a little.
            for i in range(n):
                dense[i, i] *= 1.0 + tolerance
                for j in range(i + 1):
                    rest = dense[i, j]
                    for k in range(j):
                        rest -= dense[i, k] * dense[j, k]
                    dense[i, j] = rest / dense[j, j] if j < i else np.sqrt(max(rest, 0.0))
                if dense[i, i] == 0.0:
                    verdicts[e] = INDEFINITE
                    break
    return verdicts

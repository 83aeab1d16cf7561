"""Compiled loops on band matrices, around LAPACK's factorisation of them."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.lanes import LANES, add_product, load, store, zeros

#: A band of at least this width is solved four rows at a time. For that it is padded with zeros.
WIDE, _ROWS = 48, 4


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
    width += _ROWS - 1 if width >= WIDE - _ROWS else 0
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
    blocked = n // _ROWS * _ROWS if band >= WIDE and x.shape[1] % LANES == 0 else 0
    for j in range(n):
        if j < blocked and j % _ROWS == 0:
            first = max(j - band + _ROWS, 0)
            _subtract_rows(x, j, first, j, entries, first * band + j - first, band - 1, 1)
        count = j % _ROWS if j < blocked else min(band - 1, j)
        _substitute(x, j, -1, count, entries, j * band, 1 - band)
    for j in range(n - 1, -1, -1):
        if j < blocked and j % _ROWS == _ROWS - 1:
            top = j + 1 - _ROWS
            _subtract_rows(
                x, top, j + 1, min(top + band, n), entries, top * band + _ROWS, 1, band - 1
            )
        count = _ROWS - 1 - j % _ROWS if j < blocked else min(band, n - j) - 1
        _substitute(x, j, 1, count, entries, j * band, 1)


@kernel
def _subtract_rows(
    x: NDArray, top: int, first: int, last: int, entries: NDArray, at: int, along: int, down: int
) -> None:
    """From the four rows at ``top``, subtract multiples of those from ``first`` to ``last``.

    The factor of source row k in target row i is ``entries[at + k * along + i * down]``.
    """
    width, step = x.shape[1], np.uint64(down)
    for column in range(0, width, LANES):
        a = b = c = d = zeros(x)
        for k in range(last - first):
            source, place = load(x, (first + k) * width + column), np.uint64(at + k * along)
            a = add_product(a, entries[place], source)
            b = add_product(b, entries[place + step], source)
            c = add_product(c, entries[place + step + step], source)
            d = add_product(d, entries[place + step + step + step], source)
        for row, total in enumerate((a, b, c, d)):
            target = (top + row) * width + column
            store(x, target, add_product(load(x, target), -1.0, total))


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

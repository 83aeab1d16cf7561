"""Regularised least squares through LAPACK's bidiagonal form, the cheap first half of an SVD."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.lapack import dgebrd, dormbr

#: The least damping, relative to the norm of the matrix. It keeps round-off out of the solution.
LEAST_DAMPING = 1e-12
# The search for the damping starts from at least this multiple of the norm, which damps nearly all.
_HIGH_DAMPING = 10
# So many bisections of its logarithm narrow thirteen decades to under a percent.
_BISECTIONS = 12
# The workspace lets LAPACK reduce so many columns at a time.
_BLOCK = 32


def damped_corrections(Q: NDArray, own: slice, bound: float) -> tuple[NDArray, NDArray]:
    """The fast twin of :func:`dolfinx_slod._method.enriched.plain_corrections`."""
    others = np.concatenate([Q.T[: own.start], Q.T[own.stop :]])
    x, ranks = _least_squares(np.ascontiguousarray(others), -np.ascontiguousarray(Q.T[own]), bound)
    corrections = np.zeros((len(x), Q.shape[1]))
    corrections[:, : own.start], corrections[:, own.stop :] = x[:, : own.start], x[:, own.start :]
    return corrections, ranks


@kernel
def _least_squares(At: NDArray, loads: NDArray, bound: float) -> tuple[NDArray, NDArray]:
    """Solve A x ≈ b for each row b of ``loads``, by A = U B Vᵀ. Overwrites both arrays."""
    (columns, rows), count = At.shape, len(loads)
    size = min(rows, columns)
    d, e, left, right = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    work = np.empty(_BLOCK * (rows + columns) + count)
    dgebrd(rows, columns, At, d, e, left, right, work)
    # The short workspace keeps LAPACK from its blocked code, which pays only for many vectors.
    dormbr(b"QLT", rows, count, columns, At, left, loads, work[:count])

    # For a wide matrix LAPACK's B is lower bidiagonal. Read backwards, that is upper.
    order = np.arange(size) if rows >= columns else np.arange(size - 1, -1, -1)
    diagonal, above, b = np.zeros(size), np.zeros(size), np.empty((size, count))
    for i in range(size):
        diagonal[i] = d[order[i]]
        above[i] = e[min(order[i], order[i + 1])] if i + 1 < size else 0.0
        for k in range(count):
            b[i, k] = loads[k, order[i]]
    y, dampings = _least_damped(diagonal, above, b, bound)

    x, ranks = np.zeros((count, columns)), np.empty(count, np.int64)
    for k in range(count):
        ranks[k] = _count_above(diagonal, above, dampings[k])
        for i in range(size):
            x[k, order[i]] = y[i, k]
    dormbr(b"PLN", columns, count, rows, At, right, x, work[:count])
    return x, ranks


@kernel
def _least_damped(
    diagonal: NDArray, above: NDArray, b: NDArray, bound: float
) -> tuple[NDArray, NDArray]:
    """For each column of b, the solution with the least damping that keeps ‖x‖ ≤ bound."""
    # The Frobenius norm stands in for the largest singular value. It does not depend on the order
    # of rows and columns, so neither does the search.
    largest, count = np.hypot(_norm(diagonal), _norm(above)), b.shape[1]
    low, middle, high = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        low[k] = LEAST_DAMPING * largest
        high[k] = max(_HIGH_DAMPING * largest, _norm(b[:, k]) / (2 * bound))
    for _ in range(_BISECTIONS):
        for k in range(count):
            middle[k] = np.sqrt(low[k] * high[k])
        x = _damped_solve(diagonal, above, b, middle)
        for k in range(count):
            (low if _norm(x[:, k]) > bound else high)[k] = middle[k]
    return _damped_solve(diagonal, above, b, high), high


@kernel
def _damped_solve(diagonal: NDArray, above: NDArray, b: NDArray, dampings: NDArray) -> NDArray:
    """Minimise ‖B x - b‖² + damping² ‖x‖² by Eldén's plane rotations.

    The columns are the inner loop, which hides the latency of the two square roots in each step.
    """
    size, count = b.shape
    x, beside = np.empty((size, count)), np.empty((size, count))
    extra, extra_b = dampings.copy(), np.zeros(count)
    for i in range(size):
        for k in range(count):
            # Rotate the damping row into row i, and what that leaves into the next damping row.
            inverse = 1.0 / np.sqrt(diagonal[i] ** 2 + extra[k] ** 2)
            cos, sin = diagonal[i] * inverse, extra[k] * inverse
            x[i, k] = (cos * b[i, k] + sin * extra_b[k]) * inverse
            beside[i, k] = cos * above[i] * inverse
            left, left_b = -sin * above[i], cos * extra_b[k] - sin * b[i, k]
            extra[k] = np.sqrt(left**2 + dampings[k] ** 2)
            extra_b[k] = left * left_b / extra[k]
    for i in range(size - 2, -1, -1):
        for k in range(count):
            x[i, k] -= beside[i, k] * x[i + 1, k]
    return x


@kernel
def _norm(vector: NDArray) -> float:
    square = 0.0
    for entry in vector:
        square += entry * entry
    return square**0.5


@kernel
def _count_above(diagonal: NDArray, above: NDArray, level: float) -> int:
    """The number of singular values of B above ``level``, by a Sturm sequence."""
    count, pivot = 0, -level
    for k in range(2 * len(diagonal) - 1):
        entry = above[k // 2] if k % 2 else diagonal[k // 2]
        pivot = -level - entry**2 / (pivot if pivot != 0.0 else -1e-300)
        count += pivot > 0
    return count

"""The paper's truncated least squares, for all functions of a patch from one SVD.

For column o of Q the paper takes the SVD of Q without that column. With Q = U Σ Vᵀ and v the
o-th row of V, its singular values s are the roots of Σⱼ vⱼ² / (σⱼ² - s²), one between each two σ.
The right singular vector of a root is V y / ‖y‖, with yⱼ = vⱼ / (σⱼ² - s²), and keeping it adds
-V y / (s² ‖y‖²) to the solution. Nothing is squared before the SVD, so no digits are lost.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack, svd

from dolfinx_slod._kernels.compiling import kernel

#: Singular values under this share of the largest are round-off, and are never kept.
SINGULAR_VALUE_CUTOFF = 1e-13
# Smaller entries of v are raised to this, so that no root falls exactly on a pole.
_SMALLEST_ENTRY = 1e-18
# Newton's method stops when its relative change is round-off. The limit on steps is a safeguard.
_CONVERGED, _MOST_STEPS = 1e-15, 100


def truncated_corrections(Q: NDArray, own: slice, delta: float) -> tuple[NDArray, NDArray]:
    """The fast twin of :func:`dolfinx_slod._method.slod.plain_corrections`."""
    _, values, Vt, info = lapack.dgesdd(Q)
    if info:
        _, values, Vt = svd(Q, lapack_driver="gesvd")
    return _truncate(values, np.ascontiguousarray(Vt), own.start, own.stop - own.start, delta)


def untruncated_corrections(
    Q: NDArray, R: NDArray, D: NDArray, own: slice, delta: float
) -> tuple[NDArray, NDArray] | None:
    """What :func:`truncated_corrections` gives for Q = R D⁻¹ if it keeps everything; else None.

    That is so for about half of all patches at two layers, and then no SVD is needed.
    """
    triangle, info = lapack.dtrtri(R)
    inverse = blas.dtrmm(1.0, triangle, D, side=True)
    if info or not np.vdot(Q.T, Q.T) * np.vdot(inverse.T, inverse.T) * SINGULAR_VALUE_CUTOFF**2 < 1:
        return None
    # The minimiser is column o of (QᵀQ)⁻¹, scaled to one at o. The last step is a true solve, as
    # a product with the inverse would leave too much round-off in the traction.
    solutions = lapack.dtrtrs(R, inverse[own].T)[0].T @ D
    solutions /= solutions[:, own].diagonal().copy()[:, None]
    np.fill_diagonal(solutions[:, own], 0.0)
    ranks = np.full(len(solutions), len(D) - 1)
    return (solutions, ranks) if np.abs(solutions).max() <= delta else None


@kernel
def _truncate(
    found: NDArray, Vt: NDArray, first: int, count: int, delta: float
) -> tuple[NDArray, NDArray]:
    n = len(Vt)
    values = np.zeros(n)
    for j in range(len(found)):
        values[j] = found[j] / found[0]
    corrections, ranks = np.zeros((count, n)), np.zeros(count, dtype=np.int64)
    for k in range(count):
        candidates = _partial_sums(values, Vt[:, first + k].copy()) @ Vt
        for rank in range(len(candidates) - 1, 0, -1):
            candidates[rank, first + k] = 0.0
            if np.abs(candidates[rank]).max() <= delta:
                corrections[k] += candidates[rank]
                ranks[k] = rank
                break
    return corrections, ranks


@kernel
def _partial_sums(values: NDArray, row: NDArray) -> NDArray:
    """Row k is Vᵀ c if k singular values are kept. The rows end at the cutoff."""
    n = len(values)
    v = np.where(np.abs(row) > _SMALLEST_ENTRY, row, _SMALLEST_ENTRY)
    sums, poles, weights = np.zeros((n, n)), np.empty(n), v * v
    largest = 0.0
    for i in range(n - 1):
        square, norm = values[i] ** 2, np.inf
        if values[i] > values[i + 1]:
            square = _secular_root(values, weights, i, poles)
            norm = 0.0
            for j in range(n):
                poles[j] = v[j] / poles[j]
                norm += poles[j] ** 2
        largest = max(largest, square)
        if square <= SINGULAR_VALUE_CUTOFF**2 * largest:
            return sums[: i + 1]
        for j in range(n):
            sums[i + 1, j] = sums[i, j] - (poles[j] / (square * norm) if norm < np.inf else 0.0)
    return sums


@kernel
def _secular_root(values: NDArray, weights: NDArray, i: int, gaps: NDArray) -> float:
    """The root s² between values i and i + 1. Fills ``gaps`` with σ² - s², to full precision."""
    n = len(values)
    # The root is measured from the nearer of its two poles, in the direction `side`.
    step = (values[i] - values[i + 1]) * (values[i] + values[i + 1]) / 2
    middle = 0.0
    for j in range(n):
        middle += weights[j] / ((values[j] - values[i + 1]) * (values[j] + values[i + 1]) - step)
    pole, side = (i + 1, 1.0) if middle > 0 else (i, -1.0)
    for j in range(n):
        gaps[j] = side * (values[j] - values[pole]) * (values[j] + values[pole])
    # Multiplied by the distance, the equation is convex, so Newton's method falls to the root.
    weight, weights[pole] = weights[pole], 0.0
    for _ in range(_MOST_STEPS):
        total, slope = 0.0, 0.0
        for j in range(n):
            inverse = 1.0 / (gaps[j] - step)
            total += weights[j] * inverse
            slope += weights[j] * inverse * inverse
        last, step = step, min(step, (weight + step * step * slope) / (total + step * slope))
        if not 0.0 < step < (1 - _CONVERGED) * last:
            step = step if step > 0.0 else last
            break
    weights[pole] = weight
    for j in range(n):
        gaps[j] = side * (gaps[j] - step)
    return values[pole] ** 2 + side * step

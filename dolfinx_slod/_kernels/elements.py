"""Compiled loops that check element matrices."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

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


@kernel
def add_products(
    elements: NDArray, nodes: NDArray, x: NDArray, total: NDArray, gross: NDArray
) -> None:
    """Add each element's product with x to ``total``, and the sizes of its entries to ``gross``."""
    count, width, _, bs, _ = elements.shape
    for e in range(count):
        for i in range(width):
            for k in range(bs):
                product = size = 0.0
                for j in range(width):
                    for l in range(bs):
                        product += elements[e, i, j, k, l] * x[nodes[e, j], l]
                        size += abs(elements[e, i, j, k, l])
                total[nodes[e, i], k] += product
                gross[nodes[e, i], k] += size

"""Compiled loops that check element matrices, and find the equal ones."""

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
    elements: NDArray, kinds: NDArray, nodes: NDArray, x: NDArray, total: NDArray, gross: NDArray
) -> None:
    """Add each element's product with x to ``total``, and the sizes of its entries to ``gross``."""
    _, width, _, bs, _ = elements.shape
    for e, kind in enumerate(kinds):
        for i in range(width):
            for k in range(bs):
                product = size = 0.0
                for j in range(width):
                    for l in range(bs):
                        product += elements[kind, i, j, k, l] * x[nodes[e, j], l]
                        size += abs(elements[kind, i, j, k, l])
                total[nodes[e, i], k] += product
                gross[nodes[e, i], k] += size


@kernel
def mix_rows(hashes: NDArray, table: NDArray, rows: NDArray) -> None:
    """Mix into each hash the entries of its ``rows`` of a table of 64-bit words."""
    for e in range(len(hashes)):
        for row in rows[e]:
            for k in range(table.shape[1]):
                hashes[e] = _mixed(hashes[e], table[row, k])


@kernel
def mix_shapes(hashes: NDArray, x: NDArray, nodes: NDArray) -> None:
    """Mix into each hash the shape and size of its cell, to about twelve digits along each axis."""
    for e in range(len(hashes)):
        for axis in range(x.shape[1]):
            origin, size = x[nodes[e, 0], axis], 1e-200
            for node in nodes[e]:
                size = max(size, abs(x[node, axis] - origin))
            # The offsets keep round numbers away from the steps of the rounding.
            exponent = np.floor(np.log2(size) + 0.318)
            step, hashes[e] = (
                2.0 ** (exponent - 39),
                _mixed(hashes[e], np.uint64(np.int64(exponent))),
            )
            for node in nodes[e]:
                steps = np.int64(np.floor((x[node, axis] - origin) / step + 0.318))
                hashes[e] = _mixed(hashes[e], np.uint64(steps))


@kernel
def _mixed(state: np.uint64, word: np.uint64) -> np.uint64:
    state = (state ^ word ^ (word >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (state ^ (state >> np.uint64(29))) * np.uint64(0x94D049BB133111EB) + np.uint64(1)

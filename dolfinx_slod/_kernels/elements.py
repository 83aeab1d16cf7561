"""Compiled loops that check element matrices, and find the equal ones."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

SOUND, NOT_FINITE, UNSYMMETRIC, NEGATIVE, VOID, INDEFINITE = range(6)
# Shapes are compared to so many bits, or about twelve digits, which leaves out their round-off.
_SHAPE_BITS = 39
# This offset keeps round numbers away from the steps of the rounding.
_OFF_GRID = 0.318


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
    table: NDArray,
    kinds: NDArray,
    scales: NDArray,
    nodes: NDArray,
    x: NDArray,
    total: NDArray,
    gross: NDArray,
) -> None:
    """Add each element's product with x to ``total``, and the sizes of its entries to ``gross``."""
    _, width, _, bs, _ = table.shape
    for e, kind in enumerate(kinds):
        for i in range(width):
            for k in range(bs):
                product = size = 0.0
                for j in range(width):
                    for l in range(bs):
                        product += table[kind, i, j, k, l] * x[nodes[e, j], l]
                        size += abs(table[kind, i, j, k, l])
                total[nodes[e, i], k] += scales[e] * product
                gross[nodes[e, i], k] += abs(scales[e]) * size


@kernel
def add_affine_energies(
    table: NDArray,
    kinds: NDArray,
    scales: NDArray,
    pieces: NDArray,
    nodes: NDArray,
    x: NDArray,
    frames: NDArray,
    sums: NDArray,
) -> None:
    """Add to ``sums[0, piece]`` each element's energy matrix for the affine fields of its piece.

    ``sums[1, piece]`` gets the same for the mean of the diagonal entries at each node.
    """
    _, width, _, bs, _ = table.shape
    terms = 1 + x.shape[1]
    rows = table.reshape(len(table), width, width * bs * bs)
    values, half = np.ones((terms, width)), np.empty((terms, width * bs * bs))
    energy, lost = np.empty((terms * bs, terms * bs)), np.zeros_like(sums[0])
    for e, kind in enumerate(kinds):
        frame, diagonal, energy[:] = frames[pieces[e]], sums[1, pieces[e]], 0.0
        for p in range(1, terms):
            for i in range(width):
                values[p, i] = (x[nodes[e, i], p - 1] - frame[p - 1]) / frame[-1]
        np.dot(values, rows[kind], half)
        for j in range(width):
            mean = 0.0
            for k in range(bs):
                mean += table[kind, j, j, k, k] / bs
            for p in range(terms):
                for q in range(terms):
                    factor = scales[e] * values[q, j]
                    for k in range(bs):
                        diagonal[p * bs + k, q * bs + k] += mean * factor * values[p, j]
                        for l in range(bs):
                            entry = half[p, (j * bs + k) * bs + l]
                            energy[p * bs + k, q * bs + l] += factor * entry
        _add_exactly(sums[0, pieces[e]].ravel(), lost[pieces[e]].ravel(), energy.ravel())


@njit(fastmath=False)
def _add_exactly(total: NDArray, lost: NDArray, terms: NDArray) -> None:
    """Add by Kahan's method, as the energy of a rotation is a difference of nearly equal sums."""
    for k in range(len(total)):
        term = terms[k] - lost[k]
        larger = total[k] + term
        total[k], lost[k] = larger, (larger - total[k]) - term


@kernel
def cell_boxes(x: NDArray, nodes: NDArray) -> NDArray:
    """The mean, the least and the largest coordinates of each cell's nodes: [3, cell, axis]."""
    boxes = np.empty((3, len(nodes), x.shape[1]))
    for e in range(len(nodes)):
        for axis in range(x.shape[1]):
            total, low, high = 0.0, np.inf, -np.inf
            for node in nodes[e]:
                value = x[node, axis]
                total, low, high = total + value, min(low, value), max(high, value)
            boxes[0, e, axis], boxes[1, e, axis] = total / nodes.shape[1], low
            boxes[2, e, axis] = high
    return boxes


@kernel
def mix_rows(hashes: NDArray, table: NDArray, rows: NDArray) -> None:
    """Mix into each hash the entries of its ``rows`` of a table of 64-bit words."""
    for e in range(len(hashes)):
        for row in rows[e]:
            for k in range(table.shape[1]):
                hashes[e] = mixed(hashes[e], table[row, k])


@kernel
def mix_shapes(hashes: NDArray, x: NDArray, nodes: NDArray) -> None:
    """Mix into each hash the shape and size of its cell, to about twelve digits along each axis."""
    for e in range(len(hashes)):
        for axis in range(x.shape[1]):
            origin, size = x[nodes[e, 0], axis], 1e-200
            for node in nodes[e]:
                size = max(size, abs(x[node, axis] - origin))
            exponent = np.floor(np.log2(size) + _OFF_GRID)
            step = 2.0 ** (exponent - _SHAPE_BITS)
            hashes[e] = mixed(hashes[e], np.uint64(np.int64(exponent)))
            for node in nodes[e]:
                steps = np.int64(np.floor((x[node, axis] - origin) / step + _OFF_GRID))
                hashes[e] = mixed(hashes[e], np.uint64(steps))


@kernel
def number_hashes(hashes: NDArray) -> NDArray:
    """Number the distinct hashes in the order in which they first appear."""
    size, count = 2, 0
    while size < 2 * len(hashes):
        size *= 2
    # The table stores places plus one, so that zero means empty and unused pages take no memory.
    table, numbers = np.zeros(size, dtype=np.int32), np.empty(len(hashes), dtype=np.int64)
    for e, value in enumerate(hashes):
        slot = np.int64(value & np.uint64(size - 1))
        while table[slot] and hashes[table[slot] - 1] != value:
            slot = (slot + 1) & (size - 1)
        if table[slot]:
            numbers[e] = numbers[table[slot] - 1]
        else:
            table[slot], numbers[e] = e + 1, count
            count += 1
    return numbers


@kernel
def mixed(state: np.uint64, word: np.uint64) -> np.uint64:
    state = (state ^ word ^ (word >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return (state ^ (state >> np.uint64(29))) * np.uint64(0x94D049BB133111EB) + np.uint64(1)

"""Compiled loops on panels, as :mod:`dolfinx_slod._kernels.tiles` describes them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.tiles import (
    add_block,
    add_product,
    load,
    no_sums,
    spread,
    store,
    total,
    zeros,
)

# So many dofs are transposed at a time, within the fastest cache.
_STRETCH = 96


class Rows(NamedTuple):
    """A sparse matrix. A row is a sum of *runs*: consecutive blocks at consecutive column numbers.

    Rows can thus share their blocks, which then stay in the cache.

    Attributes:
        starts: The first run of each row, and the end of the last.
        runs: For each, its first place in ``columns``, its first block, and its length.
        scales: The factor of each run.
        columns: Nodes.
        blocks: Records.
    """

    starts: NDArray
    runs: NDArray
    scales: NDArray
    columns: NDArray
    blocks: NDArray


@kernel
def update(
    A: Rows, x: NDArray, b: NDArray, weights: NDArray, out: NDArray, factors: NDArray
) -> None:
    """``out = f₀ out + f₁ x + weights (f₂ b + f₃ A x)``, in one pass.

    A term with a zero factor is not read. Without weights, all are one.
    """
    of_out, of_x, of_b, of_product = factors[0], factors[1], factors[2], factors[3]
    starts, runs, scales, columns, blocks = A
    for i in range(np.uint64(len(starts) - 1)):
        value = add_product(zeros(x), of_b, load(b, i)) if of_b else zeros(x)
        for r in range(starts[i], starts[i + np.uint64(1)] if of_product else starts[i]):
            first, block, sums = np.uint64(runs[r, 0]), np.uint64(runs[r, 1]), no_sums(blocks, x)
            for j in range(np.uint64(runs[r, 2])):
                sums = add_block(sums, blocks, block + j, x, columns[first + j])
            value = add_product(value, of_product * scales[r], total(sums, blocks, x))
        if len(weights):
            value = add_product(zeros(x), spread(weights, i, x), value)
        if of_x:
            value = add_product(value, of_x, load(x, i))
        if of_out:
            value = add_product(value, of_out, load(out, i))
        store(out, i, value)


@kernel
def to_panel(rows: tuple[NDArray, ...], scales: NDArray, panel: NDArray) -> None:
    """Make multiples of vectors the columns of a flat panel."""
    width, size = np.uint64(len(rows)), np.uint64(len(rows[0]))
    for start in range(np.uint64(0), size, np.uint64(_STRETCH)):
        first = np.uint64(start)
        for c in range(width):
            row, scale = rows[np.int64(c)], scales[c]
            for i in range(min(np.uint64(_STRETCH), size - first)):
                panel[(first + i) * width + c] = scale * row[first + i]


@kernel
def from_panel(panel: NDArray, scales: NDArray, rows: NDArray) -> None:
    """Make multiples of the first columns of a panel, indexed [dof, column], the rows."""
    size = np.uint64(rows.shape[1])
    for start in range(np.uint64(0), size, np.uint64(_STRETCH)):
        first = np.uint64(start)
        for c in range(np.uint64(len(rows))):
            scale = scales[c]
            for i in range(min(np.uint64(_STRETCH), size - first)):
                rows[c, first + i] = scale * panel[first + i, c]


@kernel
def to_residuals(
    forces: NDArray, momenta: NDArray, values: NDArray, free: NDArray, rows: NDArray
) -> None:
    """Make the rows ``values × momenta − forces`` on the free dofs, from columns of those."""
    size = np.uint64(rows.shape[1])
    for start in range(np.uint64(0), size, np.uint64(_STRETCH)):
        first = np.uint64(start)
        for c in range(np.uint64(len(rows))):
            for i in range(first, min(first + np.uint64(_STRETCH), size)):
                rows[c, i] = (values[c] * momenta[i, c] - forces[i, c]) if free[i] else 0.0


@kernel
def diagonal_of(
    starts: NDArray, runs: NDArray, scales: NDArray, columns: NDArray, blocks: NDArray
) -> NDArray:
    """The diagonal, as [node, component], of :class:`Rows` whose blocks are a plain array."""
    sums = np.zeros((len(starts) - 1, blocks.shape[1]))
    for i in range(np.uint64(len(sums))):
        for r in range(starts[i], starts[i + np.uint64(1)]):
            for j in range(np.uint64(runs[r, 2])):
                if columns[runs[r, 0] + j] == i:
                    for k in range(blocks.shape[1]):
                        sums[i, k] += scales[r] * blocks[runs[r, 1] + j, k, k]
    return sums

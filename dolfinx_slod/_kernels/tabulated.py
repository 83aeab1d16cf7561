"""Compiled loops on a basis that is stored run by run, as [group of four dofs, function, dof].

Both products then read the values once and in order, and keep four tiles in registers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.basis import STRETCH, repaired_part
from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.tiles import add_product, load, store, zeros

#: The dofs in a group.
GROUP = 4


class Tables(NamedTuple):
    """The values of all functions that cover each run.

    Attributes:
        starts: For each run, and for the end: its first function, its first group and its first
            value.
        functions: The numbers of the functions.
        dofs: Those of each group. The last group of a run is filled up with zero values.
        values: The values.
    """

    starts: NDArray
    functions: NDArray
    dofs: NDArray
    values: NDArray


@kernel
def fill(
    tables: Tables,
    places: NDArray,
    scales: NDArray,
    values: NDArray,
    t: NDArray,
    runs: NDArray,
    multipliers: NDArray,
) -> None:
    """Enter multiples of a patch's functions. ``places`` has each run, and their column in it."""
    (count, bs, _), column, starts, out = values.shape, 0, tables.starts, tables.values
    part = np.empty((bs, count, STRETCH))
    for k in range(len(runs)):
        run = places[k, 0]
        width, first = starts[run + 1, 0] - starts[run, 0], starts[run, 2] + GROUP * places[k, 1]
        for done in range(0, runs[k, 1], STRETCH):
            size = min(STRETCH, runs[k, 1] - done)
            repaired_part(values, t, multipliers, column, runs[k, 0] + done, size, part)
            column += size
            for i in range(size):
                for c in range(bs):
                    group, dof = divmod((done + i) * bs + c, GROUP)
                    at = np.uint64(first + group * width * GROUP + dof)
                    for j in range(np.uint64(count)):
                        out[at + np.uint64(GROUP) * j] = scales[j] * part[c, j, i]


@kernel
def add_fields(tables: Tables, x: NDArray, local: NDArray, panel: NDArray) -> None:
    """Add Σ x_j φ_j to a panel. ``local`` has room for the tiles of a run's functions."""
    starts, functions, dofs, values = tables
    for run in range(len(starts) - 1):
        first, width = starts[run, 0], np.uint64(starts[run + 1, 0] - starts[run, 0])
        for j in range(np.int64(width)):
            store(local, j, load(x, functions[first + j]))
        at = np.uint64(starts[run, 2])
        for group in range(starts[run, 1], starts[run + 1, 1]):
            a = b = c = d = zeros(x)
            for j in range(width):
                tile, (e, f, g, h) = load(local, j), _four(values, at)
                a, b = add_product(a, e, tile), add_product(b, f, tile)
                c, d = add_product(c, g, tile), add_product(d, h, tile)
                at += np.uint64(GROUP)
            for k, total in enumerate((a, b, c, d)):
                store(panel, dofs[group, k], add_product(load(panel, dofs[group, k]), 1.0, total))


@kernel
def add_works(tables: Tables, x: NDArray, local: NDArray, panel: NDArray) -> None:
    """The transpose of :func:`add_fields`, which adds to ``x``."""
    starts, functions, dofs, values = tables
    for run in range(len(starts) - 1):
        first, width = starts[run, 0], np.uint64(starts[run + 1, 0] - starts[run, 0])
        for j in range(np.int64(width)):
            store(local, j, load(x, functions[first + j]))
        at = np.uint64(starts[run, 2])
        for group in range(starts[run, 1], starts[run + 1, 1]):
            a, b = load(panel, dofs[group, 0]), load(panel, dofs[group, 1])
            c, d = load(panel, dofs[group, 2]), load(panel, dofs[group, 3])
            for j in range(width):
                e, f, g, h = _four(values, at)
                total = add_product(add_product(load(local, j), e, a), f, b)
                store(local, j, add_product(add_product(total, g, c), h, d))
                at += np.uint64(GROUP)
        for j in range(np.int64(width)):
            store(x, functions[first + j], load(local, j))


@kernel
def _four(values: NDArray, at: np.uint64) -> tuple[float, float, float, float]:
    one = np.uint64(1)
    return values[at], values[at + one], values[at + one + one], values[at + one + one + one]

"""Approximate patches, for large cells: choose each function on coarsened cells, then finish it.

The condensed solver finds B and D with coarsened interfaces, and the method chooses
the rows E. Each function is then interpolated, and improved as a solution of (A + G Gᵀ) φ = G E on
the fine patch, by a few steps of CG. A few suffice, as what coarsening misses is not smooth.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from math import log2
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.columns import (
    add_columns,
    add_relaxed_product,
    column_dots,
    next_directions,
    padded,
    row_groups,
    weighted_squares,
)
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.patches import Chooser, PatchCells
from dolfinx_slod._patches.condensation import solve_condensed
from dolfinx_slod._patches.region import Region

# CG stops when under this share of the functions' energy is left to gain: after three steps in a
# solid, and nine in thin walls. With 1e-3, their worst frequency is several times as far off.
_ENOUGH, _MOST_STEPS = 3e-4, 20
# The gain of a step is taken to fall by at least this share, which bounds the estimate.
_SLOWEST_FALL = 0.1
# So many cells are kept in single precision, which covers a row of patches.
_KEPT_CELLS = 200


class _Part(NamedTuple):
    """One cell of a patch, as :func:`add_relaxed_product` takes it."""

    matrix: tuple[NDArray, ...]
    G: NDArray
    E: NDArray
    rows: NDArray


def solve_on_half_mesh(
    patches: Sequence[PatchCells],
    cells: Mapping[int, Cell],
    problems: Mapping[int, CellProblem],
    choose: Chooser,
    *,
    cache_bytes: float,
) -> Iterator[tuple[PatchCells, Choice, NDArray]]:
    """Solve patches whose cells all have a coarsened twin.

    The fine steps and their results are in single precision, which is accurate enough by far.
    """
    region = Region(cells, patches)
    twins = {t: half.twin for t in region.indices if (half := cells[t].half)}
    P = {t: half.interpolation for t in region.indices if (half := cells[t].half)}
    # Scaling keeps any stiffness in the range of single precision. A power of two rounds nothing.
    largest = max((problems[t].matrix.diagonal.max(initial=0.0) for t in twins), default=1.0)
    root = 2.0 ** round(log2(largest or 1.0) / 2)

    @lru_cache(_KEPT_CELLS)
    def in_single(problem: CellProblem) -> tuple[tuple[NDArray, ...], NDArray]:
        indptr, indices, data = problem.matrix.arrays
        matrix = indptr, indices, (data / root**2).astype(np.float32), row_groups(indptr, indices)
        return matrix, np.ascontiguousarray(problem.companions / root, np.float32)

    solved = solve_condensed(patches, twins, problems, choose, cache_bytes=cache_bytes)
    for patch, choice, values in solved:
        assert choice.relaxed is not None
        coarse, E = _as_columns(values * root), _as_columns(choice.relaxed)
        rows, rim = region.rows_in(patch)
        x, diagonal = np.zeros((rim + 1, E.shape[1]), np.float32), np.zeros(rim + 1)
        parts, dof, companion = [], 0, 0
        for t, own in zip(patch.cells, rows, strict=True):
            problem = problems[t]
            x[own] = P[t] @ coarse[dof : (dof := dof + twins[t].num_dofs)]
            diagonal[own] += problem.matrix.diagonal
            own_E = E[companion : (companion := companion + problem.num_companions)]
            parts.append(_Part(*in_single(problem), own_E, own))
        x[rim], diagonal[rim] = 0.0, np.inf
        _improve(x, parts, (root**2 / np.where(diagonal > 0, diagonal, np.inf)).astype(np.float32))
        yield patch, choice, (x.T[: len(values)] / root).take(np.concatenate(rows), axis=1)


def _as_columns(rows: NDArray) -> NDArray:
    columns = np.zeros((rows.shape[1], padded(len(rows))), np.float32)
    columns[:, : len(rows)] = rows.T
    return columns


def _improve(x: NDArray, parts: Sequence[_Part], inverse: NDArray) -> None:
    """Run CG on each column of x. ``inverse`` is one over the diagonal, and zero on the rim."""
    gradient, directions, images = np.zeros((3, *x.shape), x.dtype)
    for part in parts:
        add_relaxed_product(*part, x, gradient)
    unloaded = [part._replace(E=0 * part.E) for part in parts]
    before, last = np.zeros(x.shape[1], x.dtype), 0.0
    for _ in range(_MOST_STEPS):
        squares = weighted_squares(inverse, gradient)
        next_directions(directions, _ratios(squares, before), inverse, gradient)
        images[:], before = 0.0, squares
        for part in unloaded:
            add_relaxed_product(*part, directions, images)
        lengths = -_ratios(squares, column_dots(directions, images))
        add_columns(x, lengths, directions)
        add_columns(gradient, lengths, images)
        # If the gains keep falling at this rate, the energy that is left is gain² / (last − gain).
        gain = float(-lengths @ squares)
        if gain**2 <= _ENOUGH * np.count_nonzero(squares) * max(last - gain, _SLOWEST_FALL * gain):
            break
        last = gain


def _ratios(top: NDArray, bottom: NDArray) -> NDArray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

"""Sparing the assembly of cells whose matrices are mixtures of those of a few others.

The matrix of a cell is linear in its factors θ. So if its factors are a mixture of those of other
cells of its shape, its matrix is the same mixture of theirs.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.sparse import csr_array

_EPS = np.finfo(float).eps
# Factors are independent above the first share. A mixture may have the second times round-off.
_INDEPENDENT, _FORGIVEN = 1e-8, 64


def mixtures(
    factors: NDArray, shapes: NDArray, assemble: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """The mixtures for cells with these rows of factors, and these hashes of their shapes.

    ``assemble`` gives the matrices of some of the cells, in ascending order. It is called twice, so
    it may be collective. A cell that a mixture would not give to round-off is assembled.

    Returns:
        The assembled matrices; and which of them each cell has, and their weights: [cell, part].
    """
    order = shapes.argsort(kind="stable")
    groups = np.split(order, np.unique(shapes[order], return_index=True)[1][1:])
    groups = [group[np.isfinite(factors[group]).all(axis=1)] for group in groups]
    pivots = [group[_spanning(factors[group])] for group in groups]
    known = assemble(chosen := np.sort(np.concatenate(pivots)))
    weights = np.zeros((len(shapes), max(1, *map(len, pivots))))
    parts, is_done = np.zeros(weights.shape, dtype=np.int64), np.zeros(len(shapes), dtype=bool)
    for group, own in zip(groups, pivots, strict=True):
        if len(own) and np.isfinite(matrices := known[chosen.searchsorted(own)]).all():
            parts[group] = np.resize(chosen.searchsorted(own), parts.shape[1])
            found = _weights(factors[group], factors[own], matrices)
            weights[group, : len(own)], is_done[group] = found
    rest = np.flatnonzero(~is_done)
    parts[rest], weights[rest] = len(known) + np.arange(len(rest))[:, None], 0.0
    weights[rest, 0] = 1.0
    return np.concatenate([known, assemble(rest)]), parts, weights


def mixed(matrices: NDArray, parts: NDArray, weights: NDArray) -> NDArray:
    """The matrix of each cell."""
    starts = np.arange(0, 1 + parts.size, parts.shape[1])
    mixing = csr_array((weights.ravel(), parts.ravel(), starts), (len(parts), len(matrices)))
    shape = matrices.shape[1:]
    return (mixing @ matrices.reshape(-1, int(np.prod(shape)))).reshape(-1, *shape)


def _scaled(factors: NDArray) -> NDArray:
    """The factor with which to take the units out of each column."""
    sizes = np.abs(factors).max(axis=0, initial=0.0)
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _spanning(factors: NDArray) -> NDArray:
    """A few rows, as unlike as can be, of which the others are mixtures."""
    if not factors.any():
        return np.zeros(0, dtype=int)
    rows = factors * _scaled(factors)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), _EPS**2)
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    return order[: np.sum(np.abs(triangle.diagonal()) > _INDEPENDENT)]


def _weights(factors: NDArray, pivots: NDArray, matrices: NDArray) -> tuple[NDArray, NDArray]:
    """The mixture for each row, and whether that leaves no more than round-off."""
    units = _scaled(factors)
    lengths = np.linalg.norm(pivots * units, axis=1)
    weights = factors * units @ np.linalg.pinv(pivots * units / lengths[:, None]) / lengths
    fits = np.abs(weights @ pivots - factors) <= _FORGIVEN * _EPS * np.abs(weights) @ np.abs(pivots)
    diagonals = np.einsum("eiikk->eik", matrices).reshape(len(matrices), -1)
    gross = np.abs(weights) @ np.abs(diagonals)
    return weights, fits.all(axis=1) & (gross <= _FORGIVEN * weights @ diagonals).all(axis=1)

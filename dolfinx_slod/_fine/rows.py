"""Dense algebra on blocks of fine vectors, which are the rows of an array."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

#: Blocks are worked through so many rows at a time, which bounds the memory of temporaries.
BATCH = 16
# So many entries of each row are combined at a time, so that they stay in the cache.
_STRETCH = 2048


def batches(stop: int, start: int = 0) -> Iterator[slice]:
    """Consecutive ranges of at most :data:`BATCH` rows."""
    return (slice(first, min(first + BATCH, stop)) for first in range(start, stop, BATCH))


def combine_in_place(rows: NDArray, weights: NDArray) -> None:
    """Replace the first rows by ``weights`` times the first rows."""
    new, old = weights.shape
    for start in range(0, rows.shape[1], _STRETCH):
        part = rows[:, start : start + _STRETCH]
        part[:new] = weights @ part[:old]


def orthonormalising(gram: NDArray, least: float, sound: int = 0) -> NDArray:
    """Rows of weights that make vectors with this Gram matrix orthonormal.

    The first ``sound`` vectors must be independent, and their span comes first. Of the others,
    mixtures that add less than the share ``least`` of their square are left out.
    """
    head = solve_triangular(np.linalg.cholesky(gram[:sound, :sound]), np.eye(sound), lower=True)
    sizes = gram.diagonal()[sound:]
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    overlaps = head @ gram[:sound, sound:] * scale
    rest = scale[:, None] * gram[sound:, sound:] * scale - overlaps.T @ overlaps
    squares, axes = np.linalg.eigh(rest)
    tail = (axes[:, squares > least] / np.sqrt(squares[squares > least])).T
    blocks = [[head, np.zeros((sound, len(scale)))], [-tail @ overlaps.T @ head, tail * scale]]
    return np.block(blocks)

"""Merging the Schur complements of two blocks, and going back from the whole to the halves.

The *front* of a block lists the dofs that it eliminates, then its columns, then its other rows. A
half's *moves* say where its own rows stand in that front, as runs of (start, length). No run
crosses from one of the three parts to the next, or past the last column of the half.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.factors import invert_cholesky, singular_error
from dolfinx_slod._kernels.lapack import dgemm, dsyrk, dtrmm

# A triangle is mirrored in strips of so many rows, which stay in the processor's cache.
_STRIP = 32

type Pair = tuple[NDArray, NDArray]


def merge(halves: Pair, moves: Pair, eliminated: int, rows: int, columns: int) -> Pair:
    """The Schur complement, and the extension from its columns to the eliminated dofs."""
    # Unlike Numba, NumPy asks for huge pages for a large array.
    panel, complement = np.zeros((eliminated + rows, eliminated)), np.zeros((rows, columns))
    extension = np.empty((columns, eliminated))
    if not _eliminate(*halves, *moves, panel, complement, extension):
        raise singular_error()
    return complement, extension


@kernel
def _eliminate(
    left: NDArray,
    right: NDArray,
    left_moves: NDArray,
    right_moves: NDArray,
    panel: NDArray,
    complement: NDArray,
    extension: NDArray,
) -> bool:
    columns, size = extension.shape
    for half, moves in ((left, left_moves), (right, right_moves)):
        _add(panel, complement, half, moves)
    root, rim = panel[:size], panel[size + columns :]
    if not invert_cholesky(root):
        return False
    for i in range(columns):
        for j in range(size):
            extension[i, j] = panel[size + i, j]
    # Two triangular products, which OpenBLAS does several times faster than two solves.
    dtrmm(b"LLNN", size, columns, 1.0, root, extension)
    dsyrk(b"UT", columns, size, -1.0, extension, 1.0, complement)
    dtrmm(b"LLTN", size, columns, -1.0, root, extension)
    dgemm(b"TN", columns, len(rim), size, 1.0, extension, rim, 1.0, complement[columns:])
    _mirror(complement)
    return True


@kernel
def _add(panel: NDArray, complement: NDArray, half: NDArray, moves: NDArray) -> None:
    """Add a half to the eliminated columns, and to the complement up to its diagonal."""
    size = np.uint64(panel.shape[1])
    row = 0
    for run in range(len(moves)):
        for i in range(moves[run, 1]):
            place, column, source = moves[run, 0] + i, np.uint64(0), half[row]
            for k in range(len(moves)):
                start, length = moves[k, 0], moves[k, 1]
                if column == len(source):
                    break
                if start < size:
                    for j in range(length):
                        panel[place, start + j] += source[column + j]
                elif start <= place and start - size < np.uint64(complement.shape[1]):
                    for j in range(length):
                        complement[place - size, start - size + j] += source[column + j]
                column += length
            row += 1


@kernel
def _mirror(matrix: NDArray) -> None:
    """Copy the lower triangle of the top square to the upper, but for the first column."""
    size = matrix.shape[1]
    for first in range(1, size, _STRIP):
        for j in range(1, min(first + _STRIP, size)):
            for i in range(max(first, j + 1), min(first + _STRIP, size)):
                matrix[np.uint64(j), np.uint64(i)] = matrix[np.uint64(i), np.uint64(j)]


@kernel
def restrict(values: NDArray, inside: NDArray, moves: NDArray, columns: int) -> NDArray:
    """Restrict functions to a half's columns, from the block's columns and eliminated dofs."""
    result, size = np.zeros((len(values), columns)), np.uint64(inside.shape[1])
    for i in range(len(values)):
        column = np.uint64(0)
        for k in range(len(moves)):
            start, length = moves[k, 0], moves[k, 1]
            if column == columns:
                break
            if start < size:
                for j in range(length):
                    result[i, column + j] = inside[i, start + j]
            elif start - size < np.uint64(values.shape[1]):
                for j in range(length):
                    result[i, column + j] = values[i, start - size + j]
            column += length
    return result

"""How loops are compiled, and those that move segments of dense matrices.

A *segment* is a run of consecutive rows or columns, given by its start and its size.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

# Reassociation lets the inner loops vectorise. NaN and infinity keep their meaning.
kernel = njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@kernel
def add_segments(
    target: NDArray,
    source: NDArray,
    starts: NDArray,
    sizes: NDArray,
    first_row: int,
    first_column: int,
) -> None:
    """Add ``source`` to ``target``, the window of a larger matrix from the given corner on.

    Segment k of the rows and columns of ``source`` belongs at ``starts[k]`` in the larger
    matrix. ``source`` may lack the last columns, and what falls outside the window is skipped.
    """
    runs = np.empty((len(starts), 3), dtype=np.uint64)
    count, column, joined = 0, 0, -1
    for k in range(len(starts)):
        start = starts[k] - first_column
        if column < source.shape[1] and 0 <= start < target.shape[1]:
            if start == joined:
                runs[count - 1, 2] += np.uint64(sizes[k])
            else:
                runs[count, 0], runs[count, 1], runs[count, 2] = column, start, sizes[k]
                count += 1
            joined = start + sizes[k]
        else:
            joined = -1
        column += sizes[k]
    row = 0
    for k in range(len(starts)):
        if starts[k] >= first_row:
            for i in range(sizes[k]):
                into, out_of = target[starts[k] - first_row + i], source[row + i]
                for run in range(count):
                    here, there = runs[run, 0], runs[run, 1]
                    for j in range(runs[run, 2]):
                        into[there + j] += out_of[here + j]
        row += sizes[k]


@kernel
def gather_segments(
    target: NDArray, first_column: int, source: NDArray, starts: NDArray, sizes: NDArray
) -> None:
    """Fill ``target`` from a column on with segments of ``source``; past its end they are zero."""
    for i in range(target.shape[0]):
        into, out_of = target[i, first_column:], source[i]
        column = np.uint64(0)
        for k in range(len(starts)):
            if column == len(into):
                break
            start, size = np.uint64(starts[k]), np.uint64(sizes[k])
            if start < len(out_of):
                for j in range(size):
                    into[column + j] = out_of[start + j]
            else:
                into[column : column + size] = 0.0
            column += size


@kernel
def apply_functions(
    values: NDArray,
    starts: NDArray,
    sizes: NDArray,
    coarse: NDArray,
    fine: NDArray,
    upwards: bool,
) -> None:
    """Add ``coarse @ values`` to segments of ``fine``, or else ``values @ fine`` to ``coarse``."""
    for i in range(values.shape[0]):
        function, weight, total = values[i], coarse[i], 0.0
        column = np.uint64(0)
        for k in range(len(starts)):
            start, size = np.uint64(starts[k]), np.uint64(sizes[k])
            if upwards:
                for j in range(size):
                    fine[start + j] += weight * function[column + j]
            else:
                for j in range(size):
                    total += fine[start + j] * function[column + j]
            column += size
        coarse[i] += total


@kernel
def add_to_block_rows(
    data: NDArray,
    dense: NDArray,
    blocks: NDArray,
    sizes: NDArray,
    pattern: tuple[NDArray, NDArray],
    row_starts: NDArray,
) -> None:
    """Add a dense matrix on the sorted ``blocks`` to the values of a block-sparse CSR matrix."""
    indptr, indices = pattern
    row = 0
    for a in blocks:
        width = (row_starts[a + 1] - row_starts[a]) // sizes[a]
        entry, offset, column = indptr[a], row_starts[a], 0
        for b in blocks:
            while indices[entry] != b:
                offset += sizes[indices[entry]]
                entry += 1
            for i in range(sizes[a]):
                for j in range(sizes[b]):
                    data[offset + i * width + j] += dense[row + i, column + j]
            column += sizes[b]
        row += sizes[a]

"""Compiled loops that apply and sum dense blocks.

A *segment* is a run of consecutive rows or columns, given by its start and its size.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel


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

"""A compiled loop that sums dense blocks into a sparse matrix."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel


@kernel
def add_to_block_rows(
    data: NDArray,
    dense: NDArray,
    blocks: NDArray,
    sizes: NDArray,
    pattern: tuple[NDArray, NDArray],
    row_starts: NDArray,
) -> None:
    """Add a dense matrix on these ``blocks`` to the values of a block-sparse CSR matrix."""
    indptr, indices = pattern
    starts, order = np.cumsum(sizes[blocks]) - sizes[blocks], np.argsort(blocks)
    for row, a in zip(starts, blocks):  # noqa: B905
        width = (row_starts[a + 1] - row_starts[a]) // sizes[a]
        entry, offset = indptr[a], row_starts[a]
        for k in order:
            while indices[entry] != blocks[k]:
                offset += sizes[indices[entry]]
                entry += 1
            for i in range(sizes[a]):
                for j in range(sizes[blocks[k]]):
                    data[offset + i * width + j] += dense[row + i, starts[k] + j]

"""The sparse matrix of one coarse cell, and the compiled loops on it.

SciPy's sparse arrays take longer to check their arguments than these take to do the work.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._kernels.columns import multiply_columns, padded, row_groups
from dolfinx_slod._kernels.compiling import kernel


@dataclass(slots=True, eq=False)
class SparseMatrix:
    """A square matrix in CSR form, with sorted columns."""

    indptr: NDArray
    indices: NDArray
    data: NDArray
    diagonal: NDArray

    @classmethod
    def assemble(cls, elements: NDArray, connectivity: NDArray, free: NDArray) -> "SparseMatrix":
        """Sum element matrices, indexed [element, node, node, k, l], on the ``free`` dofs."""
        return cls(*_assemble(elements, connectivity, free))

    @classmethod
    def from_diagonal(cls, diagonal: NDArray) -> "SparseMatrix":
        """The diagonal matrix."""
        indptr = np.arange(len(diagonal) + 1, dtype=np.int32)
        return cls(indptr, indptr[:-1], diagonal, diagonal)

    @classmethod
    def from_scipy(cls, matrix: csr_array) -> "SparseMatrix":
        """The same matrix, with its columns sorted."""
        matrix = csr_array(matrix).sorted_indices()
        indptr, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        return cls(indptr, indices, matrix.data, matrix.diagonal())

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        """``indptr``, ``indices`` and ``data``."""
        return self.indptr, self.indices, self.data

    @property
    def rows(self) -> NDArray:
        """The row of each stored entry."""
        return np.arange(len(self)).repeat(self.indptr[1:] - self.indptr[:-1])

    def with_larger_diagonal(self, share: float) -> "SparseMatrix":
        """A copy whose diagonal is raised by this share."""
        data = self.data * (1 + share * (self.rows == self.indices))
        return SparseMatrix(self.indptr, self.indices, data, self.diagonal * (1 + share))

    def to_scipy(self) -> csr_array:
        """The same matrix, on the same arrays."""
        return csr_array(self.arrays[::-1], (len(self),) * 2)

    def neighbours(self, rows: NDArray, scratch: NDArray) -> NDArray:
        """The columns that these rows have entries in. ``scratch`` holds -1 for each column."""
        return _neighbours(self.indptr, self.indices, rows, scratch)

    def times(self, x: NDArray, rows: range | None = None, first_column: int = 0) -> NDArray:
        """Multiply the given rows by a dense matrix, skipping columns before ``first_column``."""
        start, stop = (0, len(self)) if rows is None else (rows.start, rows.stop)
        return _product(*self.arrays, np.ascontiguousarray(x), start, stop, first_column)

    def times_many(self, x: NDArray) -> NDArray:
        """The product with a dense matrix, by a kernel that pays for many columns in 3D."""
        groups, count = row_groups(self.indptr, self.indices), x.shape[1]
        if 2 * len(groups) > len(self):
            return self.times(x)
        block, result = np.zeros((len(x), padded(count))), np.empty((len(x), padded(count)))
        block[:, :count] = x
        multiply_columns(*self.arrays, groups, block, result)
        return result[:, :count]

    def times_within(self, dofs: NDArray, x: NDArray, zeros: NDArray) -> NDArray:
        """The product of the rows and columns ``dofs`` with a vector. ``zeros`` is scratch."""
        zeros[dofs] = x
        product = _row_products(*self.arrays, dofs, zeros)
        zeros[dofs] = 0.0
        return product


@kernel
def _row_products(
    indptr: NDArray, indices: NDArray, data: NDArray, rows: NDArray, x: NDArray
) -> NDArray:
    result = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for entry in range(indptr[row], indptr[row + 1]):
            result[i] += data[entry] * x[indices[entry]]
    return result


@kernel
def _neighbours(indptr: NDArray, indices: NDArray, rows: NDArray, scratch: NDArray) -> NDArray:
    found = []
    for row in rows:
        for entry in range(indptr[row], indptr[row + 1]):
            if scratch[indices[entry]] < 0:
                scratch[indices[entry]] = 0
                found.append(np.int64(indices[entry]))
    for column in found:
        scratch[column] = -1
    return np.array(found)


@kernel
def _product(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    x: NDArray,
    start: int,
    stop: int,
    first_column: int,
) -> NDArray:
    result = np.zeros((stop - start, x.shape[1]))
    for i in range(start, stop):
        row = result[i - start]
        for entry in range(indptr[i], indptr[i + 1]):
            if indices[entry] >= first_column:
                other, value = x[indices[entry]], data[entry]
                for k in range(len(row)):
                    row[k] += value * other[k]
    return result


@kernel
def _assemble(
    elements: NDArray, connectivity: NDArray, free: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    num_nodes, bs = free.shape
    width = connectivity.shape[1]
    number = (np.cumsum(free.ravel()) - 1).reshape(free.shape)
    first_use = np.full(num_nodes, -1)
    next_use = np.empty(connectivity.size, dtype=np.int64)
    for use, node in enumerate(connectivity.ravel()):
        next_use[use], first_use[node] = first_use[node], use

    data = np.empty(elements.size)
    indices = np.empty(elements.size, dtype=np.int32)
    indptr = np.zeros(free.sum() + 1, dtype=np.int32)
    sums, diagonal = np.zeros((num_nodes, bs, bs)), np.zeros(len(indptr) - 1)
    seen_from = np.full(num_nodes, -1)
    others = np.empty(num_nodes, dtype=np.int64)
    size = 0
    for node in range(num_nodes):
        count, use = 0, first_use[node]
        while use >= 0:
            element, i = divmod(use, width)
            for j in range(width):
                other = connectivity[element, j]
                if seen_from[other] != node:
                    seen_from[other] = node
                    place = count
                    while place > 0 and others[place - 1] > other:
                        others[place] = others[place - 1]
                        place -= 1
                    others[place] = other
                    count += 1
                for k in range(bs):
                    for l in range(bs):
                        sums[other, k, l] += elements[element, i, j, k, l]
            use = next_use[use]
        for k in range(bs):
            if free[node, k]:
                diagonal[number[node, k]] = sums[node, k, k]
            for place in range(count):
                other = others[place]
                for l in range(bs):
                    if free[node, k] and free[other, l]:
                        data[size], indices[size] = sums[other, k, l], number[other, l]
                        size += 1
                    sums[other, k, l] = 0.0
            if free[node, k]:
                indptr[number[node, k] + 1] = size
    return indptr, indices[:size].copy(), data[:size].copy(), diagonal

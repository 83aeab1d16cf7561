"""Coarse matrices as sums over coarse cells, Σ Φₖ Aₖ Φₖᵀ, with no global fine matrix."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import cache

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._fem.comm import collective, exchange
from dolfinx_slod._fem.petsc import summed_matrix
from dolfinx_slod._kernels.blocks import add_to_block_rows
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._space.basis import Basis, ranges

#: A patch on one cell: its first function, its array, and the column where the cell starts.
type Part = tuple[int, NDArray, int]


def galerkin_matrix(
    basis: Basis,
    owners: Mapping[int, int],
    cell_matrices: Iterable[tuple[int, SparseMatrix]],
    *,
    arrays: Sequence[NDArray],
    width: Callable[[int], int],
    symmetric: bool,
    only: Set[int] | None = None,
) -> PETSc.Mat:
    """Assemble a coarse matrix.

    Args:
        basis: The basis.
        owners: The rank of each coarse cell.
        cell_matrices: Each owned coarse cell, with its matrix.
        arrays: For each own patch, a row for each function with its cells' parts side by side.
        width: The length of a cell's part.
        symmetric: Whether to remove the round-off by which the result is unsymmetric.
        only: Sum over these cells alone. It names all of them that own patches reach.
    """
    parts = _parts_on_own_cells(basis, owners, arrays, width, only)
    with collective(basis.comm):
        sizes_by_first = {
            first: len(array) for on_cell in parts.values() for first, array, _ in on_cell
        }
        firsts, sizes = (
            np.array(sorted(sizes_by_first.items()), dtype=np.int64).reshape(-1, 2).T.copy()
        )
        blocks = {
            t: firsts.searchsorted([part[0] for part in on_cell]) for t, on_cell in parts.items()
        }
        pattern, values = _coupling(list(blocks.values()), firsts, sizes, basis.dim)
        row_starts = values.indptr[np.append(0, sizes.cumsum())].astype(np.int64)
        # In a lattice, many cells have the same matrix and the same parts of the same functions.
        kinds = {t: _kind(on_cell) for t, on_cell in parts.items()}
        repeats = Counter(kinds.values())
        known: dict[bytes, tuple[SparseMatrix, NDArray]] = {}
        for index, matrix in cell_matrices:
            if index in parts and len(matrix):
                last, product = known.get(kinds[index], (None, None))
                if product is None or last is not matrix:
                    product = _cell_product(matrix, parts[index], symmetric)
                repeats[kinds[index]] -= 1
                known[kinds[index]] = matrix, product
                if not repeats[kinds[index]]:
                    del known[kinds[index]]
                add_to_block_rows(values.data, product, blocks[index], sizes, pattern, row_starts)
    return summed_matrix(basis.comm, ranges(firsts, sizes), values, (basis.sizes[1],) * 2)


def _kind(parts: Sequence[Part]) -> bytes:
    return np.array([id(part[1]) for part in parts] + [part[2] for part in parts]).tobytes()


def _cell_product(matrix: SparseMatrix, parts: Sequence[Part], symmetric: bool) -> NDArray:
    size = len(matrix)
    functions = np.concatenate([array[:, at : at + size] for _, array, at in parts])
    product = functions @ matrix.times(functions.T)
    return (product + product.T) / 2 if symmetric else product


def _parts_on_own_cells(
    basis: Basis,
    owners: Mapping[int, int],
    arrays: Sequence[NDArray],
    width: Callable[[int], int],
    only: Set[int] | None,
) -> dict[int, list[Part]]:
    """The parts of every rank's patches on each owned cell, in the order of their functions."""
    width, parts, outgoing, me = cache(width), defaultdict(list), defaultdict(list), basis.comm.rank
    for patch, array, first in zip(basis.patches, arrays, basis.first.tolist(), strict=True):
        if len(array) == 0 or (only is not None and only.isdisjoint(patch.cells)):
            continue
        end = 0
        for index in patch.cells:
            at, end = end, end + width(index)
            if only is not None and index not in only:
                continue
            if owners[index] == me:
                parts[index].append((first, array, at))
            else:
                outgoing[owners[index]].append((index, first, array[:, at:end]))
    for message in exchange(basis.comm, outgoing).values():
        for index, first, array in message:
            parts[index].append((first, array, 0))
    for on_cell in parts.values():
        on_cell.sort(key=lambda part: part[0])
    return parts


def _coupling(
    blocks: Sequence[NDArray], firsts: NDArray, sizes: NDArray, dim: int
) -> tuple[tuple[NDArray, NDArray], csr_array]:
    """Which patches share a cell, as CSR arrays; and the zero matrix with that pattern."""
    indptr = np.cumsum([0, *map(len, blocks)])
    indices = np.concatenate([indptr[:0], *blocks])
    incidence = csr_array((np.ones(len(indices), bool), indices, indptr), (len(blocks), len(sizes)))
    coupled = (incidence.T @ incidence).tocsr()
    coupled.sort_indices()
    pattern = coupled.indptr.astype(np.int32), coupled.indices.astype(np.int32)

    columns = ranges(firsts[coupled.indices], sizes[coupled.indices])
    ends = np.append(0, sizes[coupled.indices].cumsum())[coupled.indptr]
    kind = np.int32 if np.diff(ends) @ sizes < 2**31 else np.int64
    one_row_each = csr_array(
        (np.ones(len(columns), bool), columns.astype(kind), ends.astype(kind)), (len(sizes), dim)
    )
    rows = one_row_each[np.repeat(np.arange(len(sizes)), sizes)]
    return pattern, csr_array((np.zeros(rows.nnz), rows.indices, rows.indptr), rows.shape)

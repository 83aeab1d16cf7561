"""Coarse matrices as sums over coarse cells, Σ Φₖ Aₖ Φₖᵀ, with no global fine matrix."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence, Set

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._kernels.blocks import add_to_block_rows
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._parallel.comm import collective, exchange
from dolfinx_slod._parallel.petsc import summed_matrix
from dolfinx_slod._patches.region import ranges
from dolfinx_slod._space.basis import Basis


def galerkin_matrix(
    basis: Basis,
    matrix_of: Callable[[int], SparseMatrix],
    *,
    symmetric: bool,
    only: Set[int] | None = None,
    rows_on: Callable[[int, Sequence[int]], NDArray] | None = None,
) -> PETSc.Mat:
    """Assemble a coarse matrix.

    Args:
        basis: The basis.
        matrix_of: Gives the matrix of an owned coarse cell.
        symmetric: Whether to remove the round-off by which the result is unsymmetric.
        only: Sum over these cells alone. Each rank must list those that its patches reach.
        rows_on: Takes the place of :meth:`Basis.on_cell`.
    """
    on_cell, owners, me = rows_on or basis.on_cell, basis.owners, basis.comm.rank
    covering = {t: places for t, places in basis.covering.items() if only is None or t in only}
    # A part holds the first index and the count of each patch's functions, and their cell values.
    outgoing, foreign = defaultdict(list), defaultdict(list)
    for index, places in covering.items():
        if owners[index] != me:
            part = basis.first[places], basis.counts[places], on_cell(index, places)
            outgoing[owners[index]].append((index, part))
    for message in exchange(basis.comm, outgoing).values():
        for index, part in message:
            foreign[index].append(part)
    del outgoing

    with collective(basis.comm):
        own = {t: covering.get(t, []) for t in sorted({*covering, *foreign}) if owners[t] == me}
        parts = [(basis.first, basis.counts), *(part[:2] for on in foreign.values() for part in on)]
        firsts, sizes = np.concatenate([np.array(part) for part in parts], axis=1)
        firsts, once = np.unique(firsts[sizes > 0], return_index=True)
        sizes = sizes[sizes > 0][once]
        blocks = {
            t: firsts.searchsorted(
                np.concatenate([basis.first[places], *(p[0] for p in foreign.get(t, ()))])
            )
            for t, places in own.items()
        }
        pattern, values = _coupling(list(blocks.values()), firsts, sizes, basis.dim)
        row_starts = values.indptr[np.append(0, sizes.cumsum())].astype(np.int64)
        # In a lattice, many cells have the same matrix and the same parts of the same functions.
        kinds = {t: t if t in foreign or rows_on else basis.kind_on_cell(t, own[t]) for t in own}
        repeats = Counter(kinds.values())
        known: dict[Hashable, tuple[SparseMatrix, NDArray]] = {}
        for index, places in own.items():
            matrix, kind = matrix_of(index), kinds[index]
            last, product = known.pop(kind, (None, None))
            if product is None or last is not matrix:
                rows = [on_cell(index, places)] if places else []
                rows += [part[2] for part in foreign.pop(index, ())]
                functions = np.concatenate(rows) if len(rows) > 1 else rows[0]
                product = functions @ matrix.times_many(functions.T)
                product = (product + product.T) / 2 if symmetric else product
            repeats[kind] -= 1
            if repeats[kind]:
                known[kind] = matrix, product
            add_to_block_rows(values.data, product, blocks[index], sizes, pattern, row_starts)
    return summed_matrix(basis.comm, ranges(firsts, sizes), values, (basis.sizes[1],) * 2)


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

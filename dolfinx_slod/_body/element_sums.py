"""The sum of element matrices as a PETSc matrix, and its diagonal."""

from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.vectors import global_numbers, summed_over_ranks
from dolfinx_slod._kernels.products import block_pattern, summed_blocks
from dolfinx_slod._parallel.petsc import lasting_comm, require_indexable


def summed_elements(
    index_map: IndexMap, nodes: NDArray, elements: ElementMatrices, kind: str
) -> PETSc.Mat:
    """The matrix, of type "aij" or "baij", of elements with these owned and ghost nodes."""
    comm, owned, bs = index_map.comm, index_map.size_local, elements.table.shape[-1]
    numbers, nodes = global_numbers(index_map).astype(PETSc.IntType), np.array(nodes)
    starts, columns = block_pattern(nodes, len(numbers))
    lengths, outer = np.diff(starts), la.vector(index_map)
    inner = np.diff(np.append(0, (columns < owned).cumsum())[starts[: owned + 1]])
    # Other ranks may add to a row's diagonal or off-diagonal block, so both get room for that.
    outer.array[owned:] = lengths[owned:]
    added = summed_over_ranks(outer).astype(np.int64)
    counts = inner + added, lengths[:owned] - inner + added
    require_indexable(comm, max(np.sum(counts) * bs * bs, index_map.size_global * bs))
    room = np.minimum(counts, [[owned], [index_map.size_global - owned]]).astype(PETSc.IntType)
    if kind == "aij":
        room = bs * room.repeat(bs, axis=1)
    create = PETSc.Mat().createAIJ if kind == "aij" else PETSc.Mat().createBAIJ
    sizes = ((owned * bs, index_map.size_global * bs),) * 2
    A = create(sizes, bs, nnz=tuple(room) if owned else (0, 0), comm=lasting_comm(comm))
    arrays = elements.table, elements.kinds, np.ascontiguousarray(elements.scales)
    blocks = summed_blocks(*arrays, nodes, (0,) * bs, starts, columns)
    A.setValuesBlockedIJV(starts.astype(PETSc.IntType), numbers[columns], blocks, True, numbers)
    A.assemble()
    return A


def summed_diagonal(index_map: IndexMap, nodes: NDArray, elements: ElementMatrices) -> NDArray:
    """The owned entries of the diagonal."""
    total = la.vector(index_map, bs := elements.table.shape[-1])
    for k in range(bs):
        entries = np.einsum("eii->ei", elements.table[..., k, k]).take(elements.kinds, axis=0)
        entries *= elements.scales[:, None]
        total.array[k::bs] = np.bincount(nodes.ravel(), entries.ravel(), len(total.array) // bs)
    return summed_over_ranks(total)

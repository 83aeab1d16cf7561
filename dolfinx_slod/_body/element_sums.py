"""The sum of element matrices: as a PETSc matrix, or applied to a vector without one."""

from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.vectors import global_numbers, summed_over_ranks
from dolfinx_slod._kernels.products import block_pattern, multiply_by_runs, summed_blocks
from dolfinx_slod._parallel.petsc import lasting_comm, require_indexable

# Elements are sorted by kind only within blocks of this size, to keep their nodes close in memory.
_BLOCK = 4096
# If the runs of one kind are shorter than this on average, the assembled matrix is faster.
_SHORTEST_RUN = 8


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


class ElementProduct:
    """Multiplies by the sum of the elements, on owned dofs, from their table alone.

    Attributes:
        pays: Whether that is faster than a product with the assembled matrix.
    """

    def __init__(self, index_map: IndexMap, nodes: NDArray, elements: ElementMatrices) -> None:
        comm, (count, width, _, bs, _) = index_map.comm, elements.table.shape
        order = np.argsort(np.arange(len(nodes)) // _BLOCK * count + elements.kinds, kind="stable")
        kinds = elements.kinds[order].astype(np.int32)
        runs = np.count_nonzero(np.diff(kinds))
        self.pays = comm.allreduce(len(nodes) - _SHORTEST_RUN * runs) > 0
        if self.pays:
            matrices = elements.table.transpose(0, 2, 4, 1, 3).reshape(count, *[width * bs] * 2)
            scales = elements.scales[order] if elements.is_scaled else np.zeros(0)
            self._arrays = np.array(matrices, order="C"), kinds, scales, nodes[order], (0,) * bs
            self._ghosted = [la.vector(index_map, bs) for _ in range(2 * (comm.size > 1))]

    def __call__(self, u: NDArray) -> NDArray:
        if not self._ghosted:
            multiply_by_runs(
                *self._arrays, np.require(u, float, ["C", "W"]), image := np.zeros(len(u))
            )
            return image
        x, y = self._ghosted
        x.array[: len(u)], y.array[:] = u, 0.0
        x.scatter_forward()
        multiply_by_runs(*self._arrays, x.array, y.array)
        return summed_over_ranks(y)


def summed_diagonal(index_map: IndexMap, nodes: NDArray, elements: ElementMatrices) -> NDArray:
    """The owned entries of the diagonal."""
    total = la.vector(index_map, bs := elements.table.shape[-1])
    for k in range(bs):
        entries = np.einsum("eii->ei", elements.table[..., k, k]).take(elements.kinds, axis=0)
        entries *= elements.scales[:, None]
        total.array[k::bs] = np.bincount(nodes.ravel(), entries.ravel(), len(total.array) // bs)
    return summed_over_ranks(total)

"""Additive Schwarz on the coarse cells, grown by layers of fine cells."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._fem.comm import collective
from dolfinx_slod._fem.petsc import Selection
from dolfinx_slod._fine.operator import FineOperator, fine_vector
from dolfinx_slod._local.factors import Solve, factorize
from dolfinx_slod._local.sparse import SparseMatrix

# Steps in the matrix graph, by dimension; the solves are held fixed one layer further out. In 3D
# a second step costs much, and makes so many subdomains overlap that CG gets slower.
_OVERLAP = {1: 2, 2: 2, 3: 1}


class Schwarz:
    """The sum of exact solves on overlapping subdomains, one for each owned coarse cell.

    PETSc's PCASM does the same, but sets up each subdomain in time proportional to the whole
    matrix, which is too slow for thousands of them.
    """

    def __init__(self, operator: FineOperator) -> None:
        A, layout = operator.matrix, operator.layout
        overlap = _OVERLAP[layout.V.mesh.topology.dim]
        seeds = [cell.dofs for cell in layout.cells.values()]
        own = np.unique(np.concatenate([np.zeros(0, dtype=int), *seeds]))
        region = PETSc.IS().createGeneral(own.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        A.increaseOverlap(region, overlap)
        region.sort()
        dofs = region.getIndices()
        self._selection, self._vector = Selection(A.createVecLeft(), dofs), A.createVecLeft()
        indptr, indices, entries = A.createSubMatrices(region)[0].getValuesCSR()
        matrix = csr_array((entries, indices, indptr), (len(dofs),) * 2)
        local = SparseMatrix(indptr, indices, entries, matrix.diagonal())

        bs = layout.V.dofmap.index_map_bs
        keys = np.repeat(layout.box.sort_keys(layout.node_coordinates), bs)[: len(operator.free)]
        keys = self._selection.read(fine_vector(A, np.where(operator.free, keys, -1)))
        self._solves: list[tuple[NDArray, Solve]] = []
        with collective(layout.comm):
            scratch = np.full(len(dofs), -1)
            for seed in filter(len, seeds):
                inside = np.searchsorted(dofs, seed.astype(dofs.dtype))
                for _ in range(overlap):
                    inside = np.unique(matrix[inside].indices)
                    inside = inside[keys[inside] >= 0]
                # Sorting by position keeps the band narrow.
                inside = inside[np.argsort(keys[inside], kind="stable")].astype(np.int64)
                self._solves.append((inside, factorize(local, inside, scratch)))

    def apply(self, residual: NDArray) -> NDArray:
        """The sum of the subdomains' responses."""
        self._vector.array_w[:] = residual
        local = self._selection.read(self._vector)
        total = np.zeros(len(local))
        for inside, solve in self._solves:
            total[inside] += solve(local[inside])
        self._selection.write(total, self._vector)
        return self._vector.array_r.copy()

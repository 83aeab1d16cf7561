"""Additive Schwarz on the coarse cells, grown by layers of fine cells."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import Operator, Vectors
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._kernels.factors import Solve, factorize
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.petsc import Selection
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.repeats import equal_subdomains

# Steps in the matrix graph, by dimension; the solves are held fixed one layer further out. In 3D
# a second step costs much, and makes so many subdomains overlap that CG gets slower.
_OVERLAP = {1: 2, 2: 2, 3: 1}
# Equal subdomains are solved together, in batches that are worth it and that stay in the cache.
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 64
# The Chebyshev steps are tuned to the top four fifths of the spectrum, so its ends add up to this
# multiple of the largest eigenvalue. Any value above 1 keeps the cycle positive definite.
_SPAN = 1.2
# Springs for a free body, as a share of the diagonal: a subdomain may be all of it.
_FAINT = 1e-7


class Schwarz:
    """The sum of exact solves on overlapping subdomains, one for each owned coarse cell.

    PETSc's PCASM does the same, but sets up each subdomain in time proportional to the whole
    matrix, which is too slow for thousands of them.

    Attributes:
        gain: A lower bound on the cycle's response to a slow mode's residual r, over r / diag(A).
    """

    def __init__(self, operator: FineOperator, layout: Layout) -> None:
        self._A = operator
        A = operator.folded() if operator.periodic else operator.matrix
        overlap = _OVERLAP[layout.V.mesh.topology.dim]
        seeds = [cell.dofs.astype(PETSc.IntType) for cell in layout.cells.values()]
        bs = layout.V.dofmap.index_map_bs
        nodes = np.concatenate([np.zeros(0, int), *(cell.nodes for cell in layout.cells.values())])
        # Asked for counts, NumPy sorts, which is many times faster than its hashing.
        nodes = np.unique_counts(nodes).values.astype(PETSc.IntType)
        joined = (bs * nodes[:, None] + np.arange(bs, dtype=PETSc.IntType)).ravel()
        region = PETSc.IS().createGeneral(joined, comm=MPI.COMM_SELF)
        A.increaseOverlap(region, overlap + 1)
        region.sort()
        dofs = region.getIndices()
        self._selection, self._vector = Selection(A.createVecLeft(), dofs), A.createVecLeft()
        part = A.createSubMatrices(region)[0]
        part.convert("seqaij")
        indptr, indices, entries = part.getValuesCSR()
        matrix = SparseMatrix(indptr, indices, entries, part.getDiagonal().array_r.copy())
        part.destroy()
        if operator.null:
            matrix = matrix.with_larger_diagonal(_FAINT)

        keys = np.repeat(layout.box.sort_keys(layout.node_coordinates), bs)[: len(operator.free)]
        self._vector.array_w[:] = np.where(operator.free, keys, -1)
        keys = self._selection.read(self._vector).copy()
        self._solves: list[tuple[NDArray, Solve]] = []
        subdomains, reached, scratch = [], np.zeros(len(dofs)), np.full(len(dofs), -1)
        with collective(layout.comm):
            for seed in filter(len, seeds):
                inside = dofs.searchsorted(seed)
                for _ in range(overlap):
                    inside = matrix.neighbours(inside, scratch)
                    inside = inside[keys[inside] >= 0]
                reached[matrix.neighbours(inside, scratch)] += 1
                # Sorting by position keeps the band narrow.
                subdomains.append(inside[keys[inside].argsort(kind="stable")])
            for group in equal_subdomains(matrix, subdomains):
                solve = factorize(matrix, group[0], scratch)
                self._solves += [(batch, solve) for batch in _batches(group)]
        self._selection.write(reached, self._vector)
        # The most subdomains that reach one dof bound the eigenvalues of the smoother times A.
        ceiling: float = self._vector.max()[1]
        self._span, self.gain = _SPAN * ceiling, 3 / ceiling

    def apply(self, residual: NDArray) -> NDArray:
        """The sum of the subdomains' responses, to one residual or to each row."""
        if residual.ndim == 2:
            return np.array([self.apply(row) for row in residual])
        self._vector.array_w[:] = self._A.periodic.fold(residual)
        local = self._selection.read(self._vector)
        total = np.zeros(len(local))
        for inside, solve in self._solves:
            np.add.at(total, inside.ravel(), solve(local[inside]).ravel())
        self._selection.write(total, self._vector)
        return self._A.periodic.unfold(self._vector.array_r.copy())

    def cycle(self, correct: Operator, residuals: Vectors) -> NDArray:
        """Apply two Chebyshev steps between two coarse corrections, which are the cheaper part."""
        residual = np.asarray(residuals)
        A, z = self._A, correct(residual)
        once = self.apply(residual - A.apply(z))
        z += 4 / self._span * (once - self.apply(A.apply(once)) / self._span)
        return z + correct(residual - A.apply(z))


def _batches(subdomains: list[NDArray]) -> list[NDArray]:
    """The dofs of equal subdomains as columns of a few arrays, or else one by one."""
    if len(subdomains) < _SMALLEST_BATCH:
        return subdomains
    starts = range(0, len(subdomains), _LARGEST_BATCH)
    return [np.column_stack(subdomains[start : start + _LARGEST_BATCH]) for start in starts]

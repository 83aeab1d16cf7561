"""The basis: a dense block for each patch, kept on the rank that owns its centre."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._fem.comm import prefix_sums
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.petsc import Selection, even_share, lasting_comm, summed_matrix
from dolfinx_slod._kernels.blocks import apply_functions
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.patches import PatchCells, PatchFunctions


def ranges(starts: NDArray, sizes: NDArray) -> NDArray:
    """The runs of integers from each start, joined."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


class Basis:
    """Moves vectors between the coarse and the fine space.

    Functions are numbered by coarse cell, so alike on any number of ranks. Coarse vectors are
    spread evenly, whichever rank holds the functions. This is also the context of the
    prolongation's shell matrix.

    Attributes:
        patches: Of the owned coarse cells, in ascending order.
        functions: Of each patch.
        counts: Their number.
        first: The global index of the first of them.
        dim: The number of functions on all ranks.
    """

    def __init__(
        self,
        layout: Layout,
        cells: Mapping[int, Cell],
        patches: Sequence[PatchCells],
        functions: Sequence[PatchFunctions],
    ) -> None:
        self.comm, self.patches, self.functions = lasting_comm(layout.comm), patches, functions
        self.counts = np.array([len(f.values) for f in functions], dtype=np.int64)
        centres = np.array([patch.centre for patch in patches], dtype=np.int64)
        self.first, self.dim = prefix_sums(self.comm, centres, self.counts)
        self.sizes = (len(layout.free), even_share(self.comm, self.dim))
        self._fine, self._coarse = (
            PETSc.Vec().createMPI((size, PETSc.DECIDE), comm=self.comm) for size in self.sizes
        )
        self._own = Selection(self._coarse, ranges(self.first, self.counts))

        # The local fine vector has the dofs of all cells that own patches reach, side by side.
        used = sorted({index for patch in patches for index in patch.cells})
        self._dofs = np.concatenate(
            [np.zeros(0, PETSc.IntType), *(cells[t].dofs.astype(PETSc.IntType) for t in used)]
        )
        self._shares = np.concatenate([np.zeros(0), *(cells[t].shares for t in used)])
        self._reached = Selection(self._fine, self._dofs)
        sizes = np.array([cells[t].num_dofs for t in used], dtype=np.int64)
        starts, indices = np.cumsum(sizes) - sizes, np.array(used)
        self._blocks = []
        for patch, f, end in zip(patches, functions, np.cumsum(self.counts).tolist(), strict=True):
            members = indices.searchsorted(patch.cells)
            if len(f.values):
                rows = slice(end - len(f.values), end)
                self._blocks.append((f.values, starts[members], sizes[members], rows))

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Prolong: y = P x."""
        coarse, fine = self._own.read(x).copy(), np.zeros(len(self._dofs))
        for values, starts, sizes, rows in self._blocks:
            apply_functions(values, starts, sizes, coarse[rows], fine, True)
        self._reached.write(fine * self._shares, y)

    def multTranspose(self, _: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Restrict: y = Pᵀ x."""
        coarse, fine = np.zeros(self.counts.sum()), self._reached.read(x) * self._shares
        for values, starts, sizes, rows in self._blocks:
            apply_functions(values, starts, sizes, coarse[rows], fine, False)
        self._own.write(coarse, y)

    def restrict(self, b: NDArray) -> NDArray:
        """Pᵀ b, from and to the owned entries."""
        self._fine.array_w[:] = b
        self.multTranspose(None, self._fine, self._coarse)
        return self._coarse.array_r.copy()

    def prolong(self, x: NDArray) -> NDArray:
        """P x, from and to the owned entries."""
        self._coarse.array_w[:] = x
        self.mult(None, self._coarse, self._fine)
        return self._fine.array_r.copy()

    def prolong_many(self, vectors: NDArray) -> Iterator[NDArray]:
        """P x for each row, in one pass over the basis."""
        own = np.array([self.own_entries(x) for x in vectors])
        on_cell = defaultdict(list)
        for values, starts, sizes, rows in self._blocks:
            ends = sizes.cumsum().tolist()
            for start, size, end in zip(starts.tolist(), sizes.tolist(), ends, strict=True):
                on_cell[start, size].append((own[:, rows], values[:, end - size : end]))
        fine = np.zeros((len(own), len(self._dofs)))
        for (start, size), pairs in on_cell.items():
            weights, parts = zip(*pairs, strict=True)
            fine[:, start : start + size] = np.concatenate(weights, axis=1) @ np.concatenate(parts)
        for row in fine:
            self._reached.write(row * self._shares, self._fine)
            yield self._fine.array_r.copy()

    def own_entries(self, x: NDArray) -> NDArray:
        """From the owned entries of a coarse vector, those for this rank's patches."""
        self._coarse.array_w[:] = x
        return self._own.read(self._coarse).copy()

    def spread_evenly(self, own_entries: NDArray) -> NDArray:
        """The inverse of :meth:`own_entries`."""
        self._own.write(own_entries, self._coarse)
        return self._coarse.array_r.copy()

    def explicit(self, wanted: NDArray) -> PETSc.Mat:
        """P as a sparse matrix, with only the rows of the owned dofs marked in ``wanted``."""
        self._fine.array_w[:] = wanted
        marked = self._reached.read(self._fine).nonzero()[0]
        present, row_of = np.unique(self._dofs[marked], return_inverse=True)
        indices, data, lengths = [row_of[:0]], [np.zeros(0)], np.zeros(1 + self.counts.sum(), int)
        for values, starts, sizes, rows in self._blocks:
            first = marked.searchsorted(starts)
            counts = marked.searchsorted(starts + sizes) - first
            if not counts.any():
                continue
            hits = ranges(first, counts)
            places = marked[hits] + (sizes.cumsum() - sizes - starts).repeat(counts)
            # Every cell that has a dof holds the same value, and on the rim that is zero.
            dofs, once = np.unique(row_of[hits], return_index=True)
            entries = values.take(places[once], axis=1)
            inside = entries.any(axis=0)
            indices += [dofs[inside]] * len(values)
            data.append(entries.compress(inside, axis=1).ravel())
            lengths[1:][rows] = len(indices[-1])
        arrays = (np.concatenate(data), np.concatenate(indices), lengths.cumsum())
        local = csr_array(arrays, (len(lengths) - 1, len(present))).T.tocsr()
        columns = ranges(self.first, self.counts)[local.indices]
        values = csr_array((local.data, columns, local.indptr), (len(present), self.dim))
        return summed_matrix(self.comm, present, values, self.sizes)

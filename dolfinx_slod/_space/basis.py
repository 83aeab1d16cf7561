"""The basis: a dense block for each patch, kept on the rank that owns its centre."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._kernels.basis import add_functions, on_cell, weigh_functions
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.patches import PatchCells, PatchFunctions
from dolfinx_slod._parallel.comm import prefix_sums
from dolfinx_slod._parallel.petsc import (
    Selection,
    destroying,
    even_share,
    lasting_comm,
    summed_matrix,
)
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.region import Region, ranges

# For a load on less than one node in this many, it pays to skip the patches that it misses.
_LOCAL = 20


class Basis:
    """Moves vectors between the coarse and the fine space.

    Functions are numbered by coarse cell, so the order does not depend on the number of ranks.
    Coarse vectors are spread evenly, whichever rank holds the functions. This is also the context
    of the shell matrix of the prolongation P.

    The repair is not added into the blocks, so that equal patches still share one. A function is
    its scale times φ + |φ|² t · λ; see :mod:`dolfinx_slod._method.repair`.

    Attributes:
        patches: The patches of the owned coarse cells, in ascending order.
        functions: The functions of each patch.
        counts: The number of functions of each patch.
        first: The global index of each patch's first function.
        dim: The number of functions on all ranks.
        region: The nodes that the patches cover.
        runs: The nodes of each patch, as runs (start, length) in the region.
        rows: Where the functions of each patch stand among this rank's.
        t: The coefficients of the rigid motions, a row per function; empty without the repair.
        multipliers: λ, indexed [node, component, motion].
        scales: The factor that gives each function unit energy after the repair.
    """

    def __init__(
        self,
        layout: Layout,
        cells: Mapping[int, Cell],
        patches: Sequence[PatchCells],
        functions: Sequence[PatchFunctions],
    ) -> None:
        self.comm, self.patches, self.functions = lasting_comm(layout.comm), patches, functions
        self._periodic = layout.periodic
        self.counts = np.array([len(f.values) for f in functions], dtype=np.int64)
        centres = np.array([patch.centre for patch in patches], dtype=np.int64)
        self.first, self.dim = prefix_sums(self.comm, centres, self.counts)
        self.sizes = (len(layout.free), even_share(self.comm, self.dim))
        self._fine, self._coarse = (
            PETSc.Vec().createMPI((size, PETSc.DECIDE), comm=self.comm) for size in self.sizes
        )
        self._own = Selection(self._coarse, ranges(self.first, self.counts))

        self.region, self._bs = Region(cells, patches), layout.V.dofmap.index_map_bs
        self._dofs = self.region.nodes * self._bs + np.arange(self._bs)[:, None]
        self._reached = Selection(self._fine, self._dofs.ravel())
        self.runs = [self.region.runs(patch) for patch in patches]
        ends = self.counts.cumsum().tolist()
        self.rows = [
            slice(end - len(f.values), end) for f, end in zip(functions, ends, strict=True)
        ]
        self.scales = np.ones(self.counts.sum())
        self.t = np.zeros((len(self.scales), 0))
        self.multipliers = np.zeros((len(self.region.nodes), self._bs, 0))

    def blocks(self) -> Iterator[tuple[NDArray, NDArray, NDArray, slice]]:
        """For each patch with functions: their values, t, runs and rows."""
        for functions, runs, rows in zip(self.functions, self.runs, self.rows, strict=True):
            if rows.stop > rows.start:
                yield functions.values, self.t[rows], runs, rows

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """For PETSc: y = P x."""
        y.array_w[:] = self.prolong(x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """For PETSc: y = Pᵀ x."""
        y.array_w[:] = self.restrict(x.array_r)

    def prolong(self, x: NDArray) -> NDArray:
        """P x. Both vectors hold the entries that this rank owns."""
        coarse = self.own_entries(x) * self.scales
        fields = np.zeros((self._bs + self.t.shape[1], len(self.region.nodes)))
        for values, t, runs, rows in self.blocks():
            add_functions(values, t, runs, coarse[rows], fields)
        fine, sums = np.split(fields, [self._bs])
        if len(sums):
            fine += np.einsum("nck,kn->cn", self.multipliers, sums)
        return self.summed(fine)

    def restrict(self, b: NDArray) -> NDArray:
        """Pᵀ b. Both vectors hold the entries that this rank owns."""
        coarse, fine = np.zeros(len(self.scales)), self.in_region(self._periodic.fold(b))
        loaded = np.flatnonzero(fine.any(axis=0))
        # A point force or a traction meets few of the patches.
        if few := _LOCAL * len(loaded) < fine.shape[1]:
            moments = np.zeros((self.t.shape[1], fine.shape[1]))
            moments[:, loaded] = np.einsum("nck,cn->kn", self.multipliers[loaded], fine[:, loaded])
        else:
            moments = np.einsum("nck,cn->kn", self.multipliers, fine)
        fields = np.vstack([fine, moments])
        for values, t, runs, rows in self.blocks():
            if not few or np.ptp(loaded.searchsorted(runs.cumsum(axis=1)), axis=1).any():
                weigh_functions(values, t, runs, coarse[rows], fields)
        return self.spread_evenly(coarse * self.scales)

    def prolong_many(self, vectors: NDArray) -> NDArray:
        """P x for each row, in one pass over the basis."""
        own = np.array([self.own_entries(x) for x in vectors]).T
        fine = np.zeros((*self._dofs.shape, len(vectors)))
        for index, places in self.covering.items():
            nodes, components = self.region.entries(index)
            weights = np.concatenate([own[self.rows[k]] for k in places])
            fine[components, nodes] = self.on_cell(index, places).T @ weights
        return np.array([self.summed(fine[..., k]) for k in range(len(vectors))])

    def restrict_many(self, loads: NDArray) -> NDArray:
        """Pᵀ b for each row, in one pass over the basis."""
        fine = np.stack(
            [self.in_region(self._periodic.fold(b)) / self.region.sharers for b in loads], axis=-1
        )
        own = np.zeros((len(self.scales), len(loads)))
        starts = self.counts.cumsum() - self.counts
        for index, places in self.covering.items():
            nodes, components = self.region.entries(index)
            rows = ranges(starts[places], self.counts[places])
            own[rows] += self.on_cell(index, places) @ fine[components, nodes]
        return np.array([self.spread_evenly(column) for column in own.T])

    def on_cell(self, index: int, places: Sequence[int]) -> NDArray:
        """The functions of the own patches at these places, as rows on a cell's free dofs."""
        scales = np.concatenate([self.scales[self.rows[k]] for k in places])
        values, end = np.zeros((len(scales), len(self.region.entries(index)[0]))), 0
        with self.region.dofs_of(index) as dof_of:
            for k in places:
                block, t = self.functions[k].values, self.t[self.rows[k]]
                out = values[end : (end := end + len(block))]
                on_cell(block, t, self.runs[k], self.multipliers, dof_of, out)
        return values * scales[:, None] if self.t.shape[1] else values

    def kind_on_cell(self, index: int, places: Sequence[int]) -> Hashable:
        """A key that cells share only if :meth:`on_cell` gives them the same values."""
        if self.t.shape[1]:
            return index
        return tuple(
            (id(self.functions[k].values), self.patches[k].cells.index(index)) for k in places
        )

    @cached_property
    def covering(self) -> dict[int, list[int]]:
        """For each cell of the region, the places of the own patches with functions on it."""
        places = defaultdict(list)
        for k in np.flatnonzero(self.counts).tolist():
            for index in self.patches[k].cells:
                places[index].append(k)
        return dict(places)

    def summed(self, field: NDArray) -> NDArray:
        """The owned entries of the sum over ranks of fields indexed [component, node]."""
        self._reached.write(field.ravel(), self._fine)
        return self._periodic.unfold(self._fine.array_r.copy())

    def in_region(self, owned: NDArray) -> NDArray:
        """A fine vector as a field indexed [component, node]."""
        self._fine.array_w[:] = owned
        return self._reached.read(self._fine).reshape(self._bs, -1).copy()

    def own_entries(self, x: NDArray) -> NDArray:
        """Gather the entries for this rank's patches from an evenly spread coarse vector."""
        self._coarse.array_w[:] = x
        return self._own.read(self._coarse).copy()

    def spread_evenly(self, own_entries: NDArray) -> NDArray:
        """The inverse of :meth:`own_entries`."""
        self._own.write(own_entries, self._coarse)
        return self._coarse.array_r.copy()

    def explicit(self, wanted: NDArray) -> PETSc.Mat:
        """P as a sparse matrix, with only the rows of the owned dofs marked in ``wanted``."""
        marks = self.in_region(self._periodic.fold(wanted)) != 0
        marked = np.flatnonzero(marks.any(axis=0))
        present, row_of = np.unique(self._dofs[:, marked], return_inverse=True)
        indices, data, lengths = [present[:0]], [np.zeros(0)], np.zeros(1 + len(self.scales), int)
        for values, t, runs, rows in self.blocks():
            starts, sizes = runs.T
            first = np.asarray(marked.searchsorted(starts))
            counts = marked.searchsorted(starts + sizes) - first
            if not counts.any():
                continue
            hits = ranges(first, counts)
            nodes = marked[hits]
            columns = nodes + (sizes.cumsum() - sizes - starts).repeat(counts)
            entries = values.take(columns, axis=2).astype(float, copy=False)
            if t.shape[1]:
                entries += (entries**2).sum(axis=1)[:, None] * (self.multipliers[nodes] @ t.T).T
            keep = marks[:, nodes] & entries.any(axis=0)
            indices += [row_of[:, hits][keep]] * len(values)
            data.append((entries[:, keep] * self.scales[rows, None]).ravel())
            lengths[1:][rows] = len(indices[-1])
        arrays = (np.concatenate(data), np.concatenate(indices), lengths.cumsum())
        local = csr_array(arrays, (len(lengths) - 1, len(present))).T.tocsr()
        columns = ranges(self.first, self.counts)[local.indices]
        values = csr_array((local.data, columns, local.indptr), (len(present), self.dim))
        P = summed_matrix(self.comm, present, values, self.sizes)
        if not self._periodic:
            return P
        with destroying(P), destroying(self._periodic.matrix(wanted != 0)) as unfolding:
            return unfolding.matMult(P)

"""The basis: a dense block for each patch, kept on the rank that owns its centre."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.periodic import Periodicity
from dolfinx_slod._fine.block_matrix import pack
from dolfinx_slod._fine.cg import Vectors
from dolfinx_slod._fine.rows import BATCH, batches
from dolfinx_slod._kernels.basis import (
    add_functions,
    add_to_panels,
    on_cell,
    weigh_functions,
    weigh_panels,
)
from dolfinx_slod._kernels.panels import from_panel
from dolfinx_slod._kernels.scratch import aligned_copy, borrowed
from dolfinx_slod._kernels.tiles import as_records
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
# A pass over the basis takes at least and at most so many columns; fewer go one by one.
_FEWEST, _AT_ONCE = 3, 2 * BATCH


@dataclass(frozen=True, eq=False)
class Basis:
    """Moves vectors between the coarse and the fine space.

    Functions are numbered by coarse cell, so the order does not depend on the number of ranks.
    Coarse vectors are spread evenly, whichever rank holds the functions. This is also the context
    of the shell matrix of the prolongation P.

    The repair is not added into the blocks, so that equal patches still share one. A function is
    its scale times φ + |φ|² t · λ; see :mod:`dolfinx_slod._method.repair`.

    Attributes:
        comm: The ranks.
        owners: The rank of each coarse cell.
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
        covering: For each cell of the region, the places of the own patches with functions on it.
    """

    comm: MPI.Comm
    owners: Mapping[int, int]
    patches: Sequence[PatchCells]
    functions: Sequence[PatchFunctions]
    counts: NDArray
    first: NDArray
    dim: int
    region: Region
    runs: list[NDArray]
    rows: list[slice]
    t: NDArray
    multipliers: NDArray
    scales: NDArray
    covering: Mapping[int, list[int]]
    _periodic: Periodicity
    _own: "_Entries"
    _reached: "_Entries"

    @classmethod
    def of(
        cls,
        layout: Layout,
        cells: Mapping[int, Cell],
        owners: Mapping[int, int],
        patches: Sequence[PatchCells],
        functions: Sequence[PatchFunctions],
    ) -> "Basis":
        """The basis of these functions, with no repair. Collective."""
        comm, region, bs = lasting_comm(layout.comm), Region(cells, patches), layout.bs
        counts = np.array([len(f.values) for f in functions], dtype=np.int64)
        centres = np.array([patch.centre for patch in patches], dtype=np.int64)
        first, dim = prefix_sums(comm, centres, counts)
        covering = defaultdict(list)
        for k in np.flatnonzero(counts).tolist():
            for index in patches[k].cells:
                covering[index].append(k)
        return cls(
            *(comm, owners, patches, functions, counts, first, dim, region),
            runs=[region.runs(patch) for patch in patches],
            rows=[slice(*ends) for ends in pairwise([0, *counts.cumsum().tolist()])],
            t=np.zeros((counts.sum(), 0)),
            multipliers=np.zeros((len(region.nodes), bs, 0)),
            scales=np.ones(counts.sum()),
            covering=dict(covering),
            _periodic=layout.periodic,
            _own=_Entries(comm, even_share(comm, dim), ranges(first, counts)),
            _reached=_Entries(comm, len(layout.free), region.nodes * bs + np.arange(bs)[:, None]),
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """This rank's entries of a fine and of a coarse vector."""
        return self._reached.owned, self._own.owned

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
        bs = self.multipliers.shape[1]
        fields = np.zeros((bs + self.t.shape[1], len(self.region.nodes)))
        for values, t, runs, rows in self.blocks():
            add_functions(values, t, runs, coarse[rows], fields)
        fine, sums = np.split(fields, [bs])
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

    def prolong_many(self, vectors: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
        """P x for each row, in one pass over the basis for a block of them."""
        fields = np.empty((len(vectors), self.sizes[0]))
        for part in _passes(len(vectors)):
            if part.stop - part.start < _FEWEST:
                fields[part] = [*map(self.prolong, vectors[part])]
                continue
            own = np.array([self.own_entries(x) * self.scales for x in vectors[part]])
            sizes = self._sizes(own)
            with self._panels(len(own), dtype) as (coarse, fine):
                for panel, rows in zip(coarse, batches(len(own)), strict=True):
                    pack(own[rows], panel, 1 / sizes[rows])
                fine[:] = 0.0
                self._on_patches(add_to_panels, coarse, fine)
                for panel, rows in zip(fine, batches(len(own)), strict=True):
                    with borrowed((rows.stop - rows.start, len(panel)), float) as in_region:
                        from_panel(panel, sizes[rows], in_region)
                        for field, values in zip(fields[part][rows], in_region, strict=True):
                            field[:] = self.summed(values)
        return fields

    def restrict_many(self, loads: Vectors, dtype: DTypeLike = np.float64) -> NDArray:
        """Pᵀ b for each of several, in one pass over the basis for a block of them."""
        vectors = np.empty((len(loads), self.sizes[1]))
        for part in _passes(len(loads)):
            if (count := part.stop - part.start) < _FEWEST:
                vectors[part] = [*map(self.restrict, loads[part])]
                continue
            sizes, own = self._sizes(loads[part]), np.empty((count, len(self.scales)))
            with self._panels(count, dtype) as (coarse, fine):
                for panel, rows in zip(fine, batches(count), strict=True):
                    folded = map(self._periodic.fold, loads[part][rows])
                    pack([self._reached.read(b) for b in folded], panel, 1 / sizes[rows])
                coarse[:] = 0.0
                self._on_patches(weigh_panels, coarse, fine)
                for panel, rows in zip(coarse, batches(count), strict=True):
                    from_panel(panel, sizes[rows], own[rows])
            vectors[part] = [self.spread_evenly(x * self.scales) for x in own]
        return vectors

    def _sizes(self, vectors: Vectors) -> NDArray:
        """The length of each vector. Single precision has a narrow range, so it is taken out."""
        sizes = np.sqrt(self.comm.allreduce(np.array([x @ x for x in vectors])))
        return np.where(sizes > 0, sizes, 1.0)

    @contextmanager
    def _panels(self, count: int, dtype: DTypeLike) -> Iterator[tuple[NDArray, NDArray]]:
        """Room for so many columns, on the own functions and on the region."""
        panels, sizes = -(-count // BATCH), (len(self.scales), self._reached.numbers.size)
        with (
            borrowed((panels, sizes[0], BATCH), dtype) as coarse,
            borrowed((panels, sizes[1], BATCH), dtype) as fine,
        ):
            yield coarse, fine

    def _on_patches(self, loop: Callable[..., None], coarse: NDArray, fine: NDArray) -> None:
        x, y = (as_records(a, 1, BATCH).reshape(a.shape[:2]) for a in (coarse, fine))
        # Each of the two factors of the repair has units, which single precision may not span.
        size = np.abs(self.multipliers).max(initial=0.0) or 1.0
        multipliers = aligned_copy(self.multipliers.transpose(1, 2, 0), fine.dtype, 1 / size)
        for values, t, runs, rows in self.blocks():
            own = np.ascontiguousarray(x[:, rows])
            loop(values, (size * t).astype(fine.dtype), runs, multipliers, own, y)
            x[:, rows] = own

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

    def summed(self, field: NDArray) -> NDArray:
        """The owned entries of the sum over ranks of fields indexed [component, node]."""
        return self._periodic.unfold(self._reached.summed(field.ravel()))

    def in_region(self, owned: NDArray) -> NDArray:
        """A fine vector as a field indexed [component, node]."""
        return self._reached.read(owned).reshape(self._reached.numbers.shape)

    def own_entries(self, x: NDArray) -> NDArray:
        """Gather the entries for this rank's patches from an evenly spread coarse vector."""
        return self._own.read(x)

    def spread_evenly(self, own_entries: NDArray) -> NDArray:
        """The inverse of :meth:`own_entries`."""
        return self._own.summed(own_entries)

    def explicit(self, wanted: NDArray) -> PETSc.Mat:
        """P as a sparse matrix, with only the rows of the owned dofs marked in ``wanted``."""
        marks = self.in_region(self._periodic.fold(wanted)) != 0
        marked = np.flatnonzero(marks.any(axis=0))
        present, row_of = np.unique(self._reached.numbers[:, marked], return_inverse=True)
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


class _Entries:
    """The entries with some global numbers, of vectors of which this rank owns so many."""

    def __init__(self, comm: MPI.Comm, owned: int, numbers: NDArray) -> None:
        self.owned, self.numbers = owned, numbers
        self._vector = PETSc.Vec().createMPI((owned, PETSc.DECIDE), comm=comm)
        self._selection = Selection(self._vector, numbers.ravel())

    def read(self, owned: NDArray) -> NDArray:
        self._vector.array_w[:] = owned
        return self._selection.read(self._vector).copy()

    def summed(self, values: NDArray) -> NDArray:
        self._selection.write(values, self._vector)
        return self._vector.array_r.copy()


def _passes(count: int) -> Iterator[slice]:
    return (slice(k, min(k + _AT_ONCE, count)) for k in range(0, count, _AT_ONCE))

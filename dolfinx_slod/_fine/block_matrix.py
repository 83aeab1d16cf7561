"""A distributed sparse matrix that multiplies up to 16 columns in one pass over its entries."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.equal_elements import distinct
from dolfinx_slod._fine.cg import Vectors
from dolfinx_slod._kernels.hashing import scramble
from dolfinx_slod._kernels.panels import Rows, diagonal_of, from_panel, to_panel, update
from dolfinx_slod._kernels.scratch import aligned, aligned_copy, borrowed
from dolfinx_slod._kernels.stencils import elements_around, name_rows, sum_rows
from dolfinx_slod._kernels.tiles import as_records
from dolfinx_slod._parallel.comm import count_before, exchange, owners_of
from dolfinx_slod._parallel.ghosts import Ghosts

# The widths of panels. Each costs a little over twice as much as the next.
_WIDTHS = (16, 4, 1)
# Elements are left unsummed if that saves most of the memory, for at most this much more work.
_MORE_WORK = 2.5
_IN_CACHE = 64  # So many element matrices are looked at together.


def panels_for(count: int, shared: bool = True) -> Iterator[tuple[slice, int]]:
    """The ranges of so many vectors that go into one panel each, and the width of that panel.

    A matrix whose blocks are not ``shared`` is slow to read, so that even two columns gain.
    """
    start = 0
    while start < count:
        width = next(w for w in _WIDTHS if count - start > (w // 2 if shared else w // 4))
        yield slice(start, start := min(start + width, count)), width


def pack(vectors: Vectors, panel: NDArray, scales: NDArray | float = 1.0) -> None:
    """Make multiples of vectors the columns of a panel, indexed [dof, column]; the others zero."""
    rows = [np.require(row, float, ["C", "W", "A"]) for row in vectors]
    factors = np.zeros(width := panel.shape[1])
    factors[: len(rows)] = scales
    to_panel((*rows, *rows[:1] * (width - len(rows))), factors, panel.reshape(-1))


@dataclass(frozen=True)
class BlockMatrix:
    """The rows of the owned nodes, each with ``bs`` components. All methods are collective.

    Attributes:
        rows: The entries. Each block is ``bs`` × ``bs``, or one number for all components.
        ghosts: The columns.
        bs: The number of components.
    """

    rows: Rows
    ghosts: Ghosts
    bs: int

    @classmethod
    def of_elements(
        cls,
        comm: MPI.Comm,
        owned: int,
        nodes: NDArray,
        elements: ElementMatrices,
        dtype: DTypeLike = np.float64,
        factor: float = 1.0,
    ) -> "BlockMatrix":
        """A multiple of the sum of all ranks' elements, which have these global nodes."""
        nodes, table, kinds, scales = _with_those_of_others(comm, owned, nodes, elements)
        bs, width, ghosts = table.shape[-1], nodes.shape[1], Ghosts(comm, owned, nodes)
        nodes = ghosts.local(nodes)
        # A mass treats all components alike. Other tables mostly show at once that they do not.
        pieces = (table[k : k + _IN_CACHE] for k in range(0, len(table), _IN_CACHE))
        if all(np.array_equal(t, t[..., :1, :1] * np.eye(bs)) for t in pieces):
            table = table[..., :1, :1]
        ends, around = elements_around(nodes, owned)
        names = scramble(scramble(kinds) ^ scales.view(np.uint64))
        starts, columns, hashes = name_rows(nodes, names, ends, around, ghosts.size)
        (first, which), lengths, side = distinct(hashes), np.diff(starts), table.shape[-1]
        firsts = np.append(0, lengths[first].cumsum())
        few_blocks = len(table) * width**2 + len(around) < firsts[-1] / 2
        if few_blocks and len(around) * width <= _MORE_WORK * len(columns):
            e, i = np.divmod(around, width)
            runs = e * width, (kinds[e] * width + i) * width, width
            blocks = aligned_copy(table, dtype)
            rows = _rows(ends, runs, factor * scales[e], nodes.ravel(), blocks, side)
        else:
            blocks = aligned((firsts[-1] * side**2,), dtype)
            parts = np.ascontiguousarray(table).ravel(), kinds, factor * scales, nodes
            lists = ends, around, starts, columns
            sum_rows(parts, lists, first, ghosts.size, (0,) * side**2, blocks)
            runs = starts[:-1], firsts[which], lengths
            rows = _rows(np.arange(owned + 1), runs, np.ones(owned), columns, blocks, side)
        return cls(rows, ghosts, bs)

    @classmethod
    def of_petsc(
        cls, A: PETSc.Mat, dtype: DTypeLike, *, bs: int = 1, side: int = 1, factor: float = 1.0
    ) -> "BlockMatrix":
        """A multiple of an AIJ matrix with blocks of this side, for tiles of ``bs`` components."""
        starts, columns, values = A.getValuesCSR()
        if side > 1:
            B = csr_array((values, columns, starts), (A.local_size[0], A.size[1])).tobsr(
                (side,) * 2
            )
            starts, columns, values = B.indptr, B.indices, B.data
        ghosts = Ghosts(A.comm.tompi4py(), A.local_size[1] // side, columns)
        runs, count = (starts[:-1], starts[:-1], np.diff(starts)), len(starts) - 1
        blocks = aligned_copy(values, dtype, factor)
        rows = _rows(
            np.arange(count + 1), runs, np.ones(count), ghosts.local(columns), blocks, side
        )
        return cls(rows, ghosts, bs)

    @property
    def dtype(self) -> np.dtype:
        """The precision."""
        return self.rows.scales.dtype

    @property
    def size(self) -> int:
        """The number of owned dofs in a result."""
        return (len(self.rows.starts) - 1) * self.bs

    @property
    def room(self) -> int:
        """The number of dofs that a panel must have room for, to be multiplied."""
        return self.ghosts.size * self.bs

    def diagonal(self) -> NDArray:
        """The owned entries of the diagonal."""
        entries = diagonal_of(*self.rows[:-1], self.rows.blocks["values"])
        return np.broadcast_to(entries, (len(entries), self.bs)).ravel()

    def rounded(self, dtype: DTypeLike, factor: float) -> "BlockMatrix":
        """A multiple of this matrix in another precision. It shares the pattern."""
        values, scales = self.rows.blocks["values"], self.rows.scales
        blocks = as_records(aligned_copy(values, dtype, factor), *values.shape[1:])
        return replace(self, rows=self.rows._replace(blocks=blocks, scales=scales.astype(dtype)))

    def update(
        self,
        out: NDArray,
        x: NDArray,
        factors: tuple[float, float, float, float],
        b: NDArray | None = None,
        weights: NDArray | None = None,
    ) -> None:
        """For panels: ``out = f₀ out + f₁ x + weights (f₂ b + f₃ A x)``.

        The ``weights`` of the dofs must have been made by :func:`aligned`.
        """
        shape = self.bs, x.shape[1]
        if factors[3]:
            self.ghosts.fetch(x[: self.room].reshape(-1, self.bs * x.shape[1]))
        panels = as_records(x, *shape), as_records(x if b is None else b, *shape)
        each = self._no_weights if weights is None else as_records(weights, self.bs, 1)
        update(self.rows, *panels, each, as_records(out, *shape), np.array(factors, self.dtype))

    def times(self, vectors: Vectors) -> NDArray:
        """The product with each vector, as rows."""
        images = np.empty((len(vectors), self.size))
        for part, width in panels_for(len(vectors)):
            with (
                borrowed((self.room, width), self.dtype) as x,
                borrowed((self.size, width), self.dtype) as y,
            ):
                pack(vectors[part], x)
                if width == 1 and self.dtype == images.dtype:
                    self.update(images[part].T, x, (0, 0, 0, 1))
                else:
                    self.update(y, x, (0, 0, 0, 1))
                    from_panel(y, np.ones(width), images[part])
        return images

    @contextmanager
    def images(self, other: "BlockMatrix", vectors: Vectors) -> Iterator[tuple[NDArray, NDArray]]:
        """The products of this matrix and of another on the same elements, as columns.

        The vectors must fit into one panel. This spares the copies of :meth:`times`.
        """
        width = min(width for width in _WIDTHS if width >= len(vectors))
        with (
            borrowed((self.room, width), self.dtype) as x,
            borrowed((self.size, width), self.dtype) as ours,
            borrowed((self.size, width), self.dtype) as theirs,
        ):
            pack(vectors, x)
            self.update(ours, x, (0, 0, 0, 1))
            other.update(theirs, x, (0, 0, 0, 1))
            yield ours[:, : len(vectors)], theirs[:, : len(vectors)]

    @cached_property
    def _no_weights(self) -> NDArray:
        return as_records(np.zeros(0, self.dtype), self.bs, 1)


def _rows(
    starts: NDArray, runs: tuple, scales: NDArray, columns: NDArray, blocks: NDArray, side: int
) -> Rows:
    table = np.empty((len(scales), 3), np.uint32)
    table[:, 0], table[:, 1], table[:, 2] = runs
    records = as_records(blocks, side, side)
    return Rows(starts.astype(np.uint32), table, scales.astype(blocks.dtype), columns, records)


def _with_those_of_others(
    comm: MPI.Comm, owned: int, nodes: NDArray, elements: ElementMatrices
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The nodes, table, kinds and scales of this rank's elements, and of all on its nodes."""
    table, kinds, scales = elements.table, elements.kinds, np.ascontiguousarray(elements.scales)
    start, outgoing = count_before(comm, owned), {}
    if comm.size == 1:
        return nodes, table, kinds, scales
    outer = np.flatnonzero(((nodes < start) | (nodes >= start + owned)).any(axis=1))
    owners = owners_of(comm, owned, nodes[outer])
    for rank in set(np.unique(owners).tolist()) - {comm.rank}:
        sent = outer[(owners == rank).any(axis=1)]
        used, places = np.unique(kinds[sent], return_inverse=True)
        outgoing[rank] = nodes[sent], table[used], places, scales[sent]
    parts = [(nodes, table, kinds, scales), *exchange(comm, outgoing).values()]
    nodes, table, kinds, scales = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    offsets = np.cumsum([0, *(len(part[1]) for part in parts[:-1])])
    return nodes, table, kinds + offsets.repeat([len(part[2]) for part in parts]), scales

"""A copy of a basis with its repair added in, which moves panels several times faster."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._kernels.scratch import aligned, aligned_copy
from dolfinx_slod._kernels.tabulated import GROUP, Tables, add_fields, add_works, fill
from dolfinx_slod._kernels.tiles import as_records
from dolfinx_slod._parallel.ghosts import Ghosts
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._patches.region import ranges
from dolfinx_slod._space.basis import Basis


class TabulatedBasis:
    """A multiple of a basis, on panels that hold only the masters of periodic dofs. Collective.

    Coarse panels are indexed [function, column], and are the same on all ranks.
    """

    def __init__(self, basis: Basis, factor: float, dtype: DTypeLike) -> None:
        self._comm, self._dim, self._bs = basis.comm, basis.dim, basis.multipliers.shape[1]
        self._ghosts = Ghosts(basis.comm, basis.sizes[0] // self._bs, basis.region.nodes)
        pairs = np.vstack([np.zeros((0, 2), np.int32), *basis.runs])
        patches = np.repeat(np.arange(len(basis.runs)), [*map(len, basis.runs)])
        # An empty run has the start of the next one.
        runs, numbers = np.unique(pairs, axis=0, return_inverse=True)
        order, counts = np.argsort(numbers, kind="stable"), basis.counts[patches]
        widths = np.bincount(numbers, counts, len(runs)).astype(np.int64)
        lengths = self._bs * runs[:, 1].astype(np.int64)
        groups = -(-lengths // GROUP)
        sizes = np.column_stack([widths, groups, GROUP * widths * groups])
        starts = np.pad(sizes.cumsum(axis=0), ((1, 0), (0, 0)))
        size = starts[-1, 2] * np.dtype(dtype).itemsize
        require_memory(basis.comm, size, "A copy of the basis", "Use a lower degree")

        padded, firsts = GROUP * groups, self._bs * runs[:, 0].astype(np.int64)
        in_region = np.minimum(ranges(firsts, padded), (firsts + lengths - 1).repeat(padded))
        nodes, components = np.divmod(in_region, self._bs)
        nodes = self._ghosts.local(basis.region.nodes)[nodes]
        dofs = (self._bs * nodes.astype(np.int64) + components).reshape(-1, GROUP)
        functions = ranges(basis.first[patches[order]], counts[order])
        self._tables = Tables(starts, functions, dofs, np.zeros(starts[-1, 2], dtype))
        self._widest = int(widths.max(initial=0))

        places = np.column_stack([numbers, -starts[numbers, 0]])
        places[order, 1] += counts[order].cumsum() - counts[order]
        multipliers = np.ascontiguousarray(basis.multipliers.transpose(1, 2, 0))
        own = (places[patches == k] for k in np.flatnonzero(basis.counts))
        for (values, t, its_runs, rows), where in zip(basis.blocks(), own, strict=True):
            fill(self._tables, where, factor * basis.scales[rows], values, t, its_runs, multipliers)

    @property
    def room(self) -> int:
        """The number of dofs that a fine panel must have room for."""
        return self._ghosts.size * self._bs

    def restrict(self, panel: NDArray) -> NDArray:
        """The work of each column on each function."""
        self._ghosts.fetch(self._by_node(panel))
        x = aligned((self._dim, panel.shape[1]), panel.dtype)
        add_works(self._tables, *self._tiles(x, panel))
        return self._comm.allreduce(x)

    def add_to(self, panel: NDArray, x: NDArray) -> None:
        """Add the fields with these coefficients."""
        self._by_node(panel)[self._ghosts.owned :] = 0.0
        add_fields(self._tables, *self._tiles(aligned_copy(x, panel.dtype), panel))
        self._ghosts.add_to_owners(self._by_node(panel))

    def _by_node(self, panel: NDArray) -> NDArray:
        return panel[: self.room].reshape(-1, self._bs * panel.shape[1])

    def _tiles(self, x: NDArray, panel: NDArray) -> list[NDArray]:
        local = aligned((self._widest, x.shape[1]), x.dtype)
        return [as_records(array, 1, x.shape[1]) for array in (x, local, panel)]

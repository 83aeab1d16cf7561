"""The entries of other ranks that a rank's rows of a matrix reach."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._parallel.comm import count_before, exchange, owners_of
from dolfinx_slod._parallel.petsc import lasting_comm


class Ghosts:
    """Numbers the nodes of other ranks after the owned ones, and fetches their values. Collective.

    dolfinx's scatterer moves one vector of doubles, where this moves a tile for each node.

    Args:
        comm: The ranks.
        owned: How many nodes this rank owns.
        numbers: The global numbers of the nodes that it needs, with any repeats.

    Attributes:
        size: The number of owned and ghost nodes.
    """

    def __init__(self, comm: MPI.Comm, owned: int, numbers: NDArray) -> None:
        self._comm, self.owned, start = lasting_comm(comm), owned, count_before(comm, owned)
        self._start = start
        self._ghosts = ghosts = np.unique(numbers[self._are_ghosts(numbers)])
        self.size = owned + len(ghosts)
        ranks, firsts = np.unique(owners_of(comm, owned, ghosts), return_index=True)
        parts = dict(zip(ranks.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=False))
        asked = exchange(comm, {rank: ghosts[part] for rank, part in parts.items()})
        self._sources, self._targets = parts, {rank: x - start for rank, x in asked.items()}

    def local(self, numbers: NDArray) -> NDArray:
        """The local numbers of owned and ghost nodes, given their global ones."""
        local = np.subtract(
            numbers, self._start, out=np.empty(numbers.shape, np.uint32), casting="unsafe"
        )
        if len(self._ghosts):
            away = self._are_ghosts(numbers)
            local[away] = self.owned + self._ghosts.searchsorted(numbers[away])
        return local

    def _are_ghosts(self, numbers: NDArray) -> NDArray:
        return (numbers < self._start) | (numbers >= self._start + self.owned)

    def fetch(self, values: NDArray) -> None:
        """Fill in the ghosts' rows of a contiguous array that has a row for each node."""
        if not self._sources and not self._targets:
            return
        ghosts, comm = values[self.owned : self.size], self._comm
        outgoing = {rank: values.take(nodes, axis=0) for rank, nodes in self._targets.items()}
        requests = [comm.Irecv(ghosts[part], rank) for rank, part in self._sources.items()]
        MPI.Request.Waitall(requests + [comm.Isend(x, rank) for rank, x in outgoing.items()])

    def add_to_owners(self, values: NDArray) -> None:
        """The transpose of :meth:`fetch`."""
        ghosts, comm = values[self.owned : self.size], self._comm
        incoming = {rank: values.take(nodes, axis=0) for rank, nodes in self._targets.items()}
        requests = [comm.Irecv(x, rank) for rank, x in incoming.items()]
        requests += [comm.Isend(ghosts[part], rank) for rank, part in self._sources.items()]
        MPI.Request.Waitall(requests)
        for rank, x in incoming.items():
            values[self._targets[rank]] += x

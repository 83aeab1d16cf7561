"""Lending patches to ranks that have too few.

Ranks own equal numbers of coarse cells, but the patches left to solve can gather on one: where
the body is not uniform, where patches have grown, or around an update.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.patches import PatchCells, PatchFunctions
from dolfinx_slod._parallel.comm import any_rank, exchange

# Below this ratio of the most work to the mean, lending costs about what it saves.
_IMBALANCE = 1.1
# Results return in parts of this many bytes, as a message is held twice on either side.
_PART = 2**27


class Workload:
    """This rank's even share of the patches of all ranks. Collective.

    Attributes:
        patches: The own patches that this rank keeps, and those that it has borrowed.
        cells: The coarse cells of these patches, and perhaps others.
        problems: The problem on each of those cells.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        patches: Sequence[PatchCells],
        cells: Mapping[int, Cell],
        problems: Mapping[int, CellProblem],
    ) -> None:
        self._comm = comm
        self._lenders: dict[int, int] = {}
        self.patches, self.cells, self.problems = list(patches), cells, problems
        if comm.size == 1:
            return
        # Whole rows of patches go together, so that they still share blocks.
        patches = sorted(patches, key=lambda patch: cells[patch.centre].site[::-1].tolist())
        dofs = {index: cell.num_dofs for index, cell in cells.items()}
        work = np.array([sum(map(dofs.__getitem__, p.cells)) for p in patches], dtype=float) ** 2
        lent = defaultdict(list)
        for patch, rank in zip(patches, _solving_ranks(comm, work).tolist(), strict=True):
            lent[rank].append(patch)
        self.patches = lent.pop(comm.rank, [])

        parcels = {}
        for rank, some in lent.items():
            used = set().union(*(patch.cells for patch in some))
            parcels[rank] = some, {t: cells[t] for t in used}, {t: problems[t] for t in used}
        for rank, (some, their_cells, their_problems) in exchange(comm, parcels).items():
            self.patches += some
            self.cells = {**their_cells, **self.cells}
            self.problems = {**their_problems, **self.problems}
            self._lenders.update({patch.centre: rank for patch in some})

    def hand_back(self, solved: dict[int, PatchFunctions]) -> None:
        """Send borrowed patches' functions to their owners, and put those of lent ones in place."""
        while any_rank(self._comm, self._lenders):
            outgoing: dict[int, dict[int, PatchFunctions]] = defaultdict(dict)
            size = 0
            while self._lenders and size < _PART:
                centre, rank = self._lenders.popitem()
                size += solved[centre].values.nbytes
                outgoing[rank][centre] = solved.pop(centre)
            for functions in exchange(self._comm, outgoing).values():
                solved.update(functions)


def _solving_ranks(comm: MPI.Comm, work: NDArray) -> NDArray:
    """The rank for each piece of work. What exceeds the mean load goes to ranks under the mean."""
    totals = np.array(comm.allgather(work.sum()))
    excess = totals - totals.mean()
    ranks = np.full(len(work), comm.rank)
    if totals.max() > _IMBALANCE * totals.mean():
        beyond = work.cumsum() - work - totals.mean()
        queued = beyond[beyond >= 0] + np.maximum(excess[: comm.rank], 0).sum()
        idle = np.flatnonzero(excess < 0)
        ranks[beyond >= 0] = idle[np.searchsorted(-excess[idle].cumsum()[:-1], queued, "right")]
    return ranks

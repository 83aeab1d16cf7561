"""The coarse cells around a rank's own: finding them, and getting their data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set

from mpi4py import MPI

from dolfinx_slod._method.cell import Cell
from dolfinx_slod._parallel.comm import any_rank, exchange


class CoarseGraph:
    """The part of the graph of vertex neighbours that this rank has needed so far.

    Attributes:
        owners: The rank that owns each known coarse cell.
        neighbours: :attr:`Cell.neighbours` for each cell whose neighbours are known.
    """

    def __init__(self, comm: MPI.Comm, own_cells: Mapping[int, Cell]) -> None:
        self._comm = comm
        self.neighbours: dict[int, dict[int, int]] = {}
        self.owners: dict[int, int] = {}
        self._learn({index: cell.neighbours for index, cell in own_cells.items()})

    def grow(
        self,
        layers: Mapping[int, float],
        first: Mapping[int, Set[int]] | None = None,
        cells: dict[int, Cell] | None = None,
    ) -> dict[int, set[int]]:
        """The cells within the given number of layers of each centre. Collective.

        Args:
            layers: The layers for each centre. A half layer adds only cells that share a face.
            first: The cells of the first layer, where they are more than the neighbours.
            cells: The known cells. Half layers need them, and add those that they fetch.
        """
        members = {centre: {centre} for centre in layers}
        fronts, depth = {centre: {centre} for centre in layers}, 0
        while any_rank(self._comm, fronts):
            self.meet(set().union(*fronts.values()))
            depth += 1
            for centre, front in list(fronts.items()):
                reached = set().union(*map(self.neighbours.__getitem__, front))
                if first and depth == 1:
                    reached |= first.get(centre, reached)
                fronts[centre] = reached - members[centre]
                members[centre] |= reached
                if depth + 1 > layers[centre] or not fronts[centre]:
                    del fronts[centre]
        halves = [members[centre] for centre, count in layers.items() if count % 1]
        if cells is not None and any_rank(self._comm, halves):
            inner = set().union(*halves)
            self.meet(inner)
            cells.update(self.fetch(inner - cells.keys(), cells))
            for patch in halves:
                faces = (pair for t in patch for pair in cells[t].interfaces if len(pair) == 2)
                patch.update(set().union(*faces))
        return members

    def meet(self, indices: Set[int]) -> None:
        """Learn the neighbours of these cells. Collective."""
        self._learn(self.fetch(indices - self.neighbours.keys(), self.neighbours))

    def fetch[T](self, wanted: Iterable[int], held: Mapping[int, T]) -> dict[int, T]:
        """What the owners of the ``wanted`` cells hold for them, if anything. Collective."""
        asked = self._tell_owners(wanted)
        replies = {rank: {t: held[t] for t in cells if t in held} for rank, cells in asked.items()}
        answers = exchange(self._comm, replies).values()
        return {index: item for answer in answers for index, item in answer.items()}

    def share(self, marked: Iterable[int], among: Iterable[int]) -> set[int]:
        """Those of the cells ``among`` that any rank has marked. Collective."""
        own = {t: True for cells in self._tell_owners(marked).values() for t in cells}
        return set(self.fetch(among, own))

    def _tell_owners(self, cells: Iterable[int]) -> dict[int, list[int]]:
        requests: dict[int, list[int]] = defaultdict(list)
        for index in cells:
            requests[self.owners[index]].append(index)
        return exchange(self._comm, requests)

    def _learn(self, neighbours: Mapping[int, dict[int, int]]) -> None:
        self.neighbours.update(neighbours)
        for owners in neighbours.values():
            self.owners.update(owners)

"""The nodes of the coarse cells that a rank owns, and the exchange with the ranks that own them."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._parallel.comm import Route, owners_of
from dolfinx_slod._patches.node_order import Runs, order_nodes, run_bounds


class Slots:
    """A *slot* is one node of one owned coarse cell. All methods are collective.

    The slots of a cell are consecutive, in the order of :attr:`Cell.nodes`.

    Args:
        body: The body.
        index_map: The numbering of the nodes, of the fine mesh or of a coarsened one.
        coordinates: The coordinates of the owned nodes.
        labels: The coarse cell of each element of the owned coarse cells, ascending.
        element_nodes: The global nodes of each of those elements.
        hashes: A hash of each of those elements, which is the same on any number of ranks.

    Attributes:
        ranges: The slots of each owned coarse cell.
        count: The number of slots on this rank.
    """

    def __init__(
        self,
        body: Body,
        index_map: IndexMap,
        coordinates: NDArray,
        labels: NDArray,
        element_nodes: NDArray,
        hashes: NDArray,
    ) -> None:
        comm, self._owned = body.comm, index_map.size_local
        # A pair is a coarse cell with one of its nodes. Put in order, the pairs are the slots.
        pairs, element_pairs = np.unique(
            labels[:, None] * index_map.size_global + element_nodes, return_inverse=True
        )
        pair_cells, nodes = np.divmod(pairs, index_map.size_global)
        node_owners = owners_of(comm, self._owned, nodes)
        self._to_nodes = Route(comm, node_owners)
        self._asked = self._to_nodes.forward(nodes) - index_map.local_range[0]
        coordinates = self._fetch(coordinates)
        keys = body.box.sort_keys(coordinates)
        ordering = order_nodes(pair_cells, keys, element_pairs, hashes, self._sum_over_nodes)
        self._order = order = ordering.order
        self._slot_of_pair, self._runs, self.count = np.argsort(order), ordering.runs, len(order)

        heads = order[ordering.runs[:-1]]
        meetings = Route(comm, node_owners[heads])
        self._sharers = _sharers(meetings, ordering.groups[heads], pair_cells[heads])
        self._described = nodes[order], keys[order], coordinates[order]
        self.ranges: dict[int, slice] = {}
        self._parts: dict[int, tuple[NDArray, range]] = {}
        bounds = (pairwise(run_bounds(x).tolist()) for x in (pair_cells, labels, pair_cells[heads]))
        for (low, high), elements, runs in zip(*bounds, strict=True):
            index, own = int(pair_cells[low]), self._slot_of_pair[element_pairs[slice(*elements)]]
            self.ranges[index] = slice(low, high)
            self._parts[index] = (own - low).astype(np.int32), range(*runs)

    def cells(self, free: NDArray, sites: NDArray) -> dict[int, Cell]:
        """Describe the owned coarse cells, given the free dofs of each slot and their sites."""
        sizes = np.diff(np.append(0, free.sum(axis=1).cumsum())[self._runs]).tolist()
        runs, (nodes, keys, coordinates) = Runs(sizes, self._sharers), self._described
        return {
            index: Cell(
                index=index,
                key=(int(keys[slots].min()), index),
                site=site,
                nodes=nodes[slots],
                node_keys=keys[slots],
                coordinates=coordinates[slots],
                free=free[slots],
                connectivity=self._parts[index][0],
                **runs.of_cell(self._parts[index][1]),
            )
            for (index, slots), site in zip(self.ranges.items(), sites, strict=True)
        }

    def read(self, per_node: NDArray) -> NDArray:
        """For each slot, the row that the owner of its node holds."""
        return self._fetch(per_node)[self._order]

    def add(self, values: NDArray) -> NDArray:
        """For each owned node, the sum of the rows of its slots on all ranks."""
        total = np.zeros((self._owned, values.shape[1]))
        np.add.at(total, self._asked, self._to_nodes.forward(values[self._slot_of_pair]))
        return total

    def write(self, values: NDArray) -> NDArray:
        """The inverse of :meth:`read`."""
        owned = np.zeros((self._owned, values.shape[1]))
        owned[self._asked] = self._to_nodes.forward(values[self._slot_of_pair])
        return owned

    def _fetch(self, per_node: NDArray) -> NDArray:
        return self._to_nodes.back(per_node[self._asked])

    def _sum_over_nodes(self, hashes: NDArray) -> NDArray:
        """For each pair, the sum over all pairs, on any rank, of the same node."""
        sums = np.zeros(self._owned, dtype=np.uint64)
        np.add.at(sums, self._asked, self._to_nodes.forward(hashes))
        return self._fetch(sums)


def _sharers(
    meetings: Route, groups: NDArray, cells: NDArray
) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The coarse cells of each group of nodes, and their owners.

    All of them agree on the group's first node, and meet on the rank that owns it.
    """
    arrived = meetings.forward(groups).tolist()
    members = defaultdict(list)
    for group, cell, rank in zip(
        arrived, meetings.forward(cells).tolist(), meetings.sources.tolist(), strict=True
    ):
        members[group].append((cell, rank))
    lists = {group: tuple(zip(*sorted(pairs), strict=True)) for group, pairs in members.items()}
    answers = np.fromiter((lists[group] for group in arrived), object, len(arrived))
    return meetings.back(answers).tolist()

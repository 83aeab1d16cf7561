"""Which rank works on which coarse cell, and how fine data gets there."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._parallel.comm import Route, owners_of
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, box_coordinates, coarse_cell_owners
from dolfinx_slod._patches.node_order import Runs, order_nodes, run_bounds


class Layout(Body):
    """A body with coarse cells, of which this rank owns some.

    A coarse cell's fine cells and nodes may lie on several ranks. A *slot* is one node of one
    owned coarse cell; the slots of a cell are consecutive, in the order of :attr:`Cell.nodes`.

    Args:
        V: The function space.
        coarse: The coarse mesh.
        free: Which owned dofs have no Dirichlet condition.
        periodic: The letters of the periodic axes.

    Attributes:
        cells: The owned coarse cells, by ascending index.
        slots: The slots of each.
    """

    def __init__(
        self, V: fem.FunctionSpace, coarse: CoarseMesh, free: NDArray, periodic: str = ""
    ) -> None:
        super().__init__(V, free, periodic)
        self.coarse = coarse
        self._owners = coarse_cell_owners(coarse)
        self.cells: dict[int, Cell] = {}
        self.slots: dict[int, slice] = {}
        self._create_cells()

    def by_cell(self, fine_cells: NDArray, array: NDArray) -> Mapping[int, NDArray]:
        """Send rows for the fine cells of whole coarse cells to their owners, by coarse cell."""
        route, labels, order = self._route(fine_cells)
        return self._split(labels[order], route.forward(array)[order])

    def elements_by_cell(self, elements: ElementMatrices) -> Callable[[int], NDArray]:
        """Like :meth:`by_cell`, but a cell's matrices are copied only when they are asked for."""
        route, labels, order = self._route(elements.cells)
        away = self._owners[elements.cells] != self.comm.rank
        arrived = Route(self.comm, self._owners[elements.cells[away]]).forward(elements[away])
        kinds = route.forward(np.where(away, -1, elements.kinds))
        kinds[kinds < 0] = -1 - np.arange(len(arrived))
        kinds_of = self._split(labels[order], kinds[order])

        def matrices(index: int) -> NDArray:
            own = kinds_of[index]
            if own.min() >= 0:
                return elements.table[own]
            return np.array([elements.table[k] if k >= 0 else arrived[-1 - k] for k in own])

        return matrices

    @staticmethod
    def _split(labels: NDArray, rows: NDArray) -> dict[int, NDArray]:
        bounds = run_bounds(labels).tolist()
        return {int(labels[low]): rows[low:high] for low, high in pairwise(bounds)}

    @property
    def num_slots(self) -> int:
        """The number of slots on this rank."""
        return len(self._slot_order)

    @cached_property
    def nodes_per_edge(self) -> float:
        """The mean number of nodes along a coarse cell, less one. Collective."""
        return (self.comm.allreduce(self.num_slots) / self.coarse.num_cells) ** (1 / self.dim) - 1

    def coarse_cells_of(self, fine_cells: NDArray) -> set[int]:
        """The owned coarse cells that hold one of any rank's ``fine_cells``."""
        route = Route(self.comm, self._owners[fine_cells])
        return set(np.unique(route.forward(self.coarse.labels[fine_cells])).tolist())

    def cells_where_unequal(self, a: NDArray, b: NDArray) -> set[int]:
        """The owned coarse cells on which two arrays, indexed [slot, ...], differ."""
        differ = (a != b).any(axis=tuple(range(1, a.ndim)))
        return (
            {t for t, slots in self.slots.items() if differ[slots].any()} if differ.any() else set()
        )

    def to_fine_cells(
        self, values: Mapping[int, object], width: int, fine_cells: NDArray
    ) -> NDArray:
        """For each fine cell, the row of values that the owner of its coarse cell holds."""
        route = Route(self.comm, self._owners[fine_cells])
        asked, inverse = np.unique(
            route.forward(self.coarse.labels[fine_cells]), return_inverse=True
        )
        return route.back(np.array([values[t] for t in asked.tolist()]).reshape(-1, width)[inverse])

    def sum_in_slots(self, elements: NDArray) -> NDArray:
        """Sum values indexed [owned fine cell, node, ...] over each coarse cell: [slot, ...]."""
        sums = np.zeros((self.num_slots, *elements.shape[2:]))
        for index, own in self.by_cell(self.fine_cells, elements).items():
            sums[self.slots[index]] = self.cells[index].assemble_vectors(own)
        return sums

    def to_slots(self, owned: NDArray) -> NDArray:
        """Values on the owned dofs, as an array [slot, component]."""
        return self._fetch(owned.reshape(-1, self.V.dofmap.index_map_bs))[self._slot_order]

    def from_slots(self, values: NDArray) -> NDArray:
        """The sum, on the owned dofs, of values indexed [slot, component]."""
        total = np.zeros((self.V.dofmap.index_map.size_local, values.shape[1]))
        np.add.at(total, self._asked, self._to_nodes.forward(values[self._slot_of_pair]))
        return total.ravel()

    def to_owned(self, values: NDArray) -> NDArray:
        """The inverse of :meth:`to_slots`."""
        owned = np.zeros((self.V.dofmap.index_map.size_local, values.shape[1]))
        owned[self._asked] = self._to_nodes.forward(values[self._slot_of_pair])
        return self.periodic.unfold(owned.ravel())

    def _fetch(self, per_node: NDArray) -> NDArray:
        return self._to_nodes.back(per_node[self._asked])

    def _route(self, fine_cells: NDArray) -> tuple[Route, NDArray, NDArray]:
        route = Route(self.comm, self._owners[fine_cells])
        labels = route.forward(self.coarse.labels[fine_cells])
        return route, labels, np.lexsort((route.forward(self.cell_hashes[fine_cells]), labels))

    def _create_cells(self) -> None:
        """Gather each owned coarse cell's fine cells, put its nodes in order, and describe it."""
        index_map = self.V.dofmap.index_map
        route, labels, order = self._route(self.fine_cells)
        element_nodes = self.periodic.masters[self.V.dofmap.list[self.fine_cells]]
        element_nodes, midpoints, hashes = (
            route.forward(part)[order] for part in (element_nodes, self.midpoints, self.cell_hashes)
        )
        labels = labels[order]
        # A pair is a coarse cell with one of its nodes. Put in order, the pairs are the slots.
        pairs, element_pairs = np.unique(
            labels[:, None] * index_map.size_global + element_nodes, return_inverse=True
        )
        pair_cells, nodes = np.divmod(pairs, index_map.size_global)
        node_owners = self._connect_to_nodes(nodes)
        coordinates = self._fetch(self.node_coordinates)
        keys = self.box.sort_keys(coordinates)
        ordering = order_nodes(pair_cells, keys, element_pairs, hashes, self._sum_over_nodes)
        self._slot_order = order = ordering.order
        self._slot_of_pair = np.argsort(order)

        heads = order[ordering.runs[:-1]]
        free = self.to_slots(self.free)
        runs = Runs(
            sizes=np.diff(np.append(0, free.sum(axis=1).cumsum())[ordering.runs]).tolist(),
            sharers=self._sharers(ordering.groups[heads], pair_cells[heads], node_owners[heads]),
        )
        nodes, keys, coordinates = nodes[order], keys[order], coordinates[order]
        ranges = (pairwise(run_bounds(x).tolist()) for x in (pair_cells, labels, pair_cells[heads]))
        for (low, high), elements, own_runs in zip(*ranges, strict=True):
            index, slots = int(pair_cells[low]), slice(low, high)
            self.slots[index] = slots
            self.cells[index] = Cell(
                index=index,
                key=(int(keys[slots].min()), index),
                site=self._site(midpoints[slice(*elements)]),
                nodes=nodes[slots],
                node_keys=keys[slots],
                coordinates=coordinates[slots],
                free=free[slots],
                connectivity=(self._slot_of_pair[element_pairs[slice(*elements)]] - low).astype(
                    np.int32
                ),
                **runs.of_cell(range(*own_runs)),
            )

    def _connect_to_nodes(self, nodes: NDArray) -> NDArray:
        """Set up the route from each pair to the owner of its node, and return those owners."""
        index_map = self.V.dofmap.index_map
        owners = owners_of(self.comm, index_map.size_local, nodes)
        self._to_nodes = Route(self.comm, owners)
        self._asked = self._to_nodes.forward(nodes) - index_map.local_range[0]
        return owners

    def _site(self, midpoints: NDArray) -> NDArray:
        if self.coarse.boxes is None:
            return midpoints.mean(axis=0)
        return box_coordinates(self.box, midpoints[0], self.coarse.boxes).astype(float)

    def _sum_over_nodes(self, hashes: NDArray) -> NDArray:
        """For each slot, the sum over all slots, on any rank, of the same node."""
        sums = np.zeros(self.V.dofmap.index_map.size_local, dtype=np.uint64)
        np.add.at(sums, self._asked, self._to_nodes.forward(hashes))
        return self._fetch(sums)

    def _sharers(
        self, groups: NDArray, cells: NDArray, meeting_ranks: NDArray
    ) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The coarse cells of each group of nodes, and their owners.

        All of them agree on the group's first node, and meet on the rank that owns it.
        """
        route = Route(self.comm, meeting_ranks)
        arrived = route.forward(groups).tolist()
        members = defaultdict(list)
        for group, cell, rank in zip(
            arrived, route.forward(cells).tolist(), route.sources.tolist(), strict=True
        ):
            members[group].append((cell, rank))
        lists = {group: tuple(zip(*sorted(pairs), strict=True)) for group, pairs in members.items()}
        answers = np.fromiter((lists[group] for group in arrived), object, len(arrived))
        return route.back(answers).tolist()

"""Which rank works on which coarse cell, and how fine data gets there."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.lattice import Lattice, find_lattice
from dolfinx_slod._parallel.comm import Route
from dolfinx_slod._patches.coarse_mesh import (
    CoarseMesh,
    box_coordinates,
    coarse_cell_owners,
    grid_of,
)
from dolfinx_slod._patches.node_order import run_bounds
from dolfinx_slod._patches.slots import Slots


class Layout(Body):
    """A body with coarse cells, of which this rank owns some.

    A coarse cell's fine cells and nodes may lie on several ranks. A *slot* is one node of one
    owned coarse cell; see :class:`Slots`.

    Args:
        V: The function space.
        coarse: The coarse mesh.
        free: Which owned dofs have no Dirichlet condition.
        periodic: The letters of the periodic axes.

    Attributes:
        grid: The number of boxes along each axis, if the coarse cells are just those.
        cells: The owned coarse cells, by ascending index.
        slots: The slots of each.
        num_slots: The number of slots on this rank.
    """

    def __init__(
        self, V: fem.FunctionSpace, coarse: CoarseMesh, free: NDArray, periodic: str = ""
    ) -> None:
        super().__init__(V, free, periodic)
        self.coarse, self.grid = coarse, grid_of(coarse)
        self._owners = coarse_cell_owners(coarse)
        self._whole_route = self._new_route(self.fine_cells)
        nodes = self.periodic.masters[self.cell_nodes]
        self.fine_slots = self.slots_of(V.dofmap.index_map, self.node_coordinates, nodes)
        self.slots, self.num_slots = self.fine_slots.ranges, self.fine_slots.count
        self.cells = self.fine_slots.cells(self.to_slots(self.free), self._sites())

    def slots_of(self, index_map: IndexMap, coordinates: NDArray, nodes: NDArray) -> Slots:
        """The slots of any set of nodes, given the global nodes of each owned fine cell."""
        route, labels, order = self._whole_route
        nodes, hashes = (route.forward(part)[order] for part in (nodes, self.cell_hashes))
        return Slots(self, index_map, coordinates, labels[order], nodes, hashes)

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
        scales = route.forward(np.where(away, 1.0, elements.scales))
        kinds_of, scales_of = (self._split(labels[order], x[order]) for x in (kinds, scales))

        def matrices(index: int) -> NDArray:
            own, factors = kinds_of[index], scales_of[index]
            if own.min() >= 0:
                found = elements.table[own]
            else:
                found = np.array([elements.table[k] if k >= 0 else arrived[-1 - k] for k in own])
            return found if (factors == 1).all() else found * factors.reshape(-1, 1, 1, 1, 1)

        return matrices

    @staticmethod
    def _split(labels: NDArray, rows: NDArray) -> dict[int, NDArray]:
        bounds = run_bounds(labels).tolist()
        return {int(labels[low]): rows[low:high] for low, high in pairwise(bounds)}

    @cached_property
    def lattice(self) -> Lattice | None:
        """The lattice of the fine nodes, if they are of degree 1 and lie on one. Collective."""
        return find_lattice(self) if self.V.ufl_element().degree == 1 else None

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
        return self.fine_slots.read(owned.reshape(-1, self.bs))

    def from_slots(self, values: NDArray) -> NDArray:
        """The sum, on the owned dofs, of values indexed [slot, component]."""
        return self.fine_slots.add(values).ravel()

    def to_owned(self, values: NDArray) -> NDArray:
        """The inverse of :meth:`to_slots`."""
        return self.periodic.unfold(self.fine_slots.write(values).ravel())

    def _route(self, fine_cells: NDArray) -> tuple[Route, NDArray, NDArray]:
        """The route to the coarse cells' owners, the labels that arrive, and their sorted order."""
        return self._whole_route if fine_cells is self.fine_cells else self._new_route(fine_cells)

    def _new_route(self, fine_cells: NDArray) -> tuple[Route, NDArray, NDArray]:
        route = Route(self.comm, self._owners[fine_cells])
        labels = route.forward(self.coarse.labels[fine_cells])
        return route, labels, np.lexsort((route.forward(self.cell_hashes[fine_cells]), labels))

    def _sites(self) -> NDArray:
        """The box that each owned coarse cell fills, or else its centre."""
        midpoints = self.by_cell(self.fine_cells, self.midpoints).values()
        if self.grid is None:
            return np.array([own.mean(axis=0) for own in midpoints])
        firsts = np.reshape([own[0] for own in midpoints], (-1, self.dim))
        return box_coordinates(self.box, firsts, self.grid).astype(float)

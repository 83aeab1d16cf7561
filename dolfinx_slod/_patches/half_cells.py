"""The coarse cells on the half mesh, where their patches have an eighth of the unknowns."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.lattice import Lattice
from dolfinx_slod._body.vectors import global_numbers
from dolfinx_slod._fine.half_mesh import HalfMesh, coarsened, of_degree_1
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._patches.layout import Layout

# A plane of the lattice parts coarse cells if they share more than this of its nodes. One that
# passes through boxes of 4³ has 0.44, and one between the boxes of a foam over 0.8.
_PARTING = 0.6
# With more coarse cells than this for each box between those planes, they are no pieces of boxes.
_PIECES = 4


@dataclass(frozen=True)
class HalfCells:
    """The owned coarse cells, as cells of the half mesh.

    A half node belongs to each coarse cell of which it moves a node. So it is inside a patch if it
    moves no node on the rim. No half dof is held, as the interpolation vanishes on the supports.

    Attributes:
        cells: The cells.
        weights: The interpolation from the nodes of each to those of its fine twin.
    """

    cells: dict[int, Cell]
    weights: dict[int, csr_array]

    @classmethod
    def of(cls, layout: Layout) -> "HalfCells":
        """For a lattice, or for elements of a higher degree. Collective."""
        sites = [cell.site for cell in layout.cells.values()]
        if lattice := layout.lattice:
            cuts = _parting_planes(layout, lattice)
            half = coarsened(layout, lattice, [_every_second(planes) for planes in cuts])
            if _PIECES * prod(len(planes) - 1 for planes in cuts) >= layout.coarse.num_cells:
                sites = [_box_of(cell, lattice, cuts) for cell in layout.cells.values()]
        else:
            half = of_degree_1(layout)
        numbers = global_numbers(half.index_map)
        corners = numbers[half.corners[: len(layout.fine_cells)]]
        slots = layout.slots_of(half.index_map, half.coordinates, corners)
        cells = slots.cells(np.ones((slots.count, layout.bs), dtype=bool), np.array(sites))
        # The companions of a patch must come in the same order on both meshes.
        cells = {t: replace(cell, key=layout.cells[t].key) for t, cell in cells.items()}
        return cls(cells, _weights(layout, half, cells))


def _parting_planes(layout: Layout, lattice: Lattice) -> list[NDArray]:
    """Along each axis, the two ends and the planes of the lattice that lie between coarse cells."""
    sharers = layout.fine_slots.add(np.ones((layout.num_slots, 1)))[:, 0]
    cuts = []
    for planes, at in zip(lattice.planes, lattice.indices[: len(sharers)].T, strict=True):
        counts = np.array([np.bincount(at, sharers > k, len(planes)) for k in (0, 1)], dtype=float)
        nodes, shared = layout.comm.allreduce(counts)
        cuts.append(np.union1d(np.flatnonzero(shared > _PARTING * nodes), [0, len(planes) - 1]))
    return cuts


def _every_second(cuts: NDArray) -> NDArray:
    """These planes, and every second one between. An odd gap has a step of three in its middle."""
    kept = [cuts]
    for low, gap in zip(cuts, np.diff(cuts), strict=False):
        steps = np.arange(2, gap - 1, 2)
        kept.append(low + steps + gap % 2 * (steps >= gap // 2))
    return np.unique(np.concatenate(kept))


def _box_of(cell: Cell, lattice: Lattice, cuts: list[NDArray]) -> NDArray:
    """The box that holds a cell, also if it is a piece. Patches of boxes share the most blocks."""
    middle = np.median(cell.coordinates, axis=0)
    boxes = zip(lattice.planes, cuts, middle, strict=True)
    return np.array([planes[at[1:-1]].searchsorted(x) for planes, at, x in boxes], dtype=float)


def _weights(layout: Layout, half: HalfMesh, cells: dict[int, Cell]) -> dict[int, csr_array]:
    places = layout.by_cell(layout.fine_cells, half.places[: len(layout.fine_cells)])
    # The numbers of the places belong to the rank that has the fine cell.
    ranks = layout.by_cell(layout.fine_cells, np.full(len(layout.fine_cells), layout.comm.rank))
    tables = layout.comm.allgather(half.shapes)
    shapes, starts = np.concatenate(tables), np.cumsum([0, *map(len, tables)])
    result = {}
    for index, cell in layout.cells.items():
        first = np.unique(cell.connectivity, return_index=True)[1]
        elements, local = np.divmod(first, cell.connectivity.shape[1])
        weights = shapes[(starts[ranks[index]] + places[index])[elements], local]
        rows, corners = weights.nonzero()
        columns = cells[index].connectivity[elements[rows], corners]
        shape = len(cell.nodes), len(cells[index].nodes)
        result[index] = csr_array((weights[rows, corners], (rows, columns)), shape)
    return result

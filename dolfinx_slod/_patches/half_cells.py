"""The cells of approximate patches, whose coarsened interfaces have a quarter of the unknowns."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.lattice import Lattice
from dolfinx_slod._body.vectors import global_numbers
from dolfinx_slod._fine.half_mesh import coarsened, of_degree_1
from dolfinx_slod._method.cell import Cell, HalfCell
from dolfinx_slod._parallel.comm import count_before
from dolfinx_slod._patches.layout import Layout

# A plane of the lattice lies between coarse cells if over this share of its nodes is in several.
# One through boxes of 4³ has 0.44, and one between the boxes of a foam over 0.8.
_PARTING = 0.6
# Coarse cells count as pieces of the boxes between those planes, if a box has at most so many.
_PIECES = 4
#: With up to so many dofs, as in 11³ voxels, an interior is cheap enough to eliminate exactly. That
#: takes the error of a foam's frequencies from 9 % to 1 %.
LARGEST_INTERIOR = 3000


def half_cells(layout: Layout) -> Iterator[tuple[int, HalfCell]]:
    """Coarsen the owned cells, which are on a lattice or have a degree above 1. Collective.

    A coarsened node belongs to each coarse cell in which it moves a fine node, so it is
    inside a patch if it moves none on the rim. All its dofs are free, as P is zero on the supports.
    """
    sites, fine_cells = [cell.site for cell in layout.cells.values()], layout.fine_cells
    if lattice := layout.lattice:
        cuts = _parting_planes(layout, lattice)
        half = coarsened(layout, lattice, [_every_second(planes) for planes in cuts])
        if _PIECES * prod(len(planes) - 1 for planes in cuts) >= layout.coarse.num_cells:
            sites = [_box_of(cell, lattice, cuts) for cell in layout.cells.values()]
    else:
        half = of_degree_1(layout)
    corners = global_numbers(half.index_map)[half.corners[fine_cells]]
    slots = layout.slots_of(half.index_map, half.coordinates, corners)
    twins = slots.cells(np.ones((slots.count, layout.bs), dtype=bool), np.array(sites))
    # Each rank has its own short table of the places that a fine cell can have in its parent.
    shapes = np.concatenate(layout.comm.allgather(half.shapes))
    first = count_before(layout.comm, len(half.shapes))
    places = layout.by_cell(fine_cells, first + half.places[fine_cells])
    return ((t, _half_cell(c, twins[t], shapes, places[t])) for t, c in layout.cells.items())


def _half_cell(cell: Cell, twin: Cell, shapes: NDArray, places: NDArray) -> HalfCell:
    (nodes, components), bs = cell.free.nonzero(), cell.free.shape[1]
    some = np.unique(cell.connectivity, return_index=True)[1][nodes]
    elements, local = np.divmod(some, cell.connectivity.shape[1])
    weights = shapes[places[elements], local]
    columns = twin.connectivity[elements] * bs + components[:, None].astype(np.int32)
    sizes, interior = twin.sizes, cell.sizes[0]
    if keeps_interior := interior <= LARGEST_INTERIOR:
        columns += interior - sizes[0]
        weights[:interior], columns[:interior, 0] = np.eye(1, weights.shape[1]), range(interior)
        sizes = (interior, *sizes[1:])
    starts = np.append(0, np.count_nonzero(weights, axis=1).cumsum()).astype(np.int32)
    used = weights != 0
    P = csr_array((weights[used], columns[used], starts), (len(nodes), sum(sizes)))
    # The companions of a patch must come in the same order on both meshes.
    return HalfCell(replace(twin, key=cell.key, sizes=sizes), P.sorted_indices(), keeps_interior)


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
    """The box that holds a cell or piece. With boxes as sites, patches share the most blocks."""
    middle = np.median(cell.coordinates, axis=0)
    boxes = zip(lattice.planes, cuts, middle, strict=True)
    return np.array([planes[at[1:-1]].searchsorted(x) for planes, at, x in boxes], dtype=float)

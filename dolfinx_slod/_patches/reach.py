"""Giving the first layer of a patch some depth.

In irregular parts and porous bodies, a cell's neighbours can leave the rim one fine cell from the
centre. So the centre first grows by some fine layers, its *reach*, and the layer is every coarse
cell that then shares a node with it. Full boxes keep their 9 or 27 cells.
"""

from math import ceil, floor

import numpy as np
from scipy.sparse import csr_array

from dolfinx_slod._body.geometry import cell_points
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._patches.halo import CoarseGraph
from dolfinx_slod._patches.layout import Layout

# The reach, as a share of a coarse cell's width. It always stays a fine cell short of that width.
_REACH = 0.6
# Round-off must not take a whole number of fine cells down to the next one.
_ROUND_OFF = 1e-6


def first_layers(layout: Layout, graph: CoarseGraph, cells: dict[int, Cell]) -> dict[int, set[int]]:
    """The first layer of each owned cell where it may differ from the neighbours. Collective.

    The cells that the search fetches are added to ``cells``.
    """
    edge = fine_cells_per_edge(layout)
    reach = min(ceil(_REACH * edge), floor(edge + _ROUND_OFF) - 1)
    centres = [
        cell for cell in layout.cells.values() if reach > 0 and not _is_full_box(layout, cell)
    ]
    layers = {cell.index: {cell.index} for cell in centres}
    searched: set[int] = set()
    # The search is complete once it has covered every neighbour of the cells in the layers.
    while True:
        passed = set().union(*layers.values())
        graph.meet(passed)
        wanted = set().union(*(graph.neighbours[t] for t in passed))
        if not any_rank(layout.comm, wanted - searched):
            return layers
        searched |= wanted
        cells.update(graph.fetch(searched - cells.keys(), cells))
        if centres:
            searched |= cells.keys()
            layers = _within_reach([cells[t] for t in sorted(searched)], list(layers), reach)


def fine_cells_per_edge(layout: Layout) -> float:
    """About how many fine cells lie along the edge of a coarse one. Collective."""
    V, comm, boxes = layout.V, layout.comm, layout.grid
    if boxes is not None and max(boxes) > 1:
        widths = comm.allreduce(np.ptp(cell_points(V.mesh), axis=0).sum(axis=0))
        counts = layout.box.size / widths * comm.allreduce(len(layout.cell_hashes))
        return float(min(n / count for n, count in zip(counts, boxes, strict=True) if count > 1))
    nodes = comm.allreduce(layout.num_slots) / layout.coarse.num_cells
    return (nodes ** (1 / V.mesh.geometry.dim) - 1) / V.ufl_element().degree


def _is_full_box(layout: Layout, cell: Cell) -> bool:
    """Whether the cell touches every box around it."""
    if layout.grid is None:
        return False
    around = 1 + (cell.site > 0) + (cell.site < np.subtract(layout.grid, 1))
    for axis in map("xyz".index, layout.periodic.axes):
        around[axis] = min(layout.grid[axis], 3)
    return len(cell.neighbours) >= around.prod()


def _within_reach(cells: list[Cell], centres: list[int], reach: int) -> dict[int, set[int]]:
    starts = np.cumsum([0, *(len(cell.nodes) for cell in cells)])
    nodes, local = np.unique(np.concatenate([cell.nodes for cell in cells]), return_inverse=True)
    holds = csr_array((np.ones(len(local), bool), local, starts), (len(cells), len(nodes)))
    elements = local[
        np.concatenate([c.connectivity + at for c, at in zip(cells, starts, strict=False)])
    ]
    bounds = np.arange(len(elements) + 1) * elements.shape[1]
    incidence = csr_array((np.ones(elements.size, bool), elements.ravel(), bounds))
    step, indices = csr_array(incidence.T @ incidence), np.array([cell.index for cell in cells])
    grown = holds[indices.searchsorted(centres)]
    for _ in range(reach):
        grown = grown @ step
    touched = csr_array(grown @ holds.T)
    members = np.split(indices[touched.indices], touched.indptr[1:-1])
    return {centre: set(found.tolist()) for centre, found in zip(centres, members, strict=True)}

"""Where things are in a mesh, to tolerances that do not depend on the unit of length."""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

# In reference coordinates. It forgives points that were typed with seven digits.
_TOLERANCE = 1e-6
# Newton's method finds reference coordinates to well within that, in at most so many steps.
_NEWTON = 1e-9, 30
_BULGE = 0.25  # A curved cell may reach beyond its nodes by this share of its width.


def cell_midpoints(mesh: Mesh) -> NDArray:
    """The mean of the nodes of each local cell, ghosts included."""
    x, nodes = mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.dofmaps[0]
    return sum(x[column] for column in nodes.T) / nodes.shape[1]


def locate_points(mesh: Mesh, points: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Find every owned cell that holds each point. All ranks pass the same points.

    Returns:
        One entry for each pair of a point and a cell: the point's index, the cell, the point's
        reference coordinates there, and 1 / (the number of cells on any rank that hold the point).
    """
    tdim = mesh.topology.dim
    x, cell_nodes = mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.dofmaps[0]
    cmap = mesh.geometry.cmaps[0]
    shape = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(shape)
    limits = (basix.geometry(shape) @ normals.T).max(axis=0) + _TOLERANCE
    pairs, reference = [], []
    for point, cell in _candidates(mesh, points):
        try:
            X = cmap.pull_back(points[point : point + 1], x[cell_nodes[cell]], *_NEWTON)[0]
        except RuntimeError:  # Newton's method diverges only well outside the cell.
            continue
        if (normals @ X <= limits).all():
            pairs.append((point, cell))
            reference.append(X)
    indices, cells = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
    holders = mesh.comm.allreduce(np.bincount(indices, minlength=len(points)))
    return indices, cells, np.reshape(reference, (-1, tdim)), 1 / holders[indices]


def _candidates(mesh: Mesh, points: NDArray) -> list[tuple[int, int]]:
    """The pairs of a point and an owned cell whose padded bounding box holds it."""
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    cell_nodes = mesh.geometry.dofmaps[0]
    slack = _TOLERANCE if mesh.geometry.cmaps[0].degree == 1 else _BULGE
    # Narrow the cells down first: for one point, a tree of the whole mesh costs far more.
    cells = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    padding = 0.0
    for axis in range(gdim):
        along = mesh.geometry.x[:, axis][np.ascontiguousarray(cell_nodes[cells].T)]
        low, high = along.min(axis=0), along.max(axis=0)
        padding = max(padding, slack * (high - low).max(initial=0))
        wanted = points[:, axis]
        cells = cells[(low - padding <= wanted.max()) & (high + padding >= wanted.min())]
    if not cells.size:
        return []
    tree = geometry.bb_tree(mesh, tdim, padding=padding, entities=cells)
    hits = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - gdim))))
    indices = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
    return list(zip(indices.tolist(), hits.array.tolist(), strict=True))

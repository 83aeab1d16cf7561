"""Unstructured meshes for the accuracy table and the tests: generated, or read from Gmsh files."""

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
from dolfinx import graph, io
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

# By meshio's name: dolfinx's name, the kind of facet, and dolfinx's order of nodes in both.
_SOLIDS = {
    "tetra": ("tetrahedron", "triangle", [0, 1, 2, 3], [0, 1, 2]),
    "hexahedron": ("hexahedron", "quad", [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 3, 2]),
}


def mesh_from_arrays(cell_type, cells, x):
    """Distribute a mesh that every rank has in full."""
    comm = MPI.COMM_WORLD
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(x.shape[1],))
    share = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(cells[share], dtype=np.int64)
    return dmesh.create_mesh(comm, cells, element, np.ascontiguousarray(x[share]))


def plate_with_hole(n, radius=0.2, seed=0):
    """Delaunay triangles of size about 1 / n, on the unit square with a hole in its middle."""
    x = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    inner = ((x > 0) & (x < 1)).all(axis=1)
    x[inner] += np.random.default_rng(seed).uniform(-0.3, 0.3, (inner.sum(), 2)) / n
    x = x[np.linalg.norm(x - 0.5, axis=1) > radius + 0.5 / n]
    angles = np.linspace(0, 2 * np.pi, int(8 * radius * n), endpoint=False)
    rim = 0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    x = np.vstack([rim, x])
    cells = Delaunay(x).simplices
    return mesh_from_arrays("triangle", cells[(cells >= len(rim)).any(axis=1)], x)


def pixel_mesh(solid):
    """Quadrilaterals on the true pixels of an [x, y] image."""
    i, j = np.nonzero(solid)
    corners = np.stack([(i + di) * (solid.shape[1] + 1) + j + dj for dj in (0, 1) for di in (0, 1)])
    used, cells = np.unique(corners.T, return_inverse=True)
    x = np.column_stack(np.divmod(used, solid.shape[1] + 1)) / len(solid)
    return mesh_from_arrays("quadrilateral", cells.reshape(-1, 4), x)


def read_solid(path):
    """A Gmsh mesh of tetrahedra or hexahedra, and its facet tags."""
    source = meshio.gmsh.read(path)
    (kind,) = _SOLIDS.keys() & source.cells_dict.keys()
    cell_type, facet_kind, order, facet_order = _SOLIDS[kind]
    mesh = mesh_from_arrays(cell_type, source.cells_dict[kind][:, order], source.points)

    share = slice(None if mesh.comm.rank == 0 else 0)
    facets = np.ascontiguousarray(source.cells_dict[facet_kind][share, facet_order], dtype=np.int64)
    tags = source.cell_data_dict["gmsh:physical"][facet_kind][share].astype(np.int32)
    facets, tags = io.distribute_entity_data(mesh, 2, facets, tags)
    mesh.topology.create_connectivity(2, 3)
    return mesh, dmesh.meshtags_from_entities(mesh, 2, graph.adjacencylist(facets), tags)

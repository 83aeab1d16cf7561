"""The cell types that are read, under meshio's names and in VTK's order."""

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.names import listing

# Shape and degree.
CELL_TYPES = {
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}

# For each type with no centre nodes: its full type, and each face's corner and mid-edge nodes.
_CENTRES = {
    "quad8": ("quad9", [(0, 1, 2, 3, 4, 5, 6, 7)]),
    "hexahedron20": (
        "hexahedron27",
        [
            (0, 3, 7, 4, 11, 19, 15, 16),
            (1, 2, 6, 5, 9, 18, 13, 17),
            (0, 1, 5, 4, 8, 17, 12, 16),
            (3, 2, 6, 7, 10, 18, 14, 19),
            (0, 1, 2, 3, 8, 9, 10, 11),
            (4, 5, 6, 7, 12, 13, 14, 15),
        ],
    ),
}

# Other names for the types above, by the number of nodes.
_SYNONYMS = {
    "pixel": {4: "quad"},
    "voxel": {8: "hexahedron"},
    "polygon": {3: "triangle", 4: "quad"},
    "VTK_LAGRANGE_CURVE": {2: "line", 3: "line3"},
    "VTK_LAGRANGE_TRIANGLE": {3: "triangle", 6: "triangle6"},
    "VTK_LAGRANGE_QUADRILATERAL": {4: "quad", 9: "quad9"},
    "VTK_LAGRANGE_TETRAHEDRON": {4: "tetra", 10: "tetra10"},
    "VTK_LAGRANGE_HEXAHEDRON": {8: "hexahedron"},
}

# Dimension and number of vertices, which come first among a cell's nodes.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


def plain(name: str, cells: NDArray) -> tuple[str, NDArray]:
    """Cells under their usual name, with their nodes in its order."""
    if name in ("pixel", "voxel"):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
    return _SYNONYMS.get(name, {}).get(cells.shape[1], name), cells


def dimension(name: str) -> int:
    """The dimension of a cell type of any degree."""
    if name.rstrip("0123456789") not in _SHAPES:
        raise FileFault(f"cells of type {name} are not read; use {listing(CELL_TYPES)}")
    return _SHAPES[name.rstrip("0123456789")][0]


def vertices(name: str, cells: NDArray) -> NDArray:
    """The vertices of each cell in ascending order, which identify it."""
    return np.sort(cells[:, : _SHAPES[name.rstrip("0123456789")][1]], axis=1)


def from_vtk(shape: str, nodes: int) -> NDArray:
    """For each node of a dolfinx cell, its position in the VTK cell."""
    return np.asarray(cell_perm_vtk(CellType[shape], nodes))


def completed(name: str, points: NDArray, cells: NDArray) -> tuple[str, NDArray, NDArray]:
    """Add centre nodes to quad8 and hexahedron20 cells, keeping their shape. Leave others alone."""
    if name not in _CENTRES:
        return name, points, cells
    full, faces = _CENTRES[name]
    corners, middles = (cells[:, np.array(faces)[:, part]] for part in (slice(4), slice(4, 8)))
    keys = np.sort(corners, axis=2).reshape(-1, 4)
    _, first, face = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    corners, middles = (points[nodes.reshape(-1, 4)[first]] for nodes in (corners, middles))
    added, columns = (
        [middles.sum(axis=1) / 2 - corners.sum(axis=1) / 4],
        [face.reshape(len(cells), -1)],
    )
    if len(faces) > 1:
        added.append((points[cells[:, 8:]].sum(axis=1) - points[cells[:, :8]].sum(axis=1)) / 4)
        columns.append(len(first) + np.arange(len(cells))[:, None])
    return full, np.vstack([points, *added]), np.hstack([cells, len(points) + np.hstack(columns)])

"""The cell types that the command reads and writes, under meshio's names and in VTK's order."""

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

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


def dimension(name: str) -> int:
    """The dimension of a cell type of any degree."""
    return _SHAPES[name.rstrip("0123456789")][0]


def vertices(name: str, cells: NDArray) -> NDArray:
    """The vertices of each cell in ascending order, which identify it."""
    return np.sort(cells[:, : _SHAPES[name.rstrip("0123456789")][1]], axis=1)


def from_vtk(shape: str, nodes: int) -> NDArray:
    """For each node of a dolfinx cell, its position in the VTK cell."""
    return np.asarray(cell_perm_vtk(CellType[shape], nodes))

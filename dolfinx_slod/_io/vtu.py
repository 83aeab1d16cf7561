"""Read all pieces of a .vtu or .pvtu file as one mesh."""

from pathlib import Path
from xml.etree.ElementTree import Element

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio._vtk_common import vtk_to_meshio_type
from numpy.typing import NDArray

from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.limits import check_bytes, check_count
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.vtk_xml import VtkXml

PIXEL, VOXEL = 8, 11
_TYPES = vtk_to_meshio_type | {PIXEL: "pixel", VOXEL: "voxel"}


def read_vtu(path: Path) -> meshio.Mesh:
    """The cells in the order of the file, with their scalar attributes."""
    files = [VtkXml(path)]
    if sources := files[0].root.findall("PUnstructuredGrid/Piece"):
        paths = [beside(path, source.attrib["Source"]) for source in sources]
        check_bytes(sum(own.stat().st_size for own in paths))
        files = [VtkXml(own) for own in paths]
    pieces = [(f, piece) for f in files for piece in f.root.findall("UnstructuredGrid/Piece")]
    if not pieces:
        raise FileFault(
            f"it holds {files[0].root.get('type')}; save an unstructured grid, as .vtu, "
            "or give a .vti file to `read_image`"
        )
    check_count(sum(int(piece.attrib["NumberOfPoints"]) for _, piece in pieces), "nodes")
    check_count(sum(int(piece.attrib["NumberOfCells"]) for _, piece in pieces), "elements")
    parts = [_piece(*piece) for piece in pieces if int(piece[1].attrib["NumberOfCells"])]
    if not parts:
        raise FileFault("it has no cells; save it after meshing")
    points, cells = np.vstack([part.points for part in parts]), []
    rows = np.arange(len(points))
    if len(parts) > 1:  # Each piece repeats the points that it shares.
        points, rows = np.unique(points, axis=0, return_inverse=True)
    for part in parts:
        own, rows = np.split(rows, [len(part.points)])
        cells += [(block.type, own[block.data]) for block in part.cells]
    names = {name for part in parts for name in part.cell_data}
    if any(names != set(part.cell_data) for part in parts):
        raise FileFault("its pieces have different cell attributes; save it in one piece")
    data = {name: [v for part in parts for v in part.cell_data[name]] for name in sorted(names)}
    return meshio.Mesh(points, cells, cell_data=data)


def _piece(file: VtkXml, piece: Element) -> meshio.Mesh:
    def read(array: Element, count: int) -> NDArray:
        return file.values(array, count)(0, count)

    size, count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
    (coordinates,) = piece.findall("Points/DataArray")
    points = read(coordinates, size * int(coordinates.get("NumberOfComponents", 3)))
    arrays = {array.get("Name"): array for array in piece.findall("Cells/DataArray")}
    types, ends = (read(arrays[name], count).astype(np.int64) for name in ("types", "offsets"))
    nodes = read(arrays["connectivity"], int(ends[-1])).astype(np.int64)
    data = {
        array.attrib["Name"]: read(array, count)
        for array in piece.findall("CellData/DataArray")
        if array.get("NumberOfComponents", "1") in ("", "1") and array.get("type") != "String"
    }
    return mesh_of_cells(points.reshape(size, -1), types, ends, nodes, data)


def mesh_of_cells(
    points: NDArray, types: NDArray, ends: NDArray, nodes: NDArray, data: dict[str, NDArray]
) -> meshio.Mesh:
    """A mesh from each cell's VTK type, and the place among ``nodes`` where it ends."""
    if not len(types):
        raise FileFault("it has no cells; save it after meshing")
    widths = np.diff(ends, prepend=0)
    if widths.min() < 0 or ends[-1] != len(nodes):
        raise FileFault("the sizes of its cells do not fit their list of nodes; export it again")
    if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= len(points):
        raise FileFault("an element refers to a node that is not in the file")
    cuts = 1 + np.flatnonzero((np.diff(types) != 0) | (np.diff(widths) != 0))
    cells = []
    for first, own in zip([0, *cuts], np.split(nodes, ends[cuts - 1]), strict=True):
        name, width = _TYPES.get(int(types[first])), widths[first]
        if name in (None, "empty", "polyhedron") or not width:
            raise FileFault(
                f"cell {first} has the VTK type {types[first]}, which is not read; "
                "convert the cells to simple ones"
            )
        name, own = vtk_cells.plain(name, own.reshape(-1, width))
        if num_nodes_per_cell.get(name, width) != width:
            raise FileFault(f"cell {first} is a {name} with {width} nodes; check the cell types")
        cells.append((name, own))
    return meshio.Mesh(points, cells, cell_data={k: np.split(v, cuts) for k, v in data.items()})

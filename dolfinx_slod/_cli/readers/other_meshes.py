"""Read the other formats of meshio, with their sets as tags."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np
from meshio.vtk import _vtk_42, _vtk_51
from numpy.typing import NDArray

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.errors import FileFault, fold, remark
from dolfinx_slod._cli.limits import check_bytes, check_count
from dolfinx_slod._cli.readers.abaqus import read_abaqus
from dolfinx_slod._cli.readers.elements import Block, Elements, choose_tags, node_rows
from dolfinx_slod._cli.readers.hdf5 import read_mesh_apart
from dolfinx_slod._cli.readers.nastran import read_nastran
from dolfinx_slod._cli.readers.paths import beside
from dolfinx_slod._cli.readers.vtu import read_vtu
from dolfinx_slod._cli.text import decode, plain_copy

_ON_HDF5 = ("med", "cgns", "h5m", "hmf")
_NOT_TAGS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType")
_OWN_READERS = {"abaqus": read_abaqus, "nastran": read_nastran}


def meshio_format(path: Path, start: str) -> str | None:
    """The name that meshio has for the format of a file that starts with this text."""
    if start.startswith("# vtk"):
        return "vtk"
    if "<VTKFile" in start:
        return "vtu"
    suffix = {".dat": ".bdf", ".rmed": ".med"}.get(path.suffix.lower(), path.suffix.lower())
    kind = meshio.extension_to_filetypes.get(suffix, [None])[0]
    return None if kind == "xdmf" or suffix == ".msh" or "$MeshFormat" in start else kind


def read_other(path: Path, kind: str, attribute: str | None) -> Elements:
    """The elements, tagged by their sets, or else by a whole-numbered cell attribute."""
    check_bytes(path.stat().st_size)
    if kind in _OWN_READERS:
        return _OWN_READERS[kind](path)
    if kind == "tetgen":
        return _read_tetgen(path)
    mesh = _load(path, kind)
    check_count(len(mesh.points), "nodes")
    check_count(sum(map(len, mesh.cells)), "elements")
    cell_sets, node_sets, data = dict(mesh.cell_sets), dict(mesh.point_sets), dict(mesh.cell_data)
    if kind == "med":
        families = data.pop("cell_tags", [])
        for label, numbers in _groups(mesh.cell_tags).items():
            cell_sets[label] = [np.flatnonzero(np.isin(own, numbers)) for own in families]
        for label, numbers in _groups(mesh.point_tags).items():
            node_sets[label] = np.flatnonzero(np.isin(mesh.point_data["point_tags"], numbers))
        data = data if cell_sets or not families else {"cell_tags": list(map(abs, families))}
    whole = {k: v for k, v in data.items() if k not in _NOT_TAGS and all(map(_is_tags, v))}
    name = None if cell_sets and attribute is None else choose_tags(whole, attribute, path)
    if attribute and name and fold(name) != fold(attribute):
        remark(f"{path.name} has no whole numbers called {attribute}, so its tags are {name}")

    # ParaView counts cells from 0. Sets take the negative tags that no cell has.
    blocks, names, start = [], {}, int(kind not in ("vtk", "vtu"))
    taken = -min([0, *(int(tags.min(initial=0)) for tags in (whole[name] if name else ()))])
    for k, cells in enumerate(mesh.cells):
        block = Block(*vtk_cells.plain(cells.type, cells.data), None, start + np.arange(len(cells)))
        start += len(cells)
        blocks.append(block.tagged(np.ravel(whole[name][k]).astype(np.int64)) if name else block)
        for tag, (label, members) in enumerate(cell_sets.items(), 1 + taken):
            own = np.asarray(members[k], dtype=int)
            blocks.append(block.only(own).tagged(np.full(len(own), -tag)))
            names[vtk_cells.dimension(block.type), -tag] = label
    for tag, (label, nodes) in enumerate(node_sets.items(), 1 + taken + len(cell_sets)):
        blocks.append(Block("vertex", np.reshape(nodes, (-1, 1)), np.full(len(nodes), -tag)))
        names[0, -tag] = label
    return Elements(np.asarray(mesh.points, dtype=float), blocks, names)


def _load(path: Path, kind: str) -> meshio.Mesh:
    if kind in _ON_HDF5:
        return read_mesh_apart(path, kind)
    if kind == "vtu":
        return read_vtu(path)
    if kind == "vtk":
        _complete_legacy_vtk()
    said = io.StringIO()
    # The first bytes of binary Medit look like UTF-16.
    binary = path.suffix.lower() == ".meshb"
    with contextlib.nullcontext(path) if binary else plain_copy(path, path.suffix) as copy:
        try:
            with contextlib.redirect_stderr(said):
                # meshio.read would exit the program if the file is damaged.
                mesh = meshio._helpers.reader_map[kind](str(copy))
        except meshio.ReadError as error:
            raise FileFault(f"not a whole {kind} mesh ({str(error) or 'damaged'})") from error
    if "cannot handle" in said.getvalue():
        raise FileFault("it has cells of a kind that is not read; convert them to simple ones")
    if said.getvalue().strip():
        remark(f"a part of it was passed over ({' '.join(said.getvalue().split())[:200]})")
    return mesh


def _complete_legacy_vtk() -> None:
    """Fill the gaps in meshio's tables: pixels, voxels, and the integers that VTK itself writes."""
    for number, name, dim in ((8, "pixel", 2), (11, "voxel", 3)):
        meshio._vtk_common.vtk_to_meshio_type[number] = name
        meshio._common.num_nodes_per_cell[name] = _vtk_42.vtk_type_to_numnodes[number] = 2**dim
        meshio._mesh.topological_dimension[name] = dim
    types = _vtk_42.vtk_to_numpy_dtype_name | {"vtkidtype": "int32", "signed_char": "int8"}
    for version in (_vtk_42, _vtk_51):
        version.vtk_to_numpy_dtype_name.update(types)


def _read_tetgen(path: Path) -> Elements:
    """The .node and .ele files of TetGen or Triangle. The last attribute is the region."""
    tables = []
    for suffix in (".node", ".ele"):
        source = beside(path, path.with_suffix(suffix).name)
        check_bytes(source.stat().st_size)
        lines = (line.partition("#")[0].split() for line in decode(source.read_bytes()).split("\n"))
        head, *rows = filter(None, lines)
        if len(rows) != int(head[0]):
            raise FileFault(f"{source.name} announces {head[0]} rows, but has {len(rows)}")
        tables.append((int(head[1]), np.array(rows, dtype=float)))
    (dim, nodes), (width, table) = tables
    if width != dim + 1:
        raise FileFault("its cells are of second order; mesh it without -o2")
    cells = table.astype(np.int64)
    block = Block("tetra" if dim == 3 else "triangle", cells[:, 1 : 1 + width], None, cells[:, 0])
    tags = cells[:, -1] if table.shape[1] > 1 + width and _is_tags(table[:, -1]) else None
    own = node_rows(nodes[:, 0].astype(np.int64), block)
    return Elements(nodes[:, 1 : 1 + dim], [Block(block.type, own, tags, block.numbers)])


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """In MED, an element is in one family, and a family in any number of groups."""
    names = dict.fromkeys(name for groups in families.values() for name in groups)
    return {name: [k for k, groups in families.items() if name in groups] for name in names}


def _is_tags(values: NDArray) -> bool:
    return np.size(values) == len(values) and bool(np.all(values == np.rint(values)))

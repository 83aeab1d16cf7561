"""Read the other formats of meshio, with their sets as tags."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.errors import FileFault
from dolfinx_slod._cli.limits import check_bytes, check_count
from dolfinx_slod._cli.readers.decks import plain_abaqus, plain_nastran
from dolfinx_slod._cli.readers.elements import Block, Elements, choose_tags
from dolfinx_slod._cli.readers.hdf5 import read_mesh_apart
from dolfinx_slod._cli.text import plain_copy

_ON_HDF5 = ("med", "cgns", "h5m", "hmf")
_NOT_TAGS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType")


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

    blocks, names = [], {}
    for k, cells in enumerate(mesh.cells):
        tags = np.ravel(whole[name][k]).astype(np.int64) if name else np.full(len(cells), -1)
        blocks += [Block(cells.type, cells.data[tags >= 0], tags[tags >= 0])]
        blocks += [Block(cells.type, cells.data[tags < 0], None)]
        for tag, (label, members) in enumerate(cell_sets.items(), 1):
            own = np.asarray(members[k], dtype=int)
            blocks.append(Block(cells.type, cells.data[own], np.full(len(own), -tag)))
            names[vtk_cells.dimension(cells.type), -tag] = label
    for tag, (label, nodes) in enumerate(node_sets.items(), 1 + len(cell_sets)):
        blocks.append(Block("vertex", np.reshape(nodes, (-1, 1)), np.full(len(nodes), -tag)))
        names[0, -tag] = label
    return Elements(np.asarray(mesh.points, dtype=float), blocks, names)


def _load(path: Path, kind: str) -> meshio.Mesh:
    if kind in _ON_HDF5:
        return read_mesh_apart(path, kind)
    rewrite = {"abaqus": plain_abaqus, "nastran": plain_nastran}.get(kind)
    said = io.StringIO()
    with plain_copy(rewrite(path) if rewrite else path, path.suffix) as copy:
        try:
            with contextlib.redirect_stderr(said):
                # meshio.read would end the program on a fault.
                mesh = meshio._helpers.reader_map[kind](str(copy))
        except meshio.ReadError as error:
            raise FileFault(f"not a whole {kind} mesh ({str(error) or 'damaged'})") from error
    if "cannot handle" in said.getvalue():
        raise FileFault("it has cells of a kind that is not read; convert them to simple ones")
    return mesh


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """In MED, an element is in one family, and a family in any number of groups."""
    names = dict.fromkeys(name for groups in families.values() for name in groups)
    return {name: [k for k, groups in families.items() if name in groups] for name in names}


def _is_tags(values: NDArray) -> bool:
    return np.size(values) == len(values) and bool(np.all(values == np.rint(values)))

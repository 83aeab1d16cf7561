"""Read the other formats of meshio, with their sets as tags."""

import contextlib
import io
import re
from pathlib import Path

import meshio
import numpy as np

from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.abaqus import read_abaqus
from dolfinx_slod._io.elements import Block, Elements, NodeNumbers, node_sets
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.hdf5 import read_mesh_apart
from dolfinx_slod._io.limits import check_bytes, check_count
from dolfinx_slod._io.medit import read_medit
from dolfinx_slod._io.nastran import read_nastran
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.tags import choose_tags, is_tags, named
from dolfinx_slod._io.text import decode, plain_copy
from dolfinx_slod._io.vtk_legacy import read_legacy_vtk
from dolfinx_slod._io.vtu import read_vtu

_ON_HDF5 = ("med", "cgns", "h5m", "hmf")
_OWN_READERS = {"abaqus": read_abaqus, "nastran": read_nastran, "medit": read_medit}
# meshio's readers that would wait for ever for a missing line, and whether each takes text.
_PERSISTENT = {"off": True, "tecplot": True, "ply": False, "mdpa": False}
# A reader that has met the end of its file this often will not stop by itself.
_MOST_ENDS = 100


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
    if kind in _OWN_READERS:
        return _OWN_READERS[kind](path)
    if kind == "tetgen":
        return _read_tetgen(path)
    mesh = _load(path, kind, attribute)
    check_count(len(mesh.points), "nodes")
    check_count(sum(map(len, mesh.cells)), "elements")
    cell_sets, point_sets, data = dict(mesh.cell_sets), dict(mesh.point_sets), dict(mesh.cell_data)
    if kind == "med":
        families = data.pop("cell_tags", [])
        for label, numbers in _groups(mesh.cell_tags).items():
            cell_sets[label] = [np.flatnonzero(np.isin(own, numbers)) for own in families]
        for label, numbers in _groups(mesh.point_tags).items():
            point_sets[label] = np.flatnonzero(np.isin(mesh.point_data["point_tags"], numbers))
        if families and (
            named(["cell_tags"], attribute) or not (cell_sets or named(data, attribute))
        ):
            data = {"cell_tags": list(map(abs, families))}
    whole = {name: values for name, values in data.items() if all(map(is_tags, values))}
    name = None if cell_sets and attribute is None else choose_tags(whole, attribute, path)

    # ParaView counts cells from 0. Sets take the negative tags that no cell has.
    blocks, names, start = [], {}, int(kind not in ("vtk", "vtu"))
    taken = -min([0, *(int(tags.min(initial=0)) for tags in (whole[name] if name else ()))])
    for k, cells in enumerate(mesh.cells):
        block = Block(*vtk_cells.plain(cells.type, cells.data), start + np.arange(len(cells)))
        start += len(cells)
        blocks.append(block := block.tagged(whole[name][k]) if name else block)
        for tag, (label, members) in enumerate(cell_sets.items(), 1 + taken):
            if len(members[k]):
                block.tags[-tag] = np.asarray(members[k], dtype=int)
                names[vtk_cells.dimension(block.type), -tag] = label
    blocks.append(vertices := node_sets(len(mesh.points), {}))
    for tag, (label, nodes) in enumerate(point_sets.items(), 1 + taken + len(cell_sets)):
        vertices.tags[-tag], names[0, -tag] = np.asarray(nodes, dtype=int), label
    points = np.asarray(mesh.points, dtype=float)
    return Elements(points, blocks, names, attributes={name} if name else set())


def _load(path: Path, kind: str, attribute: str | None) -> meshio.Mesh:
    if kind in _ON_HDF5:
        return read_mesh_apart(path, kind)
    if kind == "vtu":
        return read_vtu(path)
    if kind == "vtk":
        return read_legacy_vtk(path, attribute)
    said = io.StringIO()
    with plain_copy(path, path.suffix) as copy, _Ending(io.FileIO(copy)) as file:
        if kind == "dolfin-xml":
            _check_dolfin_sizes(file.read())
        source: object = str(copy)
        if kind in _PERSISTENT:
            source = io.TextIOWrapper(file, "utf-8") if _PERSISTENT[kind] else file
        try:
            with contextlib.redirect_stderr(said):
                # meshio.read would exit the program if the file is damaged.
                mesh = meshio._helpers.reader_map[kind](source)
        except meshio.ReadError as error:
            raise FileFault(f"not a whole {kind} mesh ({str(error) or 'damaged'})") from error
        except (MemoryError, OverflowError) as error:
            raise FileFault(
                "it announces more nodes or cells than memory holds; check its counts"
            ) from error
    if "cannot handle" in said.getvalue():
        raise FileFault("it has cells of a kind that is not read; convert them to simple ones")
    if said.getvalue().strip():
        remark(f"a part of it was passed over ({' '.join(said.getvalue().split())[:200]})")
    return mesh


class _Ending(io.BufferedReader):
    """A file that refuses to be read beyond its end again and again."""

    _ends = 0

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def _counted(self, data: bytes) -> bytes:
        self._ends += not data
        if self._ends > _MOST_ENDS:
            raise FileFault("it ends before all that it announces, so it is cut short; export it")
        return data


def _check_dolfin_sizes(text: bytes) -> None:
    """meshio would fill up the missing rows with leftover memory."""
    for name, row in (("vertices", rb"<vertex\s"), ("cells", rb"<(?:triangle|tetrahedron)\s")):
        size = re.search(rb"<%b\s+size\s*=\s*.(\d+)" % name.encode(), text)
        if size and int(size[1]) != (count := len(re.findall(row, text))):
            raise FileFault(f"it announces {int(size[1]):,} {name}, but has {count:,}; correct it")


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
    block = Block("tetra" if dim == 3 else "triangle", cells[:, 1 : 1 + width], cells[:, 0])
    if table.shape[1] > 1 + width and is_tags(table[:, -1]):
        block = block.tagged(cells[:, -1])
    block = NodeNumbers(nodes[:, 0].astype(np.int64)).resolved(block)
    return Elements(nodes[:, 1 : 1 + dim], [block])


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """In MED, an element is in one family, and a family in any number of groups."""
    names = dict.fromkeys(name for groups in families.values() for name in groups)
    return {name: [k for k, groups in families.items() if name in groups] for name in names}

"""Read Gmsh 2.2 and 4.1 files, as text or binary.

meshio cannot: it keeps only the first physical group of an entity, believes every count, and takes
memory in proportion to the largest number of a node.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh.common import _gmsh_to_meshio_order, _gmsh_to_meshio_type
from numpy.typing import NDArray

from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.elements import Block, Elements, NodeNumbers, search
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import check_count
from dolfinx_slod._io.numerals import Numbers, check_announced, parse, whole
from dolfinx_slod._io.tags import GEOMETRICAL, PHYSICAL, is_tags, named
from dolfinx_slod._io.text import decode, encoding_of

_INT, _SIZE, _REAL = "<i4", "<i8", "<f8"
_MORE = "$Elements holds more than it announces; save it again with Gmsh"


def read_gmsh(path: Path, attribute: str | None = None) -> Elements:
    """The elements, tagged by their physical groups, their entities, or a named $ElementData."""
    data = path.read_bytes()
    if encoding_of(data[:4]) != "utf-8" or b"\n" not in data[:4096]:
        data = decode(data).encode()
    version, binary = _format(data)
    for name in ("Nodes", "Elements"):
        if not (count := len(re.findall(rb"\$%b[ \t]*\r?\n" % name.encode(), data))):
            raise FileFault(f"it has no ${name}; it is cut short, or was saved before meshing")
        if count > 1:
            raise FileFault(f"it has several ${name} sections; save it again with Gmsh")
    entities = named([GEOMETRICAL], attribute) is not None
    nodes, elements = _section(data, "Nodes"), _section(data, "Elements")
    if version == "4.1":
        groups = None if entities else _groups(_section(data, "Entities"), binary)
        numbers, points = _nodes_41(Numbers(nodes, "$Nodes", binary=binary))
        blocks = list(_elements_41(Numbers(elements, "$Elements", binary=binary), groups))
    else:
        numbers, points = _nodes_22(nodes, binary)
        blocks = list(_elements_22(elements, binary, column=int(entities)))
    blocks = list(map(NodeNumbers(numbers).resolved, blocks))
    if entities:
        return Elements(points, blocks, attributes={GEOMETRICAL})
    found = re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', decode(_section(data, "PhysicalNames")))
    names = {(int(dim), int(tag)): name for dim, tag, name in found}
    mesh = Elements(points, blocks, names, attributes={PHYSICAL})
    return _tagged_by_view(mesh, data, binary, attribute) if attribute else mesh


def _format(data: bytes) -> tuple[str, bool]:
    """The version, and whether the file is binary."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", data[:65536])
    if header is None:
        raise FileFault(
            "not a Gmsh mesh: it has no $MeshFormat; a .geo file must be meshed first, and "
            "other formats are told by their suffix, such as .inp, .vtu, .med or .bdf"
        )
    version, binary = header[1].decode(errors="replace"), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise FileFault(f"Gmsh format {version} is not read; export it as version 4.1 or 2.2")
    if binary and (header[3] != b"8" or data[header.end() : header.end() + 5] != b"\n\1\0\0\0"):
        raise FileFault("a binary file of another byte order, or damaged; export it as text")
    if _section(data, "PartitionedEntities"):
        raise FileFault("the mesh is partitioned; export it in one piece")
    return version, binary


def _sections(data: bytes, name: str) -> Iterator[bytes]:
    for found in re.finditer(rb"\$%b[ \t]*\r?\n" % name.encode(), data):
        if (end := data.find(b"$End" + name.encode(), found.end())) < 0:
            raise FileFault(f"the file is cut short: ${name} has no end")
        yield data[found.end() : end]


def _section(data: bytes, name: str) -> bytes:
    return next(_sections(data, name), b"")


def _counted(section: bytes, what: str) -> tuple[int, bytes]:
    """The count that starts a section of format 2.2, and the rest."""
    head, _, rest = section.lstrip().partition(b"\n")
    check_count(int(head), what)
    return int(head), rest


def _numbered_rows(stream: Numbers, count: int, width: int, binary: bool) -> list[NDArray]:
    """Rows of a number and some real values."""
    if binary:
        table = stream.take(count, np.dtype([("number", _INT), ("values", _REAL, (width,))]))
        return [table["number"].astype(np.int64), table["values"].astype(float)]
    table = stream.take(count * (1 + width), _REAL).reshape(count, 1 + width)
    return [whole(table[:, 0], stream.what), table[:, 1:]]


def _nodes_22(section: bytes, binary: bool) -> list[NDArray]:
    count, rest = _counted(section, "nodes")
    table = _numbered_rows(stream := Numbers(rest, "$Nodes", binary=binary), count, 3, binary)
    if not stream.ended:
        remark("$Nodes holds more than it announces, and the rest is not used")
    return table


def _nodes_41(stream: Numbers) -> list[NDArray]:
    entities, count, _, _ = stream.integers(4, _SIZE)
    check_count(count, "nodes")
    numbers, points = [np.zeros(0, int)], [np.zeros((0, 3))]
    for _ in range(entities):
        (dim, _, parametric), (size,) = stream.integers(3, _INT), stream.integers(1, _SIZE)
        numbers.append(stream.take(size, _SIZE))
        width = 3 + dim * bool(parametric)
        points.append(stream.take(size * width, _REAL).reshape(size, width)[:, :3])
    if sum(map(len, numbers)) != count or not stream.ended:
        remark(f"$Nodes does not hold the {count:,} nodes that it announces")
    return [np.concatenate(numbers), np.vstack(points)]


def _width(code: int) -> int:
    """The number of nodes of a type of element."""
    if code not in _gmsh_to_meshio_type:
        raise FileFault(f"elements of Gmsh's type {code} are not read; mesh it with plain cells")
    return num_nodes_per_cell[_gmsh_to_meshio_type[code]]


def _block(code: int, table: NDArray) -> Block:
    """Elements from rows that start with their number, and end with their nodes."""
    nodes, name = table[:, -_width(code) :], _gmsh_to_meshio_type[code]
    return Block(name, _gmsh_to_meshio_order(name, nodes), table[:, 0])


def _elements_41(
    stream: Numbers, groups: dict[tuple[int, int], list[int]] | None
) -> Iterator[Block]:
    entities, count, _, _ = stream.integers(4, _SIZE)
    check_count(count, "elements")
    for _ in range(entities):
        (_, entity, code), (size,) = stream.integers(3, _INT), stream.integers(1, _SIZE)
        width = 1 + _width(code)
        block = _block(code, stream.take(size * width, _SIZE).reshape(size, width))
        key = vtk_cells.dimension(block.type), entity
        tags = [entity] if groups is None else groups.get(key, [])
        yield replace(block, tags=dict.fromkeys(tags, np.arange(size)))
    if not stream.ended:
        raise FileFault(_MORE)


def _elements_22(section: bytes, binary: bool, column: int) -> Iterator[Block]:
    """``column`` is which of an element's tags to take. A tag of 0 means none."""
    count, rest = _counted(section, "elements")
    runs = _binary_runs(rest, count) if binary else _text_runs(rest, count)
    for (code, width), run in groupby(runs, lambda run: (run[0], run[1].shape[1])):
        table = np.vstack([rows for _, rows in run])
        if (tags := width - 1 - _width(code)) < 0:
            raise FileFault(f"element {table[0, 0]} has too few nodes; save it again with Gmsh")
        block = _block(code, table)
        yield block.tagged(table[:, 1 + column], blank=0) if tags > column else block


def _binary_runs(data: bytes, count: int) -> Iterator[tuple[int, NDArray]]:
    """The type of some elements, and rows of their number, tags and nodes."""
    stream = Numbers(data, "$Elements", binary=True)
    while count > 0:
        code, size, tags = stream.integers(3, _INT)
        width, count = 1 + tags + _width(code), count - size
        yield code, stream.take(size * width, _INT).reshape(size, width)
    if not stream.ended:
        raise FileFault(_MORE)


def _text_runs(text: bytes, count: int) -> Iterator[tuple[int, NDArray]]:
    """The same from text, where each line also has its type and its number of tags."""
    lines = [line for line in text.splitlines() if line.strip()]
    check_announced(count, len(lines), "$Elements")
    if len(lines) > count:
        raise FileFault(_MORE)
    for _, run in groupby(lines, lambda line: (len(words := line.split()), words[1:3])):
        own = list(run)
        table = whole(parse(b" ".join(own), "$Elements"), "$Elements").reshape(len(own), -1)
        code, tags = table[0, 1:3].tolist()
        nodes = table[:, 3:][:, -_width(code) :]
        yield code, np.hstack([table[:, :1], table[:, 3 : -nodes.shape[1]][:, :tags], nodes])


def _groups(section: bytes, binary: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""
    groups, stream = {}, Numbers(section, "$Entities", binary=binary)
    for dim, count in enumerate(stream.integers(4, _SIZE) if section else ()):
        for _ in range(count):
            (entity,), _ = stream.integers(1, _INT), stream.take(6 if dim else 3, _REAL)
            tags = stream.integers(stream.integers(1, _SIZE)[0], _INT)
            groups[dim, entity] = [abs(tag) for tag in tags]  # The sign is only an orientation.
            if dim:
                stream.take(stream.integers(1, _SIZE)[0], _INT)
    return groups


def _tagged_by_view(mesh: Elements, data: bytes, binary: bool, wanted: str) -> Elements:
    """The body tagged by the $ElementData of this name, if any. Facets keep their groups."""
    for section in _sections(data, "ElementData"):
        file, heads = io.BytesIO(section), []
        for _ in ("strings", "reals", "integers"):
            heads.append(list(islice(file, int(file.readline()))))
        name = named([decode(line).strip().strip('"') for line in heads[0][:1]], wanted)
        if name is None or int(heads[2][1]) != 1:
            continue
        stream = Numbers(file.read(), "$ElementData", binary=binary)
        numbers, values = _numbered_rows(stream, int(heads[2][2]), 1, binary)
        if not is_tags(values) or not len(values):
            continue
        dim, order = max(vtk_cells.dimension(b.type) for b in mesh.blocks), np.argsort(numbers)
        blocks, blank = [], int(values.min()) - 1
        for block in mesh.blocks:
            places, found = search(numbers[order], block.numbers)
            own = np.where(found, values[order.take(places, mode="clip"), 0], blank)
            body = vtk_cells.dimension(block.type) == dim
            blocks.append(block.tagged(own, blank) if body else block)
        names = {key: label for key, label in mesh.names.items() if key[0] < dim}
        return Elements(mesh.points, blocks, names, attributes={name})
    return mesh

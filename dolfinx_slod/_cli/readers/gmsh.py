"""Read Gmsh 2.2 and 4.1 files, as text or binary.

meshio reads the nodes and elements. The physical groups are read here, as meshio keeps only the
first group of an entity, and fails if some entities are in none.
"""

import contextlib
import io
import mmap
import re
import struct
import tempfile
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.errors import FileFault
from dolfinx_slod._cli.limits import check_bytes, check_count
from dolfinx_slod._cli.readers.elements import Block, Elements
from dolfinx_slod._cli.text import decode, encoding_of

type _Data = bytes | mmap.mmap


def read_gmsh(path: Path) -> Elements:
    """The elements of a .msh file, with their physical tags."""
    check_bytes(path.stat().st_size)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        data: _Data = mapped
        if encoding_of(mapped[:4]) != "utf-8" or mapped.find(b"\n", 0, 4096) < 0:
            data = decode(mapped[:]).encode()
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
        if _start(data, "PartitionedEntities") is not None:
            raise FileFault("the mesh is partitioned; export it in one piece")
        for section in ("Nodes", "Elements"):
            check_count(_count(data, section, version, binary), section.lower())
            if data.find(b"\n$" + section.encode(), _start(data, section) or 0) >= 0:
                raise FileFault(f"it has several ${section} sections; save it again with Gmsh")
        names = _names(_section(data, "PhysicalNames"))
        groups = _groups(_section(data, "Entities"), binary) if version == "4.1" else None
        mesh = _read_with_meshio(data, binary)
        numbers = _numbers(_section(data, "Elements"), mesh, version, binary)

    blocks = []
    tags = mesh.cell_data.get("gmsh:physical" if groups is None else "gmsh:geometrical")
    for k, cells in enumerate(mesh.cells):
        block = Block(cells.type, cells.data, None, numbers[k])
        if groups is None:
            # A tag of 0 means none.
            own = tags[k] if tags else np.zeros(len(cells.data), int)
            blocks += block.split(own, own != 0)
        elif len(cells.data):
            own = groups.get((vtk_cells.dimension(cells.type), int(tags[k][0])), [])
            blocks += [block.tagged(np.full(len(cells.data), t)) for t in own] or [block]
    return Elements(mesh.points, blocks, names)


def _start(data: _Data, name: str) -> int | None:
    found = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), data)  # type: ignore[call-overload]
    return found.end() if found else None


def _section(data: _Data, name: str) -> bytes:
    start = _start(data, name)
    if start is None:
        return b""
    end = data.find(b"$End" + name.encode(), start)
    if end < 0:
        raise FileFault(f"the file is cut short: ${name} has no end")
    return data[start:end]


def _count(data: _Data, name: str, version: str, binary: bool) -> int:
    """The number of nodes or elements that a section announces."""
    start = _start(data, name)
    if start is None:
        raise FileFault(f"it has no ${name}; it is cut short, or was saved before meshing")
    head = data[start : start + 200]
    if version == "4.1":
        return struct.unpack_from("<2Q", head)[1] if binary else int(head.split()[1])
    return int(head.split()[0])


def _numbers(section: bytes, mesh: meshio.Mesh, version: str, binary: bool) -> list[NDArray]:
    """The numbers of the elements of each block, which meshio drops."""
    sizes = [len(cells) for cells in mesh.cells]
    if not binary:
        found = np.array(re.findall(rb"(?m)^[ \t]*(\d+)", section)[1:], dtype=np.int64)
        heads = int(version == "4.1")
        if len(found) > sum(sizes) + heads * len(sizes):
            raise FileFault("$Elements holds more than it announces; save it again with Gmsh")
        if len(found) < sum(sizes) + heads * len(sizes):  # Some lines hold several elements.
            return np.split(1 + np.arange(sum(sizes)), np.cumsum(sizes))
        return [own[heads:] for own in np.split(found, np.cumsum(np.add(sizes, heads)))]
    parts, at = [], 32 if version == "4.1" else section.index(b"\n") + 1
    for cells in mesh.cells:
        left = len(cells)
        while left or version == "4.1":
            if version == "4.1":
                at, count, extra, size = at + 20, left, 0, 8
            else:
                (count, extra), size = struct.unpack_from("<2i", section, at + 4), 4
                at += 12
            width = 1 + extra + cells.data.shape[1]
            parts.append(np.frombuffer(section, f"<i{size}", count * width, at)[::width])
            at, left = at + count * width * size, left - count
            if not left:
                break
    return np.split(np.concatenate(parts), np.cumsum(sizes))


def _names(section: bytes) -> dict[tuple[int, int], str]:
    found = re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', decode(section))
    return {(int(dim), int(tag)): name for dim, tag, name in found}


def _groups(section: bytes, binary: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""
    if not section:
        return {}
    stream, words = io.BytesIO(section), iter(section.split())

    def take(code: str, count: int = 1) -> list:
        if binary:
            layout = struct.Struct(f"<{count}{code}")
            return list(layout.unpack(stream.read(layout.size)))
        return [(float if code == "d" else int)(next(words)) for _ in range(count)]

    groups = {}
    for dim, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (entity,) = take("i")
            take("d", 6 if dim else 3)
            # The sign only records an orientation.
            groups[dim, entity] = [abs(tag) for tag in take("i", *take("Q"))]
            if dim:
                take("i", *take("Q"))
    return groups


def _read_with_meshio(data: _Data, binary: bool) -> meshio.Mesh:
    """Hand meshio a plain copy of the sections that it reads well."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        with copy.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                section = _section(data, name)
                if not binary:
                    section = re.sub(rb"\n\s*\n", b"\n", section).strip() + b"\n"
                    if re.search(rb"\d,\d", section):
                        raise FileFault(f"${name} has decimal commas; export it with points")
                file.writelines([f"${name}\n".encode(), section, f"$End{name}\n".encode()])
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return meshio.gmsh.read(copy)
        except meshio.ReadError as error:
            raise FileFault(str(error) or "the file is damaged") from error

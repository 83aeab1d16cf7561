"""Read Medit's .mesh and .meshb files. meshio would believe their counts."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from meshio.medit._medit_internal import medit_codes
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from dolfinx_slod._io.elements import Block, Elements
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import check_count
from dolfinx_slod._io.numerals import Numbers, whole
from dolfinx_slod._io.text import decode

_CELLS = {
    "Edges": ("line", 2),
    "Triangles": ("triangle", 3),
    "Quadrilaterals": ("quad", 4),
    "Tetrahedra": ("tetra", 4),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("wedge", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
}
# What only guides a mesher.
_HINTS = re.compile(
    "MeshVersion.*|Corners|Ridges|Required.*|Normal.*|Tangent.*|SubDomain.*|.*OnGeo.*"
)


def read_medit(path: Path) -> Elements:
    """The elements, tagged by their references."""
    data, points, blocks, start = path.read_bytes(), None, [], 1
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    for name, table in _binary_tables(data) if binary else _text_tables(decode(data)):
        if name == "Vertices":
            points = table[:, :-1].astype(float)
        elif name in _CELLS:
            table, numbers = whole(table, name), start + np.arange(len(table))
            blocks.append(Block(_CELLS[name][0], table[:, :-1] - 1, numbers).tagged(table[:, -1]))
            start += len(table)
        elif name.startswith(tuple(_CELLS)) and re.search(r"[PQ]\d$", name):
            raise FileFault(f"its {name} are not read; export it with cells of first order")
        elif not _HINTS.fullmatch(name):
            remark(f"its {name} is not understood, and is not used")
    if points is None:
        raise FileFault("not a whole medit mesh: it has no Vertices; export it again")
    return Elements(points, blocks, attributes={"medit:ref"})


def _count(stream: Numbers, dtype: str) -> int:
    (count,) = stream.integers(1, dtype)
    if stream.what == "Vertices" or stream.what in _CELLS:
        check_count(count, "nodes" if stream.what == "Vertices" else "elements")
    return count


def _text_tables(text: str) -> Iterator[tuple[str, NDArray]]:
    """Each keyword with its rows, if they are part of the mesh."""
    text = re.sub(r"#.*|\b(?:Identifier|Geometry)\s+.*", "", text)
    before, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]{2}\w*)(?!\S)", text)
    if before.strip() or "MeshVersionFormatted" not in parts[::2]:
        raise FileFault("not a Medit mesh, which starts with MeshVersionFormatted; export it again")
    dim = 0
    for name, rows in zip(parts[::2], parts[1::2], strict=True):
        if name == "Dimension":
            (dim,) = Numbers(rows.encode(), name, binary=False).integers(1, "i8")
        elif name == "Vertices" or name in _CELLS:
            if dim not in (2, 3):
                raise FileFault(f"its {name} need a Dimension of 2 or 3 before them; add it")
            stream = Numbers(rows.encode(), name, binary=False)
            count, width = _count(stream, "i8"), 1 + (_CELLS[name][1] if name in _CELLS else dim)
            yield name, stream.take(count * width, "f8").reshape(count, width)
            if not stream.ended:
                raise FileFault(f"it has more {name} than the {count:,} announced; correct that")
        elif name != "End":
            yield name, np.zeros(0)


def _binary_tables(data: bytes) -> Iterator[tuple[str, NDArray]]:
    stream, order = Numbers(data, "the header", binary=True, start=4), "<" if data[0] else ">"
    word, dim = f"{order}i4", 0
    (version,) = stream.integers(1, word)
    if not 1 <= version <= 4:
        raise FileFault(f"Medit's format {version} is not read; export it as text")
    kinds = {"i": f"{order}i{8 if version > 3 else 4}", "r": f"{order}f{8 if version > 1 else 4}"}
    while stream.position < len(data):
        (code,) = stream.integers(1, word)
        name, counted, layout = medit_codes.get(code, (f"keyword {code}", "", "?"))
        stream.what = name = name.removeprefix("Gmf")
        if name == "End":
            return
        if name == "Reserved":
            continue
        stream.take(1, f"{order}i{8 if version > 2 else 4}")  # Where the next keyword starts.
        if name == "Dimension":
            (dim,) = stream.integers(1, word)
            continue
        if dim not in (2, 3) or set(layout := layout.replace("dr", "r" * dim)) - set(kinds):
            raise FileFault(f"its {name} is not read, or the file is damaged; export it as text")
        count = _count(stream, kinds["i"]) if counted else 1
        rows = stream.take(count, np.dtype([("", kinds[letter]) for letter in layout]))
        yield name, structured_to_unstructured(rows)
    remark("it has no End, so it may be cut short")

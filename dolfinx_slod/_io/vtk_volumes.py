"""Read the crop of a .vti file, or of structured points in a legacy .vtk file."""

import math
import mmap
import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.grid import Volume, choose_array, remark_on_directions
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.text import plain_copy
from dolfinx_slod._io.vtk_xml import VtkXml
from dolfinx_slod._io.window import ChooseWindow, as_slices

_SEVERAL = "it has several values for each voxel; save a single component"
_LEGACY_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"vtktypeint64": "i8", "vtktypeuint64": "u8", "vtkidtype": "i4"},
    **{"float": "f4", "double": "f8"},
}
_LEGACY_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9}


def read_vti(path: Path, choose: ChooseWindow, array: str | None) -> Volume:
    """One array, at the points or in the cells, put together from all pieces."""
    file = VtkXml(path)
    (image,) = file.root.findall("ImageData")
    found = {
        own.get("Name", ""): (kind, own)
        for kind in ("PointData", "CellData")
        for own in image.findall(f"Piece/{kind}/DataArray")
    }
    if not found:
        raise FileFault("the file is damaged, or holds no array")
    kind, first = found[name := choose_array(found, array, path)]
    if int(first.get("NumberOfComponents") or 1) > 1:
        raise FileFault(_SEVERAL)

    def box(element: Element, key: str) -> tuple[NDArray, NDArray]:
        low, high = np.array(element.attrib[key].split(), dtype=int).reshape(3, 2)[::-1].T
        return low, np.where(high < low, 0, np.maximum(high - low + (kind == "PointData"), 1))

    origin, shape = box(image, "WholeExtent")
    chosen = choose(tuple(shape.tolist()), 1)
    wanted = [
        low + np.arange(w.start, w.stop, w.step)
        for low, w in zip(origin, as_slices(chosen), strict=True)
    ]
    values, filled = None, np.zeros([len(axis) for axis in wanted], bool)
    for piece in image.findall("Piece"):
        low, size = box(piece, "Extent")
        z, y, x = (axis - start for axis, start in zip(wanted, low, strict=True))
        k, j, i = (np.flatnonzero((a >= 0) & (a < n)) for a, n in zip((z, y, x), size, strict=True))
        for own in piece.findall(f"{kind}/DataArray"):
            if own.get("Name", "") == name and len(k) and len(j) and len(i):
                read, plane = file.values(own, int(size.prod())), int(size[1] * size[2])
                for slot, level in zip(k, z[k].tolist(), strict=True):
                    data = read(level * plane, (level + 1) * plane).reshape(size[1:])
                    values = np.zeros(filled.shape, data.dtype) if values is None else values
                    values[slot][np.ix_(j, i)] = data[np.ix_(y[j], x[i])]
                filled[np.ix_(k, j, i)] = True
    if values is None or not filled.all():
        raise FileFault("its pieces do not fill its WholeExtent; save it in one piece")
    if "Direction" in image.attrib:
        remark_on_directions(np.array(image.attrib["Direction"].split(), float).reshape(3, 3).T)
    spacing = tuple(map(float, image.get("Spacing", "1 1 1").split()))
    return Volume(values if isinstance(chosen[0], slice) else values[0], spacing)


def read_structured_points(path: Path, choose: ChooseWindow, array: str | None) -> Volume:
    """One array of a legacy file, at the points or in the cells."""
    with plain_copy(path, ".vtk") as copy, copy.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    _, _, encoding = (data.readline().strip().upper() for _ in range(3))
    binary = encoding == b"BINARY"
    spacing, points, shape = (1.0, 1.0, 1.0), list[int](), list[int]()
    found: dict[str, tuple[list[int], NDArray]] = {}
    while line := data.readline():
        name, *words = line.decode(errors="replace").split() or [""]
        key, count = name.upper(), math.prod(shape)
        if key == "DATASET" and words[0].upper() != "STRUCTURED_POINTS":
            raise FileFault(f"it holds {words[0]}, not voxels; give it to `read_mesh`")
        elif key == "DIMENSIONS":
            points = [int(n) for n in words[::-1]]
        elif key in ("SPACING", "ASPECT_RATIO"):
            spacing = (float(words[0]), float(words[1]), float(words[2]))
        elif key == "DIRECTION":
            remark_on_directions(np.array(words, float).reshape(3, 3).T)
        elif key in ("POINT_DATA", "CELL_DATA"):
            shape = [max(n - (key == "CELL_DATA"), 1) for n in points]
            if int(words[0]) != math.prod(shape):
                raise FileFault(f"its {key} does not fit its DIMENSIONS")
        elif key == "SCALARS" or key in _LEGACY_WIDTHS:
            if table := re.compile(rb"(?i)\s*LOOKUP_TABLE.*\n").match(data, data.tell()):  # type: ignore[call-overload]
                data.seek(table.end())
            width = _LEGACY_WIDTHS.get(key) or int([*words, "1"][2])
            found[unquote(words[0])] = shape, _take(data, binary, words[1], count * width)
        elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):  # Text files give these bytes as 0 to 1.
            size = int(words[1]) * (count if key == "COLOR_SCALARS" else 4)
            levels = _take(data, binary, "unsigned_char" if binary else "float", size)
            if key == "COLOR_SCALARS":
                found[unquote(words[0])] = shape, levels if binary else np.rint(levels * 255)
        elif key == "METADATA":
            while data.readline().strip():
                pass
        elif len(words) == 3 and words[2].lower() in _LEGACY_TYPES:  # An array of a FIELD.
            values = _take(data, binary, words[2], int(words[0]) * int(words[1]))
            found |= {unquote(name): (shape, values)} if shape else {}
        elif key not in ("", "DATASET", "ORIGIN", "FIELD"):
            raise FileFault(f"`{name[:30]}` is not read, or the data is too long; save it as .vti")
    if not found:
        raise FileFault("the file is damaged, or holds no array")
    shape, values = found[choose_array(found, array, path)]
    if len(values) != math.prod(shape):
        raise FileFault(_SEVERAL)
    return Volume(np.array(values.reshape(shape)[choose(tuple(shape), values.itemsize)]), spacing)


def _take(data: mmap.mmap, binary: bool, kind: str, count: int) -> NDArray:
    """The next values. Binary ones stay mapped."""
    if kind.lower() not in _LEGACY_TYPES:
        raise FileFault(f"values of type {kind} are not read; save it as .vti")
    dtype = np.dtype(">" + _LEGACY_TYPES[kind.lower()])
    if binary:
        values = np.frombuffer(data, dtype, count, data.tell())
        data.seek(data.tell() + values.nbytes)
        return values
    check_bytes(8 * count)
    words: list[bytes] = []
    while len(words) < count and (line := data.readline()):
        words += line.split()
    return np.array(words, dtype=float).reshape(count)

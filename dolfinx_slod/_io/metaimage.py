"""Read the crop of a MetaImage volume, .mha or .mhd, and its voxel size."""

import difflib
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.grid import Volume, remark_on_directions
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.text import decode, split_header
from dolfinx_slod._io.voxel_data import AT_THE_END, VoxelData
from dolfinx_slod._io.window import ChooseWindow, Window, as_slices

# MetaIO's long has 32 bits on every machine.
_TYPES = {
    **{"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"},
    **{"UCHAR": "u1", "USHORT": "u2", "UINT": "u4", "ULONG": "u4", "ULONG_LONG": "u8"},
    **{"FLOAT": "f4", "DOUBLE": "f8", "ASCII_CHAR": "i1", "STRING": "i1"},
}
# Of the keys in each of these three, the first that a header has counts.
_SPACING = ("ElementSpacing", "ElementSize")
_DIRECTIONS = ("TransformMatrix", "Rotation", "Orientation", "ElementDirection")
_BIG_ENDIAN = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB", "ByteOrderMSB")
_RESCALING = ("ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset")
_KEYS = (
    *("NDims", "DimSize", "ElementType", "ElementNumberOfChannels", "ElementDataFile"),
    *("BinaryData", "HeaderSize", "CompressedData", "CompressedDataSize"),
    *(*_SPACING, *_DIRECTIONS, *_BIG_ENDIAN, *_RESCALING),
)
# Any other key is the writer's own, unless it is this similar to one of those above.
_MISSPELT = 0.88


def read_metaimage(path: Path, choose: ChooseWindow, _: str | None) -> Volume:
    """The crop of the data, which follows the header or lies in one or several other files."""
    lines, offset, rest = split_header(path, r"(?im)^\s*ElementDataFile\s*[=:].*\n")
    header = _fields(lines)
    spacing = _numbers(header, *_SPACING)
    if "ElementDataFile" not in header:
        raise FileFault("the header is cut short: it has no ElementDataFile")
    name = header["ElementDataFile"]
    listed = re.fullmatch(r"(?i)LIST(\s+\d\s*D?)?", name)
    local = name.upper() == "LOCAL"
    single = None if local or listed else _single_file(path, name)
    data = _layout(header, path)
    dimension = len(data.shape)
    if 0 < len(spacing) < dimension:
        raise FileFault(
            f"its voxel size is {spacing}; give a number for each of its {dimension} axes"
        )
    _remark_on_unused(header, dimension)
    chosen = choose(data.shape, data.dtype.itemsize)

    files: list[Path] = []
    if local and rest is not None and data.encoding == "text":
        values = data.parse(rest)[chosen]
    elif local and rest is not None:
        raise FileFault("an editor has saved its binary data as text; copy the file again")
    elif local:  # HeaderSize includes the header itself, unless it is too small for that.
        start = data.start if data.start >= offset else offset + data.start
        values = replace(data, start=start).read(chosen, verify=True)
    elif single:
        files = [single]
        values = _read_file(data, single, chosen)
    else:
        names = _listed(path, offset, rest) if listed else _numbered(name, data.shape[0])
        files = [beside(path, own) for own in names]
        values = _read_files(data, files, chosen)
    if data.encoding == "text" and data.dtype.kind == "f":
        values = values.astype(data.dtype)
    return Volume(values, tuple(spacing[:dimension] or [1.0] * dimension), tuple(files))


def _fields(lines: list[str]) -> dict[str, str]:
    known, header = {key.lower(): key for key in _KEYS}, {}
    # Numbers may run on over several lines.
    for line in re.sub(r"\n(?=[-+.\d][^=:\n]*\n)", " ", "\n".join(lines)).split("\n"):
        key, *value = (part.strip() for part in re.split("[=:]", line, maxsplit=1))
        if key.lower() in known and value:
            header[known[key.lower()]] = value[0]
        elif near := difflib.get_close_matches(line.split()[0].lower(), known, 1, _MISSPELT):
            remark(f'its line "{line}" is not used; did you mean "{known[near[0]]} = ..."?')
    return header


def _numbers(header: dict[str, str], *keys: str) -> list[float]:
    """The numbers of the first of these keys that the header has."""
    for key in filter(header.get, keys):
        if re.search(r"\d,\d", header[key]):
            raise FileFault(f"its {key} has decimal commas; write them as points")
        # A remark or a unit may follow the numbers.
        found = re.match(r"(?i)([\s,]*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)+", header[key])
        if not found:
            raise FileFault(f"its {key} is {header[key]}; give numbers with spaces between them")
        return [float(word) for word in found[0].replace(",", " ").split()]
    return []


def _is_true(header: dict[str, str], *keys: str) -> bool:
    """The first of these keys that the header has, or else False."""
    for key in filter(header.get, keys):
        if header[key][0] not in "TtFf10":
            remark(f"its {key} of {header[key]} is taken as False; write True or False")
        return header[key][0] in "Tt1"
    return False


def _layout(header: dict[str, str], path: Path) -> VoxelData:
    if missing := [key for key in ("DimSize", "ElementType") if not header.get(key)]:
        raise FileFault(f"its header has no {listing(missing)}; add that before ElementDataFile")
    sizes = _numbers(header, "DimSize")
    dimension = int(max(_numbers(header, "NDims"), default=len(sizes)))
    if len(sizes) < dimension or any(n < 1 or n % 1 for n in sizes[:dimension]):
        raise FileFault(f"its DimSize is {header['DimSize']}; give {dimension} counts of voxels")
    if math.prod(sizes[dimension:]) > 1:
        remark(f"its NDims is {dimension}, so only that many numbers of its DimSize are used")
    if math.prod(sizes[3:dimension]) > 1 or sum(_numbers(header, "ElementNumberOfChannels")) > 1:
        raise FileFault("it has several values for each voxel; save a single channel")
    shape = tuple(map(int, sizes[: min(dimension, 3)][::-1]))

    kind = header["ElementType"].split()[0].upper().removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        types = listing(f"MET_{own}" for own in _TYPES)
        raise FileFault(f"its ElementType {header['ElementType']} is not read; use one of {types}")
    big = _is_true(header, *_BIG_ENDIAN)
    dtype = np.dtype(_TYPES[kind]).newbyteorder(">" if big else "<")
    binary = "BinaryData" not in header or _is_true(header, "BinaryData")
    encoding = "text" if not binary else "zlib" if _is_true(header, "CompressedData") else "raw"
    skip = int(sum(_numbers(header, "HeaderSize")[:1]))
    return VoxelData(path, shape, dtype, encoding, max(skip, 0), AT_THE_END * (skip == AT_THE_END))


def _remark_on_unused(header: dict[str, str], dimension: int) -> None:
    matrix = _numbers(header, *_DIRECTIONS)
    if (order := math.isqrt(len(matrix))) >= dimension:
        remark_on_directions(np.reshape(matrix[: order**2], (order, order))[:dimension])
    for key in filter(header.get, _RESCALING):
        if _numbers(header, key) != [key.endswith("Slope")]:
            remark(f"its values are used as stored, without its {key} of {header[key]}")


def _single_file(path: Path, name: str) -> Path | None:
    """The file of this name, which may have been gzipped since; None if the name is a pattern."""
    for own in (name, f"{name}.gz", name.strip("\"'")):
        try:
            return beside(path, own)
        except FileFault:
            continue
    return None if re.search(r"%\d*[di]", name) else beside(path, name)


def _listed(path: Path, offset: int, rest: str | None) -> Iterator[str]:
    """The names that follow the header, one to a line."""
    text = decode(path.read_bytes()[offset:]) if rest is None else rest
    return filter(None, map(str.strip, text.split("\n")))


def _numbered(pattern: str, count: int) -> Iterator[str]:
    """The names that a pattern gives, such as "s%03d.raw 1 40 1" with its first, last and step."""
    found = re.fullmatch(r"(.*?)((?:\s+-?\d+){0,3})", pattern)
    assert found is not None
    given = [int(word) for word in found[2].split()]
    first = given[0] if given else 1
    last = given[1] if len(given) > 1 else first + count - 1
    step = given[2] if len(given) > 2 else max((last - first + 1) // count, 1)
    numbers = range(first, last + (1 if step > 0 else -1), step or 1)
    if len(numbers) != count:
        raise FileFault(f"its pattern names {len(numbers):,} files for {count:,} slices; mend it")
    return (found[1] % number for number in numbers)


def _read_file(data: VoxelData, path: Path, chosen: Window) -> NDArray:
    if data.encoding == "raw" and data.start:  # If it was gzipped, so were the bytes to skip.
        data = replace(data, start=0, skip=data.start)
    return replace(data, path=path).read(chosen, verify=True)


def _read_files(data: VoxelData, files: list[Path], chosen: Window) -> NDArray:
    """The crop of files that each hold equally many slices."""
    if not files or data.shape[0] % len(files):
        cause = f"it lists {len(files)} files for {data.shape[0]} slices, so some are missing"
        raise FileFault(f"{cause}; list one for each slice")
    depth, planes = data.shape[0] // len(files), []
    part = replace(data, shape=(depth, *data.shape[1:]))
    for k in range(data.shape[0])[as_slices(chosen)[0]]:
        planes.append(_read_file(part, files[k // depth], (k % depth, *chosen[1:])))
    return np.array(planes)[slice(None) if isinstance(chosen[0], slice) else 0]

"""Read .npy, .npz and raw files. Their shape is known, and can be refused, before their data."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from dolfinx_slod._cli.case.schema import Raw
from dolfinx_slod._cli.errors import CaseError, FileFault, fold, listing, suggest
from dolfinx_slod._cli.limits import check_bytes

# Called with the shape in the header; raises if the data is not worth reading.
type ShapeCheck = Callable[[tuple[int, ...]], object]


def read_npy(path: Path, check: ShapeCheck) -> NDArray:
    """The array, mapped, so that only a crop of it is ever read."""
    with path.open("rb") as file:
        _check_header(file, check)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, name: str | None, check: ShapeCheck) -> NDArray:
    """The array of that name; by default the only one, or the one called labels."""
    with zipfile.ZipFile(path) as archive:
        members = {m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")}
        if not members:
            raise FileFault("a zip archive with no NumPy array; unpack it first")
        if name is None and len(members) > 1 and "labels" not in members:
            raise CaseError("geometry.array", f"missing; {path} holds {listing(members)}")
        name = name or ("labels" if "labels" in members else next(iter(members)))
        matches = [name] if name in members else [m for m in members if fold(m) == fold(name)]
        if len(matches) != 1:
            raise CaseError("geometry.array", f"{path} has no {name}; {suggest(name, members)}")
        with archive.open(members[matches[0]]) as file:
            _check_header(file, check)
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


def _check_header(file: IO[bytes], check: ShapeCheck) -> None:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf":
        raise FileFault(f"labels must be numbers, not of type {dtype}")
    check_bytes(math.prod(shape) * dtype.itemsize)
    check(shape)


def read_raw(path: Path, raw: Raw, check: ShapeCheck) -> NDArray:
    """Bare values with the last axis fastest, mapped."""
    assert raw.shape is not None
    dtype = np.dtype(raw.type).newbyteorder("<" if raw.byte_order == "little" else ">")
    expected, found = math.prod(raw.shape) * dtype.itemsize, path.stat().st_size - raw.header_bytes
    check_bytes(expected)
    check(raw.shape)
    if found != expected:
        raise CaseError(
            "geometry.raw",
            f"{path} has {found} bytes of data, but shape {list(raw.shape)} of {raw.type} needs "
            f"{expected}; check shape, type and header_bytes",
        )
    return np.memmap(path, dtype, "r", raw.header_bytes, raw.shape)

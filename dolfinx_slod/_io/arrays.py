"""Read the crop of a .npy, .npz or raw file."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.grid import choose_array, remark_on_surplus
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.window import ChooseWindow, Window, as_slices


def read_npy(path: Path, choose: ChooseWindow) -> NDArray:
    """The crop of a .npy file, which is mapped so that nothing else is read."""
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
        remark_on_surplus(path, file.tell() + math.prod(shape) * dtype.itemsize)
    chosen = choose(shape, dtype.itemsize)
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[chosen])


def read_npz(path: Path, name: str | None, choose: ChooseWindow) -> NDArray:
    """The array of that name; by default the only one, or the one called labels."""
    with zipfile.ZipFile(path) as archive:
        members = {m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")}
        if not members:
            raise FileFault("a zip archive with no NumPy array; unpack it first")
        name = choose_array(members, name or ("labels" if "labels" in members else None), path)
        with archive.open(members[name]) as file:
            shape, fortran, dtype = _header(file)
            return read_stream(file, shape, dtype, choose(shape, dtype.itemsize), fortran)


def read_stream(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, chosen: Window, fortran: bool = False
) -> NDArray:
    """The crop of the array that starts here, from a file that may only be read in order."""
    if fortran:
        return read_stream(file, shape[::-1], dtype, chosen[::-1]).T
    start, size, planes = file.tell(), math.prod(shape[1:]) * dtype.itemsize, []
    check_bytes(size)
    for k in range(shape[0])[as_slices(chosen)[0]]:
        file.seek(start + k * size)
        planes.append(np.frombuffer(file.read(size), dtype).reshape(shape[1:])[chosen[1:]].copy())
    # An archive verifies its checksum at the end.
    if k == shape[0] - 1 and len(file.read(3)) > 2:
        remark("it has more data than its header announces; check its size and type")
    return np.array(planes)[slice(None) if isinstance(chosen[0], slice) else 0]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf":
        raise FileFault(f"labels must be numbers, not of type {dtype}")
    return shape, fortran, dtype


def read_raw(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, header_bytes: int, choose: ChooseWindow
) -> NDArray:
    """The crop of a file of bare values, in which the last axis varies fastest."""
    expected, found = math.prod(shape) * dtype.itemsize, path.stat().st_size - header_bytes
    chosen = choose(shape, dtype.itemsize)
    if found != expected:
        raise SLODError(
            f"shape: {path} has {found} bytes of data, but shape {list(shape)} of {dtype.name} "
            f"needs {expected}; check `shape`, `dtype` and `header_bytes`"
        )
    return np.array(np.memmap(path, dtype, "r", header_bytes, shape)[chosen])

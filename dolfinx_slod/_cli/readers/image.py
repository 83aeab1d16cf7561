"""From an image file to the material of each fine cell."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli.case.parse import given
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.case.values import wrong_length
from dolfinx_slod._cli.errors import CaseError, FileFault, reading
from dolfinx_slod._cli.limits import check_count
from dolfinx_slod._cli.readers import arrays
from dolfinx_slod._cli.readers.labels import match_materials
from dolfinx_slod._cli.readers.paths import locate_images
from dolfinx_slod._cli.readers.pictures import Raster, read_pictures


@dataclass(frozen=True)
class Voxels:
    """A box of voxels, indexed [x, y, z] with y upwards."""

    materials: NDArray  # The position of each voxel's material in the case.
    size: tuple[float, ...]
    files: tuple[Path, ...] = ()


def read_image(geometry: Geometry, materials: list[str], folder: Path) -> Voxels:
    """The cropped image, with a material for each voxel."""
    assert geometry.image is not None
    paths = locate_images("geometry.image", geometry.image, folder)
    path = paths[0] if len(paths) == 1 else folder / geometry.image
    with reading("geometry.image", path):
        raster = _read(paths, geometry)
        values = np.array(raster.values[_window(raster.values.shape, geometry)])
        if not np.isfinite(values).all():
            raise FileFault("it holds NaN or infinite values")
        if geometry.thresholds is not None:
            raster = Raster(np.digitize(_grey(values, raster), np.ravel(geometry.thresholds)))
            values = raster.values
        index = match_materials(values, raster, materials, geometry.pixel_values, str(path))

    if geometry.axes == "image":
        index = np.flip(index, axis=-2).T
    elif geometry.axes in ("yx", "zyx"):
        index = index.T
    voxel = geometry.voxel_size
    if isinstance(voxel, tuple) and len(voxel) != index.ndim:
        cause = f"the geometry is {index.ndim}D: {wrong_length(len(voxel), index.ndim)}"
        raise CaseError("geometry.voxel_size", cause)
    size = np.multiply(index.shape, voxel) * geometry.subsample
    return Voxels(np.ascontiguousarray(index), tuple(size.tolist()), tuple(paths))


def _read(paths: list[Path], geometry: Geometry) -> Raster:
    """Tell the format by content, as a file's name often lies."""

    def check(shape: tuple[int, ...]) -> None:
        _window(shape, geometry)

    def check_array(shape: tuple[int, ...]) -> None:
        check(shape)
        doubtful = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
        if doubtful and geometry.axes == "image" and geometry.crop.columns is None:
            raise FileFault(
                f"shape {shape} may be a colour image; save one label for each pixel, "
                f"or for a thin volume set geometry.crop.columns = [0, {shape[2]}]"
            )

    path = paths[0]
    with path.open("rb") as file:
        start = file.read(6)
    if not start:
        raise FileFault("the file is empty")
    if geometry.array is not None and not start.startswith(b"PK"):
        raise CaseError("geometry.array", f"{path} is not an .npz file")
    if len(paths) == 1:
        if start == b"\x93NUMPY" and not given(geometry.raw):
            return Raster(arrays.read_npy(path, check_array))
        if start.startswith(b"PK") and not given(geometry.raw):
            return Raster(arrays.read_npz(path, geometry.array, check_array))
        if geometry.raw.shape is not None:
            return Raster(arrays.read_raw(path, geometry.raw, check))
        if given(geometry.raw) or path.suffix.lower() in (".raw", ".bin", ".dat", ".vol"):
            raise CaseError(
                "geometry.raw.shape",
                f"missing; {path} has no header: give [slices, rows, columns] or [rows, columns]",
            )
        if path.suffix.lower() in (".npy", ".npz") and not start.startswith((b"\x89PNG", b"II")):
            raise FileFault("not a NumPy file")
    return read_pictures(paths, check)


def _window(shape: tuple[int, ...], geometry: Geometry) -> tuple[slice | int, ...]:
    """The index that crops an array of this shape. Refuses a result that is too large."""
    if len(shape) not in (2, 3) or 0 in shape:
        raise FileFault(f"an image has 2 or 3 axes, none empty, but this has shape {shape}")
    crop, window = geometry.crop, list[slice | int]()
    if len(shape) == 2 and (crop.slices or crop.slice is not None):
        raise CaseError("geometry.crop", "the image is 2D, and has no slices")
    for name, length in zip(("slices", "rows", "columns")[-len(shape) :], shape, strict=True):
        start, stop = getattr(crop, name) or (0, length)
        if name == "slices" and (crop.slice is not None or (length == 1 and not crop.slices)):
            if (crop.slice or 0) >= length:
                raise CaseError("geometry.crop.slice", f"the slices are 0 to {length - 1}")
            window.append(crop.slice or 0)
        elif stop > length:
            raise CaseError(f"geometry.crop.{name}", f"the image has only {length} {name}")
        else:
            window.append(slice(start, stop, geometry.subsample))
    lengths = [len(range(w.start, w.stop, w.step)) for w in window if isinstance(w, slice)]
    if geometry.axes != "image" and len(geometry.axes) != len(lengths):
        raise CaseError("geometry.axes", f"the geometry is {len(lengths)}D, so name as many axes")
    cells = math.prod(n * geometry.refine for n in lengths)
    check_count(cells, "cells", "use geometry.crop or geometry.subsample, or refine less")
    return tuple(window)


def _grey(values: NDArray, raster: Raster) -> NDArray:
    """What thresholds compare: the stored value, or the grey that a palette shows for it."""
    if raster.colours is None:
        return values
    levels, inverse = np.unique(values, return_inverse=True)
    colours = np.array([raster.colours[level] for level in levels.tolist()])
    if np.ptp(colours, axis=1).any():
        raise CaseError("geometry.thresholds", "the image has colours; give each a material")
    return colours[inverse, 0] if raster.indexed else values

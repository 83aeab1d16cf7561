"""From an image file to the material of each fine cell."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli.case.parse import given
from dolfinx_slod._cli.case.schema import Geometry, Unset
from dolfinx_slod._cli.case.values import wrong_length
from dolfinx_slod._cli.errors import (
    CaseError,
    FileFault,
    as_warning,
    fold,
    reading,
    remark,
    remarks,
)
from dolfinx_slod._cli.readers import arrays
from dolfinx_slod._cli.readers.grid import Volume
from dolfinx_slod._cli.readers.labels import match_greys, match_materials
from dolfinx_slod._cli.readers.paths import is_dicom, locate_images, missing_slices
from dolfinx_slod._cli.readers.pictures import Raster, read_pictures
from dolfinx_slod._cli.readers.tiff import TIFF
from dolfinx_slod._cli.readers.volumes import volume_reader
from dolfinx_slod._cli.readers.vtk_volumes import read_structured_points, read_vti
from dolfinx_slod._cli.readers.window import Window, window

# Thousandths of red, green and blue in the brightness, as in ITU-R BT.601.
_LUMA = np.array([299, 587, 114])


@dataclass(frozen=True)
class Voxels:
    """A box of voxels, indexed [x, y, z] with y upwards."""

    materials: NDArray  # The position of each voxel's material in the case.
    size: tuple[float, ...]
    files: tuple[Path, ...] = ()
    voxel_size: float | tuple[float, ...] | None = None  # Set if the file gave it.
    warning: str | None = None
    greys: NDArray | None = None  # Set if a modulus is a table.


def read_image(
    geometry: Geometry, materials: list[str], folder: Path, *, graded: bool = False
) -> Voxels:
    """The cropped image, with a material for each voxel; if ``graded``, with its grey value too."""
    assert geometry.image is not None
    with remarks() as said:
        voxels = _voxels(
            geometry,
            locate_images("geometry.image", geometry.image, folder),
            materials,
            folder / geometry.image,
            graded,
        )
    return replace(voxels, warning=as_warning(folder / geometry.image, said))


def _voxels(
    geometry: Geometry, paths: list[Path], materials: list[str], named: Path, graded: bool
) -> Voxels:
    path = paths[0] if len(paths) == 1 else named
    segmented = geometry.thresholds is None and not graded
    with reading("geometry.image", path):
        raster, volume = _read(paths, geometry, segmented)
        if not np.isfinite(raster.values).all():
            raise FileFault("it holds NaN or infinite values")
        grey = raster.values if segmented else _binned(_grey(raster, geometry), geometry.bin)
        if geometry.thresholds is not None:
            labels = Raster(np.digitize(grey, np.ravel(geometry.thresholds)))
            index = match_materials(labels, materials, None, str(path))
        elif segmented:
            index = match_materials(raster, materials, geometry.pixel_values, str(path))
        elif "default" in map(fold, materials):
            index = match_greys(grey, materials)
        else:
            raise CaseError(
                "materials.default",
                "missing; put a table of grey values there, or set geometry.thresholds",
            )

    if geometry.axes == "image" and volume is None:
        index, grey = np.flip(index, axis=-2).T, np.flip(grey, axis=-2).T
    elif geometry.axes in ("image", "yx", "zyx"):
        index, grey = index.T, grey.T
    elif volume is not None:
        remark(
            f'its format fixes the axes already, so geometry.axes = "{geometry.axes}" swaps x and '
            f"{geometry.axes[-1]}; remove that key to keep them"
        )
    edges = np.array(raster.spacing[: index.ndim])
    if isinstance(geometry.voxel_size, Unset) and not np.allclose(edges, 1):
        remark(
            f"it states the spacing {' x '.join(f'{edge:.6g}' for edge in edges)}, but a picture's "
            "voxels have edges of 1 unless geometry.voxel_size is set"
        )
    voxel, stored = geometry.voxel_size, None
    if volume is not None and isinstance(voxel, Unset):
        edges = np.abs(volume.spacing[: index.ndim])[:: -1 if geometry.axes[0] == "x" else 1]
        voxel = stored = tuple(edges.tolist())
        if not (np.isfinite(edges) & (edges > 0)).all():
            raise CaseError("geometry.voxel_size", f"missing; {path} has {stored}, which is none")
    if isinstance(voxel, tuple) and len(voxel) != index.ndim:
        cause = f"the geometry is {index.ndim}D: {wrong_length(len(voxel), index.ndim)}"
        raise CaseError("geometry.voxel_size", cause)
    size = np.multiply(index.shape, voxel) * geometry.subsample * geometry.bin
    files = (*paths, *(volume.files if volume else ()))
    greys = np.ascontiguousarray(grey) if graded else None
    return Voxels(np.ascontiguousarray(index), tuple(size.tolist()), files, stored, greys=greys)


def _read(paths: list[Path], geometry: Geometry, labels: bool) -> tuple[Raster, Volume | None]:
    """Read the crop. The format is told from the content, as a suffix is often wrong."""
    choose = partial(window, geometry)

    def choose_in_array(shape: tuple[int, ...], pixel_bytes: int) -> Window:
        chosen = choose(shape, pixel_bytes)
        doubtful = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
        if doubtful and geometry.axes == "image" and geometry.crop.columns is None:
            raise FileFault(
                f"shape {shape} may be a colour image; save one label for each pixel, "
                f"or for a thin volume set geometry.crop.columns = [0, {shape[2]}]"
            )
        return chosen

    path = paths[0]
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise FileFault("the file is empty")
    own_format = len(paths) == 1 and not given(geometry.raw)
    if own_format and start.startswith(b"PK"):
        return Raster(arrays.read_npz(path, geometry.array, choose_in_array)), None
    reader = volume_reader(path, start) if own_format else None
    if geometry.array is not None and reader not in (read_vti, read_structured_points):
        raise CaseError("geometry.array", f"{path} is not an .npz, .vti or .vtk file")
    # The first 128 bytes of DICOM are free, and some writers make the file a TIFF with them.
    plain_tiff = start.startswith(TIFF) and start[128:132] != b"DICM"
    if not given(geometry.raw) and is_dicom(path) and not plain_tiff:
        from dolfinx_slod._cli.readers import dicom  # pydicom is slow to import.

        if not (start.startswith(TIFF) and dicom.is_colour_tiff(path, start)):
            volume = dicom.read_dicom(paths, choose)
            return _shown(volume.values, labels or geometry.pixel_values == "stored"), volume
    if reader is not None:
        volume = reader(path, choose, geometry.array)
        return Raster(volume.values), volume
    if len(paths) == 1:
        if own_format and start.startswith(b"\x93NUMPY"):
            return Raster(arrays.read_npy(path, choose_in_array)), None
        if geometry.raw.shape is not None:
            return Raster(arrays.read_raw(path, geometry.raw, choose)), None
        if given(geometry.raw) or path.suffix.lower() in (".raw", ".bin", ".dat", ".vol"):
            raise CaseError(
                "geometry.raw.shape",
                f"missing; {path} has no header: give [slices, rows, columns] or [rows, columns]",
            )
        if path.suffix.lower() in (".npy", ".npz") and not start.startswith((b"\x89PNG", b"II")):
            raise FileFault("not a NumPy file")
    if gaps := missing_slices(paths):
        remark(gaps)
    return read_pictures(paths, choose, labels=labels), None


def _shown(values: NDArray, stored: bool) -> Raster:
    """A one-bit mask is black and white, so that its 1 is the grey 255."""
    if values.dtype != bool:
        return Raster(values)
    white = 1 if stored else 255
    return Raster(values * np.uint8(white), {0: (0, 0, 0), white: (255, 255, 255)})


def _grey(raster: Raster, geometry: Geometry) -> NDArray:
    """The grey values for thresholds and tables: those stored, or those that a viewer shows."""
    if geometry.pixel_values == "stored" and raster.stored:
        return raster.values
    if raster.calibration and raster.calibration != (0, 0, 1):
        kind, offset, slope = (*raster.calibration, 0, 1)[:3]
        if kind == 0 and geometry.pixel_values == "shown":
            return offset + slope * raster.values.astype(float)
        remark(
            f"its calibration, {offset:g} + {slope:g} x stored, is not applied; set "
            'geometry.pixel_values to "shown" for calibrated units, or to "stored"'
            if kind == 0
            else "its calibration curve is not applied; convert it to 32 bits in ImageJ"
        )
    if raster.colours is None or (raster.stored and not raster.indexed):
        return raster.values
    plain = all(colour == (level,) * 3 for level, colour in raster.colours.items())
    if raster.indexed and not plain and geometry.pixel_values is None:
        remark(
            "it stores other numbers than it shows, and the brightness shown is used; "
            'set geometry.pixel_values to "stored" or "shown"'
        )
    levels, inverse = np.unique(raster.values, return_inverse=True)
    return (np.array([raster.colours[level] for level in levels.tolist()]) @ _LUMA / 1000)[inverse]


def _binned(values: NDArray, width: int) -> NDArray:
    if width == 1:
        return values
    blocks = values.reshape([n for length in values.shape for n in (length // width, width)])
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)), dtype=float)

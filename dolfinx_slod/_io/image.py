"""From an image file to an array, with its axes and its voxel size."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io import arrays
from dolfinx_slod._io.errors import FileFault, reading, remark, remarks, warn_of
from dolfinx_slod._io.grid import Raster, Volume
from dolfinx_slod._io.paths import TIFF, is_dicom, locate_images, missing_slices
from dolfinx_slod._io.pictures import read_pictures
from dolfinx_slod._io.volumes import volume_reader
from dolfinx_slod._io.vtk_volumes import read_structured_points, read_vti
from dolfinx_slod._io.window import Crop, Window, check_whole

# Thousandths of red, green and blue in the brightness, as in ITU-R BT.601.
_LUMA = np.array([299, 587, 114])
_CHOICES = {"axes": ("image", "xy", "yx", "xyz", "zyx"), "pixel_values": ("stored", "shown")}

# The shape, the type and the bytes of the header.
type _Raw = tuple[tuple[int, ...] | None, np.dtype, int]


@dataclass(frozen=True)
class ImageData:
    """This is the result of :func:`read_image`.

    Attributes:
        values: A number for each voxel, as [rows, columns] or [slices, rows, columns].
        axes: The directions of those axes, as ``voxel_mesh`` and ``image_coefficient`` take them.
        voxel_size: The edges of these voxels along x, y and, in 3D, z.
        file_voxel_size: The edges before ``bin`` and ``subsample``, if the file gave them.
        files: All the files that were read.
        colours: With ``labels``, the 8-bit red, green and blue of each value, if it has any.
        colour_mode: With ``labels``, whether the values are ``"grey"`` levels, the indices of a
            ``"palette"``, or ``"rgb"`` colours packed into one number, such as 0xFF8000.
    """

    values: NDArray
    axes: str
    voxel_size: tuple[float, ...]
    file_voxel_size: tuple[float, ...] | None
    files: tuple[Path, ...]
    colours: dict[int, tuple[int, ...]] | None
    colour_mode: str


def read_image(
    path: str | os.PathLike,
    *,
    slices: int | tuple[int, int] | None = None,
    rows: tuple[int, int] | None = None,
    columns: tuple[int, int] | None = None,
    subsample: int = 1,
    bin: int = 1,
    voxel_size: ArrayLike | None = None,
    axes: str | None = None,
    labels: bool = False,
    pixel_values: str | None = None,
    array: str | None = None,
    shape: tuple[int, ...] | None = None,
    dtype: DTypeLike | None = None,
    header_bytes: int = 0,
    max_voxels: int | None = None,
) -> ImageData:
    """Read a picture, a stack or a volume. Under MPI, each rank that calls this reads it.

    Args:
        path: A file, a folder of slices, or a pattern such as ``"scan/slice_*.tif"``.
        slices, rows, columns: The crop, each as ``(start, stop)``, with ``stop`` left out.
            One number for ``slices`` gives that slice in 2D.
        subsample: Keep every n-th voxel of the crop.
        bin: Average n voxels along each axis. What is left over at the ends is cut off.
        voxel_size: The edge of the file's voxels, or one for each of x, y and z. The default is
            what a volume states, or else 1.
        axes: For an array whose indices all grow with the coordinates, their order: ``"xy"``,
            ``"yx"``, ``"xyz"`` or ``"zyx"``.
        labels: The image is segmented: return the numbers that it stores, and refuse JPEG.
            Otherwise the values are greys, and colours count by their brightness.
        pixel_values: ``"stored"`` or ``"shown"``: which greys to take if a viewer shows other
            numbers than the file stores.
        array: The array to take from an ``.npz``, ``.vti`` or ``.vtk`` file.
        shape, dtype, header_bytes: The layout of a raw file. The default type is ``"uint8"``;
            ``">u2"`` has 16 bits, with the high byte first.
        max_voxels: Refuse a larger result, before any data is read.
    """
    path, crop = Path(path).expanduser(), Crop(slices, rows, columns, subsample, bin, max_voxels)
    for name, choice in (("axes", axes), ("pixel_values", pixel_values)):
        if choice is not None and choice not in _CHOICES[name]:
            raise SLODError(f"{name}: use one of {_CHOICES[name]}, not {choice!r}")
    if labels and bin > 1:
        raise SLODError("bin: labels have no average; use `subsample`, or set `labels=False`")
    raw = _raw_layout(shape, dtype, header_bytes)
    with remarks() as said:
        paths = locate_images(path)
        with reading("path", paths[0] if len(paths) == 1 else path):
            raster, volume = _read(paths, crop, raw, array, axes, labels, pixel_values)
            if not np.isfinite(raster.values).all():
                raise FileFault("it holds NaN or infinite values")
            values = raster.values if labels else _binned(_grey(raster, pixel_values), bin)
        axes = _axes(axes, values.ndim, volume)
        edges, stated = _edges(voxel_size, axes, raster, volume)
    warn_of(path, said)
    mode = "palette" if raster.indexed else "grey" if raster.stored else "rgb"
    return ImageData(
        np.require(values, values.dtype.newbyteorder("="), "W"),
        axes,
        tuple(edge * subsample * bin for edge in edges),
        edges if stated else None,
        (*paths, *(volume.files if volume else ())),
        raster.colours if labels else None,
        mode if labels else "grey",
    )


def _raw_layout(shape: Any, dtype: Any, header_bytes: int) -> _Raw | None:
    if shape is None and dtype is None and not header_bytes:
        return None
    check_whole("header_bytes", header_bytes, 0)
    for length in () if shape is None else np.ravel(shape).tolist():
        check_whole("shape", length, 1)
    try:
        kind = np.dtype("uint8" if dtype is None else dtype)
    except TypeError:
        kind = None
    if kind is None or kind.kind not in "iuf":
        raise SLODError(f'dtype: give a type of number, such as "uint16" or ">f4", not {dtype!r}')
    return None if shape is None else tuple(np.ravel(shape).tolist()), kind, header_bytes


def _axes(wanted: str | None, dim: int, volume: Volume | None) -> str:
    if wanted is None or wanted == "image":
        return "image" if volume is None else "zyx"[-dim:]
    if len(wanted) != dim:
        raise SLODError(f"axes: the image is {dim}D, so name as many axes")
    if volume is not None and wanted[0] == "x":
        remark(
            f'its format fixes the axes already, so `axes` = "{wanted}" swaps x and '
            f"{wanted[-1]}; leave that out to keep them"
        )
    return wanted


def _edges(
    wanted: Any, axes: str, raster: Raster, volume: Volume | None
) -> tuple[tuple[float, ...], bool]:
    """The size of the file's voxels along x, y and z, and whether it comes from the file."""
    dim, stated = raster.values.ndim, wanted is None and volume is not None
    if wanted is None and volume is not None:
        wanted = tuple(np.abs(volume.spacing[:dim])[:: -1 if axes[0] == "x" else 1].tolist())
    elif wanted is None and not np.allclose(spacing := raster.spacing[:dim], 1):
        remark(
            f"it states the spacing {' x '.join(f'{edge:.6g}' for edge in spacing)}, but a "
            "picture's voxels have edges of 1 unless `voxel_size` is set"
        )
    edges = np.asarray(1.0 if wanted is None else wanted)
    if edges.dtype.kind not in "iuf" or not (np.isfinite(edges) & (edges > 0)).all():
        cause = "missing; the file has" if stated else "give a length, not"
        raise SLODError(f"voxel_size: {cause} {wanted!r}" + ", which is none" * stated)
    if edges.shape not in ((), (dim,)):
        hint = "; a decimal comma splits a number in two, so write 0.5" * (edges.size > dim)
        cause = f"the image is {dim}D: expected {dim} values, not {edges.size}{hint}"
        raise SLODError(f"voxel_size: {cause}")
    return tuple((edges * np.ones(dim)).tolist()), stated


def _read(
    paths: list[Path],
    crop: Crop,
    raw: _Raw | None,
    array: str | None,
    axes: str | None,
    labels: bool,
    pixel_values: str | None,
) -> tuple[Raster, Volume | None]:
    """Read the crop. The format is told from the content, as a suffix is often wrong."""

    def window_in_array(shape: tuple[int, ...], pixel_bytes: int) -> Window:
        chosen = crop.window(shape, pixel_bytes)
        doubtful = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
        if doubtful and axes in (None, "image") and crop.columns is None:
            raise FileFault(
                f"shape {shape} may be a colour image; save one label for each pixel, "
                f"or for a thin volume set `columns` = [0, {shape[2]}]"
            )
        return chosen

    path = paths[0]
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise FileFault("the file is empty")
    own_format = len(paths) == 1 and raw is None
    if own_format and start.startswith(b"PK"):
        return Raster(arrays.read_npz(path, array, window_in_array)), None
    reader = volume_reader(path, start) if own_format else None
    if array is not None and reader not in (read_vti, read_structured_points):
        raise SLODError(f"array: {path} is not an .npz, .vti or .vtk file")
    # The first 128 bytes of DICOM are free, and some writers make the file a TIFF with them.
    plain_tiff = start.startswith(TIFF) and start[128:132] != b"DICM"
    if raw is None and is_dicom(path) and not plain_tiff:
        from dolfinx_slod._io import dicom

        if not (start.startswith(TIFF) and dicom.is_colour_tiff(path, start)):
            volume = dicom.read_dicom(paths, crop.window)
            return _shown(volume.values, labels or pixel_values == "stored"), volume
    if reader is not None:
        volume = reader(path, crop.window, array)
        return Raster(volume.values), volume
    if len(paths) == 1:
        if own_format and start.startswith(b"\x93NUMPY"):
            return Raster(arrays.read_npy(path, window_in_array)), None
        if raw is not None and raw[0] is not None:
            return Raster(arrays.read_raw(path, raw[0], raw[1], raw[2], crop.window)), None
        if raw is not None or path.suffix.lower() in (".raw", ".bin", ".dat", ".vol"):
            raise SLODError(
                f"shape: missing; {path} has no header: "
                "give [slices, rows, columns] or [rows, columns]"
            )
        if path.suffix.lower() in (".npy", ".npz") and not start.startswith((b"\x89PNG", b"II")):
            raise FileFault("not a NumPy file")
    if raw is not None:
        remark("its slices are read as pictures, without `shape`, `dtype` and `header_bytes`")
    if gaps := missing_slices(paths):
        remark(gaps)
    return read_pictures(paths, crop.window, labels=labels), None


def _shown(values: NDArray, stored: bool) -> Raster:
    """A one-bit mask is black and white, so that its 1 is the grey 255."""
    if values.dtype != bool:
        return Raster(values)
    white = 1 if stored else 255
    return Raster(values * np.uint8(white), {0: (0, 0, 0), white: (255, 255, 255)})


def _grey(raster: Raster, pixel_values: str | None) -> NDArray:
    """The grey values: those stored, or those that a viewer shows."""
    if pixel_values == "stored" and raster.stored:
        return raster.values
    if raster.calibration and raster.calibration != (0, 0, 1):
        kind, offset, slope = (*raster.calibration, 0, 1)[:3]
        if kind == 0 and pixel_values == "shown":
            return offset + slope * raster.values.astype(float)
        remark(
            f"its calibration, {offset:g} + {slope:g} x stored, is not applied; set "
            '`pixel_values` to "shown" for calibrated units, or to "stored"'
            if kind == 0
            else "its calibration curve is not applied; convert it to 32 bits in ImageJ"
        )
    if raster.colours is None or (raster.stored and not raster.indexed):
        return raster.values
    plain = all(colour == (level,) * 3 for level, colour in raster.colours.items())
    if raster.indexed and not plain and pixel_values is None:
        remark(
            "it stores other numbers than it shows, and the brightness shown is used; "
            'set `pixel_values` to "stored" or "shown"'
        )
    levels, inverse = np.unique(raster.values, return_inverse=True)
    return (np.array([raster.colours[level] for level in levels.tolist()]) @ _LUMA / 1000)[inverse]


def _binned(values: NDArray, width: int) -> NDArray:
    if width == 1:
        return values
    blocks = values.reshape([n for length in values.shape for n in (length // width, width)])
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)), dtype=float)

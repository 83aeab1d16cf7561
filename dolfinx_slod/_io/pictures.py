"""Read pictures, single or stacked, the way up that a viewer shows them."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault, reading, remark
from dolfinx_slod._io.frames import Frame, single_frame
from dolfinx_slod._io.grid import Raster
from dolfinx_slod._io.paths import TIFF
from dolfinx_slod._io.unread import conversion
from dolfinx_slod._io.window import ChooseWindow, as_slices

# An image of up to this many bytes is read whole, as values outside the crop help to interpret it.
_SMALL = 2**26
_LOSSY = (
    "JPEG compression blurs labels; set `labels=False`, or save the segmentation as PNG or "
    "as lossless TIFF"
)
_UNKNOWN = "not a picture or a volume that is read; save it as PNG, TIFF, DICOM, NRRD or .npy"


def read_pictures(paths: list[Path], choose: ChooseWindow, *, labels: bool) -> Raster:
    """The crop of the files' pages, as one image or stack. With ``labels``, JPEG is refused."""
    frames: list[Frame] = []
    for path in paths:
        with reading("path", path):
            frames += _frames(path, len(paths) == 1)
            if labels and frames[-1].lossy:
                raise FileFault(_LOSSY)
            if len({frame.shown_shape for frame in frames}) > 1:
                raise FileFault("the slices of a stack must all have the same size")
    first, starts = frames[0], np.cumsum([0, *(frame.shape[0] for frame in frames)]).tolist()
    shape, width = (starts[-1], *first.shown_shape), max(frame.pixel_bytes for frame in frames)
    chosen = choose(shape, width)
    if first.stacking and isinstance(chosen[0], slice):
        remark(f"its {first.stacking} are stacked as slices; for one, set `slices` to its number")
    if len({frame.calibration for frame in frames}) > 1:
        remark("its slices differ in calibration, so their values do not compare; save one stack")
    if math.prod(shape) * width <= _SMALL:
        box = tuple(slice(0, length, 1) for length in shape)
    else:
        box, chosen = (
            as_slices(chosen),
            tuple(slice(None) if isinstance(w, slice) else 0 for w in chosen),
        )

    alike = all(
        (f.bits, f.pixel_bytes) == (first.bits, first.pixel_bytes)
        and np.array_equal(f.palette, first.palette)  # type: ignore[arg-type]
        for f in frames
    )
    if not alike and any(frame.bits > 8 for frame in frames):
        raise FileFault("the slices of a stack must all have the same bit depth")
    slices, wanted = [], np.arange(shape[0])[box[0]]
    for frame, start in zip(frames, starts, strict=False):
        if len(own := wanted[(wanted >= start) & (wanted < start + frame.shape[0])] - start):
            with reading("path", frame.path):
                pixels = _opaque(_upright(frame.decode(), frame.orientation)[:, *box[1:]][own])
            slices.append(pixels if alike else _as_rgb(pixels, frame))
    raster = _raster(np.concatenate(slices), *((first.bits, first.palette) if alike else (8, None)))
    stated = first.spacing, first.calibration
    return Raster(raster.values[chosen], raster.colours, raster.stored, raster.indexed, *stated)


def _frames(path: Path, alone: bool) -> list[Frame]:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(TIFF):
        from dolfinx_slod._io.tiff import tiff_frames

        return tiff_frames(path, alone)
    if frame := single_frame(path, start):
        return [frame]
    raise FileFault(conversion(path) or _UNKNOWN)


def _opaque(pixels: NDArray) -> NDArray:
    if pixels.shape[3] > 4:
        raise FileFault(f"it has {pixels.shape[3]} channels; save a single one")
    if pixels.shape[3] in (2, 4):
        if np.ptp(pixels[..., -1]) > 0:
            raise FileFault("it is partly transparent; flatten it, with one colour for each phase")
        return pixels[..., :-1]
    return pixels


def _upright(pixels: NDArray, orientation: int) -> NDArray:
    if orientation > 4:
        pixels = pixels.swapaxes(1, 2)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[:, ::rows, ::columns]


def _as_rgb(pixels: NDArray, frame: Frame) -> NDArray:
    if frame.palette is not None:
        return frame.palette.astype(np.uint8)[pixels[..., 0]]
    return np.broadcast_to(pixels * (255 // (2**frame.bits - 1) or 1), (*pixels.shape[:3], 3))


def _raster(pixels: NDArray, bits: int, palette: NDArray | None) -> Raster:
    values = pixels[..., 0]
    if pixels.shape[3] == 3 and np.any(pixels != values[..., None]):
        if pixels.dtype.kind != "u" or bits not in (8, 16):
            raise FileFault("colours must have 8 or 16 bits")
        packed = np.zeros(values.shape, f"u{bits // 2}")
        for channel in range(3):
            packed = packed << bits | pixels[..., channel]
        size = bits // 8
        colours = {v: tuple(v.to_bytes(3 * size)[::size]) for v in np.unique(packed).tolist()}
        if len(set(colours.values())) < len(colours):
            raise FileFault("its colours differ only beyond 8 bits; save the labels as grey")
        return Raster(packed, colours, stored=False)
    if values.dtype.kind != "u" or bits > 16:
        return Raster(values)
    levels = np.unique(values).tolist()
    if palette is not None:
        return Raster(values, {v: tuple(palette[v].tolist()) for v in levels}, indexed=True)
    if bits <= 8:
        return Raster(values, {v: (v * 255 // (2**bits - 1),) * 3 for v in levels})
    # Editors widen 8 bits to 16 by a factor of 257, or of 256.
    if bits == 16 and any(all(v % factor == 0 for v in levels) for factor in (257, 256)):
        return Raster(values, {v: (v >> 8,) * 3 for v in levels})
    return Raster(values)

"""Read PNG and TIFF files, single or stacked, the way up that a viewer shows them."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import PngImagePlugin

from dolfinx_slod._cli.errors import FileFault, reading
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.arrays import ShapeCheck

PNG = b"\x89PNG"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_ORIENTATION = 274
_LOSSY = "JPEG compression blurs labels; save the segmentation as PNG or as lossless TIFF"


@dataclass(frozen=True)
class Raster:
    """One number for each pixel, and how a viewer shows it."""

    values: NDArray
    # The 8-bit colour of each value that has one; None for arrays, which have no look.
    colours: dict[int, tuple[int, ...]] | None = None
    # False if the values only number the colours of an RGB image.
    stored: bool = True
    # Whether a palette gives the colours.
    indexed: bool = False


@dataclass(frozen=True)
class _Frame:
    """A header, with a way to get the pixels as (slice, row, column, channel)."""

    path: Path
    shape: tuple[int, int, int]
    pixel_bytes: int
    decode: Callable[[], NDArray]
    bits: int
    orientation: int
    palette: NDArray | None = None

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return self.shape[:0:-1] if self.orientation > 4 else self.shape[1:]


def read_pictures(paths: list[Path], check: ShapeCheck) -> Raster:
    """The pages of the files, as one image or one stack."""
    frames: list[_Frame] = []
    for path in paths:
        with reading("geometry.image", path), path.open("rb") as file:
            start = file.read(26)
            if not start.startswith((PNG, *TIFF)):
                raise FileFault(_LOSSY if start.startswith(b"\xff\xd8") else "not a PNG or TIFF")
            if start.startswith(PNG):
                frames.append(_png_frame(path, start))
            else:
                with _strict_tifffile(), tifffile.TiffFile(path) as tiff:
                    frames += _tiff_frames(path, tiff)
            if len({frame.shown_shape for frame in frames}) > 1:
                raise FileFault("the slices of a stack must all have the same size")
    count = sum(frame.shape[0] for frame in frames)
    check_bytes(sum(math.prod(frame.shape) * frame.pixel_bytes for frame in frames))
    check((count, *frames[0].shown_shape))

    first = frames[0]
    alike = all(
        (f.bits, f.pixel_bytes) == (first.bits, first.pixel_bytes)
        and np.array_equal(f.palette, first.palette)  # type: ignore[arg-type]
        for f in frames
    )
    if not alike and any(frame.bits > 8 for frame in frames):
        raise FileFault("the slices of a stack must all have the same bit depth")
    slices = []
    for frame in frames:
        with reading("geometry.image", frame.path):
            pixels = _upright(_opaque(frame.decode()), frame.orientation)
        slices.append(pixels if alike else _as_rgb(pixels, frame))
    return _raster(np.concatenate(slices), *((first.bits, first.palette) if alike else (8, None)))


def _png_frame(path: Path, start: bytes) -> _Frame:
    bits, kind = start[24], start[25]
    # The plugin itself, as Image.open has a size limit of its own, below ours.
    with PngImagePlugin.PngImageFile(path) as image:
        if image.n_frames > 1:
            raise FileFault("an animated PNG; save a stack as TIFF")
        columns, rows = image.size
        pixel_bytes = len(image.getbands()) * (2 if bits == 16 else 1)
        check_bytes(rows * columns * pixel_bytes)
        palette = None
        if kind == 3 and image.palette is not None:
            palette = np.frombuffer(image.palette.getdata()[1], np.uint8).reshape(-1, 3)
        # PngImageFile.getexif would decode the pixels.
        orientation = super(PngImagePlugin.PngImageFile, image).getexif().get(_ORIENTATION, 1)

    def decode() -> NDArray:
        if bits == 16:  # Pillow drops the low byte of 16-bit colours.
            return imagecodecs.png_decode(path.read_bytes()).reshape(1, rows, columns, -1)
        with PngImagePlugin.PngImageFile(path) as image:
            return np.asarray(image).astype(np.uint8).reshape(1, rows, columns, -1)

    # Pillow stretches 2 and 4 bits to 8.
    depth = bits if bits in (1, 16) else 8
    return _Frame(path, (1, rows, columns), pixel_bytes, decode, depth, orientation, palette)


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """Raise what tifffile only logs: it would read the first part of a damaged stack."""
    errors: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if errors:
        raise FileFault(f"the file is damaged or cut short ({errors[0].getMessage()})")


def _tiff_frames(path: Path, tiff: tifffile.TiffFile) -> list[_Frame]:
    """Page by page: each may have its own palette and encoding."""
    pages = [page.aspage() for page in tiff.pages]
    if not pages:
        raise FileFault("the file is damaged or cut short: it has no pages")
    series = tiff.series[0]
    stacked = [
        n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS" and n > 1
    ]
    if len(stacked) > 1:
        raise FileFault(f"a hyperstack with axes {series.axes}; save a single channel")
    frames = []
    for page in pages[:1] + [page for page in pages[1:] if not page.is_reduced]:
        if page.compression in (6, 7):
            raise FileFault(_LOSSY)
        if page.photometric not in (0, 1, 2, 3) or page.dtype is None:
            raise FileFault("only grey, palette and RGB images are read")
        if page.photometric == 0 and page.bitspersample == 16:
            raise FileFault("a 16-bit image in which zero is white; save it with zero as black")
        # ImageJ may write one header for a whole stack.
        whole = len(pages) == 1 and stacked
        shape = (stacked[0] if whole else page.imagedepth, page.imagelength, page.imagewidth)
        pixel_bytes = page.samplesperpixel * page.dtype.itemsize
        decode = partial(_decode_tiff, series if whole else page, shape)
        orientation = int(page.tags.valueof(_ORIENTATION, 1))
        bits, palette = page.bitspersample, _tiff_palette(page)
        frames.append(_Frame(path, shape, pixel_bytes, decode, bits, orientation, palette))
    if (tiff.imagej_metadata or {}).get("images", 0) > sum(frame.shape[0] for frame in frames):
        raise FileFault("the file is damaged or cut short: slices are missing")
    return frames


def _tiff_palette(page: tifffile.TiffPage) -> NDArray | None:
    if page.photometric == 3 and page.colormap is not None:
        return page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    if page.photometric == 0 and page.bitspersample <= 8:  # Zero is white.
        return np.linspace([255] * 3, [0] * 3, 2**page.bitspersample).round().astype(int)
    return None


def _decode_tiff(source: Any, shape: tuple[int, ...]) -> NDArray:
    source.parent.filehandle.open()
    try:
        pixels = source.asarray()
    finally:
        source.parent.filehandle.close()
    if "S" in source.axes:
        pixels = np.moveaxis(pixels, source.axes.index("S"), -1)
    return pixels.reshape(*shape, -1).astype(np.uint8 if pixels.dtype == bool else pixels.dtype)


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


def _as_rgb(pixels: NDArray, frame: _Frame) -> NDArray:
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

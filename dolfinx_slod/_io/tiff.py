"""The headers of the pages of a TIFF file, with a way to decode each."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.frames import ORIENTATION, Frame, oblong
from dolfinx_slod._io.limits import check_bytes

# Plain data of at least this many bytes is mapped, so that only the crop is read.
_LARGE = 2**24
_NOT_SLICES = {"C": "channels", "T": "times", "H": "lifetimes", "E": "wavelengths", "M": "tiles"}


def tiff_frames(path: Path, alone: bool) -> list[Frame]:
    """The frames of a file. If it is ``alone``, also those of files that its OME header names."""
    with _strict_tifffile(), tifffile.TiffFile(path, is_ome=None if alone else False) as tiff:
        return _pages(path, tiff)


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


def _pages(path: Path, tiff: tifffile.TiffFile) -> list[Frame]:
    """A frame for each page, as each may have its own palette and encoding."""
    pages = [page.aspage() for page in tiff.pages]
    if not pages:
        raise FileFault("the file is damaged or cut short: it has no pages")
    series = tiff.series[0]
    lengths = zip(series.axes, series.shape, strict=True)
    stacked = [(axis, n) for axis, n in lengths if axis not in "YXS" and n > 1]
    if len(stacked) > 1:
        raise FileFault(f"a hyperstack with axes {series.axes}; save a single channel")
    stacking = _NOT_SLICES.get(stacked[0][0]) if stacked else None
    ome = dict(re.findall(r'\b(\w*Size[XYZCT])="([^"]*)"', pages[0].description))
    if int(ome.get("SizeC", 1)) > pages[0].samplesperpixel or int(ome.get("SizeT", 1)) > 1:
        stacking = stacking or "channels or times"
    if tiff.is_ome and stacked and len(pages) > 1 and len(tiff.series) == 1:
        pages = [p.aspage() for p in series.pages if p is not None]  # OME may give another order.
    elif len(tiff.series) > 1 and (tiff.is_ome or stacked):
        remark(f"its {len(tiff.series)} series are stacked as one; `slices` chooses among them")
    if tiff.is_ome and not all(page is not None for page in series.pages):
        raise FileFault("slices that its OME header lists are missing; keep all in one folder")
    imagej = tiff.imagej_metadata or {}
    calibration = [imagej[key] for key in ("cf", "c0", "c1") if key in imagej]
    extras = _spacing(pages[0], imagej, ome), stacking, tuple(map(float, calibration))
    frames = []
    for page in pages[:1] + [page for page in pages[1:] if not page.is_reduced]:
        if page.photometric < 2 and page.samplesperpixel > 2:
            remark(f"its {page.samplesperpixel} channels are taken as colours; save a single one")
        lossy = page.compression in (6, 7)
        if page.photometric not in (0, 1, 2, 3, *(6,) * lossy) or page.dtype is None:
            raise FileFault("only grey, palette and RGB images are read")
        if page.photometric == 0 and page.bitspersample == 16:
            raise FileFault("a 16-bit image in which zero is white; save it with zero as black")
        # ImageJ may write one header for a whole stack.
        whole = len(pages) == 1 and stacked
        shape = (
            stacked[0][1] if whole else page.imagedepth,
            page.imagelength,
            page.imagewidth,
        )
        pixel_bytes = page.samplesperpixel * page.dtype.itemsize
        decode = partial(_decode_tiff, series if whole else page, shape)
        orientation = int(page.tags.valueof(ORIENTATION, 1))
        bits, palette = page.bitspersample, _tiff_palette(page)
        frames.append(
            Frame(path, shape, pixel_bytes, decode, bits, orientation, palette, lossy, *extras)
        )
    if imagej.get("images", 0) > sum(frame.shape[0] for frame in frames):
        raise FileFault("the file is damaged or cut short: slices are missing")
    return frames


def _spacing(page: tifffile.TiffPage, imagej: dict, ome: dict[str, str]) -> tuple[float, ...]:
    if "PhysicalSizeX" in ome or "PhysicalSizeZ" in ome:
        return tuple(float(ome.get(f"PhysicalSize{axis}", 1)) for axis in "XYZ")
    if "spacing" in imagej or "unit" in imagej:
        return (*(1 / (n or 1) for n in page.resolution), float(imagej.get("spacing", 1)))
    return oblong(page.resolution)


def _tiff_palette(page: tifffile.TiffPage) -> NDArray | None:
    if page.photometric == 3 and page.colormap is not None:
        return page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    if page.photometric == 0 and page.bitspersample <= 8:  # Zero is white.
        return np.linspace([255] * 3, [0] * 3, 2**page.bitspersample).round().astype(int)
    return None


def _decode_tiff(source: Any, shape: tuple[int, ...]) -> NDArray:
    source.parent.filehandle.open()
    try:
        offset = source.dataoffset if isinstance(source, tifffile.TiffPageSeries) else None
        if isinstance(source, tifffile.TiffPage) and source.is_memmappable:
            offset = source.dataoffsets[0]
        if offset is None or source.nbytes < _LARGE:
            check_bytes(source.nbytes)
            pixels = source.asarray()
        else:
            dtype = source.dtype.newbyteorder(source.parent.byteorder)
            pixels = np.memmap(source.parent.filehandle.path, dtype, "r", offset, source.shape)
    finally:
        source.parent.filehandle.close()
    if "S" in source.axes:
        pixels = np.moveaxis(pixels, source.axes.index("S"), -1)
    return pixels.reshape(*shape, -1).astype(
        np.uint8 if pixels.dtype == bool else pixels.dtype, copy=False
    )

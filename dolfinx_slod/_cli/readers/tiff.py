"""The headers of the pages of a TIFF file, with a way to decode each."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from dolfinx_slod._cli.errors import FileFault
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.frames import ORIENTATION, Frame

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LARGE = 2**24


def tiff_frames(path: Path) -> list[Frame]:
    """Those of a file."""
    with _strict_tifffile(), tifffile.TiffFile(path) as tiff:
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
        lossy = page.compression in (6, 7)
        if page.photometric not in (0, 1, 2, 3, *(6,) * lossy) or page.dtype is None:
            raise FileFault("only grey, palette and RGB images are read")
        if page.photometric == 0 and page.bitspersample == 16:
            raise FileFault("a 16-bit image in which zero is white; save it with zero as black")
        # ImageJ may write one header for a whole stack.
        whole = len(pages) == 1 and stacked
        shape = (stacked[0] if whole else page.imagedepth, page.imagelength, page.imagewidth)
        pixel_bytes = page.samplesperpixel * page.dtype.itemsize
        decode = partial(_decode_tiff, series if whole else page, shape)
        orientation = int(page.tags.valueof(ORIENTATION, 1))
        bits, palette = page.bitspersample, _tiff_palette(page)
        frames.append(Frame(path, shape, pixel_bytes, decode, bits, orientation, palette, lossy))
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
        # Mapped, if it is stored plainly, so that only a crop is read.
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

"""The header of a PNG, BMP, PGM, PPM or JPEG picture, with a way to decode it."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.text import decode as decode_text

ORIENTATION = 274
# Resolutions are rounded, so a pixel is square if its edges differ by at most this share.
_SQUARE = 1e-3


@dataclass(frozen=True)
class Frame:
    """A header, with a way to get the pixels as (slice, row, column, channel)."""

    path: Path
    shape: tuple[int, int, int]
    pixel_bytes: int
    decode: Callable[[], NDArray]
    bits: int
    orientation: int
    palette: NDArray | None = None
    lossy: bool = False
    # The size of a voxel along x, y and z, as far as the file states it.
    spacing: tuple[float, ...] = ()
    # What the pages stand for if they are not slices, such as "channels".
    stacking: str | None = None
    # ImageJ's kind of function from stored values to units, and its coefficients.
    calibration: tuple[float, ...] = ()

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return self.shape[:0:-1] if self.orientation > 4 else self.shape[1:]


def single_frame(path: Path, start: bytes) -> Frame | None:
    """The frame of a file that starts with these bytes, or None if it is in another format."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PpmImagePlugin

    if start.startswith(b"\x89PNG"):
        return _png_frame(path, start)
    if start.startswith(b"BM"):
        return _pillow_frame(path, partial(BmpImagePlugin.BmpImageFile, path))
    if start.startswith(b"\xff\xd8"):
        return _pillow_frame(path, partial(JpegImagePlugin.JpegImageFile, path))
    if start[:2] in (b"P4", b"P5", b"P6"):
        return _pillow_frame(path, partial(PpmImagePlugin.PpmImageFile, path))
    if decode_text(start).lstrip()[:2] in ("P1", "P2", "P3"):
        check_bytes(path.stat().st_size)
        data = decode_text(path.read_bytes()).lstrip().encode()
        return _pillow_frame(path, lambda: PpmImagePlugin.PpmImageFile(io.BytesIO(data)))
    return None


def oblong(resolution: Any) -> tuple[float, ...]:
    """The relative edges of a pixel, unless it is square. A print resolution is no true size."""
    x, y = map(float, resolution or (0, 0))
    return (1.0, x / y) if x > 0 and y > 0 and abs(x / y - 1) > _SQUARE else ()


def _pillow_frame(path: Path, open_image: Callable[[], Any]) -> Frame:
    with open_image() as image:
        (columns, rows), mode, arguments = image.size, image.mode, image.tile[0].args
        bits = 1 if mode == "1" else 16 if mode.startswith("I") else 8
        pixel_bytes, lossy = len(image.getbands()) * (1 + bits // 16), image.format == "JPEG"
        palette = np.reshape(image.getpalette(), (-1, 3)) if mode == "P" else None
        orientation = image.getexif().get(ORIENTATION, 1) if lossy else 1
        spacing = oblong(image.info.get("dpi"))
        # Pillow stretches the values of a PGM, up to the largest that its header allows.
        stretched = image.format == "PPM" and mode in ("L", "I") and isinstance(arguments, tuple)
        top, full = arguments[-1] if stretched else 2**bits - 1, 2**bits - 1
    if top < 255 and stretched:
        palette = np.linspace([0] * 3, [255] * 3, top + 1).round().astype(int)

    def decode() -> NDArray:
        with open_image() as image:
            pixels = np.asarray(image.convert("RGB") if mode == "CMYK" else image)
        pixels = np.rint(pixels * (top / full)) if stretched else pixels
        kind = {"F": "f4"}.get(mode, "u2" if bits == 16 else "u1")
        return pixels.astype(kind).reshape(1, rows, columns, -1)

    return Frame(
        path, (1, rows, columns), pixel_bytes, decode, bits, orientation, palette, lossy, spacing
    )


def _png_frame(path: Path, start: bytes) -> Frame:
    from PIL import PngImagePlugin

    bits, kind = start[24], start[25]
    # Use the plugin directly, as Image.open has a size limit that is below ours.
    with PngImagePlugin.PngImageFile(path) as image:
        if image.n_frames > 1:
            raise FileFault("an animated PNG; save a stack as TIFF")
        columns, rows = image.size
        pixel_bytes = len(image.getbands()) * (2 if bits == 16 else 1)
        check_bytes(rows * columns * pixel_bytes)
        palette, spacing = None, oblong(image.info.get("dpi") or image.info.get("aspect"))
        if kind == 3 and image.palette is not None:
            palette = np.frombuffer(image.palette.getdata()[1], np.uint8).reshape(-1, 3)
        # PngImageFile.getexif would decode the pixels.
        orientation = super(PngImagePlugin.PngImageFile, image).getexif().get(ORIENTATION, 1)

    def decode() -> NDArray:
        if bits == 16:  # Pillow drops the low byte of 16-bit colours.
            import imagecodecs

            return imagecodecs.png_decode(path.read_bytes()).reshape(1, rows, columns, -1)
        with PngImagePlugin.PngImageFile(path) as image:
            return np.asarray(image).astype(np.uint8).reshape(1, rows, columns, -1)

    # Pillow stretches 2 and 4 bits to 8.
    depth = bits if bits in (1, 16) else 8
    return Frame(
        path, (1, rows, columns), pixel_bytes, decode, depth, orientation, palette, spacing=spacing
    )

"""Read one series of DICOM slices, in the order of their positions and in rescaled units."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid

from dolfinx_slod._io.dicom_header import Slice, class_of, colours_of, pixels_of, slices_of
from dolfinx_slod._io.dicom_pixels import CONVERT, has_pixels, open_dicom
from dolfinx_slod._io.dicom_stacking import stack_files, stack_frames, stack_segments
from dolfinx_slod._io.errors import FileFault, reading, remark
from dolfinx_slod._io.grid import Volume, remark_on_directions
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.window import ChooseWindow, as_slices


@dataclass(frozen=True)
class _Image:
    """A file with pixels."""

    slices: list[Slice]
    series: str
    colours: str
    one_bit: bool
    segmentation: bool


def read_dicom(paths: list[Path], choose: ChooseWindow) -> Volume:
    """The crop of the frames in these files. That of a one-bit mask is of type bool."""
    images = _series(paths)
    slices = [own for image in images for own in image.slices]
    first, segmentation = slices[0], images[0].segmentation and len(images) == 1
    segments = {own.segment for own in slices} if segmentation else set()
    if len(images) > 1:
        levels, along = stack_files(slices)
    elif segmentation and (images[0].one_bit or len(segments) == 1):
        levels, along = stack_segments(slices)
    else:
        levels, along = stack_frames(slices)
    if first.pixel is None:
        remark("it has no PixelSpacing; check the size of the body, or set `voxel_size`")
    remark_on_directions([*first.axes[:2], along])

    numbered = images[0].one_bit and len(segments) > 1
    if numbered:
        remark(f"each voxel has the number of its segment, of {len(segments)}, or else 0")
    dtype = np.dtype("u2") if numbered else np.result_type(*{own.units.dtype for own in slices})
    chosen = choose((depth := int(levels.max()) + 1, *first.shape), dtype.itemsize)
    box = as_slices(chosen)
    wanted, rows, columns = (range(n)[w] for n, w in zip((depth, *first.shape), box, strict=True))
    values = np.zeros((len(wanted), len(rows), len(columns)), dtype)
    inside = [(own, k) for own, k in zip(slices, levels.tolist(), strict=True) if k in wanted]
    for own, level, plane in _planes(inside, box[1:]):
        target = values[wanted.index(level)]
        if target[plane != 0].any():
            remark("its segments overlap, and there the one with the highest number is taken")
        target[:] = np.maximum(target, plane * (own.segment or 1)) if numbered else plane
    if all(image.one_bit for image in images) and not numbered:
        values = values.astype(bool)
    spacing = (*(first.pixel or (1.0, 1.0)), float(f"{along @ first.axes[2]:.9g}"))
    return Volume(values if isinstance(chosen[0], slice) else values[0], spacing)


def is_colour_tiff(path: Path, start: bytes) -> bool:
    """Whether a DICOM file that starts as a TIFF is one indeed, with colours, as a slide may be."""
    directory = int.from_bytes(start[4:8], "little" if start.startswith(b"II") else "big")
    with _opened(path) as dataset:
        return directory < path.stat().st_size and not colours_of(dataset).startswith("MONOCHROME")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # pydicom warns of each lapse from the standard. Those that matter here have their own checks.
    with reading("path", path), warnings.catch_warnings(action="ignore"):
        yield open_dicom(path)


def _series(paths: list[Path]) -> list[_Image]:
    """The files with pixels, which must be of one series."""
    images, others = list[_Image](), {}
    for path in paths:
        with _opened(path) as dataset:
            kind = class_of(dataset)
            if has_pixels(dataset):
                images.append(_image(path, dataset))
                if (
                    images[-1].colours != images[0].colours
                    and images[-1].series == images[0].series
                ):
                    kinds = f"{images[-1].colours}, but other slices are {images[0].colours}"
                    raise FileFault(f"it is {kinds}; keep those of one kind")
            elif not kind or "Image Storage" in kind.name or kind == uid.SegmentationStorage:
                raise FileFault(f"no DICOM pixels, so it is damaged or cut short; {CONVERT}")
            else:
                others[path.name] = kind
    named = {name: f"{name} ({kind.name})" for name, kind in others.items()}
    if not images:
        raise FileFault(
            f"no DICOM image is in {listing(named.values(), 4)}; name a folder of slices"
        )
    if unread := [
        named[n] for n, kind in others.items() if kind != uid.MediaStorageDirectoryStorage
    ]:
        remark(f"DICOM files with no image are not read: {listing(unread, 4)}")
    if len(series := {image.series: image.slices[0].path.name for image in images}) > 1:
        raise FileFault(
            f"it holds {len(series)} DICOM series, such as those of {listing(series.values())}; "
            "put one in a folder of its own, or use a pattern"
        )
    if images[0].colours == "MONOCHROME1":
        remark("it is MONOCHROME1, so viewers show low values as white; they are not inverted here")
    return images


def _image(path: Path, dataset: Any) -> _Image:
    slices, series = slices_of(path, dataset), str(dataset.get("SeriesInstanceUID") or "")
    segmentation = "Segmentation" in class_of(dataset).name or dataset.get("Modality") == "SEG"
    return _Image(slices, series, colours_of(dataset), dataset.BitsAllocated == 1, segmentation)


def _planes(
    slices: list[tuple[Slice, int]], box: tuple[slice, ...]
) -> Iterator[tuple[Slice, int, NDArray]]:
    """Each slice and its level, with its crop in units. A file is opened once."""
    for path, pairs in groupby(slices, lambda pair: pair[0].path):
        frames = {own.index: (own, level) for own, level in pairs}
        with _opened(path) as dataset:
            for index, stored in pixels_of(dataset).frames(frames):
                if stored.min() < stored.max() == dataset.get("PixelPaddingValue"):
                    remark("its PixelPaddingValue is its highest value, and is taken as measured")
                yield *frames[index], frames[index][0].units(stored[box])

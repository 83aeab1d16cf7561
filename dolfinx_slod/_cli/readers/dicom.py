"""Read one series of DICOM slices, in the order of their positions and in rescaled units."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli.errors import FileFault, listing, reading, remark
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.grid import SKEW, Volume, remark_on_directions
from dolfinx_slod._cli.readers.window import ChooseWindow, as_slices

_SERIES, _POSITION, _INSTANCE = "0020|000e", "0020|0032", "0020|0013"
_THICKNESS, _BETWEEN, _PIXEL = "0018|0050", "0018|0088", "0028|0030"
_PHOTOMETRIC, _MODALITY_TABLE = "0028|0004", b"\x28\0\0\x30SQ"
# Positions are rounded to few digits, so the steps between slices may differ by this share.
_UNEVEN = 0.05
# Spacings and directions are rounded too, so those of two slices may differ by this much.
_SAME_GRID = 1e-4
# Only this much of a file is searched for a Modality LUT, which comes before the pixels.
_HEADER_BYTES = 2**16


def read_dicom(paths: list[Path], choose: ChooseWindow) -> Volume:
    """The crop of single slices, or of one file with all frames."""
    import SimpleITK as itk

    readers = []
    for path in paths:
        with reading("geometry.image", path):
            readers.append(_header(itk.ImageFileReader(), path))
    first = readers[0]
    if len(series := {_tag(reader, _SERIES) for reader in readers}) > 1:
        names = {_tag(reader, _SERIES): Path(reader.GetFileName()).name for reader in readers}
        raise FileFault(
            f"it holds {len(series)} DICOM series, such as those of {listing(names.values())}; "
            "put one in a folder of its own, or use a pattern"
        )
    grids = np.array([[*r.GetSize(), *_pixel(r), *r.GetDirection()] for r in readers])
    if not np.allclose(grids, grids[0], rtol=_SAME_GRID, atol=_SAME_GRID):
        raise FileFault("its slices differ in size, spacing or orientation; remove any scout views")
    (columns, rows, frames), axes = first.GetSize(), np.reshape(first.GetDirection(), (3, 3)).T
    step = first.GetSpacing()[2]
    if len(readers) > 1:
        if frames > 1:
            raise FileFault("each of its files holds a whole volume; name one of them")
        readers, along = _stacked(readers, axes[2])
        step, axes[2] = float(along @ axes[2]), along
    elif frames > 1:
        remark(f"its frames are taken as stored, {step:g} apart; their own places are not checked")
    if frames == 1 and not _tag(first, _PIXEL):
        remark("it has no PixelSpacing; check the size of the body, or set geometry.voxel_size")
    remark_on_directions(axes)

    width = itk.Image([1, 1], first.GetPixelID()).GetSizeOfPixelComponent()
    chosen = choose((frames * len(readers), rows, columns), width)
    check_bytes(frames * rows * columns * width)
    box, planes = as_slices(chosen), []
    for reader in readers[box[0]] if frames == 1 else readers:
        with reading("geometry.image", Path(reader.GetFileName())):
            pixels = itk.GetArrayFromImage(reader.Execute())
        planes.append(pixels[box if frames > 1 else (slice(None), *box[1:])].copy())
    values = np.concatenate(planes)
    spacing = (*_pixel(first), float(f"{step:.9g}"))
    return Volume(values if isinstance(chosen[0], slice) else values[0], spacing)


def _header(reader: Any, path: Path) -> Any:
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        raise FileFault(
            "no DICOM image that is read; export it again, or convert it by dcm2niix"
        ) from error
    # ITK would silently invert the values of MONOCHROME1, and ignore a Modality LUT.
    kind = _tag(reader, _PHOTOMETRIC)
    with path.open("rb") as file:
        tabled = _MODALITY_TABLE in file.read(_HEADER_BYTES)
    if reader.GetNumberOfComponents() > 1 or kind not in ("MONOCHROME2", "") or tabled:
        what = "with a Modality LUT" if tabled else f"of the kind {kind}"
        raise FileFault(f"DICOM images {what} are not read; convert them to NRRD in 3D Slicer")
    return reader


def _tag(reader: Any, key: str) -> str:
    return reader.GetMetaData(key).strip(" \0") if reader.HasMetaDataKey(key) else ""


def _pixel(reader: Any) -> list[float]:
    """The size of a pixel along x and y. ITK ignores PixelSpacing in some classes of image."""
    stated = _tag(reader, _PIXEL)
    return [*map(float, stated.split("\\")[::-1])] if stated else [*reader.GetSpacing()[:2]]


def _stacked(readers: list[Any], normal: NDArray) -> tuple[list[Any], NDArray]:
    """The slices in order, and the step from each to the next."""
    if all(_tag(reader, _POSITION) for reader in readers):
        places = np.array([_tag(reader, _POSITION).split("\\") for reader in readers], dtype=float)
    elif all(_tag(reader, _INSTANCE) for reader in readers):
        step = abs(float(_tag(readers[0], _BETWEEN) or _tag(readers[0], _THICKNESS) or 1))
        remark(f"its slices have no positions, and are stacked by InstanceNumber, {step:g} apart")
        places = np.outer([step * int(_tag(reader, _INSTANCE)) for reader in readers], normal)
    else:
        raise FileFault("its slices have neither positions nor numbers; export the series again")
    order = np.argsort(places @ normal, kind="stable")
    readers, steps = [readers[k] for k in order], np.diff(places[order], axis=0)
    usual = np.median(steps, axis=0)
    errors = np.linalg.norm(steps - usual, axis=1)
    twice = steps @ normal <= SKEW * np.linalg.norm(usual)
    if twice.any() or errors.max() > _UNEVEN * np.linalg.norm(usual):
        k = int(twice.argmax() if twice.any() else errors.argmax())
        pair = " and ".join(Path(reader.GetFileName()).name for reader in readers[k : k + 2])
        if twice.any():
            raise FileFault(f"the slices {pair} lie at the same position; keep one series of them")
        raise FileFault(
            f"the spacing is uneven: {pair} are {steps[k] @ normal:g} apart, and others "
            f"{usual @ normal:g}; add the missing slices, or resample the series"
        )
    return readers, steps.mean(axis=0)

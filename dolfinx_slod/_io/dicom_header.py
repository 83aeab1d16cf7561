"""What the header of a DICOM file says of each frame: its place, its size and its units."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid

from dolfinx_slod._io.dicom_pixels import CONVERT, Pixels
from dolfinx_slod._io.errors import FileFault, remark

# The functional groups in which a file of many frames states what a single slice states directly.
_GROUPS = (
    *("PixelMeasuresSequence", "PlanePositionSequence", "PlaneOrientationSequence"),
    *("PixelValueTransformationSequence", "RealWorldValueMappingSequence"),
    *("SegmentIdentificationSequence", "FramePixelDataPropertiesSequence"),
)
# These two stand beside the fields of the whole file, in nuclear medicine and in ultrasound.
_DEVICES = ("DetectorInformationSequence", "SequenceOfUltrasoundRegions")
# What other classes of image have in place of PixelSpacing.
_OTHER_SPACINGS = ("ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")


@dataclass(frozen=True)
class Units:
    """From stored values to units such as Hounsfield's: by a line, or by a table."""

    slope: float
    intercept: float
    table: NDArray | None
    # The stored value of the table's first entry.
    first: int
    # The smallest type that holds every result.
    dtype: np.dtype

    def __call__(self, stored: NDArray) -> NDArray:
        if self.table is not None:
            return self.table.take(stored.astype(int) - self.first, mode="clip")
        return stored.astype(float) * self.slope + self.intercept


@dataclass(frozen=True)
class Slice:
    """One frame of a file. What the file does not state is None."""

    path: Path
    index: int
    shape: tuple[int, int]
    units: Units
    # The edges of a pixel along x and y, and the directions of x, y and z, one to a row.
    pixel: tuple[float, ...] | None
    axes: NDArray
    position: NDArray | None
    instance: float | None
    between: float | None
    thickness: float | None
    segment: float | None

    @property
    def step(self) -> float:
        """The distance to the next slice, for want of positions."""
        return abs(self.between or self.thickness or 1.0)


class _Fields:
    """The fields of a frame, from the first of these datasets that has each."""

    def __init__(self, *datasets: Any) -> None:
        self.datasets = datasets

    def get(self, key: str) -> Any:
        return next((d[key].value for d in self.datasets if key in d and d[key].VM), None)

    def numbers(self, key: str, count: int | None = None) -> NDArray | None:
        if (value := self.get(key)) is None:
            return None
        words = [str(word).strip(" \0") for word in np.ravel(value)]
        try:  # Values are parted by backslashes, so a comma can only be a decimal one.
            found = np.array([word.replace(",", ".") for word in words], dtype=float)
            found = np.unique(found) if count == 1 else found
            if np.isfinite(found).all() and count in (None, len(found)):
                return found
        except ValueError:
            pass
        remark(f"its {key} of {' '.join(words[:6])} is not understood, and is not used")
        return None

    def number(self, key: str) -> float | None:
        return None if (found := self.numbers(key, 1)) is None else float(found[0])


def class_of(dataset: Any) -> uid.UID:
    """What kind of object the file holds. It is empty if the file does not say."""
    return uid.UID(
        dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID", "")
    )


def colours_of(dataset: Any) -> str:
    """The name of the way in which the pixels are shown, which starts with MONOCHROME if grey."""
    if (dataset.get("SamplesPerPixel") or 1) > 1:
        return str(dataset.get("PhotometricInterpretation")).replace("MONOCHROME", "colour ")
    return (dataset.get("PhotometricInterpretation") or "MONOCHROME2").strip().upper()


def pixels_of(dataset: Any) -> Pixels:
    """The frames of a grey image."""
    if not (kind := colours_of(dataset)).startswith("MONOCHROME"):
        raise FileFault(f"DICOM images of the kind {kind} are not read; export them in grey")
    return Pixels(dataset, max(int(_Fields(dataset).number("NumberOfFrames") or 1), 1))


def slices_of(path: Path, dataset: Any) -> list[Slice]:
    """The frames of a file, as they are stored."""
    pixels = pixels_of(dataset)
    if pixels.count > 1:
        pixels.check_length()
    if "MOSAIC" in (dataset.get("ImageType") or ()):
        remark("it is a mosaic of slices, which is read as one picture; convert it by dcm2niix")
    shared = [*_items(dataset.get("SharedFunctionalGroupsSequence"), _GROUPS), dataset]
    shared += _items([dataset], (*_DEVICES, "RealWorldValueMappingSequence"))
    groups = dataset.get("PerFrameFunctionalGroupsSequence") or []
    if len(groups) not in (0, pixels.count):
        remark(f"it describes {len(groups)} frames, but holds {pixels.count}")
    offsets, slices = _offsets(_Fields(dataset), pixels.count), []
    for index in range(pixels.count):
        own = _items(groups[index : index + 1] or groups[:1], _GROUPS)
        fields = _Fields(*own, *shared)
        axes = _axes(fields.numbers("ImageOrientationPatient", 6))
        # The position of a whole file is that of its first frame only.
        position = (fields if pixels.count == 1 else _Fields(*own)).numbers(
            "ImagePositionPatient", 3
        )
        if position is None and offsets is not None:
            position = offsets[index] * axes[2]
        keys = "InstanceNumber", "SpacingBetweenSlices", "SliceThickness", "ReferencedSegmentNumber"
        grid = _pixel(fields), axes, position
        slices.append(
            Slice(
                path, index, pixels.shape, _units(fields, pixels), *grid, *map(fields.number, keys)
            )
        )
    return slices


def _items(sequence: Any, keys: tuple[str, ...]) -> list[Any]:
    """The first item of each of these sequences, within the first item of this one."""
    return [item[key][0] for item in (sequence or [])[:1] for key in keys if item.get(key)]


def _offsets(fields: _Fields, count: int) -> NDArray | None:
    """The heights of the frames, as doses and captured volumes list them."""
    if count == 1:
        return None
    found = fields.numbers("GridFrameOffsetVector", count)
    return fields.numbers("SliceLocationVector", count) if found is None else found


def _axes(cosines: NDArray | None) -> NDArray:
    if cosines is None or not (normal := np.cross(cosines[:3], cosines[3:])).any():
        return np.eye(3)
    axes = np.array([cosines[:3], cosines[3:], normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _pixel(fields: _Fields) -> tuple[float, ...] | None:
    for key in ("PixelSpacing", *_OTHER_SPACINGS):
        if (edges := fields.numbers(key)) is not None and edges.all():
            if key != "PixelSpacing":
                remark(f"it has no PixelSpacing, so its {key} is used; check the size of the body")
            return tuple(np.abs(np.resize(edges, 2))[::-1].tolist())
    x, y = fields.number("PhysicalDeltaX"), fields.number("PhysicalDeltaY")
    if x and y:
        remark("it has no PixelSpacing, so its PhysicalDeltaX and Y are used, which are in cm")
        return abs(x), abs(y)
    return None


def _units(fields: _Fields, pixels: Pixels) -> Units:
    if tables := fields.get("ModalityLUTSequence"):
        table, first = _table(tables[0], pixels)
        return Units(1, 0, table, first, table.dtype)
    if fields.number("RescaleSlope") == 0:
        remark("its RescaleSlope of 0 is taken as 1")
    slope = fields.number("RescaleSlope") or 1.0
    intercept = fields.number("RescaleIntercept") or 0.0
    mapping = fields.number("RealWorldValueSlope"), fields.number("RealWorldValueIntercept")
    if fields.get("RealWorldValueLUTData") or mapping not in ((None, None), (slope, intercept)):
        remark("its RealWorldValueMapping is not applied; check the units of its values")
    if (scaling := fields.number("DoseGridScaling")) not in (None, 1):
        remark(f"its values are used without its DoseGridScaling of {scaling:g}")
    return Units(slope, intercept, None, 0, _rescaled_type(pixels, slope, intercept))


def _rescaled_type(pixels: Pixels, slope: float, intercept: float) -> np.dtype:
    if pixels.dtype.kind == "f" or slope % 1 or intercept % 1:
        return np.dtype(float)
    first = -(2 ** (pixels.value_bits - 1)) if pixels.dtype.kind == "i" else 0
    low, high = sorted(
        int(slope * v + intercept) for v in (first, first + 2**pixels.value_bits - 1)
    )
    if max(-low, high) >= 2**32:
        return np.dtype(float)
    return np.min_scalar_type(high if low >= 0 else min(low, -1 - high))


def _table(item: Any, pixels: Pixels) -> tuple[NDArray, int]:
    """The entries of a Modality LUT, and the stored value of the first."""
    if "LUTDescriptor" not in item or "LUTData" not in item:
        raise FileFault(f"its Modality LUT is empty; {CONVERT}")
    # Writers confuse the signed and unsigned forms of these numbers.
    count, first = np.array(item.LUTDescriptor[:2]).astype("u2").tolist()
    count, data = count or 2**16, item.LUTData
    if pixels.dtype.kind == "i" and first >= 2**15:
        first -= 2**16
    if isinstance(data, bytes):
        data = np.frombuffer(data, "<u2" if pixels.dataset.original_encoding[1] else ">u2")
    table = np.ravel(data).astype("<u2")
    if item.LUTDescriptor[2] == 8 and len(table) < count:  # Two entries share each word.
        table = table.view("u1")
    if len(table) < count:
        raise FileFault(f"its Modality LUT has {len(table)} of its {count} entries; {CONVERT}")
    return table[:count], first

"""Read the crop of a NRRD, NIfTI, MetaImage or VTK volume, and its voxel size.

Their indices grow with x, y and z. The libraries are slow to import, and so are imported late.
"""

import bz2
import gzip
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_slod._cli.errors import FileFault, listing, remark
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.arrays import read_stream
from dolfinx_slod._cli.readers.grid import Volume, remark_on_directions, remark_on_surplus
from dolfinx_slod._cli.readers.paths import beside
from dolfinx_slod._cli.readers.vtk_volumes import read_structured_points, read_vti
from dolfinx_slod._cli.readers.window import ChooseWindow, as_slices, within_box
from dolfinx_slod._cli.text import decode, plain_copy, split_header

type Reader = Callable[[Path, ChooseWindow, str | None], Volume]

# A NIfTI header states the voxel size twice. Rounding may make the two differ by this share.
_SAME_SPACING = 1e-3


def volume_reader(path: Path, start: bytes) -> Reader | None:
    """The reader for a file that starts with these bytes, if it is such a volume."""
    text = decode(start).lstrip()
    if text.startswith("NRRD000"):
        return _read_nrrd
    if re.search(r"(?im)^\s*(NDims|DimSize)\s*=", text):
        return _read_metaimage
    if text.startswith("<") and re.search(r"<VTKFile[^>]*type=.ImageData", text):
        return read_vti
    if text.lower().startswith("# vtk"):
        return read_structured_points
    marked = start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"
    named = path.name.lower().endswith((".nii", ".nii.gz", ".hdr"))
    return _read_nifti if marked or named else None


def _read_nrrd(path: Path, choose: ChooseWindow, _: str | None) -> Volume:
    import nrrd

    lines, offset, rest = split_header(path, r"\n[ \t]*\n")
    _refuse_commas(line for line in lines if line.lower().startswith("spacings"))
    header: Any = nrrd.read_header([re.sub("^[^:#]+:", lambda m: m[0].lower(), s) for s in lines])
    shape, encoding = tuple(map(int, header["sizes"][::-1])), header["encoding"].lower()
    if any(kind not in ("domain", "space", "???", "none") for kind in header.get("kinds", ())):
        raise FileFault(f"its axes are {listing(header['kinds'])}; save one value for each voxel")
    spacing = _nrrd_spacing(header)
    name = header.pop("data file", None) or header.pop("datafile", None)
    source, offset = (beside(path, name), 0) if name else (path, offset)
    header |= {key: header[key].lower() for key in ("encoding", "type", "endian") if key in header}
    dtype = nrrd.reader._determine_datatype(header)
    chosen = choose(shape, dtype.itemsize)
    skips = any(header.get(key) for key in ("line skip", "lineskip", "byte skip", "byteskip"))
    with source.open("rb") as file:
        file.seek(offset)
        if encoding == "raw" and not skips:
            values = np.array(np.memmap(source, dtype, "r", offset, shape)[chosen])
            remark_on_surplus(source, offset + math.prod(shape) * dtype.itemsize)
        elif encoding in ("gzip", "gz", "bzip2", "bz2") and not skips:
            stream: Any = (gzip if encoding[0] == "g" else bz2).open(file)
            values = read_stream(stream, shape, dtype, chosen)
        else:
            check_bytes(math.prod(shape) * dtype.itemsize)
            if encoding in ("ascii", "text", "txt"):
                text = decode(file.read()) if rest is None or name else rest
                values = np.array(text.split(), dtype=float).reshape(shape)[chosen]
            else:
                values = nrrd.read_data(header, file, index_order="C")[chosen]
    return Volume(values, tuple(np.nan_to_num(spacing, nan=1.0)), (source,) if name else ())


def _nrrd_spacing(header: Any) -> Any:
    """The voxel size, from the directions, the spacings or the ends of the axes; or else NaN."""
    fields = {key.replace(" ", ""): value for key, value in header.items()}
    if len(set(units := fields.get("spaceunits", fields.get("units", ())))) > 1:
        remark(f"its axes have the units {listing(units)}; set geometry.voxel_size in one of them")
    if "oldmin" in fields or "oldmax" in fields:
        remark("its values were quantized, and are used as stored, without old min and old max")
    if "spacedirections" in fields:
        remark_on_directions(np.nan_to_num(np.array(fields["spacedirections"], dtype=float)))
        return np.linalg.norm(np.array(fields["spacedirections"], dtype=float), axis=1)
    unknown = np.full(len(fields["sizes"]), np.nan)
    centres = fields.get("centerings") or fields.get("centers", "").split() or ["cell"]
    steps = np.maximum(fields["sizes"] - np.equal(centres, "node"), 1)
    lengths = fields.get("axismaxs", unknown) - fields.get("axismins", unknown)
    spacings = fields.get("spacings", unknown)
    return np.where(np.isnan(spacings), lengths / steps, spacings)


def _read_nifti(path: Path, choose: ChooseWindow, _: str | None) -> Volume:
    import nibabel

    image: Any = nibabel.load(path)
    shape, dtype = image.shape[:3], image.get_data_dtype()
    if math.prod(image.shape[3:]) > 1 or dtype.kind not in "biuf":
        raise FileFault("it has several values for each voxel; save a single volume")
    chosen = choose(shape[::-1], dtype.itemsize)
    values = image.dataobj[(*chosen[::-1], *[0] * (len(image.shape) - 3))]
    # The header is in single precision. Going through text recovers the decimal that was meant.
    spacing = tuple(float(str(edge)) or 1.0 for edge in image.header.get_zooms()[:3])
    if image.header.get("sform_code", 0) or image.header.get("qform_code", 0):
        remark_on_directions(edges := image.affine[:3, : len(spacing)].T)
        lengths = np.linalg.norm(edges, axis=1)
        if not np.allclose(lengths, spacing, rtol=_SAME_SPACING, atol=0):
            remark(f"its pixdim gives the voxel size {spacing}, but its sform {lengths.tolist()}")
    data = Path(image.file_map["image"].filename)
    return Volume(np.asarray(values).T, spacing, () if data == path else (data,))


def _read_metaimage(path: Path, choose: ChooseWindow, _: str | None) -> Volume:
    import SimpleITK as itk

    lines, offset, _rest = split_header(path, r"(?im)^\s*ElementDataFile\s*=.*\n")
    _refuse_commas(line for line in lines if line.startswith("ElementS"))
    key, _, name = (part.strip() for part in lines[-1].partition("="))
    if key.lower() != "elementdatafile":
        raise FileFault("the header is cut short: it has no ElementDataFile")
    if name.upper().startswith("LIST") or "%" in name:
        raise FileFault("its data is in several files; name their folder, or save it as one .mha")
    files = () if name.upper() == "LOCAL" else (beside(path, name).resolve(),)
    text = "".join(
        f"{line}\n" for line in (*lines[:-1], *(f"ElementDataFile = {f}" for f in files))
    )
    with plain_copy(text, ".mhd") as copy:
        reader = itk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(copy if files else path))
        reader.ReadImageInformation()
        if reader.GetNumberOfComponents() > 1:
            raise FileFault("it has several values for each voxel; save a single channel")
        width = itk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        chosen = choose(reader.GetSize()[::-1], width)
        box, size = as_slices(chosen)[::-1], math.prod(reader.GetSize()) * width
        if re.search(r"(?im)^CompressedData\s*=\s*t", text):
            check_bytes(size)
        elif (*files, path)[0].stat().st_size < size:
            raise FileFault("the file is damaged or cut short: data is missing")
        elif not re.search(r"(?im)^(HeaderSize|BinaryData\s*=\s*f)", text):
            remark_on_surplus(*((files[0], size) if files else (path, offset + size)))
        remark_on_directions(np.reshape(reader.GetDirection(), (reader.GetDimension(), -1)).T)
        for key, value in re.findall(r"(?m)^(ElementToIntensity\w+)\s*=\s*(\S+)", text):
            if float(value) != key.endswith("Slope"):
                remark(f"its values are used as stored, without its {key} of {value}")
        reader.SetExtractIndex([w.start for w in box])
        reader.SetExtractSize([w.stop - w.start for w in box])
        values = itk.GetArrayFromImage(reader.Execute())[within_box(chosen)]
    return Volume(values, reader.GetSpacing(), files)


def _refuse_commas(lines: Any) -> None:
    if any("," in line for line in lines):
        raise FileFault("its voxel size has decimal commas; write them as points")

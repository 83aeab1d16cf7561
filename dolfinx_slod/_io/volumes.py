"""Tell the format of a volume, and read the crop and the voxel size of NRRD and NIfTI.

Their indices grow with x, y and z. The libraries are slow to import, and so are imported late.
"""

import math
import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.grid import Volume, remark_on_directions
from dolfinx_slod._io.metaimage import read_metaimage
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.text import decode, split_header
from dolfinx_slod._io.voxel_data import AT_THE_END, VoxelData
from dolfinx_slod._io.vtk_volumes import read_structured_points, read_vti
from dolfinx_slod._io.window import ChooseWindow

type Reader = Callable[[Path, ChooseWindow, str | None], Volume]

# A NIfTI header states the voxel size twice. Rounding may make the two differ by this share.
_SAME_SPACING = 1e-3
_NRRD_ENCODINGS = {
    **{"raw": "raw", "ascii": "text", "text": "text", "txt": "text"},
    **{"gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"},
}


def volume_reader(path: Path, start: bytes) -> Reader | None:
    """The reader for a file that starts with these bytes, if it is such a volume."""
    text = decode(start).lstrip()
    if text.startswith("NRRD000"):
        return _read_nrrd
    if re.search(r"(?im)^\s*((NDims|DimSize)\s*=|ElementDataFile\s*:)", text):
        return read_metaimage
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
    if any("," in line for line in lines if line.lower().startswith("spacings")):
        raise FileFault("its voxel size has decimal commas; write them as points")
    header: Any = nrrd.read_header([re.sub("^[^:#]+:", lambda m: m[0].lower(), s) for s in lines])
    shape, encoding = tuple(map(int, header["sizes"][::-1])), header["encoding"].lower()
    if any(kind not in ("domain", "space", "???", "none") for kind in header.get("kinds", ())):
        raise FileFault(f"its axes are {listing(header['kinds'])}; save one value for each voxel")
    spacing = _nrrd_spacing(header)
    name = header.pop("data file", None) or header.pop("datafile", None)
    if name and (name.upper().split()[0] == "LIST" or re.search(r"%\d*d.*\s-?\d+$", name)):
        raise FileFault("its data is in several files; join them with unu save, or in 3D Slicer")
    if encoding not in _NRRD_ENCODINGS:
        raise FileFault(f"its encoding {encoding} is not read; save it as raw or gzip")
    source, offset = (beside(path, name), 0) if name else (path, offset)
    header |= {key: header[key].lower() for key in ("encoding", "type", "endian") if key in header}
    dtype = nrrd.reader._determine_datatype(header)
    chosen = choose(shape, dtype.itemsize)
    # Lines are skipped in the file, but bytes in the data once it is unpacked.
    line_skip, skip = (header.get(f"{n} skip", header.get(f"{n}skip", 0)) for n in ("line", "byte"))
    if line_skip < 0 or skip < AT_THE_END:
        raise FileFault("its line skip or byte skip is negative; only a byte skip may be -1")
    with source.open("rb") as file:
        file.seek(offset)
        offset += sum(map(len, islice(file, line_skip)))
    data = VoxelData(source, shape, dtype, _NRRD_ENCODINGS[encoding], offset, skip)
    if data.encoding == "text" and rest is not None and not name:
        values = data.parse(rest.split("\n", line_skip)[-1][max(skip, 0) :])[chosen]
    else:
        values = data.read(chosen)
    return Volume(values, tuple(np.nan_to_num(spacing, nan=1.0)), (source,) if name else ())


def _nrrd_spacing(header: Any) -> Any:
    """The voxel size, from the directions, the spacings or the ends of the axes; or else NaN."""
    fields = {key.replace(" ", ""): value for key, value in header.items()}
    if len(set(units := fields.get("spaceunits", fields.get("units", ())))) > 1:
        remark(f"its axes have the units {listing(units)}; set `voxel_size` in one of them")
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

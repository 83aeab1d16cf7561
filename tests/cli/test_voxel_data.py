"""The ways in which MetaImage and NRRD headers lay out their values."""

import bz2
import gzip
import re
import tracemalloc
import zlib

import numpy as np
import pytest

from dolfinx_slod._cli.case.schema import Crop, Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.voxels import read_voxels

pytestmark = pytest.mark.serial

VALUES = np.random.default_rng(0).integers(-900, 900, (3, 4, 5)).astype("<i2")
RAW, TEXT = VALUES.tobytes(), " ".join(map(str, VALUES.flat)).encode()
PACKED, ZIPPED = "CompressedData = True\n", gzip.compress(RAW)
SLICES = {f"s{k + 1:02}.raw": plane.tobytes() for k, plane in enumerate(VALUES)}


def meta(fields="", name="LOCAL", data=b"", sizes="5 4 3"):
    header = f"NDims = 3\nDimSize = {sizes}\nElementType = MET_SHORT\nElementSize = 1 2 3\n"
    return f"{header}{fields}ElementDataFile = {name}\n".encode() + data


def nrrd(encoding, fields="", data=b""):
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 5 4 3\nspacings: 1 2 3\nendian: little\n"
    return f"{header}encoding: {encoding}\n{fields}\n".encode() + data


def read(folder, header, files, **keys):
    for name, data in {"header": header, **files}.items():
        (folder / name).write_bytes(data)
    return read_voxels(Geometry(image="header", **keys), ["default"], folder, graded=True)


# The header with any data that follows it, and the other files.
LAYOUTS = {
    "big endian": (meta("ElementByteOrderMSB = True\n", data=VALUES.byteswap().tobytes()), {}),
    "text": (meta("BinaryData = False\n", data=TEXT), {}),
    "text file": (meta("BinaryData = False\n", "a"), {"a": TEXT.replace(b" ", b",\r\n")}),
    "zlib": (meta(PACKED, data=zlib.compress(RAW)), {}),
    "gzip": (meta(PACKED, "a.gz"), {"a.gz": ZIPPED}),
    "gzipped raw": (meta("", "a.raw.gz"), {"a.raw.gz": ZIPPED}),
    "gzipped later": (meta("HeaderSize = 3\n", "a"), {"a.gz": gzip.compress(b"abc" + RAW)}),
    "HeaderSize": (meta("HeaderSize = 7\n", "a b"), {"a b": bytes(7) + RAW}),
    "local HeaderSize": (meta("HeaderSize = 200\n").ljust(200) + RAW, {}),
    "at the end": (meta("HeaderSize = -1\n", data=bytes(9) + RAW), {}),
    "list": (meta("", "LIST 2D", "\n".join(SLICES).encode()), SLICES),
    "pattern": (meta("", "s%02d.raw 1 3 1"), SLICES),
    "bare pattern": (meta("", "s%02d.raw"), SLICES),
    "own keys": (meta("Modality = MET_MOD_CT\nElementSpacing: 1 2\n 3\n", data=RAW), {}),
    "nrrd skip": (nrrd("raw", "line skip: 2\nbyte skip: 3\n", b"a\nb\nccc" + RAW), {}),
    "nrrd text skip": (nrrd("text", "line skip: 1\n", b"title\n" + TEXT), {}),
    "nrrd gzip skip": (
        nrrd("gzip", "byte skip: 352\ndata file: a.gz\n"),
        {"a.gz": gzip.compress(bytes(352) + RAW)},
    ),
    "nrrd bzip2 skips": (
        nrrd("bz2", "lineskip: 1\nbyteskip: -1\n", b"a\n" + bz2.compress(bytes(9) + RAW)),
        {},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_agree(tmp_path, name):
    whole = read(tmp_path, *LAYOUTS[name])
    np.testing.assert_array_equal(whole.greys.T, VALUES)
    assert whole.size == (5, 8, 9) and whole.warning is None
    part = read(tmp_path, *LAYOUTS[name], crop=Crop(columns=(1, 4), slices=(1, 3)))
    np.testing.assert_array_equal(part.greys.T, VALUES[1:, :, 1:4])
    one = read(tmp_path, *LAYOUTS[name], crop=Crop(slice=1))
    np.testing.assert_array_equal(one.greys.T, VALUES[1])


FAULTS = {
    "80 of its 120 bytes": (meta(PACKED, data=zlib.compress(RAW[:80])), {}),
    "a.gz has 80 of its 120": (meta("", "a.gz"), {"a.gz": gzip.compress(RAW[:80])}),
    "a has 113 of its 120": (meta("HeaderSize = 7\n", "a"), {"a": RAW}),
    "2 of its 60 values": (meta("BinaryData = False\n", data=b"1 2"), {}),
    "incorrect data check": (meta(PACKED, data=zlib.compress(RAW)[:-4] + bytes(4)), {}),
    "decimal commas": (meta("BinaryData = False\n", data=TEXT.replace(b" ", b",5 ")), {}),
    "2 files for 3 slices": (meta("", "LIST", b"s01.raw\ns02.raw\n"), SLICES),
    "s04.raw is missing": (meta("", "s%02d.raw 2 4 1"), SLICES),
    "single channel": (meta("ElementNumberOfChannels = 3\n", data=3 * RAW), {}),
    "MET_OTHER is not read": (meta("ElementType = MET_OTHER\n", data=RAW), {}),
    "several files": (nrrd("raw", "data file: s%02d.raw 1 3 1\n"), SLICES),
    "encoding hex": (nrrd("hex", data=RAW.hex().encode()), {}),
}


@pytest.mark.parametrize("said", FAULTS)
def test_a_fault_is_named_even_outside_the_crop(tmp_path, said):
    with pytest.raises(CaseError, match=said):
        read(tmp_path, *FAULTS[said], crop=Crop(slice=0))


@pytest.mark.parametrize(
    ("header", "said"),
    [
        (meta("ElementSpaceing = 2 2 2\n", data=RAW), "did you mean .ElementSpacing"),
        (meta("ElementToIntensityFunctionSlope = 2\n", data=RAW), "without its .*Slope of 2"),
        (meta("TransformMatrix = 0 1 0 1 0 0 0 0 1\n", data=RAW), "turned"),
        (meta(PACKED, data=zlib.compress(2 * RAW)), "more data"),
        (meta(PACKED, data=zlib.compress(RAW)[:-4]), "checksum"),
    ],
    ids=range(5),
)
def test_what_is_not_used_is_named(tmp_path, header, said):
    voxels = read(tmp_path, header, {})
    np.testing.assert_array_equal(voxels.greys.T, VALUES)
    assert re.search(said, voxels.warning)


@pytest.mark.parametrize(("fields", "data"), [("", RAW), (PACKED, ZIPPED)], ids=["raw", "packed"])
def test_no_memory_is_taken_for_values_that_are_only_announced(tmp_path, fields, data):
    tracemalloc.start()
    with pytest.raises(CaseError, match="120 of its 2,000,000,000 bytes"):
        read(tmp_path, meta(fields, data=data, sizes="1000 1000 1000"), {}, bin=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22

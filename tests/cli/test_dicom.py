"""DICOM as scanners and tools write it: it is read rightly, or its fault is named."""

import re
import struct

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import encaps, uid
from pydicom.pixels import pack_bits

from dolfinx_slod._cli.case.schema import Crop, Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.voxels import read_voxels

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::UserWarning:pydicom")]

# Both sides are odd, so that frames of 1 or 8 bits start within a word.
STORED = np.random.default_rng(0).integers(0, 2000, (5, 5, 7)).astype("u2") * 2
UNITS, MASK = STORED.astype("i2") - 1024, STORED > 2000
GRID = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [0.25, 0.5]}


def item(**fields):
    """A dataset. A field that is None is left out."""
    dataset = pydicom.Dataset()
    dataset.update({key: value for key, value in fields.items() if value is not None})
    return dataset


def image(values, syntax=uid.ExplicitVRLittleEndian, encode=None, **fields):
    bits = 1 if values.dtype == bool else 8 * values.itemsize
    own = {"SOPClassUID": uid.CTImageStorage, "SOPInstanceUID": "1.2", "SeriesInstanceUID": "1.3"}
    own |= {"Rows": values.shape[-2], "Columns": values.shape[-1], "SamplesPerPixel": 1}
    own |= {"BitsAllocated": bits, "BitsStored": bits, "PhotometricInterpretation": "MONOCHROME2"}
    own["PixelRepresentation"] = int(values.dtype.kind == "i")
    own["NumberOfFrames"] = len(values) if values.ndim == 3 else None
    own["PixelData"] = pack_bits(values) if bits == 1 else values.tobytes()
    if encode:
        planes = values.reshape(-1, *values.shape[-2:])
        own["PixelData"] = encaps.encapsulate([bytes(encode(plane)) for plane in planes], 2)
    dataset = item(**own | fields)
    dataset.file_meta = pydicom.FileMetaDataset(item(TransferSyntaxUID=syntax))
    return dataset


def volume(values, heights=range(0, 10, 2), groups=None, between=None, **fields):
    """One file, whose frames state their places and whatever ``groups`` adds."""
    measures = item(PixelSpacing=[0.25, 0.5], SliceThickness=2, SpacingBetweenSlices=between)
    frames = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])], **more)
        for z, more in zip(heights, groups or [{}] * len(values), strict=True)
    ]
    return image(
        values,
        SharedFunctionalGroupsSequence=[item(PixelMeasuresSequence=[measures])],
        PerFrameFunctionalGroupsSequence=frames,
        **{"SOPClassUID": uid.EnhancedCTImageStorage} | fields,
    )


def segmentation(masks, heights, numbers=None, **fields):
    names = [item(ReferencedSegmentNumber=n) for n in numbers or [1] * len(masks)]
    groups = [{"SegmentIdentificationSequence": [name]} for name in names]
    return volume(masks, heights, groups, SOPClassUID=uid.SegmentationStorage, **fields)


def save(path, dataset):
    dataset.save_as(path, enforce_file_format=True)
    return path


def read(path, materials=("default",), graded=True, **keys):
    geometry = Geometry(image=path.name, **keys)
    return read_voxels(geometry, list(materials), path.parent, graded=graded)


def check(voxels, values, said=None, size=None):
    np.testing.assert_array_equal(voxels.greys.T, values)
    assert voxels.size == pytest.approx(size or (3.5, 1.25, 2 * len(values))[: values.ndim])
    assert voxels.warning is None if said is None else re.search(said, voxels.warning)


def ct_slice(path, k, place, slope=1, **fields):
    own = {"ImagePositionPatient": place, "RescaleSlope": slope, "RescaleIntercept": -1024}
    return save(path, image(STORED[k] // slope, SliceThickness=9, **GRID | own | fields))


@pytest.fixture
def series(tmp_path):
    """The names are in another order than the slices, which differ in their slopes."""
    (tmp_path / "ct").mkdir()
    for k, name in enumerate(["E", "B7", "D", "A", "C.dcm"]):
        ct_slice(tmp_path / "ct" / name, k, [0, 0, 2 * k - 3], slope=1 + k % 2)
    (tmp_path / "ct/DICOMDIR").write_bytes(bytes(128) + b"DICM")
    return tmp_path / "ct"


def test_a_series_is_stacked_by_position_in_hounsfield_units(series):
    check(read(series), UNITS)
    part = read(series, crop=Crop(columns=(1, 6), slices=(1, 4)), subsample=2)
    check(part, UNITS[1:4:2, ::2, 1:6:2], size=(3, 1.5, 8))
    for one in (read(series, crop=Crop(slice=2)), read(series / "D")):
        check(one, UNITS[2])


@pytest.mark.parametrize(
    ("height", "fields", "said"),
    [
        (7, {"SeriesInstanceUID": "1.4"}, "2 DICOM series"),
        (9, {}, "uneven: C.dcm and F are 4 apart, and others 2"),
        (5, {}, "C.dcm and F lie at the same position"),
        (7, {"PixelSpacing": [1, 1]}, "as A and F do; remove any scout"),
        (7, {"PhotometricInterpretation": "MONOCHROME1"}, "F: .*MONOCHROME1"),
        (7, {"PhotometricInterpretation": "PALETTE COLOR"}, "F: .*PALETTE COLOR"),
        (7, {"PixelData": None}, "F: .*cut short"),
        (7, {"PixelData": bytes(60)}, "F: .*cut short"),
    ],
)
def test_a_slice_that_does_not_belong_is_named(series, height, fields, said):
    ct_slice(series / "F", 0, [0, 0, height], **fields)
    with pytest.raises(CaseError, match=said):
        read(series)


@pytest.mark.parametrize(
    ("kind", "said"),
    [(uid.MediaStorageDirectoryStorage, None), (uid.RTStructureSetStorage, "0 .RT Structure Set")],
)
def test_a_file_with_no_image_lies_beside_the_slices(series, kind, said):
    save(series / "0", image(STORED[0], SOPClassUID=kind, SeriesInstanceUID=None, PixelData=None))
    check(read(series), UNITS, said)
    with pytest.raises(CaseError, match="name a folder of slices"):
        read(series / "0")


@pytest.mark.parametrize(
    "start", [lambda data: b"II*\0\xff\xff\0\0" + data[8:], lambda data: data[132:]]
)
def test_slices_start_with_a_tiff_mark_or_have_no_preamble(series, start):
    for path in series.glob("?"):
        path.write_bytes(start(path.read_bytes()))
    check(read(series), UNITS)


@pytest.mark.parametrize(("kind", "offset"), [("MONOCHROME2", -1024), ("PALETTE COLOR", 0)])
def test_a_slice_that_is_also_a_tiff_is_a_picture_only_in_colour(tmp_path, kind, offset):
    path = ct_slice(tmp_path / "a.tif", 0, [0, 0, 0], PhotometricInterpretation=kind)
    data = path.read_bytes()
    tags = {256: 7, 257: 5, 258: 16, 262: 1, 273: len(data) - 70, 278: 5, 279: 70}
    entries = b"".join(struct.pack("<2H2I", tag, 4, 1, n) for tag, n in tags.items())
    path.write_bytes((b"II*\0\x08\0\0\0\x07\0" + entries).ljust(128, b"\0") + data[128:])
    np.testing.assert_array_equal(tifffile.imread(path), STORED[0])
    np.testing.assert_array_equal(read(path, axes="yx").greys.T, STORED[0].astype(int) + offset)


def test_a_tilted_gantry_draws_a_warning(tmp_path):
    for k in range(3):
        ct_slice(tmp_path / f"{k}.dcm", k, [0, 0.5 * k, 2 * k])
    check(read(tmp_path / "*.dcm"), UNITS[:3], "sheared")


def test_slices_with_no_positions_follow_their_numbers(tmp_path):
    for k, name in enumerate("cab"):
        ct_slice(tmp_path / f"{name}.dcm", k, None, InstanceNumber=k + 1, SpacingBetweenSlices=2)
    check(read(tmp_path / "*.dcm"), UNITS[:3], "InstanceNumber, 2 apart")


def test_a_volume_is_spread_over_two_files(tmp_path):
    save(tmp_path / "a.dcm", volume(STORED[2:], [4, 6, 8]))
    save(tmp_path / "b.dcm", volume(STORED[:2], [0, 2]))
    check(read(tmp_path / "*.dcm"), STORED)


def lossless(plane, bits=16):
    return imagecodecs.jpeg8_encode(plane.view("u2"), lossless=True, bitspersample=bits)


def run_lengths(values):
    dataset = volume(values)
    dataset.compress(uid.RLELossless)
    return dataset


def big_endian_words(values):
    words = np.frombuffer(values.tobytes() + b"\0", "u2").byteswap().tobytes()
    dataset = volume(values, syntax=uid.ExplicitVRBigEndian, PixelData=words)
    dataset["PixelData"].VR = "OW"
    return dataset


def packed(values):
    bits = (values[..., None] >> np.arange(12) & 1).astype(bool)
    return volume(values, BitsAllocated=12, BitsStored=12, PixelData=pack_bits(bits.ravel()))


TWELVE, BYTES = {"BitsStored": 12, "HighBit": 11}, (STORED // 16).astype("u1")
FLOATS = (UNITS / 8).astype("f4")
# The values, and the file that holds them.
ENCODINGS = {
    "implicit": (UNITS, lambda a: volume(a, syntax=uid.ImplicitVRLittleEndian)),
    "big endian": (UNITS, lambda a: volume(a.astype(">i2"), syntax=uid.ExplicitVRBigEndian)),
    "big-endian bytes": (BYTES, big_endian_words),
    "deflated": (UNITS, lambda a: volume(a, syntax=uid.DeflatedExplicitVRLittleEndian)),
    "bytes": (BYTES, volume),
    "12 packed bits": (STORED, packed),
    "12 signed bits": (UNITS // 2, lambda a: volume(a & 0xFFF, **TWELVE)),
    "an overlay bit": (STORED, lambda a: volume(a | 0x8000, **TWELVE)),
    "floats": (FLOATS, lambda a: volume(a, PixelData=None, FloatPixelData=a.tobytes())),
    "RLE": (UNITS, run_lengths),
    "JPEG": (UNITS, lambda a: volume(a, syntax=uid.JPEGLosslessSV1, encode=lossless)),
    "JPEG with no end mark": (
        UNITS,
        lambda a: volume(a, syntax=uid.JPEGLosslessSV1, encode=lambda p: lossless(p)[:-2]),
    ),
    "JPEG of 12 signed bits": (
        UNITS // 2,
        lambda a: volume(
            a & 0xFFF, syntax=uid.JPEGLossless, encode=lambda p: lossless(p, 12), **TWELVE
        ),
    ),
    "JPEG-LS": (
        STORED,
        lambda a: volume(a, syntax=uid.JPEGLSLossless, encode=imagecodecs.jpegls_encode),
    ),
    "JPEG 2000": (
        UNITS,
        lambda a: volume(a, syntax=uid.JPEG2000Lossless, encode=imagecodecs.jpeg2k_encode),
    ),
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_encodings_agree_and_are_refused_if_cut_short(tmp_path, name):
    values, encode = ENCODINGS[name]
    path = save(tmp_path / "a.dcm", encode(values))
    check(read(path), values)
    check(read(path, crop=Crop(slice=3)), values[3])
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(CaseError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    ("syntax", "values", "bits"),
    [(uid.JPEGBaseline8Bit, BYTES, 8), (uid.JPEGExtended12Bit, STORED, 12)],
)
def test_lossy_frames_are_near_their_values(tmp_path, syntax, values, bits):
    def encode(plane):
        return imagecodecs.jpeg8_encode(plane, 100, bitspersample=bits)

    path = save(tmp_path / "a.dcm", volume(values, syntax=syntax, encode=encode, BitsStored=bits))
    np.testing.assert_allclose(read(path).greys.T.astype(int), values, atol=2)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"NumberOfFrames": 2 * 10**9}, "2,000,000,000 x 5 x 7 pixels are missing"),
        ({"NumberOfFrames": 6, "syntax": uid.JPEGLossless, "encode": lossless}, "5 of its 6"),
        ({"syntax": uid.JPEGLossless, "encode": lambda p: lossless(p)[:-20]}, "has no end"),
        ({"syntax": uid.JPEGLossless, "encode": lambda p: lossless(p[1:])}, "another size"),
        ({"syntax": uid.MPEG2MPML, "encode": bytes}, "MPEG2 .*dcm2niix"),
    ],
)
def test_frames_that_are_not_as_announced_are_refused(tmp_path, fields, said):
    with pytest.raises(CaseError, match=said):
        read(save(tmp_path / "a.dcm", volume(STORED, **fields)))


def test_each_frame_has_its_own_slope(tmp_path):
    slopes = np.array([1, 0.25, 2, 0.5, 1])
    lines = [item(RescaleSlope=slope, RescaleIntercept=-1024) for slope in slopes]
    groups = [{"PixelValueTransformationSequence": [line]} for line in lines]
    stored = (STORED / slopes[:, None, None]).astype("u2")
    check(read(save(tmp_path / "a.dcm", volume(stored, groups=groups))), UNITS)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian])
def test_a_modality_table_is_applied_and_holds_its_ends(tmp_path, syntax):
    order = "<" if syntax.is_little_endian else ">"
    table = pydicom.Dataset()
    table.add_new("LUTDescriptor", "SS", [3000, -500, 16])
    table.add_new("LUTData", "OW", (7 * np.arange(3000)).astype(f"{order}u2").tobytes())
    dataset = image(UNITS[0].astype(f"{order}i2"), syntax, ModalityLUTSequence=[table], **GRID)
    check(read(save(tmp_path / "a.dcm", dataset)), 7 * np.clip(UNITS[0] + 500, 0, 2999))


@pytest.mark.parametrize(
    ("heights", "order", "said"),
    [
        ([0, 8, 2, 6, 4], [0, 2, 4, 3, 1], "stacked by their positions"),
        ([0, 2, 6, 8, 10], range(5), "uneven: frames 2 and 3 are 4 apart, and others 2"),
        ([0, 2, 4, 0, 2], range(5), "as stored.*frames 1 and 4 lie at the same position"),
    ],
)
def test_frames_out_of_order_missing_or_repeated(tmp_path, heights, order, said):
    check(read(save(tmp_path / "a.dcm", volume(STORED, heights))), STORED[list(order)], said)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"SpacingBetweenSlices": -2}, "as stored, 2 apart"),
        ({"SliceLocationVector": [1, 3, 5, 7, 9]}, None),
    ],
)
def test_frames_with_no_functional_groups(tmp_path, fields, said):
    check(read(save(tmp_path / "a.dcm", image(STORED, **GRID, **fields))), STORED, said)


@pytest.mark.parametrize(
    ("shift", "fields", "said"),
    [
        (0, {"PhotometricInterpretation": "MONOCHROME1"}, "MONOCHROME1"),
        (0, {"PixelSpacing": None, "ImagerPixelSpacing": [0.25, 0.5]}, "ImagerPixelSpacing"),
        (0, {"ImageType": ["ORIGINAL", "MOSAIC"]}, "mosaic"),
        (0, {"RealWorldValueMappingSequence": [item(RealWorldValueSlope=2)]}, "RealWorldValue"),
        (0, {"RescaleSlope": [2, 3]}, "RescaleSlope of 2.0 3.0 is not understood"),
        (0, {"PixelPaddingValue": int(STORED[0].max())}, "PixelPaddingValue"),
        (0, {"PixelData": STORED[:2].tobytes()}, "70 bytes"),
        (0, {"BitsStored": 12, "HighBit": 15}, "HighBit .* not used"),
        (4, {"BitsStored": 12, "HighBit": 15}, "HighBit .* followed"),
    ],
)
def test_what_is_odd_in_a_slice_is_named(tmp_path, shift, fields, said):
    dataset = image(STORED[0] << shift, **GRID | fields)
    check(read(save(tmp_path / "a.dcm", dataset)), STORED[0], said)


@pytest.mark.parametrize(
    ("materials", "thresholds"),
    [("01", None), (["0", "255"], None), (["black", "white"], None), ("01", 0.5), ("01", 128)],
)
def test_a_one_bit_mask_is_black_and_white(tmp_path, materials, thresholds):
    path = save(tmp_path / "a.dcm", segmentation(MASK, range(0, 10, 2)))
    voxels = read(path, materials, graded=False, thresholds=thresholds)
    np.testing.assert_array_equal(voxels.materials.T, MASK)
    assert voxels.size == (3.5, 1.25, 10) and voxels.warning is None


@pytest.mark.parametrize(("kept", "between"), [([4, 3, 1, 0], None), ([0, 2, 4], 2)])
def test_a_segmentation_leaves_out_its_empty_frames(tmp_path, kept, between):
    path = save(
        tmp_path / "a.dcm", segmentation(MASK[kept], [2 * k for k in kept], between=between)
    )
    whole = MASK & np.isin(range(5), kept)[:, None, None]
    check(read(path, pixel_values="stored"), whole, "missing frames")


def test_a_segmentation_whose_frames_all_state_one_place_is_taken_as_stored(tmp_path):
    path = save(tmp_path / "a.dcm", segmentation(MASK, [0] * 5))
    check(read(path, pixel_values="stored"), MASK, "as stored.*same position")


def test_segments_become_labels(tmp_path):
    masks, heights = np.concatenate([MASK, ~MASK[1:3]]), [0, 2, 4, 6, 8, 2, 4]
    labels = 3 * MASK
    labels[1:3][~MASK[1:3]] = 2
    path = save(tmp_path / "a.dcm", segmentation(masks, heights, [3] * 5 + [2] * 2))
    check(read(path), labels, "number of its segment, of 2, or else 0$")
    masks[5:] = True
    check(read(save(path, segmentation(masks, heights, [3] * 5 + [2] * 2))), labels, "overlap")

"""Scans as instruments and viewers save them: what a file states is used, or named."""

import re

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from dolfinx_slod._cli.case.schema import Crop, Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.voxels import read_voxels

pytestmark = pytest.mark.serial

SLICE = np.tile(np.array([200, 200, 40, 40, 40, 40, 40, 40], "u1"), (6, 1))
STACK = np.stack([SLICE] * 5)
UNITS = np.random.default_rng(0).integers(-500, 750, (5, 6, 8)) * 2


def read(path, thresholds=100, **keys):
    geometry = Geometry(image=path.name, thresholds=thresholds, **keys)
    return read_voxels(geometry, ["0", "1"], path.parent)


def test_the_label_minus_1_is_not_the_label_1(tmp_path):
    np.save(tmp_path / "a.npy", np.where(SLICE > 100, 1, -1))
    for materials in (["1", "default"], ["1", "-1"]):
        voxels = read_voxels(Geometry(image="a.npy"), materials, tmp_path)
        assert np.bincount(voxels.materials.ravel()).tolist() == [12, 36]


def test_the_calibration_of_imagej(tmp_path):
    metadata = {"axes": "ZYX", "cf": 0, "c0": -1024.0, "c1": 1.0, "vunit": "HU"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, (UNITS + 1024).astype("u2"), imagej=True, metadata=metadata)
    assert "calibration, -1024 + 1 x stored" in read(path).warning
    for choice, offset in (("shown", 0), ("stored", 1024)):
        voxels = read(path, 300, pixel_values=choice, axes="zyx")
        np.testing.assert_array_equal(voxels.materials.T, UNITS + offset >= 300)
        assert voxels.warning is None


def test_thresholds_on_a_picture_with_an_inverting_table(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", SLICE, photometric="miniswhite")
    assert read(path, pixel_values="stored").materials.sum() == 12
    assert read(path, pixel_values="shown").materials.sum() == 36
    assert "pixel_values" in read(path).warning


def folder(*names):
    def save(path):
        path.mkdir()
        for name in names:
            Image.fromarray(SLICE).save(path / name)

    return save


def nrrd(fields, surplus=b""):
    header = f"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 8 6 5\n{fields}encoding: raw\n\n"
    return lambda path: path.write_bytes(header.encode() + STACK.tobytes() + surplus)


def tiff(pixels=STACK, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def nifti(affine):
    return lambda path: nibabel.save(nibabel.Nifti1Image(STACK.T, np.array(affine, float)), path)


def ome_slices(path):
    path.mkdir()
    ids = [f"urn:uuid:0000000{k}-0000-4000-8000-000000000000" for k in range(3)]
    planes = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="s{k}.ome.tif">{ids[k]}</UUID></TiffData>'
        for k in range(3)
    )
    sizes = 'SizeX="8" SizeY="6" SizeZ="3" SizeC="1" SizeT="1"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" {sizes}>'
    image = f'<Image ID="Image:0">{pixels}<Channel SamplesPerPixel="1"/>{planes}</Pixels></Image>'
    for k in range(3):
        root = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[k]}">'
        text = f'<?xml version="1.0"?>{root}{image}</OME>'
        tifffile.imwrite(path / f"s{k}.ome.tif", SLICE, description=text, metadata=None)


ENDS = "axis mins: 0 0 0\naxis maxs: "
THICK = tiff(imagej=True, resolution=(1, 1), metadata={"axes": "ZYX", "spacing": 4.0})
CHANNELS = tiff(STACK[:2], metadata={"axes": "CYX"})
SHEARED = "space: left-posterior-superior\nspace directions: (1,0,0) (0,1,0) (0,0.6,0.8)\n"
# The name, how it is saved, keys of the case, the size of the body, and the warning.
FILES = [
    ("preview", folder("0.bmp", "1.bmp", "overview.png"), {}, (8, 6, 2), "not overview.png"),
    ("timed", folder("s1_t30.png", "s2_t07.png"), {}, (8, 6, 2), None),
    ("halves", folder(*(f"p{j}_{k}.png" for j, k in np.ndindex(2, 3))), {}, (8, 6, 6), "series"),
    ("ome", ome_slices, {}, (8, 6, 3), None),
    ("channels.ome.tif", CHANNELS, {}, (8, 6, 2), "channels are stacked"),
    ("channel.ome.tif", CHANNELS, {"crop": Crop(slice=1)}, (8, 6), None),
    ("times.tif", tiff(imagej=True, metadata={"axes": "TYX"}), {}, (8, 6, 5), "times"),
    ("thick.tif", THICK, {}, (8, 6, 5), "1 x 1 x 4.*voxel_size"),
    ("told.tif", THICK, {"voxel_size": (1, 1, 4)}, (8, 6, 20), None),
    ("a.ome.tif", tiff(metadata={"axes": "ZYX", "PhysicalSizeZ": 3}), {}, (8, 6, 5), "1 x 1 x 3"),
    ("oblong.png", lambda p: Image.fromarray(SLICE).save(p, dpi=(254, 127)), {}, (8, 6), "1 x 2"),
    ("print.png", lambda p: Image.fromarray(SLICE).save(p, dpi=(300, 300)), {}, (8, 6), None),
    ("axes.nii", nifti(np.eye(4)), {"axes": "xyz"}, (5, 6, 8), "swaps x and z"),
    ("turned.nii", nifti(np.eye(4)[[2, 1, 0, 3]]), {}, (8, 6, 5), "orientation"),
    ("cells.nrrd", nrrd(f"centers: cell cell cell\n{ENDS}4 3 10\n"), {}, (4, 3, 10), None),
    ("nodes.nrrd", nrrd(f"centers: node node node\n{ENDS}7 5 8\n"), {}, (8, 6, 10), None),
    ("sheared.nrrd", nrrd(SHEARED), {}, (8, 6, 5), "sheared"),
    ("long.nrrd", nrrd("", SLICE.tobytes()), {}, (8, 6, 5), "48 bytes that are not read"),
]


@pytest.mark.parametrize(("name", "save", "keys", "size", "said"), FILES, ids=[f[0] for f in FILES])
def test_what_a_file_states_is_used_or_named(tmp_path, name, save, keys, size, said):
    save(tmp_path / name)
    voxels = read(tmp_path / name, **keys)
    assert voxels.size == pytest.approx(size)
    assert voxels.warning is None if said is None else re.search(said, voxels.warning)


def test_two_series_in_a_folder_are_refused(tmp_path):
    folder(*(f"rec_z{k:03}_c{c}.tif" for k in range(5) for c in (1, 2)))(tmp_path / "scan")
    with pytest.raises(CaseError, match="choose one series with a pattern"):
        read(tmp_path / "scan")
    assert read(tmp_path / "scan/*_c1.tif").size == (8, 6, 5)


def test_one_file_of_an_ome_stack_brings_the_others(tmp_path):
    ome_slices(tmp_path / "scan")
    assert read(tmp_path / "scan/s0.ome.tif").size == (8, 6, 3)
    (tmp_path / "scan/s2.ome.tif").unlink()
    with pytest.raises(CaseError, match="missing"):
        read(tmp_path / "scan/s0.ome.tif")

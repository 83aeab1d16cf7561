"""Volumes, and pictures other than PNG and TIFF, as their own libraries and editors save them."""

import shutil
import tracemalloc
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image

from command import EDITS
from dolfinx_slod._cli.case.schema import Crop, Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.voxels import read_voxels
from dolfinx_slod._io import pictures

pytestmark = pytest.mark.serial

STACK = (np.arange(210).reshape(5, 6, 7) ** 3 % 211 % 3).astype("u1")
# VTK itself wrote that stack to these files, in each of its encodings and compressors.
BY_VTK = Path(__file__).parents[1] / "data/cases/vtk"
# And so did ITK, with compression where the name starts with z.
BY_ITK = BY_VTK.with_name("itk")
EDGES = (0.1, 0.2, 0.4)


def read(path, materials="012", **keys):
    return read_voxels(Geometry(image=path.name, **keys), list(materials), path.parent)


def by_itk(path):
    shutil.copytree(BY_ITK, path.parent, dirs_exist_ok=True)


def by_pynrrd(encoding):
    header = {"encoding": encoding, "spacings": EDGES}
    return lambda path: nrrd.write(str(path), STACK.astype(">u2"), header, index_order="C")


def by_vtk(path):
    shutil.copy(BY_VTK / path.name, path)


SAVERS = {
    **dict.fromkeys(["a.nrrd", "a.nhdr", "a.nii", "a.nii.gz", "a.hdr", "a.mha", "a.mhd"], by_itk),
    **dict.fromkeys(["z.nrrd", "z.mha", "z.mhd", "a.dcm"], by_itk),
    **{f"{encoding}.nrrd": by_pynrrd(encoding) for encoding in ("raw", "bzip2", "ascii")},
    "4d.nii": lambda p: nibabel.save(
        nibabel.Nifti1Image(STACK.T[..., None], np.diag([*EDGES, 1])), p
    ),
    **dict.fromkeys(sorted(path.name for path in BY_VTK.iterdir()), by_vtk),
}


@pytest.mark.parametrize("name", SAVERS)
def test_volumes_agree_and_bring_their_voxel_size(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    whole = read(path)
    np.testing.assert_array_equal(whole.materials, STACK.T)
    assert whole.size == pytest.approx((0.7, 1.2, 2.0)) and whole.warning is None
    part = read(path, crop=Crop(columns=(1, 6), slices=(1, 4)), subsample=2, voxel_size=1.0)
    np.testing.assert_array_equal(part.materials, STACK[1:4:2, ::2, 1:6:2].T)
    assert part.size == (6, 6, 4)
    np.testing.assert_array_equal(
        read(path, crop=Crop(rows=(2, 5), slice=4)).materials, STACK[4, 2:5].T
    )


@pytest.mark.parametrize(
    "name",
    [
        *("a.nrrd", "z.nrrd", "a.nii", "a.nii.gz", "a.mha", "z.mha", "a.dcm"),
        *(path.name for path in sorted(BY_VTK.iterdir())),
    ],
)
def test_a_volume_that_is_cut_short_is_refused(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-70])
    with pytest.raises(CaseError, match=name):
        read(path)


def text_pgm(path):
    rows = (" ".join(map(str, row)) for row in STACK[0])
    path.write_text("P2\n# labels\n7 6\n2\n" + "\n".join(rows) + "\n")


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["a.nhdr", "a.mhd", "ascii.nrrd", "text.vti", "text.vtk", "a.pgm"])
def test_text_is_read_alike_however_it_was_saved(tmp_path, name, edit):
    SAVERS.get(name, text_pgm)(path := tmp_path / name)
    clean = read(path, pixel_values="stored")
    path.write_bytes(EDITS[edit](path.read_text()))
    found = read(path, pixel_values="stored")
    np.testing.assert_array_equal(found.materials, clean.materials)
    assert found.size == clean.size


@pytest.mark.parametrize("name", ["a.bmp", "rgb.bmp", "a.pgm", "16.pgm", "rgb.ppm", "text.pgm"])
def test_pictures_agree(tmp_path, name):
    image = Image.fromarray(STACK[0].astype("u2" if "16" in name else "u1"))
    (image.convert("RGB") if "rgb" in name else image).save(tmp_path / name)
    if "text" in name:
        text_pgm(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name).materials, STACK[0, ::-1].T)


@pytest.mark.parametrize("name", ["grey.jpg", "tinted.jpg", "tinted.png", "tinted.tif"])
def test_thresholds_cut_lossy_and_coloured_pictures_by_brightness(tmp_path, name):
    bright = np.tile(np.arange(16) % 8 >= 4, (16, 1))
    pixels = 153 * bright[..., None] + np.random.default_rng(0).integers(20, 60, (16, 16, 3))
    image = Image.fromarray(pixels.astype("u1"))
    (image.convert("L") if "grey" in name else image).save(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name, "01", thresholds=128).materials, bright.T)


def test_bins_are_averaged_before_the_threshold(tmp_path):
    np.save(tmp_path / "a.npy", STACK * 100)
    found = read(tmp_path / "a.npy", "01", thresholds=100, bin=2, axes="zyx", voxel_size=0.5)
    sums = sum(STACK[i:4:2, j:6:2, k:6:2] for i, j, k in np.ndindex(2, 2, 2))
    np.testing.assert_array_equal(found.materials, sums.T >= 8)
    assert found.size == (3, 3, 2)


def folder_of_slices(path, stack):
    path.mkdir()
    for k, page in enumerate(stack):
        Image.fromarray(page).save(path / f"{k}.png")


LARGE = {
    "a.tif": tifffile.imwrite,
    "one header.tif": lambda path, a: tifffile.imwrite(path, a, imagej=True, truncate=True),
    "folder": folder_of_slices,
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "a.nrrd": lambda path, a: nrrd.write(str(path), a, {"encoding": "raw"}, index_order="C"),
    "a.nii": lambda path, a: nibabel.save(nibabel.Nifti1Image(a.T, np.eye(4)), path),
}


@pytest.mark.parametrize("name", LARGE)
def test_only_the_crop_of_a_large_scan_is_held(tmp_path, monkeypatch, name):
    monkeypatch.setattr(pictures, "_SMALL", 0)
    stack = np.zeros((260, 260, 260), "u1")
    stack[3:8, 10:16, 20:27] = STACK
    LARGE[name](tmp_path / name, stack)
    tracemalloc.start()
    found = read(tmp_path / name, crop=Crop((20, 27), (10, 16), (3, 8)), axes="zyx")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found.materials, STACK.T)
    assert peak < stack.nbytes / 4


@pytest.mark.parametrize(
    ("numbers", "said"), [([0, 2, 4], None), ([8, 9, 12], "slices 10, 11 are")]
)
def test_gaps_in_the_numbers_of_slices(tmp_path, numbers, said):
    for k in numbers:
        Image.fromarray(STACK[0]).save(tmp_path / f"run7_{k}.pgm")
    warning = read(tmp_path / "run7_*.pgm").warning
    assert warning is None if said is None else said in warning


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("IM0001", bytes(128) + b"DICM", "DICOM .*dcm2niix"),
        ("scan/1.dcm", b"x", "DICOM"),
        ("a.h5", b"\x89HDF", "HDF5 .*h5py"),
        ("a.xyz", b"1 2 3", "save it as PNG, TIFF"),
        ("a.mhd", b"NDims = 2\nElementDataFile = gone.raw\n", "gone.raw is missing"),
        ("a.mhd", b"NDims = 2\nElementSpacing = 0,5 0,5\n", "decimal commas"),
    ],
)
def test_what_is_not_read_is_named_with_the_remedy(tmp_path, name, data, said):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(data)
    with pytest.raises(CaseError, match=said):
        read(tmp_path / name.partition("/")[0])

"""``io.read_image``, against the arrays that were saved."""

from mpi4py import MPI

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from dolfinx.mesh import compute_midpoints
from PIL import Image

import dolfinx_slod as slod
from command import command
from dolfinx_slod import io

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

STACK = np.arange(4 * 6 * 8, dtype=np.uint8).reshape(4, 6, 8)
EDGES = (0.5, 2.0, 3.0)


def slices(path):
    path.mkdir()
    for k, pixels in enumerate(STACK):
        Image.fromarray(pixels).save(path / f"s{k + 8}.png")


SAVERS = {
    "a.npy": lambda p: np.save(p, STACK),
    "a.tif": lambda p: tifffile.imwrite(p, STACK, photometric="minisblack"),
    "folder": slices,
    "a.raw": lambda p: p.write_bytes(b"abc" + STACK.astype(">u2").tobytes()),
    "a.nrrd": lambda p: nrrd.write(str(p), STACK.T, {"spacings": EDGES}),
    "a.nii": lambda p: nibabel.save(nibabel.Nifti1Image(STACK.T, np.diag([*EDGES, 1])), p),
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_voxel_lands_in_its_place(tmp_path, name):
    SAVERS[name](tmp_path / name)
    raw = {"shape": STACK.shape, "dtype": ">u2", "header_bytes": 3} if name == "a.raw" else {}
    im, volume = io.read_image(str(tmp_path / name), **raw), name in ("a.nrrd", "a.nii")
    np.testing.assert_array_equal(im.values, STACK)
    assert im.voxel_size == (EDGES if volume else (1, 1, 1)) and im.values.dtype.isnative
    found = slod.voxel_mesh(MPI.COMM_WORLD, im.values, axes=im.axes, voxel_size=im.voxel_size)
    i, j, k = (compute_midpoints(found.mesh, 3, found.cell_tags.indices) // im.voxel_size).T
    np.testing.assert_array_equal(found.cell_tags.values, 48 * k + 8 * (j if volume else 5 - j) + i)


@pytest.mark.serial
def test_crop_bin_and_subsample(tmp_path):
    SAVERS["a.nrrd"](path := tmp_path / "a.nrrd")
    im = io.read_image(path, rows=(1, 6), columns=(2, 4), bin=2)
    means = STACK[:, 1:5, 2:4].reshape(2, 2, 2, 2, 1, 2).mean(axis=(1, 3, 5))
    np.testing.assert_array_equal(im.values, means)
    assert (im.voxel_size, im.file_voxel_size) == ((1, 4, 6), EDGES)
    im = io.read_image(path, slices=2, subsample=3, voxel_size=0.5)
    np.testing.assert_array_equal(im.values, STACK[2, ::3, ::3])
    assert (im.axes, im.voxel_size, im.file_voxel_size) == ("yx", (1.5, 1.5), None)


@pytest.mark.serial
def test_a_palette_gives_labels_or_greys(tmp_path):
    picture = Image.fromarray(np.eye(2, dtype=np.uint8))
    picture.putpalette([9, 9, 9, 255, 0, 0])
    picture.save(path := tmp_path / "a.png")
    im = io.read_image(path, labels=True)
    assert im.values.tolist() == [[1, 0], [0, 1]] and im.colours == {0: (9, 9, 9), 1: (255, 0, 0)}
    with pytest.warns(slod.SLODWarning, match="set `pixel_values`") as caught:
        assert io.read_image(path).values[0] == pytest.approx([0.299 * 255, 9])
    assert caught[0].filename == __file__


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("b.npy", {}, "path: .* did you mean a.npy"),
        ("a.raw", {}, "shape: missing"),
        ("a.raw", {"shape": (4, 6, 8)}, "shape: .* check `shape`, `dtype` and `header_bytes`"),
        ("a.raw", {"shape": (4, 6, 8), "dtype": "word"}, "dtype: "),
        ("a.npy", {"rows": (0, 7)}, "rows: .* only 6 rows"),
        ("a.npy", {"rows": (3, 3)}, "rows: .* at least 4"),
        ("a.npy", {"columns": slice(2)}, "columns: give .start, stop"),
        ("a.npy", {"slices": -1}, "slices: "),
        ("a.npy", {"bin": 1.5}, "bin: "),
        ("a.npy", {"bin": 2, "labels": True}, "bin: labels have no average"),
        ("a.npy", {"axes": "xy"}, "axes: the image is 3D"),
        ("a.npy", {"voxel_size": (1, 2)}, "voxel_size: the image is 3D"),
        ("a.npy", {"voxel_size": 0}, "voxel_size: "),
        ("a.npy", {"max_voxels": 100}, "path: .* 192 .* over the limit"),
    ],
)
def test_an_error_starts_with_its_argument(tmp_path, name, options, said):
    for saved in ("a.npy", "a.raw"):
        SAVERS[saved](tmp_path / saved)
    with pytest.raises(slod.SLODError, match=f"^{said}"):
        io.read_image(tmp_path / name, **options)


@pytest.mark.serial
def test_a_library_is_imported_when_a_file_needs_it(tmp_path):
    for name in ("a.npy", "folder", "a.tif"):
        SAVERS[name](tmp_path / name)
    script = """
import sys
from dolfinx_slod import io
late = {"meshio", "tifffile", "pydicom", "PIL", "imagecodecs", "nibabel", "nrrd", "h5py"}
for name in "a.npy", "folder", "a.tif":
    io.read_image(name)
    print(*sorted(late & set(sys.modules)))
"""
    done = command(folder=tmp_path, program=("-c", script))
    npy, png, tiff = done.stdout.splitlines()
    assert (npy, png) == ("", "PIL") and "tifffile" in tiff and "meshio" not in tiff

"""Images and meshes, as programs really save them."""

import struct
import subprocess
import sys
import unicodedata
import zipfile
import zlib
from pathlib import Path

from mpi4py import MPI

import imagecodecs
import meshio
import numpy as np
import pytest
import tifffile
from dolfinx.io import XDMFFile
from dolfinx.mesh import CellType, create_box, locate_entities_boundary, meshtags
from numpy.lib import format as npy
from PIL import Image

from command import read_mesh
from dolfinx_slod._cli.case.schema import Crop, Geometry, Raw
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.voxels import read_voxels

pytestmark = pytest.mark.serial

DATA = Path(__file__).parents[1] / "data/cases"
STACK = np.random.default_rng(0).integers(0, 3, (12, 6, 7), dtype=np.uint8)
LABELS, MASK = STACK[0], STACK[0] == 1
COLOURS = np.array([[0, 0, 0], [255, 0, 0], [0, 128, 255]], dtype=np.uint8)
NUMBERS = ["0", "1", "2"]


def read(path, materials=NUMBERS, **keys):
    """The materials, back in the order of a picture."""
    voxels = read_voxels(Geometry(image=path.name, **keys), materials, path.parent)
    return np.flip(voxels.materials.T, axis=-2)


def paletted(indices, palette):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(np.array(palette, dtype=np.uint8).tobytes())
    return image


def rotated(path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(LABELS)).save(path, exif=exif)


def grey(labels, channels):
    return np.repeat(labels[..., None], channels, axis=-1)


SAVERS = {
    "grey.png": lambda p: Image.fromarray(LABELS).save(p),
    "rgb.png": lambda p: Image.fromarray(LABELS).convert("RGB").save(p),
    "rgba.PNG": lambda p: Image.fromarray(LABELS).convert("RGBA").save(p),
    "grey alpha.png": lambda p: Image.fromarray(LABELS).convert("LA").save(p),
    "palette.png": lambda p: paletted(LABELS, COLOURS).save(p),
    "reordered palette.png": lambda p: paletted(2 - LABELS, grey(np.array([2, 1, 0]), 3)).save(p),
    "16.png": lambda p: Image.fromarray(LABELS.astype(np.uint16)).save(p),
    "16 widened.png": lambda p: Image.fromarray(LABELS.astype(np.uint16) * 257).save(p),
    "16 rgb.png": lambda p: p.write_bytes(imagecodecs.png_encode(grey(LABELS, 3).astype("u2"))),
    "rotated.png": rotated,
    "rotated.tif": rotated,
    "lzw.tif": lambda p: Image.fromarray(LABELS).save(p, compression="tiff_lzw"),
    "palette.tif": lambda p: paletted(LABELS, COLOURS).save(p),
    "big endian.tiff": lambda p: tifffile.imwrite(p, LABELS.astype("u2"), byteorder=">"),
    "float.tif": lambda p: tifffile.imwrite(p, LABELS.astype("f4")),
    "planes.tif": lambda p: tifffile.imwrite(p, [LABELS] * 3, photometric="rgb", planarconfig=2),
    "really a tiff.png": lambda p: tifffile.imwrite(p, LABELS),
    "fortran.npy": lambda p: np.save(p, np.asfortranarray(LABELS, dtype=">f8")),
    "échantillon 1.npz": lambda p: np.savez_compressed(p, labels=LABELS, spacing=[1]),
}


@pytest.mark.parametrize("name", SAVERS)
def test_image_formats_agree(tmp_path, name):
    SAVERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), LABELS)


@pytest.mark.parametrize("materials", [["0", "1"], ["0", "255"], ["Black", "#FFFFFF"]])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
def test_black_and_white_goes_by_any_name(tmp_path, name, mode, materials):
    Image.fromarray(MASK).convert("L").convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name, materials), MASK)


@pytest.mark.parametrize("mode", ["P", "RGB"])
def test_colours_name_materials(tmp_path, mode):
    paletted(LABELS, COLOURS).convert(mode).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read(tmp_path / "a.png", ["0", "red", "#0080ff"]), LABELS)
    with pytest.raises(CaseError, match=r"no material for label .*#0080ff"):
        read(tmp_path / "a.png", ["black", "red"])


def test_16_bit_colours_go_by_their_8_bit_names(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(COLOURS[LABELS].astype("u2") * 257))
    np.testing.assert_array_equal(read(tmp_path / "a.png", ["black", "red", "#0080ff"]), LABELS)


def test_an_inverted_image_is_ambiguous_until_told(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, MASK, photometric="miniswhite")
    with pytest.raises(CaseError, match=r"geometry.pixel_values"):
        read(path, ["0", "1"])
    np.testing.assert_array_equal(read(path, ["0", "1"], pixel_values="stored"), MASK)
    np.testing.assert_array_equal(read(path, ["0", "1"], pixel_values="shown"), ~MASK)
    np.testing.assert_array_equal(read(path, ["white", "black"]), MASK)


def pillow_stack(path, convert=lambda image: image, **options):
    first, *rest = (convert(Image.fromarray(page)) for page in STACK)
    first.save(path, save_all=True, append_images=rest, **options)


def slice_files(path):
    path.mkdir()
    for k, page in enumerate(STACK):
        Image.fromarray(page).save(path / f"slice {k}.png")


STACK_SAVERS = {
    "plain.tif": lambda p: tifffile.imwrite(p, STACK),
    "imagej.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, metadata={"axes": "ZYX"}),
    "one header.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, truncate=True),
    "appended.tif": lambda p: [tifffile.imwrite(p, page, append=True) for page in STACK],
    "lzw.tif": lambda p: pillow_stack(p, compression="tiff_lzw"),
    "rgb.tif": lambda p: pillow_stack(p, lambda image: image.convert("RGB")),
    "palettes.tif": lambda p: pillow_stack(p, lambda image: image.convert("RGB").quantize()),
    "folder": slice_files,
    "stack.npy": lambda p: np.save(p, STACK),
}


@pytest.mark.parametrize("name", STACK_SAVERS)
def test_stack_formats_agree(tmp_path, name):
    STACK_SAVERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), STACK)


def test_raw_files_and_windows(tmp_path):
    path = tmp_path / "scan.raw"
    path.write_bytes(b"head" + STACK.astype(">u2").tobytes())
    raw = Raw(STACK.shape, "uint16", "big", 4)
    crop = Crop(columns=(1, 6), slices=(2, 9))
    np.testing.assert_array_equal(
        read(path, raw=raw, crop=crop, subsample=2), STACK[2:9:2, ::2, 1:6:2]
    )
    np.testing.assert_array_equal(
        read(path, raw=raw, crop=Crop(rows=(0, 2), slice=3)), STACK[3, :2]
    )
    upwards = Geometry(image=path.name, raw=raw, axes="zyx", voxel_size=(1, 2, 3))
    voxels = read_voxels(upwards, NUMBERS, tmp_path)
    np.testing.assert_array_equal(voxels.materials, STACK.T)
    assert voxels.size == (7, 12, 36)
    with pytest.raises(CaseError, match=r"has 1008 bytes .* needs 504"):
        read(path, raw=Raw(STACK.shape, header_bytes=4))
    with pytest.raises(CaseError, match=r"geometry.raw.shape: missing"):
        read(path)
    with pytest.raises(CaseError, match=r"geometry.crop.rows: the image has only 6 rows"):
        read(path, raw=raw, crop=Crop(rows=(0, 7)))


def test_decomposed_accents_find_the_file(tmp_path):
    np.save(tmp_path / unicodedata.normalize("NFD", "é.npy"), LABELS)
    np.testing.assert_array_equal(read(tmp_path / "é.npy"), LABELS)


def test_a_grey_image_needs_thresholds(tmp_path):
    values = np.random.default_rng(1).integers(0, 256, (20, 20), dtype=np.uint8)
    Image.fromarray(values).save(tmp_path / "a.png")
    for materials in (NUMBERS, ["default"]):
        with pytest.raises(CaseError, match=r"unsegmented"):
            read(tmp_path / "a.png", materials)
    expected = 1 * (values >= 100) + (values >= 200)
    np.testing.assert_array_equal(read(tmp_path / "a.png", thresholds=(100, 200)), expected)


def huge_png(path):
    Image.fromarray(LABELS).save(path)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">2I", 20_000, 20_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)


def huge_tiff(path):
    tifffile.imwrite(path, LABELS, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[name].overwrite(60_000)


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("labels.npy", "w") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (2000, 2000, 2000)}
        npy.write_array_header_1_0(file, header)


def cut_short(save):
    def write(path):
        save(path)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])

    return write


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        # These three hold a header and next to no data: reading on would fail otherwise.
        ("a.png", huge_png, "400,000,000 cells are over the limit"),
        ("a.tif", huge_tiff, "over the limit of 2 GiB"),
        ("a.npz", huge_npz, "over the limit of 2 GiB"),
        ("a.jpg", SAVERS["grey.png"], "JPEG"),
        ("a.png", Path.touch, "empty"),
        ("a.png", cut_short(SAVERS["grey.png"]), "damaged"),
        ("a.tif", cut_short(pillow_stack), "damaged"),
        ("a.tif", cut_short(STACK_SAVERS["plain.tif"]), "damaged"),
        ("a.tif", cut_short(STACK_SAVERS["one header.tif"]), "damaged"),
        ("a.npy", cut_short(STACK_SAVERS["stack.npy"]), "damaged"),
        ("a.npy", lambda p: np.save(p, np.array([[print]])), "must be numbers"),
        ("a.npy", lambda p: np.save(p, LABELS * np.nan), "NaN"),
        ("a.npy", lambda p: np.save(p, LABELS / 4), "unsegmented"),
        ("a.npy", lambda p: np.save(p, COLOURS[LABELS]), "colour image"),
        ("a.tif", lambda p: tifffile.imwrite(p, COLOURS[LABELS].astype("u2")), "beyond 8 bits"),
        ("a.npy", lambda p: np.save(p, LABELS[0]), "2 or 3 axes"),
        ("a.npy", lambda p: np.save(p, LABELS * 2), "no material for label 4"),
        ("a.npz", lambda p: np.savez(p, a=LABELS, b=LABELS), "geometry.array"),
        ("a.png", lambda p: Image.fromarray(grey(LABELS, 4)).save(p), "transparent"),
        ("a.tif", lambda p: tifffile.imwrite(p, STACK.reshape(6, 2, 6, 7)), "hyperstack"),
    ],
)
def test_bad_images_are_refused_by_name(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(CaseError) as caught:
        read(tmp_path / name)
    assert name in str(caught.value)
    assert cause in str(caught.value).replace(str(tmp_path), "")


def check_bar(path, materials=("soft part", "2"), tags=(1, 10, 12, 13), **keys):
    """The bar is 2 × 1, with a second material from x = 1 on."""
    mesh = read_mesh(Geometry(mesh=path.name, **keys), list(materials), path.parent)
    corners = mesh.points[mesh.cells]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(2)
    np.testing.assert_array_equal(mesh.materials, corners[:, :, 0].mean(axis=1) > 1)
    found = {g.tag: set(mesh.points[g.members, 0].ravel()) for g in mesh.groups if g.dim == 1}
    assert found == {t: {1: {0}, 10: {0, 2}, 12: {2}, 13: {1}}[t] for t in tags}


@pytest.mark.parametrize("name", ["22", "22_binary", "41", "41_binary"])
def test_gmsh_formats_agree(name):
    """Gmsh wrote these, with entities in several groups, and in 4.1 text also some in none."""
    check_bar(DATA / f"bar_{name}.msh")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["22", "41"])
def test_gmsh_text_from_windows(tmp_path, name, encoding):
    text = (DATA / f"bar_{name}.msh").read_text().replace("joint", "Stoß").replace("\n", "\r\n")
    (tmp_path / "a.MSH").write_bytes(text.encode(encoding))
    check_bar(tmp_path / "a.MSH")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) * 2 // 3], "cut short"),
        (lambda text: text.replace("2.2 0 8", "4 0 8"), "4.1 or 2.2"),
        (lambda text: text.replace("$Elements\n", "$Elements\n999999"), "over the limit"),
        (lambda text: text.replace("\n1 0 0 0\n", "\n1 0 0 1\n"), "plane z = constant"),
        (lambda text: text.replace("\n1 0 0 0\n", "\n1 0,0 0 0\n"), "decimal comma"),
        (lambda text: text.replace("\n1 0 0 0\n", "\n999 0 0 0\n"), "not in the file"),
    ],
)
def test_bad_gmsh_files_are_refused(tmp_path, change, cause):
    (tmp_path / "a.msh").write_text(change((DATA / "bar_22.msh").read_text()))
    with pytest.raises(CaseError, match=f"a.msh: .*{cause}"):
        check_bar(tmp_path / "a.msh")


def test_xdmf_from_meshio(tmp_path):
    bar = meshio.read(DATA / "bar_22.msh")
    cells, tags = {}, {}
    for kind, wanted in (("triangle", (1, 2)), ("line", (1, 12))):
        keep = np.isin(bar.get_cell_data("gmsh:physical", kind), wanted)
        cells[kind] = bar.get_cells_type(kind)[keep]
        tags[kind] = bar.get_cell_data("gmsh:physical", kind)[keep]
    for name, kinds in (("body", ["triangle"]), ("rim", ["line"]), ("both", list(cells))):
        data = {"tags": [tags[kind] for kind in kinds]}
        part = meshio.Mesh(bar.points, {kind: cells[kind] for kind in kinds}, cell_data=data)
        part.write(tmp_path / f"{name}.vtu")
    # meshio's XDMF writer imports h5py, which cannot share a process with PETSc.
    script = """import meshio
for name in ("body", "rim", "both"):
    meshio.read(f"{name}.vtu").write(f"{name}.xdmf", data_format="XML")
meshio.read("both.vtu").write("compressed.xdmf")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    check_bar(tmp_path / "body.xdmf", "12", (1, 12), facet_file="rim.xdmf")
    check_bar(tmp_path / "both.xdmf", "12", (1, 12))
    check_bar(tmp_path / "compressed.xdmf", "12", (1, 12))
    (tmp_path / "compressed.h5").write_bytes(b"")
    with pytest.raises(CaseError, match=r"cannot read .* from compressed\.h5"):
        check_bar(tmp_path / "compressed.xdmf")


@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx(tmp_path, encoding):
    box = create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], [2, 2, 2], CellType.hexahedron)
    facets = locate_entities_boundary(box, 2, lambda x: x[0] == 2)
    far = box.geometry.x[box.geometry.dofmaps[0], 0].mean(axis=1) > 1
    box.topology.create_connectivity(2, 3)
    with XDMFFile(box.comm, tmp_path / "a.xdmf", "w", encoding) as file:
        file.write_mesh(box)
        for dim, entities, values in ((3, np.arange(8), 5 + far), (2, facets, np.full(4, 7))):
            tags = meshtags(box, dim, entities.astype(np.int32), values.astype(np.int32))
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, box.geometry)
    mesh = read_mesh(Geometry(mesh="a.xdmf"), ["5", "6"], tmp_path)
    np.testing.assert_array_equal(mesh.materials, mesh.points[mesh.cells, 0].mean(axis=1) > 1)
    (end,) = mesh.groups
    assert (len(mesh.cells), end.tag, len(end.members)) == (8, 7, 4)
    assert np.all(mesh.points[end.members, 0] == 2)

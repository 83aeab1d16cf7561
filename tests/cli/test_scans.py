"""From a porous sample to the numbers that an engineer wants, against exact solutions."""

import resource
import subprocess
import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import tifffile
from PIL import Image

from bars import CUBES, WEDGES, deck
from command import run, write
from dolfinx_slod._cli import announcement
from dolfinx_slod._cli.main import main
from dolfinx_slod._fine import reference

COMM = MPI.COMM_WORLD
STRUTS = np.zeros((16, 16), "u1")
STRUTS[:, 2:6] = STRUTS[:, 10:14] = 255
POROUS = """
problem.plane = "stress"
geometry.image = "a.png"
materials = {0.void = true, 255 = {E = 18000, nu = 0.0, density = 1, conductivity = 2}}
supports.bottom.displacement = [0, 0]
"""
SOFT = "materials.0={E=0.018, nu=0.3, density=1}"
PRESS, SQUEEZE = "loads.top.force=[0,-10]", "supports.top.y=-0.16"
SOLID = """
materials.default = {E = 1000, nu = 0.3, density = 1}
supports.left.displacement = [0, 0]
loads.right.traction = [1, 0]
"""
SOLID_3D = SOLID.replace(", 0]", ", 0, 0]")
METHODS = pytest.mark.parametrize("method", ["solver.method=enriched", "solver.method=fine"])


@pytest.fixture
def sample(shared_tmp_path):
    """Writes a case with this picture, and returns its path and its folder."""

    def create(pixels=STRUTS, text=POROUS):
        if COMM.rank == 0:
            Image.fromarray(pixels).save(shared_tmp_path / "a.png")
        return write(shared_tmp_path / "case.toml", text), shared_tmp_path

    return create


def refusal(capsys, case, *overrides):
    assert main(["run", str(case), *(f"--set={override}" for override in overrides)]) == 1
    return COMM.bcast(capsys.readouterr().err)


@pytest.mark.serial
def test_a_force_on_soft_pores_draws_a_warning(sample):
    (warning,) = run(*sample(), SOFT, PRESS)[0]["warnings"]
    assert "50% of the load" in warning and "void = true" in warning
    assert run(*sample(), SOFT, SQUEEZE)[0]["warnings"] == []
    modal = ["problem.analysis=modes", "problem.modes=2"]
    assert "modes 1, 2 mostly move the soft" in run(*sample(), SOFT, *modal)[0]["warnings"][0]
    inclusion = np.pad(np.full((4, 4), 255, "u1"), 6)
    assert run(*sample(inclusion), SOFT, PRESS)[0]["warnings"] == []


@METHODS
def test_a_force_acts_on_the_solid_of_a_side(sample, method):
    report, fields = run(*sample(), PRESS, method)
    np.testing.assert_allclose(fields.cell_data["von_mises"][0], [1.25] * 128, rtol=2e-3)
    assert report["results"]["max_displacement"] == pytest.approx(1.25 * 16 / 18000, rel=1e-3)
    assert report["results"]["reactions"] == {"bottom": pytest.approx([0, 10], abs=1e-9)}
    assert "apparent_modulus" not in report["results"]


@pytest.mark.three_ranks
@METHODS
@pytest.mark.parametrize("plates", [[], ["supports.bottom={y=0}"]])
def test_a_compression_test(sample, capsys, method, plates):
    pixels = STRUTS.copy()
    pixels[4:7, 7:9] = pixels[10, 7] = 255
    report, _ = run(*sample(pixels), SQUEEZE, method, *plates)
    sizes, results = report["sizes"], report["results"]
    assert (sizes["dropped_cells"], sizes["dropped_share"]) == (7, pytest.approx(7 / 135))
    assert results["reactions"]["top"] == pytest.approx([0, -1440], abs=0.5)
    assert results["apparent_modulus"] == pytest.approx(9000, rel=1e-3)
    assert results["phases"]["0"] == {"volume_share": pytest.approx(121 / 256)}
    solid = results["phases"]["255"]
    assert solid["volume_share"] == pytest.approx(0.5)
    np.testing.assert_allclose(solid["mean_stress"], np.diag([0, -180, 0]), atol=0.2)
    assert [*solid["von_mises_percentiles"].values()] == pytest.approx([180] * 6, rel=1e-2)
    assert "modulus 9000 along y" in COMM.bcast(capsys.readouterr().out)


@pytest.mark.parametrize("refine", [1, 2])
def test_pieces_that_touch_nothing_and_those_that_only_slide_are_both_dropped(sample, refine):
    pixels = STRUTS.copy()
    pixels[4:7, 7:9] = pixels[9, 7] = pixels[5:8, 0] = pixels[0, 8] = 255
    sizes = run(*sample(pixels), SQUEEZE, f"geometry.refine={refine}")[0]["sizes"]
    assert sizes["dropped_cells"] == 11 * refine**2
    assert sizes["dropped_share"] == pytest.approx(11 / 139)


def test_conduction_from_face_to_face(sample):
    supports = "supports={bottom.value=300, top.value=308}"
    results = run(*sample(), "problem.physics=diffusion", supports)[0]["results"]
    assert results["reactions"] == pytest.approx({"bottom": -8, "top": 8}, rel=1e-3)
    assert results["apparent_conductivity"] == pytest.approx(1, rel=1e-3)
    assert results["phases"]["255"]["mean_flux"] == pytest.approx([0, -1], abs=1e-3)


@pytest.mark.three_ranks
def test_a_sample_that_does_not_connect_its_supports(sample, capsys):
    broken = STRUTS.copy()
    broken[8] = 0
    case, _ = sample(broken)
    assert "does not connect its supports" in refusal(capsys, case, SQUEEZE)
    assert "loads.top: the sample does not connect" in refusal(capsys, case, PRESS)
    assert "supports.left: no solid" in refusal(capsys, case, "supports.left.x=0")
    assert "every cell is void" in refusal(capsys, case, "materials.255.void=true")
    assert "move freely" in refusal(capsys, sample()[0], PRESS, "supports.bottom={y=0}")


def test_pores_in_a_mesh_with_node_sets(shared_tmp_path):
    """Three unit squares side by side, of which the middle one is void."""
    nodes = [f"{1 + i + 4 * j}, {i}., {j}." for j in range(2) for i in range(4)]
    cells = [f"{k}, {k}, {k + 1}, {k + 5}, {k + 4}" for k in (1, 2, 3)]
    sets = ["*Elset, elset=Hole", "2", "*Nset, nset=Foot, generate", "1, 4", "*Nset, nset=Head"]
    deck = ["*Node", *nodes, "*Element, type=CPS4R", *cells, *sets, "5, 6, 7, 8"]
    write(shared_tmp_path / "a.inp", "\n".join(deck))
    text = """
    problem.element_degree = 2
    geometry.mesh = "a.inp"
    materials = {hole.void = true, default = {E = 10, nu = 0}}
    supports.foot.displacement = [0, 0]
    loads.head.force = [0, 4]
    """
    report, fields = run(write(shared_tmp_path / "case.toml", text), shared_tmp_path)
    np.testing.assert_allclose(
        fields.point_data["displacement"][:, 1], fields.points[:, 1] / 5, atol=1e-12
    )
    assert report["sizes"]["porosity"] == pytest.approx(1 / 3)


@pytest.mark.serial
def test_an_insulating_wall(sample, capsys):
    wall = np.full((16, 16), 255, "u1")
    wall[:, 7:9] = 0
    heat = ["problem={physics='diffusion', analysis='effective_stiffness'}", "supports="]
    heat.append("materials={0.conductivity=1e-6, 255.conductivity=1}")
    for boundary in ("mixed", "periodic"):
        report, _ = run(*sample(wall), *heat, f"problem.boundary={boundary}", "compare.fine=true")
        tensor = report["results"]["effective_tensor"]
        np.testing.assert_allclose(tensor, np.diag([8e-6, 0.875]), rtol=1e-3, atol=1e-9)
        assert report["comparison"]["relative_error"] < 1e-3
    assert "upper bound" not in capsys.readouterr().out
    assert run(*sample(wall), *heat)[0]["results"]["effective_tensor"][0][0] == pytest.approx(
        0.4, abs=0.02
    )
    assert "upper bound" in COMM.bcast(capsys.readouterr().out)
    report, _ = run(*sample(wall), *heat, "problem.boundary=periodic", "materials.0={void=true}")
    np.testing.assert_allclose(
        report["results"]["effective_tensor"], np.diag([0, 0.875]), atol=1e-6
    )
    assert "does not connect the opposite sides along x" in report["warnings"][0]


def test_the_peak_stress_of_a_beam_is_not_averaged_away(sample):
    beam = "geometry={microstructure='homogeneous', cells=[10,1], size=[10,1]}"
    overrides = beam, "problem={plane='stress', element_degree=2}", "loads.right={force=[0,-1]}"
    results = run(*sample(text=SOLID), *overrides)[0]["results"]
    # Beam theory has 6 (10 - x) on the surface.
    assert results["peak_von_mises"] == pytest.approx(57, rel=0.01)
    assert results["peak_von_mises_at"][0] == pytest.approx(0.5) and results["max_von_mises"] < 28


@METHODS
def test_modes_need_no_supports(sample, method):
    """The largest piece is a bar of 4 by 16, and without contraction it rings in half a wave."""
    pixels = STRUTS.copy()
    pixels[:3, 10:] = 0
    overrides = (
        "problem.analysis=modes",
        "problem.element_degree=2",
        "supports=",
        "compare.fine=true",
    )
    report, _ = run(*sample(pixels), *overrides, method)
    frequencies = report["results"]["frequencies"]
    assert frequencies[:3] == [0, 0, 0] and report["sizes"]["fine_cells"] == 64
    assert np.abs(np.array(frequencies) / (18000**0.5 / 32) - 1).min() < 1e-3
    assert max(report["comparison"]["relative_errors"]) < 1e-3


@pytest.mark.three_ranks
@pytest.mark.serial
def test_multigrid_gives_the_same_modulus_and_is_suggested(sample, capsys, monkeypatch):
    foam = "geometry={microstructure='foam', cells=[12,12,12], radius=1.5, fraction=0.5}"
    overrides = foam, "materials={0.void=true, 1={E=1, nu=0.3}}", "problem=", "compare.fine=true"
    overrides += ("supports={zmin.displacement=[0,0,0], zmax.z=-0.01}",)
    monkeypatch.setattr(announcement, "_LONG", 0)
    monkeypatch.setattr(announcement, "_SOONER", 0)
    direct = run(*sample(), *overrides, "solver.method=fine")[0]["results"]
    assert "sooner" not in capsys.readouterr().out
    monkeypatch.setitem(reference._LARGE, 3, 100)
    for method in ("fine", "enriched"):
        report, _ = run(*sample(), *overrides, f"solver.method={method}")
        results = report["results"]
        assert results["apparent_modulus"] == pytest.approx(direct["apparent_modulus"], rel=1e-4)
        assert (
            1e-9
            < report["comparison"][method]["relative_energy"]
            <= report["error_estimate"]
            < 1e-3
        )
        assert direct["factorised"] and not results["factorised"]
    assert 'solver.method = "fine" would take' in COMM.bcast(capsys.readouterr().out)


def slices(folder, numbers, suffix):
    (folder / "scan").mkdir()
    for k in numbers:
        Image.fromarray(STRUTS[:6, :6]).save(folder / f"scan/rec{k:04d}.{suffix}")


def large_scan(folder):
    with (folder / "scan").open("wb") as sparse:
        sparse.truncate(1400**3)


def test_the_sides_of_a_mesh_with_rounded_coordinates(sample):
    case, folder = sample(text=SOLID)
    if COMM.rank == 0:
        x = np.array([[i, j, 0] for j in range(5) for i in range(5)], float)
        x[:, :2] += np.random.default_rng(0).uniform(-1e-4, 1e-4, (25, 2))
        cells = np.add.outer(np.arange(25).reshape(5, 5)[:4, :4].ravel(), [0, 1, 6, 5])
        meshio.write(folder / "a.vtu", meshio.Mesh(x, [("quad", cells)]))
    pull = "geometry.mesh=a.vtu", "loads=", "supports.right.x=0.01", "materials.default.nu=0"
    report, _ = run(case, folder, *pull)
    assert report["results"]["apparent_modulus"] == pytest.approx(1000, rel=1e-3)
    assert report["warnings"] == []


def test_a_few_wedges_are_solved_and_many_are_refused(sample, capsys):
    case, folder = sample(text=SOLID_3D + "geometry.mesh = 'a.inp'")
    wedges = [CUBES[:, order] for order in WEDGES]
    write(folder / "a.inp", deck(elements=np.vstack([CUBES[1:], *(half[:1] for half in wedges)])))
    report, _ = run(case, folder, "materials.default.nu=0", "solver.method=fine")
    assert report["results"]["max_displacement"] == pytest.approx(0.004)
    assert ["repeats a node" in line for line in report["warnings"]] == [True]
    write(folder / "a.inp", deck(elements=np.vstack(wedges)))
    capsys.readouterr()
    assert refusal(capsys, case).count("repeats a node") == 1


def eight_nodes(folder):
    x = [[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0]]
    mesh = meshio.Mesh(np.array(x, float), [("quad8", [range(8)])])
    meshio.write(folder / "a.msh", mesh, "gmsh22", binary=False)


NRRD = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 6 6 4\nencoding: raw\n\n" + bytes(144)
DECK = "*NODE\n1, 0, 0\n2, 2, 0\n3, 2, 2\n4, 0, 2\n*ELEMENT, TYPE=CPE4, ELSET=A\n1, 1, 2, 3, 4\n"
CROP = "raw.shape=[1400,1400,1400], crop={columns=[0,8], rows=[0,8], slices=[0,8]}"
FILES = {
    "gap": (lambda f: slices(f, [0, 1, 2, 4, 5], "tif"), "image='scan'", [6, 6, 5], 882),
    "bmp": (lambda f: slices(f, range(4), "bmp"), "image='scan'", [6, 6, 4], 735),
    "nrrd": (lambda f: (f / "a.nrrd").write_bytes(NRRD), "image='a.nrrd'", [6, 6, 4], 735),
    "large": (large_scan, f"image='scan', {CROP}", [8, 8, 8], 2187),
    "abaqus": (lambda f: (f / "a.inp").write_text(DECK), "mesh='a.inp'", [2, 2], 8),
    "quad8": (eight_nodes, "mesh='a.msh'", [2, 2], 18),
}


@pytest.mark.parametrize("name", FILES)
def test_files_that_people_bring(sample, name):
    save, geometry, extent, unknowns = FILES[name]
    case, folder = sample(text=SOLID if len(extent) == 2 else SOLID_3D)
    if COMM.rank == 0:
        save(folder)
    report, _ = run(case, folder, f"geometry={{{geometry}}}", pictures=name == "nrrd")
    assert (report["sizes"]["extent"], report["sizes"]["fine_unknowns"]) == (extent, unknowns)
    assert report["results"]["reactions"]["left"][0] == pytest.approx(-np.prod(extent[1:]))
    assert ["slice 3 is missing" in line for line in report["warnings"]] == [True] * (name == "gap")
    assert (report["inputs"]["files"][1]["sha256"] is None) == (name == "large")


@pytest.mark.serial
def test_flat_panels_are_left_out_and_conditions_are_marked(sample):
    def picture(*overrides):
        case, folder = sample()
        run(case, folder, *overrides, pictures=True)
        return np.asarray(Image.open(folder / "picture.png").convert("RGB"), dtype=int)

    one, three = picture(PRESS), picture(PRESS, SOFT)
    assert one.shape[1] < 1.5 * one.shape[0] and three.shape[1] > 3 * three.shape[0]
    for colour in ((214, 39, 40), (255, 127, 14)):
        assert (three == colour).all(axis=2).sum() > 200


@pytest.mark.serial
@pytest.mark.slow
def test_a_lack_of_memory_is_one_line(sample):
    case, folder = sample(
        text=SOLID + "geometry = {microstructure='inclusions', cells=[1024,1024]}"
    )
    done = subprocess.run(
        [sys.executable, "-m", "dolfinx_slod", "run", case],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2_048_000_000,) * 2),
        cwd=folder,
        capture_output=True,
        text=True,
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "memory" in line


@pytest.mark.serial
def test_the_compression_template_takes_a_folder_of_slices(tmp_path, capsys):
    assert main(["init", "compression"]) == 0
    write(tmp_path / "case.toml", capsys.readouterr().out)
    assert main(["run", str(tmp_path / "case.toml"), "--dry-run"]) == 0
    (tmp_path / "scan").mkdir()
    for k in range(4):
        tifffile.imwrite(tmp_path / f"scan/{k}.tif", STRUTS // 255)
    overrides = "geometry={image='scan'}", "materials.1.nu=0"
    report, _ = run(tmp_path / "case.toml", tmp_path, *overrides, pictures=True)
    assert (tmp_path / "picture.png").exists()
    assert report["results"]["apparent_modulus"] == pytest.approx(9000, rel=1e-3)

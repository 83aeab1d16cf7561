"""Whole runs of the command, against exact solutions."""

import csv
import json
import os
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
from bars import FLAT, SQUARES, deck
from command import command, run, write
from dolfinx_slod._cli import run as run_module
from dolfinx_slod._cli.main import main
from gathered import Gathered
from problems import elasticity, fins

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data/cases"

PLATE = """
geometry = {microstructure = "homogeneous", cells = [16, 8], size = [2, 1]}
materials.0 = {E = 100, nu = 0.25, density = 4, conductivity = 3, capacity = 2}
supports = {left.x = 0, bottom.y = 0}
loads.right.traction = [5, 0]
solver = {coarse_cells = [4, 2], rtol = 1e-8}
"""
HEAT = ["problem.physics=diffusion", "supports={left.value=0}", "loads={right.flux=6}"]


@pytest.fixture
def plate(shared_tmp_path):
    return write(shared_tmp_path / "plate.toml", PLATE)


def test_uniaxial_tension_in_plane_strain(plate, capsys):
    report, fields = run(plate, plate.parent, "compare.coarse_fem=true")
    strain = np.array([1 - 0.25**2, -0.25 * 1.25, 0]) * 5 / 100
    np.testing.assert_allclose(fields.point_data["displacement"], fields.points * strain, atol=1e-7)
    stress = np.tile(np.diag([5, 0, 1.25]).ravel(), (128, 1))
    np.testing.assert_allclose(fields.cell_data["stress"][0], stress, atol=1e-5)
    assert report["results"]["max_von_mises"] == pytest.approx(np.sqrt(25 + 1.25**2 - 6.25), 1e-5)
    assert report["error_estimate"] <= 1e-8
    assert report["comparison"]["coarse_fem"]["relative_energy"] < 1e-7
    assert report["inputs"]["case"]["materials"]["0"]["E"] == 100
    assert report["sizes"]["fine_unknowns"] == 2 * 17 * 9
    assert {"setup", "build", "solve", "total"} <= set(report["timings"])
    assert "dolfinx" in report["versions"]
    out = capsys.readouterr().out
    assert 0 < out.index("expected") < out.index("built") if COMM.rank == 0 else out == ""


@pytest.mark.three_ranks
@pytest.mark.parametrize("mesh", ["bar_41.msh", "bar_22_binary.msh"])
def test_a_version_1_case_still_runs(shared_tmp_path, mesh):
    """Two materials in series, with equal ν / E, under a stress of 20 / 10 + 1."""
    report, fields = run(DATA / "version_1.toml", shared_tmp_path, f"geometry.mesh={mesh}")
    x, y, _ = fields.points.T
    exact = [3 * np.minimum(x, 10) / 100 + 3 * np.maximum(x - 10, 0) / 250, -3e-3 * y, 0 * x]
    np.testing.assert_allclose(fields.point_data["displacement"].T, exact, atol=1e-6)
    np.testing.assert_allclose(fields.cell_data["von_mises"][0], 3, rtol=1e-5)
    assert report["comparison"]["enriched"]["relative_energy"] < 1.5e-8


@pytest.mark.parametrize("kind", ["tetra10", "hexahedron27"])
def test_second_order_meshes(plate, kind):
    """-3 u'' = 6 with u(0) = 0 and 3 u'(2) = 6 has a quadratic solution."""
    geometry = f"geometry={{mesh='{DATA / kind}_41.msh'}}"
    _, fields = run(
        plate,
        plate.parent,
        *[*HEAT, geometry, "loads={end.flux=6}", "problem.source=6"],
        *["materials={1.conductivity=3}", "solver.coarse_cells=2", "output.section=y"],
        pictures=kind == "tetra10",
    )
    assert (plate.parent / "picture.png").exists() == (kind == "tetra10")
    x = fields.points[:, 0]
    np.testing.assert_allclose(fields.point_data["u"], 6 * x - x**2, atol=1e-6)
    source = meshio.read(DATA / f"{kind}_41.msh")
    written, given = (m.points[m.get_cells_type(kind)].round(9) for m in (fields, source))
    assert sorted(written.tolist()) == sorted(given.tolist())


def test_an_image_appears_the_right_way_up(plate):
    folder = plate.parent / "mes données"
    if COMM.rank == 0:
        folder.mkdir()
        corner = np.zeros((8, 16), dtype=bool)
        corner[:4, :6] = True
        Image.fromarray(corner).save(folder / "top left.png")
    geometry = "geometry={image='mes données/top left.png', voxel_size=0.5, refine=2}"
    _, fields = run(plate, folder, geometry, "materials.white={E=500, nu=0.3}", pictures=True)
    x, y, _ = fields.points[fields.cells[0].data].mean(axis=1).T
    np.testing.assert_allclose(fields.cell_data["E"][0], np.where((x < 3) & (y > 2), 500, 100))

    picture = np.asarray(Image.open(folder / "picture.png").convert("RGB"), dtype=int)
    panel = picture[:, : picture.shape[1] // 4]
    stiff, soft = (
        np.argwhere(np.abs(panel - colormaps["cividis"](v, bytes=True)[:3]).sum(2) < 6).mean(0)
        for v in (1.0, 0.0)
    )
    assert np.all(stiff < soft - 20)


def test_modes_of_a_bar(plate):
    """Rollers on top and bottom leave a bar, and its lowest mode is a quarter of a wave."""
    overrides = ["problem.analysis=modes", "problem.modes=3", "solver.rtol=1e-4"]
    overrides += ["supports.top.y=0", "compare.fine=true"]
    report, fields = run(plate, plate.parent, *overrides, pictures=True)
    assert (plate.parent / "picture.png").exists()
    speed = np.sqrt(100 * 0.75 / (1.25 * 0.5) / 4)
    assert report["results"]["frequencies"][0] == pytest.approx(speed / 8, rel=1e-3)
    assert max(report["comparison"]["relative_errors"]) < 2e-4
    assert report["results"]["total_mass"] == pytest.approx([8, 8])
    assert report["results"]["effective_masses"][0] == pytest.approx([64 / np.pi**2, 0], abs=0.02)
    assert "displacement_mode_3" in fields.point_data
    assert "loads.right" in report["warnings"][0]


@pytest.mark.slow
def test_modes_meet_the_tolerance_or_fail(plate, capsys):
    poor = ["problem.analysis=modes", "solver.degree=0", "solver.rtol=1e-4"]
    report, _ = run(plate, plate.parent, *poor, "compare.fine=true")
    assert max(report["comparison"]["relative_errors"]) < 2e-4
    report, _ = run(plate, plate.parent, *poor, "compare.fine=true", "solver.method=lod")
    assert max(report["comparison"]["relative_errors"]) < 1e-4
    assert main(["run", str(plate), "--set=problem.analysis=modes", "--set=problem.modes=500"]) == 1
    assert "problem.modes: " in COMM.bcast(capsys.readouterr().err)


@pytest.mark.slow
def test_a_heat_sink_has_the_mode_of_its_longer_fin_and_an_estimate_for_each(shared_tmp_path):
    solid = fins(24, 70, 3, 1, 2, longer=9)
    if COMM.rank == 0:
        np.save(shared_tmp_path / "a.npy", solid)
    text = """geometry = {image = "a.npy", axes = "xy"}
        problem = {analysis = "modes", modes = 2}
        materials = {0.void = true, 1 = {E = 1e5, nu = 0.3, density = 1}}
        supports.ymin.displacement = [0, 0]"""
    results = run(write(shared_tmp_path / "case.toml", text), shared_tmp_path)[0]["results"]
    mesh = slod.voxel_mesh(COMM, solid, axes="xy", void=0).mesh
    p = elasticity(mesh=mesh, image=np.full((1, 1), 1e5), clamped=["ymin"])
    fine = Gathered(p, slod.mass_form(p.V))
    exact = np.sort(eigsh(fine.K, 40, fine.M, sigma=0, return_eigenvectors=False))[:2]
    errors, estimates = np.sqrt(results["eigenvalues"] / exact) - 1, np.array(results["errors"])
    assert (errors < estimates + 1e-8).all() and (estimates < 1e-3).all()
    assert estimates[0] != estimates[1]


def test_decay_rates(plate):
    overrides = ["problem.analysis=modes", "problem.modes=1", "solver.rtol=1e-4"]
    report, _ = run(plate, plate.parent, *HEAT, *overrides)
    assert report["results"]["decay_rates"] == pytest.approx([3 / 2 * (np.pi / 4) ** 2], rel=2e-3)


@pytest.mark.parametrize(
    ("overrides", "exact"),
    [([], [[120, 40, 0], [40, 120, 0], [0, 0, 40]]), (HEAT, [[3, 0], [0, 3]])],
)
def test_the_effective_tensor_of_one_material_is_its_own(plate, overrides, exact):
    analysis = ["problem.analysis=effective_stiffness", "compare.fine=true"]
    report, _ = run(plate, plate.parent, *analysis, *overrides)
    np.testing.assert_allclose(report["results"]["effective_tensor"], exact, atol=1e-4)
    np.testing.assert_allclose(report["comparison"]["fine_effective_tensor"], exact, atol=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "override", ["materials.0.nu=0.5", "geometry={image='absent.png'}", "supports.bottom="]
)
def test_every_rank_fails_and_one_says_why(plate, capsys, override):
    assert main(["run", str(plate), "--set", override]) == 1
    assert len(capsys.readouterr().err.splitlines()) == (COMM.rank == 0)


@pytest.mark.parametrize(("owner", "step"), [(Axes, "legend"), (Figure, "savefig")])
def test_a_failed_picture_costs_neither_fields_nor_report(plate, monkeypatch, owner, step):
    def fail(*args, **options):
        raise RuntimeError("no font")

    picture = write(plate.parent / "picture.png", "of an earlier run")
    monkeypatch.setattr(owner, step, fail)
    report, fields = run(plate, plate.parent, "solver={}", pictures=True)
    assert fields.point_data["displacement"][:, 0].max() == pytest.approx(0.09375, rel=1e-3)
    assert ["no font" in line for line in report["warnings"]] == [True]
    assert not picture.exists()


@pytest.mark.serial
def test_a_support_has_dollar_signs_in_its_name(plate):
    name = r"$\Gamma_{\textrm{D}}$"
    write(plate.parent / "a.inp", deck(FLAT, SQUARES, "CPE4") + f'*Nset, nset="{name}"\n1, 6, 11\n')
    changes = "geometry={mesh='a.inp'}", "materials={default={E=100, nu=0}}", "solver={}"
    report, _ = run(
        plate, plate.parent, *changes, f"supports={{'{name}'.displacement=[0, 0]}}", pictures=True
    )
    assert report["results"]["reactions"] == {name: pytest.approx([-10, 0], abs=1e-2)}
    assert (plate.parent / "picture.png").exists() and not report["warnings"]


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["foam", "inclusions"])
def test_a_huge_radius_is_refused_by_name(plate, capsys, kind):
    geometry = f"geometry={{microstructure='{kind}', cells=[8, 8, 8], radius=1e9, periodic=true}}"
    assert main(["run", str(plate), "--set", geometry]) == 1
    assert "geometry.radius: " in capsys.readouterr().err


@pytest.mark.serial
@pytest.mark.parametrize("stage", ["write", "replace"])
def test_a_failed_run_leaves_earlier_results_whole(plate, monkeypatch, capsys, stage):
    folder = plate.parent / "plate_results"
    folder.mkdir()
    earlier = dict.fromkeys(["fields.vtu", "picture.png", "report.json", "notes.txt"], "earlier")
    for name, text in earlier.items():
        (folder / name).write_text(text)

    def full_disk(*args):
        raise OSError(28, "No space left on device")

    replace = os.replace
    if stage == "write":
        monkeypatch.setattr(run_module, "write_fields", full_disk)
    else:
        monkeypatch.setattr(
            os,
            "replace",
            lambda a, b: (full_disk if Path(b).name == "report.json" else replace)(a, b),
        )
    assert main(["run", str(plate)]) == 1
    assert "output.directory: cannot write" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in folder.iterdir()} == earlier


@pytest.mark.serial
@pytest.mark.parametrize("name", ["paper_constant", "paper_random", "paper_random_smooth"])
def test_the_papers_cases_are_valid(capsys, name):
    assert main(["run", str(ROOT / f"demos/cases/{name}.toml"), "--dry-run"]) == 0
    assert "132,098 fine" in capsys.readouterr().out
    assert not list((ROOT / "demos/cases").glob("*_results"))


@pytest.mark.serial
@pytest.mark.slow
def test_a_point_of_the_papers_figure(tmp_path):
    case = ROOT / "demos/cases/paper_random.toml"
    report, _ = run(case, tmp_path)
    with (ROOT / "demos/paper/independent_errors.csv").open() as file:
        (row,) = (r for r in csv.reader(file) if r[:5] == ["random", "constant", "slod", "32", "2"])
    found = [report["comparison"]["slod"][norm] for norm in ("l2", "h1", "energy")]
    assert found == pytest.approx([float(value) for value in row[5:]], rel=0.05)


@pytest.mark.serial
@pytest.mark.slow
def test_the_template_runs_as_it_is_also_under_mpirun(tmp_path, capsys):
    assert main(["init"]) == 0
    write(tmp_path / "case.toml", capsys.readouterr().out)
    done = command("run", "case.toml", "--set=compare.fine=true", folder=tmp_path, ranks=2)
    assert (done.returncode, done.stderr, done.stdout.count("wrote")) == (0, "", 1)
    report = json.loads((tmp_path / "case_results/report.json").read_text())
    assert report["comparison"]["enriched"]["relative_energy"] < 1.5e-3
    assert report["ranks"] == 2

    failed = command("run", "case.toml", "--set", "materials.1=", folder=tmp_path, ranks=2)
    assert failed.returncode == 1
    assert failed.stderr.count("dolfinx-slod: error: case.toml: materials.1: missing") == 1
    assert "Traceback" not in failed.stderr


@pytest.mark.serial
@pytest.mark.slow
def test_a_fault_on_one_rank_ends_the_others(plate):
    script = """
import sys
from dolfinx_slod._cli import failures, main, run
failures._PATIENCE = 0.5
if main.MPI.COMM_WORLD.rank == 1:
    run.create_domain = lambda *args: 1 / 0
sys.exit(main.main())
"""
    failed = command("run", plate.name, folder=plate.parent, ranks=2, program=("-c", script))
    assert failed.returncode != 0
    assert failed.stderr.count("error: plate.toml: unexpected ZeroDivisionError") == 1
    assert "Traceback" not in failed.stderr

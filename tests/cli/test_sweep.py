"""The harmonic analysis of the command, against a direct complex solve."""

import csv

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.sparse.linalg import splu

import dolfinx_slod as slod
from command import run, write
from dolfinx_slod._cli.main import main
from gathered import Gathered
from problems import elasticity, surface

COMM = MPI.COMM_WORLD
BEAM = """
problem.analysis = "harmonic"
geometry = {microstructure = "homogeneous", cells = [8, 4], size = [2, 1]}
materials.0 = {E = 100, nu = 0.3, density = 4}
supports.left.displacement = [0, 0]
loads.right.traction = [1, 2]
harmonic = {from = 0, to = 0.8, count = 33, loss_factor = 0.5}
probes.tip.point = [1.9, 0.8]
solver.rtol = 1e-7
"""
BAND = np.linspace(0, 0.8, 33)
SHAKEN = ["loads=", "harmonic.loss_factor=", "harmonic.support_acceleration=[1, -3]"]


@pytest.fixture
def beam(shared_tmp_path):
    return write(shared_tmp_path / "beam.toml", BEAM)


def table(folder):
    with (folder / "curves.csv").open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    COMM.barrier()
    return dict(zip(headings, np.array(rows, float).T, strict=True))


def direct(kind):
    """The displacement at the probe, as [frequency, axis]."""
    p = elasticity((8, 4), image=np.full((1, 1), 100.0), clamped=["xmin"], size=(2, 1))
    fine, v = Gathered(p, slod.mass_form(p.V, 4.0)), ufl.TestFunction(p.V)
    K, M = fine.K, fine.M
    if kind == "loss_factor":
        load = ufl.inner(fem.Constant(p.mesh, (1.0, 2.0)), v) * surface(p.mesh, "xmax")
        K, C = (1 + 0.5j) * K, 0 * M
    else:
        load = ufl.inner(fem.Constant(p.mesh, (-4.0, 12.0)), v) * ufl.dx
        values, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
        modal = M @ shapes * (0.1 * np.sqrt(values)) @ (M @ shapes).T
        C = scipy.sparse.csc_array(modal) if kind == "damping_ratio" else 0.3 * M + 0.02 * K
    force, probe = fine.vector(load) + 0j, fine.columns(slod.PointFunctionals(p.V, [(1.9, 0.8)]))
    matrices = (K + 1j * w * C - w**2 * M for w in 2 * np.pi * BAND)
    return np.array([splu(A.tocsc()).solve(force) @ probe for A in matrices])


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "quantity", "space", "overrides"),
    [
        ("loss_factor", "displacement", "reduced", []),
        ("rayleigh", "velocity", "slod", [*SHAKEN, "harmonic.rayleigh=[0.3, 0.02]"]),
        ("damping_ratio", "absolute_acceleration", "reduced", SHAKEN),
    ],
)
def test_the_curves_are_those_of_a_direct_solve(beam, capsys, kind, quantity, space, overrides):
    overrides = overrides + ["harmonic.damping_ratio=0.05"] * (kind == "damping_ratio")
    overrides += ["solver.coarse_cells=[2, 1]"] * (space == "slod")
    report, _ = run(beam, beam.parent, *overrides, f"probes.tip.quantity={quantity}")
    u, rate, columns = direct(kind), 2j * np.pi * BAND[:, None], table(beam.parent)
    exact = {"displacement": u, "velocity": rate * u}.get(quantity, rate**2 * u + [1, -3])
    np.testing.assert_allclose(columns["frequency"], BAND)
    for axis, curve in zip("xy", exact.T, strict=True):
        parts = "real", "imaginary", "amplitude", "phase_degrees"
        real, imaginary, size, phase = (columns[f"{quantity} {axis} {p} at tip"] for p in parts)
        np.testing.assert_allclose(real + 1j * imaginary, curve, rtol=1e-4)
        np.testing.assert_allclose(size * np.exp(1j * np.radians(phase)), curve, rtol=1e-4)
    results, sizes = report["results"], np.linalg.norm(exact, axis=1)
    top = {"max_amplitude": sizes.max(), "max_amplitude_at": BAND[sizes.argmax()]}
    assert results["probes"]["tip"] == pytest.approx(top, rel=1e-5)
    assert top["max_amplitude_at"] in [peak["frequency"] for peak in results["peaks"]]
    assert results["space"] == space
    assert f"a {space} space of" in COMM.bcast(capsys.readouterr().out).lower()
    assert any("too far apart" in line for line in report["warnings"]) == (kind == "damping_ratio")


def test_the_fields_at_the_resonance_of_a_bar(beam):
    """With ν = 0, u = p sin(kx) / (E k cos(kL)), for the complex E = 100 (1 + iη)."""
    bar = ["geometry.cells=[64, 1]", "materials.0.nu=0", "loads.right.traction=[1, 0]"]
    report, fields = run(beam, beam.parent, *bar, "harmonic.loss_factor=0.1")
    (peak,), E, x = report["results"]["peaks"], 100 + 10j, fields.points[:, 0]
    assert peak["frequency"] == pytest.approx(5 / 8)
    k, data = 2 * np.pi * 5 / 8 * np.sqrt(4 / E), fields.point_data
    exact = np.sin(k * x) / (E * k * np.cos(2 * k))
    found = data["displacement_real_peak_1"] + 1j * data["displacement_imaginary_peak_1"]
    np.testing.assert_allclose(found[:, 0], exact, atol=2e-4)
    np.testing.assert_allclose(abs(data["displacement_peak_1"][:, 0]), abs(exact), atol=3e-4)
    middles = x[fields.cells[0].data].mean(axis=1)
    stress = np.abs(100 / E * np.cos(k * middles) / np.cos(2 * k))
    np.testing.assert_allclose(fields.cell_data["von_mises_peak_1"][0], stress, rtol=2e-3)
    assert peak["max_von_mises"] == pytest.approx(stress.max(), rel=2e-3)


@pytest.mark.serial
@pytest.mark.slow
def test_names_stay_text(beam):
    names = ["=1+1", "-x", "@a", "1e5", 'a, "b"', r"$\nonsense{$", "_µ"]
    probes = ", ".join(f"'{name}'.point=[2, 1]" for name in names)
    report, _ = run(beam, beam.parent, f"probes={{{probes}}}", pictures=True)
    assert list(table(beam.parent))[1::8] == [f"displacement x real at {name}" for name in names]
    assert (beam.parent / "curves.png").exists() and not report["warnings"]


def test_failed_pictures_cost_nothing_else_and_no_earlier_file_stays(beam, monkeypatch):
    def fail(*args, **options):
        raise RuntimeError("no font")

    def files():
        found = {path.name for path in beam.parent.iterdir()} - {"beam.toml"}
        COMM.barrier()
        return found

    monkeypatch.setattr(Figure, "savefig", fail)
    write(beam.parent / "curves.png", "of an earlier run")
    report, _ = run(beam, beam.parent, pictures=True)
    assert ["no font" in line for line in report["warnings"]] == [True, True]
    assert files() == {"curves.csv", "fields.vtu", "report.json"}
    report, _ = run(beam, beam.parent, "problem.analysis=static")
    assert "harmonic.loss_factor, probes.tip" in report["warnings"][0]
    assert files() == {"fields.vtu", "report.json"}
    write(beam.parent / "curves.csv", "the user's own")
    run(beam, beam.parent, "problem.analysis=static")
    assert "curves.csv" in files()


@pytest.mark.parametrize(
    ("overrides", "key", "cause"),
    [
        (["harmonic="], "harmonic.frequencies", "from, to and count"),
        (["harmonic.count="], "harmonic.count", "missing"),
        (["harmonic.frequencies=[1, 2]"], "harmonic.from", "not both"),
        (["harmonic.from=2"], "harmonic.to", "above from"),
        (["harmonic={frequencies=[10,5]}"], "harmonic.frequencies", "decimal comma"),
        (["harmonic.loss_factor=-1"], "harmonic.loss_factor", "0 or more"),
        (["harmonic.loss_factor="], "harmonic", "no damping"),
        (["harmonic.rayleigh=[0, 1]"], "harmonic.rayleigh", "give one of"),
        ([*SHAKEN, "harmonic.damping_ratio=2"], "harmonic.damping_ratio", "write 0.02"),
        (["harmonic.support_acceleration=[0, 0, 1]"], "harmonic.support_acceleration", "support"),
        (["harmonic.support_acceleration=[0, 1, 0]"], "harmonic.support_acceleration", "2D"),
        (["loads="], "loads", "nothing drives"),
        (["supports.left={y=0.1}"], "supports.left", "support_acceleration"),
        (["supports.left={x=0}"], "harmonic.from", "move freely"),
        (["supports="], "harmonic.from", "move freely"),
        (["materials.0.density="], "materials.0.density", "missing"),
        (["problem.physics=diffusion"], "problem.analysis", "elasticity"),
        (["probes="], "probes", "missing"),
        (["probes.tip={}"], "probes.tip.point", "missing"),
        (["probes.tip.point=[3, 0]"], "probes.tip.point", "not in the solid"),
        (["probes={'a;=1'.point=[1, 1]}"], "probes.'a;=1'", "spreadsheet"),
    ],
)
def test_mistakes_are_named_before_any_solve(beam, capsys, overrides, key, cause):
    assert main(["run", str(beam), "--dry-run", *(f"--set={o}" for o in overrides)]) == 1
    (line,) = COMM.bcast(capsys.readouterr().err).splitlines()
    assert cause in line.partition(f"beam.toml: {key}: ")[2]


@pytest.mark.serial
@pytest.mark.slow
def test_the_template_peaks_at_its_natural_frequencies(tmp_path, capsys):
    assert main(["init", "harmonic"]) == 0
    case = write(tmp_path / "case.toml", capsys.readouterr().out)
    report, _ = run(case, tmp_path, pictures=True)
    assert not report["warnings"]
    assert {"curves.png", "picture.png"} < {path.name for path in tmp_path.iterdir()}
    modes = run(case, tmp_path, "problem.analysis=modes", "problem.modes=2")[0]["results"]
    peaks = [peak["frequency"] for peak in report["results"]["peaks"]]
    assert peaks == pytest.approx(modes["frequencies"], abs=5)


@pytest.mark.slow
def test_a_band_with_many_modes_takes_a_slod_space(beam):
    band = "geometry.cells=[64, 32]", "harmonic={frequencies=[11], loss_factor=0.2}"
    options = (*band, "solver.rtol=1e-4")
    chosen, plain = (
        run(beam, beam.parent / "out", *options, *more)[0] for more in ([], ["solver.method=fine"])
    )
    assert (chosen["results"]["space"], plain["results"]["space"]) == ("slod", "reduced")
    tips = (report["results"]["probes"]["tip"]["max_amplitude"] for report in (chosen, plain))
    assert next(tips) == pytest.approx(next(tips), rel=1e-2) and not chosen["warnings"]

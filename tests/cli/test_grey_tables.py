"""Moduli from grey values, against layers in series."""

from mpi4py import MPI

import numpy as np
import pytest

from command import run, write
from dolfinx_slod._cli.main import main

COMM = MPI.COMM_WORLD
GREYS = np.array([100, 150, 200, 400, 600, 250, 500, 120.5])
MODULI = np.array([10, 15, 20, 60, 100, 30, 80, 12.05])
TABLE = "[[100, 10], [200, 20], [600, 100]]"
CASE = f"""
geometry.image = "a.npy"
materials.default = {{E = {TABLE}, nu = 0, conductivity = {TABLE}}}
supports = {{left.displacement = [0, 0], right.x = 0.01}}
solver.method = "fine"
"""
HEAT = "problem.physics=diffusion", "supports={left.value=0, right.value=1}"


def in_series(moduli):
    return pytest.approx(1 / np.mean(1 / moduli))


@pytest.fixture
def sample(shared_tmp_path):
    def create(pixels):
        if COMM.rank == 0:
            np.save(shared_tmp_path / "a.npy", pixels)
        return write(shared_tmp_path / "case.toml", CASE), shared_tmp_path

    return create


def test_a_table_is_interpolated_linearly_after_binning(sample):
    pixels = np.tile(GREYS.repeat(2) + [-30, 30] * 8, (4, 1))
    report, _ = run(*sample(pixels), "geometry.bin=2", "geometry.refine=2")
    assert report["results"]["apparent_modulus"] == in_series(MODULI)
    assert report["warnings"] == []
    assert report["inputs"]["case"]["materials"]["default"]["E"][1] == [200, 20]


def test_beyond_a_table_its_ends_hold_with_a_warning(sample):
    report, _ = run(*sample(np.tile([0, 150, 900], (2, 1))), *HEAT)
    assert report["results"]["apparent_conductivity"] == in_series(np.array([10, 15, 100]))
    (warning,) = report["warnings"]
    assert "from 100 to 600, but its voxels have 0 to 900; the 4 outside" in warning


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "pores",
    [
        ["materials.-1000.void=true"],
        ["geometry.thresholds=50", "materials.0.void=true"],
    ],
)
def test_pores_and_loose_pieces_leave_each_voxel_its_modulus(sample, pores):
    pixels = np.full((6, 8), -1000.0)
    pixels[3:], pixels[0, 3] = GREYS, 300
    report, fields = run(*sample(pixels), *pores)
    assert report["sizes"]["dropped_cells"] == 1
    assert 2 * report["results"]["apparent_modulus"] == in_series(MODULI)
    columns = fields.points[fields.cells[0].data, 0].mean(axis=1).astype(int)
    np.testing.assert_allclose(fields.cell_data["E"][0], MODULI[columns])


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("materials.default.E=[[150, 0], [600, 9]]", "is 0 for 6 voxels"),
        ("materials.default.E=[[600, 1], [100, 2]]", "must increase"),
        ("materials.default.E=[[100, -1], [600, 2]]", "must not be negative"),
        ("materials.default.E=[100, 600]", "two or more [grey value, modulus] pairs"),
        ("materials.bone.void=true", "name a grey value by its number"),
        (f"materials={{1={{E={TABLE}, nu=0}}}}", "materials.default: missing"),
        ("geometry={microstructure='foam', cells=[8, 8]}", "needs geometry.image"),
    ],
)
def test_bad_tables_are_refused(sample, capsys, override, said):
    case, _ = sample(np.tile(GREYS, (2, 1)))
    assert main(["run", str(case), f"--set={override}"]) == 1
    assert said in COMM.bcast(capsys.readouterr().err)

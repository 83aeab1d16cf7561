"""Methods that users write, against the built-in ones that they restate."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_slod as slod
from problems import elasticity

LOD = slod.Method(choose=lambda responses, own: np.linalg.inv(responses.energies)[own], name="mine")
ENRICHED = slod.Method(slod.Method.of("enriched").choose, companions="enriched", repair=True)


def galerkin_error(p, method, **options):
    return p.error(p.galerkin(p.space((6, 6), method=method, oversampling=2, **options)))


@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
@pytest.mark.parametrize(("method", "name"), [(LOD, "lod"), (ENRICHED, "enriched")])
def test_a_restated_method_gives_the_built_in_one(method, name, patch_solver):
    p = elasticity((24, 24), clamped=["xmin"])
    found = galerkin_error(p, method, patch_solver=patch_solver)
    assert found == pytest.approx(galerkin_error(p, name), rel=1e-3)


@pytest.mark.parametrize("repair", [False, True])
def test_with_the_repair_a_space_holds_the_rigid_motions(repair):
    p = elasticity((24, 24), clamped=[])
    p.a += slod.mass_form(p.V, 1e-3)
    W = p.space((6, 6), method=slod.Method(LOD.choose, repair=repair), oversampling=1)
    # On uniform springs, a uniform load causes a translation.
    assert (p.error(p.galerkin(W)) < 1e-4) == repair


def test_equal_patches_are_chosen_once_and_the_arrays_may_be_overwritten():
    calls = []

    def choose(responses, own):
        calls.append(rows := LOD.choose(responses, own))
        responses.energies[:] = responses.tractions[:] = np.nan
        return rows

    p = elasticity((24, 24), image=np.ones((1, 1)))
    found, expected = (
        p.space((12, 12), method=m, oversampling=1) for m in (slod.Method(choose), "lod")
    )
    assert p.error(p.galerkin(found)) == pytest.approx(p.error(p.galerkin(expected)), rel=1e-8)
    assert MPI.COMM_WORLD.allreduce(len(calls)) <= 25 * MPI.COMM_WORLD.size


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", [LOD, ENRICHED])
def test_a_saved_space_solves_without_its_function_and_updates_with_it(method, shared_tmp_path):
    p, path = elasticity((24, 24)), shared_tmp_path / "own.slod"
    W = p.space((6, 6), method=method, oversampling=1)
    W.save(path)
    bare, whole = (slod.load_coarse_space(path, p.a, bcs=p.bcs, method=m) for m in (None, method))
    assert p.error(p.galerkin(bare)) == pytest.approx(p.error(p.galerkin(W)), rel=1e-8)
    assert bare.update() == 0 and whole.method is method
    with pytest.raises(slod.SLODError, match="was saved for the method"):
        slod.load_coarse_space(path, p.a, bcs=p.bcs, method="slod")
    p.coefficient.x.array[:] **= 0.5
    del p.reference
    with pytest.raises(slod.SLODError, match=f"{method.name}.*Pass method= to load_coarse_space"):
        bare.update()
    assert whole.update() > 0
    fresh = p.space((6, 6), method=method, oversampling=1)
    assert p.error(p.galerkin(whole)) == pytest.approx(p.error(p.galerkin(fresh)), rel=1e-6)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda rows: 1 / 0, "raised ZeroDivisionError"),
        (lambda rows: rows * np.nan, "NaN"),
        (lambda rows: rows.T, r"shape \(\d+, 2\).*shape \(2, \d+\)"),
        (lambda rows: None, "object of shape"),
        (lambda rows: rows * 1j, "complex"),
        (lambda rows: rows * 0, "function is zero"),
    ],
)
def test_a_fault_on_one_rank_is_one_error_on_all(fault, message):
    def choose(responses, own):
        rows = LOD.choose(responses, own)
        return fault(rows) if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else rows

    with pytest.raises(slod.SLODError, match=message):
        elasticity((12, 12)).space((4, 4), method=slod.Method(choose), oversampling=1)


@pytest.mark.parametrize("keywords", [{"choose": "lod"}, {"companions": "all"}, {"repair": "yes"}])
def test_bad_keywords_are_refused(keywords):
    with pytest.raises(slod.SLODError, match=next(iter(keywords))):
        slod.Method(**{"choose": LOD.choose} | keywords)

"""PETSc and MUMPS fail quietly. Each failure is noticed, mended if it can be, and named."""

from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import pytest

import dolfinx_slod as slod
from dolfinx_slod._parallel import petsc, solver
from dolfinx_slod._reduced import coarse_mass
from problems import diffusion, elasticity

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


@pytest.fixture(scope="module")
def built():
    problem = elasticity((60, 60), clamped=["xmin"])
    return problem, problem.space((20, 20), method="slod", oversampling=3)


@pytest.fixture
def sparse_only(monkeypatch):
    monkeypatch.setattr(coarse_mass, "decomposing_pays", lambda K, solves: False)


def count(event):
    PETSc.Log.begin()
    return PETSc.Log.Event(event).getPerfInfo()["count"]


def galerkin(problem, W, **options):
    return slod.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, coarse_space=W, rtol=None, **options
    )


def test_a_factorisation_short_of_workspace_is_tried_again(built):
    problem, W = built
    expected, before = problem.error(problem.galerkin(W)), count("MatCholFctrNum")
    short = galerkin(problem, W, petsc_options={"mat_mumps_icntl_14": -95})
    assert problem.error(short.solve()) == pytest.approx(expected)
    assert count("MatCholFctrNum") > before + 1


def test_a_lack_of_memory_is_called_that(built):
    with pytest.raises(slod.SLODError, match="lack of memory") as caught:
        galerkin(*built, petsc_options={"mat_mumps_icntl_23": 1}).solve()
    assert "singular" not in str(caught.value)


def test_the_inertia_count_does_not_pass_on_a_failed_factorisation(built, sparse_only, monkeypatch):
    problem, W = built
    complete = solver.SolverOptions.complete

    def starved(options):
        return complete(options) | ({"mat_mumps_icntl_23": 1} if options else {})

    monkeypatch.setattr(solver.SolverOptions, "complete", starved)
    with pytest.raises(slod.SLODError, match="lack of memory"):
        slod.eigenmodes(W, slod.mass_form(problem.V), 3, tolerance=None)


def test_slepc_runs_no_krylov_method_around_the_factor_and_leaves_it_whole(built, sparse_only):
    problem, W = built
    problem.galerkin(W)
    events = "KSPGMRESOrthog", "MatCholFctrNum"
    before = np.array([count(event) for event in events])
    slod.eigenmodes(W, slod.mass_form(problem.V), 3, tolerance=None)
    problem.galerkin(W)
    assert ([count(event) for event in events] - before).tolist() == [0, 1]  # The inertia count.


def test_a_preconditioner_from_the_database_gets_an_iteration(built):
    problem, W = built
    database = PETSc.Options("mine_")
    database["pc_type"] = "jacobi"
    try:
        linear = galerkin(problem, W, petsc_options_prefix="mine_")
        error = problem.error(linear.solve())
        assert (linear.solver.getType(), database["pc_type"]) == ("cg", "jacobi")
    finally:
        del database["pc_type"]
    assert error == pytest.approx(problem.error(problem.galerkin(W)), rel=1e-3)


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_an_iterative_coarse_solver_factorises_no_coarse_matrix(rtol):
    p, options = diffusion((48, 48), clamped=["xmin"]), {"ksp_type": "cg", "pc_type": "jacobi"}
    before = count("MatCholFctrNum")
    u = slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=rtol, petsc_options=options).solve()
    assert count("MatCholFctrNum") == before
    assert p.error(u) < 1e-3


def test_a_petsc_without_mumps(monkeypatch):
    p = diffusion((12, 12))
    lacking = SimpleNamespace(
        **{**vars(PETSc), "Sys": SimpleNamespace(hasExternalPackage=lambda _: False)}
    )
    monkeypatch.setattr(solver, "PETSc", lacking)
    for call in (
        lambda: slod.LinearProblem(p.a, p.L),
        lambda: p.space((3, 3)),
        lambda: p.reference,
    ):
        with pytest.raises(slod.SLODError, match="without MUMPS"):
            call()


@pytest.mark.three_ranks
def test_more_nonzeros_than_petscs_integers_hold(monkeypatch):
    p = elasticity((48, 48))
    monkeypatch.setattr(petsc, "PETSc", SimpleNamespace(**{**vars(PETSc), "IntType": np.int16}))
    with pytest.raises(slod.SLODError, match=r"nonzeros.*16-bit"):
        p.space((16, 16), oversampling=2)

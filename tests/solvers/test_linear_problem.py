"""LinearProblem and Preconditioner: the error that is promised is the error that is there."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem as FineProblem

import dolfinx_slod as slod
from problems import diffusion, elasticity, support


@pytest.fixture(scope="module")
def built():
    problem = elasticity((30, 24), clamped=["xmin"])
    return problem, problem.space((10, 8), oversampling=2)


def linear_problem(problem, W, **options):
    return slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse_space=W, **options)


def test_a_galerkin_solution_pays_for_no_estimate_until_asked():
    problem = diffusion((24, 24))
    W = problem.space((6, 6), method="slod", oversampling=2)
    solver = linear_problem(problem, W, rtol=None)
    with pytest.raises(slod.SLODError, match="solve"):
        _ = solver.error_estimate
    error = problem.error(solver.solve())
    assert "operator" not in vars(W._system.levels.system)
    assert solver.error_estimate == pytest.approx(error, rel=0.15)
    assert solver.iterations == 0 < solver.estimation_steps
    assert problem.error(solver.u) == error


@pytest.mark.filterwarnings("ignore::dolfinx_slod.SLODWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("method", "layers"), [("slod", 2), ("lod", 1), ("enriched", 1)])
def test_the_estimate_is_never_too_low_on_poor_spaces(method, layers, seed):
    """Long stiff fibres that float in the matrix have modes that CG is slow to notice."""
    rng, image = np.random.default_rng(seed), np.ones((32, 32))
    image[3:29, rng.choice(np.arange(2, 30, 2), 4)] = 1e6
    problem = elasticity((32, 32), image=image, clamped=["xmin"])
    problem.force.value = rng.normal(size=2)
    W = problem.space((8, 8), method=method, oversampling=layers)
    for rtol in (1e-1, 1e-3):
        solver = linear_problem(problem, W, rtol=rtol)
        assert problem.error(solver.solve()) <= solver.error_estimate <= rtol


@pytest.mark.three_ranks
def test_iterations_do_not_depend_on_the_ranks():
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        problem = elasticity((30, 24), clamped=["xmin"], comm=comm)
        solver = linear_problem(problem, problem.space((10, 8), oversampling=2), rtol=1e-6)
        solver.solve()
        results.append((solver.iterations, solver.error_estimate))
    # The estimate comes from a cycle in single precision, whose sums depend on the ranks.
    assert results[0] == pytest.approx(results[1], rel=1e-2)


def test_petsc_options_reach_the_coarse_solve(built):
    problem, W = built
    expected = problem.error(problem.galerkin(W))
    u = fem.Function(problem.V)
    solver = linear_problem(problem, W, u=u, rtol=None, petsc_options={"pc_type": "jacobi"})
    assert solver.solve() is u
    assert solver.solver.getIterationNumber() > 1
    assert problem.error(u) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi", "ksp_max_it": 2},
        {"pc_type": "none", "ksp_type": "preonly"},
        {"ksp_type": "?"},
    ],
)
def test_a_failed_coarse_solve_is_an_error(built, options):
    with pytest.raises(slod.SLODError, match="petsc_options"):
        linear_problem(*built, rtol=None, petsc_options=options).solve()


def test_a_problem_keeps_its_own_space_up_to_date():
    problem = diffusion((24, 24))
    solver = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs)
    solver.solve()
    problem.coefficient.x.array[:] **= 2
    assert problem.error(solver.solve()) < 1e-3


@pytest.mark.three_ranks
def test_the_preconditioner_in_a_dolfinx_solver():
    problem = elasticity((30, 24), contrast=1e4, clamped=["xmin"])
    problem.bcs.append(support(problem.V, "xmax", 0.01, component=0))
    options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "none"}
    fine = FineProblem(
        problem.a, problem.L, bcs=problem.bcs, petsc_options_prefix="own_", petsc_options=options
    )
    fine.solver.getPC().setType(PETSc.PC.Type.PYTHON)
    fine.solver.getPC().setPythonContext(slod.Preconditioner(problem.space((6, 6))))
    assert problem.error(fine.solve()) < 1e-6
    assert 0 < fine.solver.getIterationNumber() <= 20


def test_a_build_that_was_not_asked_for_says_so_once():
    p = diffusion((16, 16))
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=None)
    with pytest.warns(UserWarning, match="rtol=None builds a SLOD space") as said:
        problem.solve(), problem.solve()
    assert len(said) == 1
    assert p.error(problem.u) < 1e-3


@pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")
@pytest.mark.parametrize("name", ["warn_above", "tolerance"])
def test_the_threshold_of_a_warning_has_two_names(name):
    p = diffusion((16, 16))
    W, mass = p.space((4, 4), method="lod", oversampling=1), slod.mass_form(p.V)
    for quiet in (None, 0.99):
        slod.eigenmodes(W, mass, 2, **{name: quiet})
    with pytest.warns(slod.SLODWarning, match="too high"):
        slod.eigenmodes(W, mass, 2, **{name: 1e-6})

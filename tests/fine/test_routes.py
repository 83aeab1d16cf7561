"""The solve that needs no coarse space: which route it takes, and that each is right."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import ndimage
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
from dolfinx_slod._body.elements import ElementAssembler
from dolfinx_slod._fine import routes, solver
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._parallel.petsc import multiply
from gathered import Gathered
from problems import box_mesh, diffusion, direct, elasticity, off, support

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def solved(p, **options):
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, **options)
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    assert p.error(problem.solve()) <= max(problem.error_estimate, 1e-9) <= 1e-3
    return problem


def foam(n, comm=COMM):
    field = ndimage.gaussian_filter(np.random.default_rng(31).normal(size=(n, n, n)), 1.2)
    solid = (field > np.quantile(field, 0.6)).astype(int)
    mesh = slod.voxel_mesh(comm, solid, axes="xyz", void=0).mesh
    return elasticity(mesh=mesh, image=np.ones((1, 1, 1)), clamped=["xmin"])


def moved(shape, motion, **options):
    mesh = box_mesh(shape, **options)
    mesh.geometry.x[:] = motion(mesh.geometry.x)
    return elasticity(shape, mesh=mesh, contrast=10, clamped=["xmin"])


def bulged(x):
    return x + 0.1 * x[:, :1] * np.sin(3 * x[:, 1:2]) * [0, 1, 0]


@pytest.fixture
def with_gamg(monkeypatch):
    """Small problems then take the routes of large ones."""
    monkeypatch.setattr(routes, "_FLOPS", 1e3)
    monkeypatch.setattr(routes, "_BOTTOM_SIZES", (100, 100))


CASES = {
    "odd voxels": ("half_mesh", lambda: elasticity((9, 7, 6), contrast=10, clamped=["xmin"])),
    "foam": ("half_mesh", lambda: foam(15)),
    "graded": ("half_mesh", lambda: moved((21, 20), lambda x: x + x**2)),
    "tetrahedra": ("half_mesh", lambda: diffusion((7, 7, 7), contrast=10, simplex=True)),
    "one voxel thick": (
        "half_mesh",
        lambda: elasticity((9, 9, 1), size=(9, 9, 1), clamped=["xmin"]),
    ),
    "degree 2": ("degree_1", lambda: elasticity((12, 12), contrast=10, degree=2)),
}


@pytest.mark.parametrize("under", ["cholesky", "gamg"])
@pytest.mark.parametrize("name", CASES)
def test_the_level_under_the_fine_one(name, under, request):
    if under == "gamg":
        request.getfixturevalue("with_gamg")
    route, make = CASES[name]
    p = make()
    p.bcs.append(support(p.V, "xmax", 0.01, 0 if p.V.value_shape else None))
    problem = solved(p, petsc_options={"pc_type": under})
    assert (problem.route, problem.solver.getPC().getType()) == (route, under)
    assert problem.solver.getConvergedReason() > 0
    assert 0 < problem.iterations <= (15 if under == "cholesky" else 100)
    assert problem._source.spare.space is None


@pytest.mark.three_ranks
@pytest.mark.parametrize("halvings", [1, 2])
@pytest.mark.parametrize("name", ["odd voxels", "foam", "graded", "tetrahedra"])
def test_further_half_meshes_have_the_galerkin_matrices(name, halvings, monkeypatch):
    monkeypatch.setattr(routes, "_MOST_HALVINGS", halvings)
    monkeypatch.setattr(routes, "_FACTOR_BYTES", 0)
    monkeypatch.setattr(routes, "_SMALL_FACTOR", 0)
    monkeypatch.setattr(solver, "_FEWEST_STEPS", 500)
    pc = solved(CASES[name][1]()).solver.getPC()
    assert pc.getMGLevels() == 1 + halvings
    coarse, finer = (pc.getMGSmoother(k).getOperators()[0] for k in (0, 1))
    x = np.random.default_rng(COMM.rank).random(coarse.getLocalSize()[0])
    diagonal = (product := finer.ptap(pc.getMGInterpolation(1))).getDiagonal().array
    # The rows of held dofs have only a diagonal entry, whose size does not matter.
    same = np.isclose(diagonal, coarse.getDiagonal().array)
    assert COMM.allreduce(same.sum()) > 0.2 * coarse.getSize()[0]
    assert off(multiply(product, x * same) * same, multiply(coarse, x * same) * same) < 1e-7


def test_a_mesh_that_is_no_lattice_is_factorised_if_small():
    assert solved(moved((20, 20), bulged)).factorised


def test_a_mesh_that_is_no_lattice_gets_gamg_if_large(with_gamg):
    assert solved(moved((20, 20), bulged)).route == "gamg"


@pytest.mark.parametrize("conditions", [{"free": True}, {"periodic": "xz"}, {"periodic": True}])
@pytest.mark.parametrize(
    "motion", [np.copy, lambda x: x + 0.02 * np.sin(2 * np.pi * x).prod(1)[:, None]]
)
def test_multigrid_on_a_body_that_nothing_holds(motion, conditions, with_gamg):
    p = moved((8, 7, 6), motion)
    p.reference = fem.Function(p.V)
    p.reference.interpolate(lambda x: np.cos(2 * np.pi * x[[1, 2, 0]]))
    problem = slod.LinearProblem(p.a, ufl.action(p.a, p.reference), rtol=1e-7, **conditions)
    assert p.error(problem.solve()) < 2e-7
    assert problem.solver.getPC().getType() == ("mg" if motion is np.copy else "gamg")


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["foam", "graded", "tetrahedra", "degree 2"])
def test_the_half_mesh_has_the_galerkin_matrix_and_the_rigid_motions(name):
    system = solved(CASES[name][1]())._last[0]
    body, half = system.body, HalfMesh.of(system.body)
    x = np.random.default_rng(COMM.rank).random(half.index_map.size_local * body.bs)
    image = multiply(half.galerkin_matrix(system.fine.elements), x)
    assert off(image, half.restrict(system.fine.apply(half.prolong(x)))) < 1e-11
    weights = system.motions.slow.sum(axis=1, keepdims=True)
    motion = half.prolong(body.affine(weights, half.coordinates)[:, 0])
    assert off(motion, body.affine(weights)[:, 0] * body.free) < 1e-8


@pytest.mark.three_ranks
def test_the_half_mesh_does_not_depend_on_the_ranks():
    problems = [
        slod.LinearProblem(p.a, p.L, bcs=p.bcs) for p in (foam(15, MPI.COMM_SELF), foam(15))
    ]
    alone, shared = (problem.solver.getOperators()[0].getSize() for problem in problems)
    assert alone == shared


def test_struts_that_pass_each_other_stay_apart():
    comb = np.ones((9, 9), dtype=int)
    comb[1::2, 1:] = 0
    p = diffusion(mesh=slod.voxel_mesh(COMM, comb, axes="xy", void=0).mesh, clamped=["ymin"])
    # Two rows of six nodes span the comb. In the other four, each of five teeth has two of its own.
    assert solved(p).solver.getOperators()[0].getSize()[0] == 2 * 6 + 4 * 5 * 2


@pytest.mark.parametrize("options", [{"ksp_type": "cg"}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_options_that_name_no_iterative_preconditioner_leave_rubber_to_a_factor(options):
    p = elasticity((32, 32), nu=0.4999, contrast=1, clamped=["xmin"])
    problem = solved(p, petsc_options=options)
    assert problem.factorised and problem.estimation_steps == 0


def test_steps_that_stall_end_in_a_factorisation():
    p = diffusion((60, 60), size=(1, 1e-3), contrast=1, clamped=["xmin"])
    problem = solved(p)
    assert problem.factorised and 0 < problem.estimation_steps <= 60


def test_a_tolerance_under_round_off_waits_for_no_dear_factor(with_gamg, monkeypatch):
    monkeypatch.delattr(solver, "on_fine_matrix")
    p = elasticity((24, 24), contrast=10, clamped=["xmin"])
    with pytest.raises(slod.ConvergenceError, match="round-off"):
        slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=1e-16).solve()


def test_many_solves_end_in_a_factorisation(monkeypatch):
    monkeypatch.setattr(solver, "_PATIENCE", 0.0)
    p, taken = diffusion((24, 24), contrast=10), []
    load, rng = fem.Function(p.V), np.random.default_rng(COMM.rank)
    problem = slod.LinearProblem(p.a, load.x, bcs=p.bcs)
    for _ in range(20):
        load.x.array[:] = rng.normal(size=len(load.x.array))
        problem.solve()
        taken.append(problem.route)
    assert (taken[0], taken[-1]) == ("half_mesh", "factorisation")


@pytest.mark.three_ranks
def test_a_modulus_for_each_voxel_needs_few_matrices_and_a_change_no_new_mesh(monkeypatch):
    p = elasticity((12, 12, 12), contrast=10, clamped=["xmin"])
    problem = solved(p)
    assert len(problem._last[0].fine.elements.table) < 10
    monkeypatch.delattr(HalfMesh, "of")
    p.coefficient.x.array[:] **= 2
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    assert p.error(problem.solve()) < 1e-3


def test_faint_springs_are_not_scaled_with_the_modulus():
    p = diffusion((40, 40), clamped=[])
    a = p.a + 1e-6 * slod.mass_form(p.V).integrals()[0].integrand() * ufl.dx
    cells = np.arange(p.mesh.topology.index_map(2).size_local, dtype=np.int32)
    assembler = ElementAssembler(p.V, slod.LinearProblem(a, p.L)._compiler)
    scaled, plain = (assembler.matrices(a, cells, scaled=s)[:] for s in (True, False))
    assert off(scaled.sum(axis=(1, 2)), plain.sum(axis=(1, 2))) < 1e-3


def test_a_space_is_built_on_request_and_then_kept_up_to_date():
    p = diffusion((24, 24))
    problem = solved(p)
    W = problem.coarse_space
    p.coefficient.x.array[:] **= 2
    problem.solve()
    assert problem.route == "half_mesh" and problem.coarse_space is W
    assert solved(p, coarse_space=W).route == "coarse_space"


@pytest.mark.parametrize("with_space", [False, True])
@pytest.mark.parametrize("pc_type", ["gamg", "jacobi"])
def test_ksp_rtol_is_honoured(pc_type, with_space):
    p = diffusion((32, 32), contrast=10, clamped=["xmin"])
    options = {"petsc_options": {"ksp_type": "cg", "pc_type": pc_type, "ksp_rtol": 1e-12}}
    if with_space:
        options["coarse_mesh"] = slod.create_coarse_mesh(p.mesh, (4, 4))
    assert off(solved(p, **options).u.x.array, p.reference.x.array) < 1e-10
    with pytest.warns(slod.SLODWarning, match=r"ksp_rtol=1e-12 was not reached.*rtol=0.001"):
        solved(p, max_iterations=3 if with_space else 6, **options)


@pytest.mark.slow
def test_the_checks_of_a_space_in_3d_use_the_half_mesh():
    p = elasticity((24, 12, 12), size=(2, 1, 1), contrast=10, clamped=["xmin"])
    W, mass = p.space((4, 2, 2), oversampling=1), slod.mass_form(p.V)
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, rtol=None)
    assert p.error(problem.solve()) == pytest.approx(problem.error_estimate, rel=0.15)
    fine = Gathered(p, mass)
    exact = np.sort(eigsh(fine.K, 4, fine.M, sigma=0)[0])
    values, modes = slod.eigenmodes(W, mass, 4, tolerance=0.1)
    errors = slod.frequency_errors(W, mass, values, modes)
    np.testing.assert_allclose(errors, np.sqrt(values / exact) - 1, rtol=0.35)
    np.testing.assert_allclose(slod.eigenmodes(W, mass, 4, rtol=1e-6)[0], exact, rtol=3e-6)
    assert W._system.checker.cycle.route == "half_mesh" and "two_level" not in vars(W._system)

"""The solve that needs no coarse space: which route it takes, and that each is right."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import ndimage
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.elements import ElementAssembler
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._fine import solver
from dolfinx_slod._fine.checked_cg import Goal, Task
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.multigrid import Transfer, VCycle
from dolfinx_slod._fine.routes import GAMG, Route
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._parallel.petsc import multiply
from dolfinx_slod._parallel.solver import SolverOptions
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


def system_of(p, periodic="", free=False):
    return FineForm(p.a, Body(p.V, free_dofs(p.V, p.bcs), periodic), may_float=free).system()


def on_route(system, halvings=None, options=None):
    """CG on one route: on the half mesh with so many further halvings, or on the fine matrix."""
    half = None if halvings is None else system.form.half
    route = Route(half, SolverOptions(options), halvings=halvings or 0)
    return FineSolver(system.operator, system.motions.slow, [route])


def errors(cg, count=1):
    """The true errors, and the steps, when it solves for the forces of some rough fields."""
    K = cg.fine
    fields = [K.periodic.average(K.body.noise(k + 1)) * K.free for k in range(count)]
    results = cg.refine_all([Task(K.apply(u), None, Goal(1e-8)) for u in fields])
    gaps = [
        K.energy_norm(K.null.centred(u - v))[0] / K.energy_norm(u)[0]
        for u, (v, _) in zip(fields, results, strict=True)
    ]
    return max(gaps), max(found.steps for _, found in results)


SMALL_GAMG = GAMG | {"pc_gamg_coarse_eq_limit": 60}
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
def test_the_level_under_the_fine_one(name, under):
    route, make = CASES[name]
    p = make()
    p.bcs.append(support(p.V, "xmax", 0.01, 0 if p.V.value_shape else None))
    problem = solved(p, petsc_options={"pc_type": under, "pc_gamg_coarse_eq_limit": 100})
    assert (problem.route, problem.solver.getPC().getType()) == (route, under)
    assert problem.solver.getConvergedReason() > 0
    assert 0 < problem.iterations <= (15 if under == "cholesky" else 100)
    assert problem._own.space is None


@pytest.mark.three_ranks
@pytest.mark.parametrize("halvings", [1, 2])
@pytest.mark.parametrize("name", ["odd voxels", "foam", "graded", "tetrahedra"])
def test_further_half_meshes_have_the_galerkin_matrices(name, halvings):
    system = system_of(CASES[name][1]())
    error, steps = errors(on_route(system, halvings), 5)
    assert error < 1e-8 and steps < 150
    finer = system.form.half if halvings == 1 else system.form.half.coarser
    P, elements = Transfer.of(finer.from_coarser(), float, system.body.bs), system.operator.elements
    x = np.random.default_rng(COMM.rank).random((1, P.down.size))
    product = P.down.times(finer.blocks(elements, float, 1.0).times(P.up.times(x)))[0]
    assert off(product, multiply(finer.coarser.galerkin_matrix(elements), x[0])) < 1e-7


@pytest.mark.three_ranks
@pytest.mark.parametrize(("name", "halvings"), [("degree 2", 0), ("foam", 0), ("foam", None)])
def test_the_levels_of_gamg_take_blocks(name, halvings):
    cg = on_route(system_of(CASES[name][1]()), halvings, SMALL_GAMG)
    error, steps = errors(cg, 17)
    assert error < 1e-8 and steps < 150 and isinstance(cg.cycle.apply, VCycle)
    assert cg.solver.ksp.getPC().getMGLevels() > 1


@pytest.mark.parametrize("count", [2, 3, 7, 16, 21])
def test_a_cycle_on_a_block_is_the_cycle_on_each_column(count):
    cg = on_route(system_of(foam(15)), 1)
    loads = [10.0 ** (9 * k - 90) * cg.fine.rough_load(k) for k in range(count)]
    for together, load in zip(cg.precondition(loads), loads, strict=True):
        assert off(together, cg.precondition(load)) < 1e-3


@pytest.mark.parametrize(("contrast", "length"), [(1e9, 1), (1, 500)])
def test_what_single_precision_would_blur_is_solved_in_double(contrast, length):
    p = elasticity((4 * length + 8, 4), size=(length + 2, 1), contrast=contrast, clamped=["xmin"])
    cycle = on_route(system_of(p), 0).cycle.apply
    assert cycle.dtype == np.float64
    assert on_route(system_of(foam(15)), 0).cycle.apply.dtype == np.float32


def test_a_mesh_that_is_no_lattice_is_factorised_if_small():
    assert solved(moved((20, 20), bulged)).factorised


def test_a_mesh_that_is_no_lattice_gets_gamg_if_large():
    system = system_of(moved((20, 20, 20), bulged))
    assert system.solver().routes[0].options.multigrid


@pytest.mark.parametrize("conditions", [{"free": True}, {"periodic": "xz"}, {"periodic": "xyz"}])
@pytest.mark.parametrize(
    "motion", [np.copy, lambda x: x + 0.02 * np.sin(2 * np.pi * x).prod(1)[:, None]]
)
def test_multigrid_on_a_body_that_nothing_holds(motion, conditions):
    (p := moved((8, 7, 6), motion)).bcs = []
    system = system_of(p, **conditions)
    cg = on_route(system, 1) if motion is np.copy else on_route(system, None, SMALL_GAMG)
    error, steps = errors(cg, 3)
    assert error < 1e-8 and steps < 60


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["foam", "graded", "tetrahedra", "degree 2"])
def test_the_half_mesh_has_the_galerkin_matrix_and_the_rigid_motions(name):
    system = system_of(CASES[name][1]())
    body, half, K = system.body, system.form.half, system.operator
    P = Transfer.of(half.interpolation(), float, body.bs)
    x = np.random.default_rng(COMM.rank).random((1, P.down.size))
    product = P.down.times(K.apply(P.up.times(x) * body.free) * body.free)[0]
    assert off(multiply(half.galerkin_matrix(K.elements), x[0]), product) < 1e-11
    weights = system.motions.slow.sum(axis=1, keepdims=True)
    motion = P.up.times(body.affine(weights, half.coordinates).T)[0] * body.free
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


def test_a_tolerance_under_round_off_waits_for_no_dear_factor():
    system = system_of(elasticity((24, 24), contrast=10, clamped=["xmin"]))
    routes = [Route(system.form.half, SolverOptions()), Route(None, SolverOptions(), setup=100)]
    cg = FineSolver(system.operator, system.motions.slow, routes)
    with pytest.raises(slod.ConvergenceError, match="round-off"):
        cg.refine(1.0 * system.free, None, Goal(1e-16))
    assert cg.route == "half_mesh"


def test_many_solves_end_in_a_factorisation(monkeypatch):
    monkeypatch.setattr(solver, "_PATIENCE", 0.0)
    p, taken = diffusion((24, 24), contrast=10), []
    load, rng = fem.Function(p.V), np.random.default_rng(COMM.rank)
    problem = slod.LinearProblem(p.a, load.x, bcs=p.bcs, rtol=1e-8)
    for _ in range(20):
        load.x.array[:] = rng.normal(size=len(load.x.array))
        problem.solve()
        taken.append(problem.route)
    assert (taken[0], taken[-1]) == ("half_mesh", "factorisation")


def test_so_do_the_rough_solves_by_which_a_basis_grows(monkeypatch):
    monkeypatch.setattr(solver, "_PATIENCE", 0.0)
    cg, taken = system_of(diffusion((24, 24), contrast=10)).solver(), []
    for seed in range(20):
        (u,) = cg.approximate([load := cg.fine.rough_load(seed)], [1e-8])
        assert off(cg.fine.effective(cg.fine.apply(u)), load) < 1e-6
        taken.append(cg.route)
    assert (taken[0], taken[-1]) == ("half_mesh", "factorisation")


@pytest.mark.three_ranks
def test_a_modulus_for_each_voxel_needs_few_matrices_and_a_change_no_new_mesh(monkeypatch):
    p = elasticity((12, 12, 12), contrast=10, clamped=["xmin"])
    problem = solved(p)
    assert len(problem._last[0].system.operator.elements.table) < 10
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
    with pytest.warns(UserWarning, match="never uses"):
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
    assert W._system.levels.cg.checker.route == "half_mesh"
    assert not W._system.levels.cg.calibration_steps


@pytest.mark.three_ranks
@pytest.mark.parametrize(("physics", "contrast"), [(elasticity, 1e4), (diffusion, 1e8)])
def test_stiff_grains_that_the_half_mesh_locks_are_corrected(physics, contrast):
    # Eight blocks, one voxel apart. Some lie on the supports, and in a solid a crumb hinges them.
    image = np.full((15, 15, 15), contrast)
    image[7] = image[:, 7] = image[:, :, 7] = image[-2:] = 1.0
    image[7, 7, 7] = contrast if physics is elasticity else 1.0
    p = physics(image.shape, image=image, clamped=["xmin"])
    solved(p)
    system, slowest = system_of(p), []
    for known in (1.0, contrast):
        route = Route(system.form.half, SolverOptions(), contrast=known)
        slowest.append(FineSolver(system.operator, system.motions.slow, [route]).slowest)
    assert slowest[1] > max(10 * slowest[0], 0.01)

"""Large 3D cells, whose patches are approximate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._patches import half_cells
from dolfinx_slod._space import cost_model, forecast
from dolfinx_slod._space.options import Options
from problems import elasticity, random_image, support, surface

SHAPE, BOXES = (19, 16, 15), (3, 3, 3)
# The Galerkin error of block() against a direct solve, on any number of ranks.
ERROR = 0.05809


def block(shape=SHAPE, **options):
    return elasticity(shape, **{"clamped": ["xmin"], **options})


def build(problem, boxes=BOXES, **options):
    return problem.space(boxes, loads=[problem.L], **{"oversampling": 1, **options})


@pytest.fixture(scope="module")
def built():
    problem = block()
    return problem, build(problem)


@pytest.mark.three_ranks
def test_the_space_is_small_holds_the_rigid_motions_and_is_nearly_as_good_as_an_exact_one(built):
    problem, W = built
    assert not W.exact_patches
    assert 50 * W.dim < 3 * np.prod(np.add(SHAPE, 1))
    assert problem.error(problem.galerkin(W)) == pytest.approx(ERROR, rel=1e-3)
    x = np.random.default_rng(0).normal(size=W.dim)
    u = W.prolong(x)
    coarse = W.stiffness.createVecRight()
    coarse.array_w[:] = x[slice(*coarse.owner_range)]
    energy = slod.error_norms(u, W.prolong(0 * x), problem.a).energy ** 2
    assert coarse.dot(W.stiffness @ coarse) == pytest.approx(energy, rel=1e-10)
    explicit = W.explicit_prolongation() @ coarse
    np.testing.assert_allclose(explicit.array, u.x.array[: explicit.local_size], atol=1e-11)


@pytest.mark.serial
@pytest.mark.slow
def test_a_named_solver_and_the_methods_of_the_paper_stay_exact(built):
    problem, _ = built
    exact = build(problem, patch_solver="condensed")
    assert exact.exact_patches
    assert ERROR / 2 < problem.error(problem.galerkin(exact)) < ERROR
    layout = exact._system.assembly.layout
    for method in ("enriched", "slod", "lod"):
        options = forecast.with_fastest_start(layout, Options(slod.Method.of(method), 1))
        assert options.half_mesh == (method == "enriched")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tolerance", "exact"), [pytest.param(0.15, False, marks=pytest.mark.serial), (0.03, True)]
)
def test_a_tolerance_that_approximate_patches_cannot_meet_gets_exact_ones(built, tolerance, exact):
    problem, _ = built
    W = build(problem, oversampling="auto", tolerance=tolerance)
    assert W.exact_patches == exact
    assert problem.error(problem.galerkin(W)) < tolerance


@pytest.mark.serial
def test_by_default_patches_do_not_grow_for_minutes(built, monkeypatch):
    problem, _ = built
    monkeypatch.setattr(cost_model, "_PATIENCE", 0.01)
    with pytest.warns(slod.SLODWarning, match="tolerance=0.001 to wait.*tolerance=0.09 to accept"):
        assert not build(problem, oversampling="auto").exact_patches


def thin_plate():
    return block((48, 48, 1), size=(48, 48, 1)), (4, 4, 1)


def stiff_grains():
    grains = slod.random_inclusions(SHAPE, radius=2.2, fraction=0.2, seed=0)
    return block(image=np.where(grains, 1e4, 1.0)), BOXES


def rubber():
    return block(nu=0.48, contrast=2.0), BOXES


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("make", [thin_plate, stiff_grains, rubber])
def test_a_body_for_which_approximate_patches_are_too_stiff_gets_exact_ones(make):
    problem, boxes = make()
    W = build(problem, boxes)
    assert W.exact_patches
    assert problem.error(problem.galerkin(W)) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "cells", "options"),
    [
        pytest.param(SHAPE, 20, {"simplex": True}, marks=pytest.mark.serial),
        ((9, 8, 8), BOXES, {"simplex": True, "degree": 2}),
    ],
)
def test_parts_of_tetrahedra_and_elements_of_degree_2(shape, cells, options):
    problem = block(shape, **options)
    W = build(problem, cells)
    assert not W.exact_patches
    assert problem.error(problem.galerkin(W)) < 0.12


@pytest.mark.slow
@pytest.mark.serial
def test_the_interior_of_a_huge_cell_is_coarsened_too(built, monkeypatch):
    problem, _ = built
    monkeypatch.setattr(half_cells, "LARGEST_INTERIOR", 400)
    W = build(problem)
    assert not W.exact_patches
    assert 1e-4 < abs(problem.error(problem.galerkin(W)) - ERROR) < 0.02


@pytest.mark.serial
def test_the_units_do_not_matter():
    problem = block(image=1e45 * random_image(SHAPE, 100.0), size=(1e-6,) * 3)
    assert problem.error(problem.galerkin(build(problem))) == pytest.approx(ERROR, rel=1e-3)


@pytest.mark.slow
def test_a_free_body_and_a_periodic_one():
    problem = block(clamped=[])
    v, coarse = ufl.TestFunction(problem.V), slod.create_coarse_mesh(problem.mesh, BOXES)
    pull = v[0] * surface(problem.mesh, "xmax")
    pull = [pull, -v[0] * surface(problem.mesh, "xmin")]
    strain = [slod.eigenstrain_load(problem.V, problem.material, 0.01)]
    for loads, held in ((pull, {"free": True}), (strain, {"periodic": "xyz"})):
        W = slod.create_coarse_space(problem.a, coarse, loads=loads, oversampling=1, **held)
        assert not W.exact_patches
        uh = slod.LinearProblem(problem.a, loads, coarse_space=W, rtol=None).solve()
        fine = slod.LinearProblem(problem.a, loads, rtol=1e-5, **held).solve()
        assert slod.error_norms(uh, fine, problem.a).relative_energy < 0.15


@pytest.mark.slow
def test_a_saved_space_is_updated_with_approximate_patches(built, shared_tmp_path):
    built[1].save(shared_tmp_path / "space")
    problem = block()
    W = slod.load_coarse_space(shared_tmp_path / "space", problem.a, bcs=problem.bcs)
    assert problem.error(problem.galerkin(W)) == pytest.approx(ERROR, rel=1e-3)
    corner = problem.coefficient.function_space.tabulate_dof_coordinates().min(axis=1) > 0.85
    problem.coefficient.x.array[corner] *= 0.01
    assert (W.update(), W.exact_patches) == (8, False)
    difference = slod.error_norms(problem.galerkin(W), problem.galerkin(build(problem)), problem.a)
    assert difference.relative_energy < 0.1 * ERROR


@pytest.mark.slow
@pytest.mark.parametrize("physics", ["heat", "flow"])
@pytest.mark.serial
def test_coupled_problems_with_approximate_patches(physics, monkeypatch):
    for name in ("_LARGE_CELL", "_FEW_DOFS"):
        monkeypatch.setattr(forecast, name, 0)
    problem = block((12, 8, 8), size=(1.5, 1, 1), contrast=10.0)
    Q = fem.functionspace(problem.mesh, ("Lagrange", 1))
    data = problem.V, problem.material, 0.5, slod.diffusion_form(Q, problem.coefficient)
    coarse, held = slod.create_coarse_mesh(problem.mesh, (3, 2, 2)), [support(Q, "xmax", 1.0)]
    options = {"bcs": problem.bcs, "load": problem.L, "dt": 0.01, "oversampling": 1}

    def solve(rtol):
        if physics == "heat":
            own = {"temperature_bcs": held, "capacity": slod.mass_form(Q)}
            coupled = slod.ThermoelasticProblem(*data, coarse, rtol=rtol, **own, **options)
        else:
            own = {"pressure_bcs": held, "storage": slod.mass_form(Q)}
            coupled = slod.PoroelasticProblem(*data, coarse, rtol=rtol, **own, **options)
        assert not coupled.elastic_space.exact_patches
        return coupled.solve(2)

    for found, fine, form in zip(solve(None), solve(1e-3), (data[3], problem.a), strict=True):
        assert 1e-3 < slod.error_norms(found, fine, form).relative_energy < 0.15

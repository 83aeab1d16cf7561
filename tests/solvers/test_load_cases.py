"""Many loads and outputs at once, against the fine solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

import dolfinx_slod as slod
import problems
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

SENSORS = [(0.31, 0.52), (1.0, 1.0)]


def column_error(table, exact):
    return (np.abs(table - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()


@pytest.fixture(scope="module")
def plate():
    return problems.elasticity((24, 24), clamped=("xmin",))


@pytest.fixture(scope="module")
def sensors(plate):
    return slod.PointFunctionals(plate.V, SENSORS)


@pytest.fixture(scope="module")
def moving(plate):
    return slod.PointFunctionals(plate.V, np.random.default_rng(0).random((150, 2)), (0, -1))


@pytest.fixture(scope="module")
def W(plate, sensors):
    return plate.space((6, 6), loads=sensors)


@pytest.mark.three_ranks
def test_a_space_built_for_the_outputs_serves_any_load(plate, W, sensors, moving):
    exact = Gathered(plate).table(moving, sensors)
    assert column_error(slod.LoadCases(W, moving).evaluate(sensors), exact) < 1e-3


def test_few_loads_and_many_outputs_give_the_transpose(W, sensors, moving):
    forward = slod.LoadCases(W, sensors).evaluate(moving, tolerance=None)
    adjoint = slod.LoadCases(W, moving).evaluate(sensors, tolerance=None)
    np.testing.assert_allclose(forward, adjoint.T, atol=1e-10 * np.abs(adjoint).max())


def test_more_loads_and_outputs_than_one_block(W, moving):
    cases = slod.LoadCases(W, moving)
    square = cases.evaluate(moving, tolerance=None)
    last = cases.evaluate(moving[-1], tolerance=None)
    assert cases.error_estimate is None
    np.testing.assert_allclose(square[:, -1:], last, atol=1e-10 * square.max())


@pytest.mark.parametrize("adjoint", [True, False])
def test_unresolved_points_draw_a_warning_with_the_error(plate, sensors, moving, adjoint):
    loads, outputs = (moving, sensors) if adjoint else (sensors, moving)
    cases = slod.LoadCases(plate.space((6, 6), oversampling=2), loads)
    with pytest.warns(slod.SLODWarning, match="loads=outputs"):
        table = cases.evaluate(outputs)
    error = column_error(table, Gathered(plate).table(loads, outputs))
    assert error / 2 < cases.error_estimate < 5 * error


def test_forms_vectors_and_matrices_as_loads(plate, W, sensors):
    point = slod.point_load(plate.V, (0.7, 0.2), (1, 2))
    exact = Gathered(plate).table([plate.L, point], sensors)
    assert column_error(slod.LoadCases(W, [plate.L, point]).evaluate(sensors), exact) < 1e-3

    # Column i is the pressure 1 in fine cell i, so together they are the pressure 1 everywhere.
    p, v = ufl.TrialFunction(plate.coefficient.function_space), ufl.TestFunction(plate.V)
    block = assemble_matrix(fem.form(p * ufl.div(v) * ufl.dx))
    block.assemble()
    table = slod.LoadCases(W, block).evaluate(sensors)
    block.destroy()
    total = Gathered(plate).table([ufl.div(v) * ufl.dx], sensors)[0]
    np.testing.assert_allclose(table.sum(axis=0), total, atol=5e-3 * np.abs(total).max())


def test_the_field_of_an_unresolved_case_is_accurate(plate, W, moving):
    exact = slod.fine_solution(plate.a, moving[7], bcs=plate.bcs)
    uh = slod.LoadCases(W, moving).solution(7)
    assert slod.error_norms(uh, exact, plate.a).relative_energy < 1.5e-3


def test_dirichlet_values_act_in_every_case_and_may_change():
    bar = problems.elasticity((16, 16), clamped=("xmin",))
    bar.bcs.append(problems.support(bar.V, "xmax", 0.1, component=0))
    outputs = slod.PointFunctionals(bar.V, SENSORS)
    cases = slod.LoadCases(bar.space((4, 4), loads=outputs), [bar.L, -1 * bar.L])
    owned = Gathered(bar).owned
    for pull in (0.1, -0.3):
        bar.bcs[-1].g.value[...] = pull
        fields = [slod.fine_solution(bar.a, L, bcs=bar.bcs).x.array for L in (bar.L, -1 * bar.L)]
        local = np.array([[u[:owned] @ g.array[:owned] for g in outputs] for u in fields])
        table = cases.evaluate(outputs)
        assert column_error(table, bar.mesh.comm.allreduce(local)) < 1e-3
        assert table[:, 2] == pytest.approx(pull)


def test_an_output_on_a_support_is_zero_and_no_error(plate, W, moving):
    cases = slod.LoadCases(W, moving)
    assert not cases.evaluate(slod.PointFunctionals(plate.V, [(0, 0.4)])).any()
    assert cases.error_estimate == 0


def test_changed_and_updated_spaces_are_noticed():
    problem = problems.diffusion((8, 8))
    W = problem.space((2, 2), loads=[problem.L])
    cases = slod.LoadCases(W, [problem.L])
    before = cases.evaluate([problem.L])
    problem.coefficient.x.array[:] *= 2
    with pytest.raises(slod.StaleSpaceError):
        cases.evaluate([problem.L])
    W.update()
    with pytest.raises(slod.StaleSpaceError, match="updated"):
        cases.evaluate([problem.L])
    assert slod.LoadCases(W, [problem.L]).evaluate([problem.L]) == pytest.approx(before / 2)


@pytest.mark.parametrize(
    ("shape", "simplex", "degree", "unit"),
    [((3, 4), False, 1, 1e-9), ((3, 4), True, 2, 1e4), ((2, 2, 3), True, 1, 1.0)],
)
def test_point_values_are_exact_for_polynomials_in_any_unit(shape, simplex, degree, unit):
    dim = len(shape)
    mesh = problems.box_mesh(shape, size=[unit] * dim, simplex=simplex)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, (dim,))))
    u.interpolate(lambda x: (x[:dim] / unit + 1) ** degree)
    points = np.vstack([np.random.default_rng(1).random((20, dim)), np.ones(dim), [0.5] * dim])
    columns = slod.PointFunctionals(u.function_space, unit * points).columns
    values = mesh.comm.allreduce(columns.T @ u.x.array[: columns.shape[0]])
    np.testing.assert_allclose(values, ((points + 1) ** degree).ravel(), rtol=1e-9)


def test_refusals(plate, W, sensors):
    with pytest.raises(slod.SLODError, match=r"1 of 2 points lie outside.*number 1"):
        slod.PointFunctionals(plate.V, [(0.5, 0.5), (1.001, 0.5)])
    with pytest.raises(slod.SLODError, match="direction"):
        slod.PointFunctionals(plate.V, SENSORS, (1, 0, 0))
    with pytest.raises(slod.SLODError, match="coordinates"):
        slod.PointFunctionals(plate.V, [(0.5, np.nan)])
    with pytest.raises(slod.SLODError, match="no loads"):
        slod.LoadCases(W, [])
    with pytest.raises(slod.SLODError):
        slod.LoadCases(W, [plate.a])
    with pytest.raises(slod.SLODError, match="another function space"):
        slod.LoadCases(W, slod.PointFunctionals(problems.elasticity((4, 4)).V, SENSORS))
    with pytest.raises(slod.SLODError, match="tolerance"):
        slod.LoadCases(W, sensors).evaluate(sensors, tolerance=0)


@pytest.mark.parametrize("twin", range(1, 12))
def test_two_unresolved_outputs_cannot_cancel_in_the_check(plate, W, sensors, moving, twin):
    gauge = slod.point_load(plate.V, (0.6, 0.3), (0, 1))
    outputs = [gauge, *(sensors[k % 4] for k in range(11))]
    outputs[twin] = gauge if twin % 2 else slod.point_load(plate.V, (0.6, 0.3), (0, -1))
    cases = slod.LoadCases(W, moving)
    with pytest.warns(slod.SLODWarning, match="loads=outputs"):
        table = cases.evaluate(outputs, tolerance=1e-3)
    assert column_error(table, Gathered(plate).table(moving, outputs)) < 3 * cases.error_estimate


def test_an_unconverged_load_is_noticed_though_the_last_one_is_zero():
    p = problems.diffusion((24, 24), clamped=["xmin"])
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 3}
    with pytest.warns(slod.SLODWarning):
        W = slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=None, petsc_options=options).coarse_space
    cases = slod.LoadCases(W, [p.L, np.zeros(len(fem.Function(p.V).x.array))])
    with pytest.raises(slod.ConvergenceError, match="petsc_options"):
        cases.evaluate([p.L] * 3, tolerance=None)

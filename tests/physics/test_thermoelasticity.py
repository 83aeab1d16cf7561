"""Heat conduction that drives stress, against direct solves and free expansion."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import dolfinx_slod as slod
import problems
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

ROOM = 293.0


@pytest.fixture
def plate():
    """Two phases, heated at x = 0 and clamped at x = 1."""
    mesh = problems.box_mesh((32, 32))
    labels = slod.random_inclusions((32, 32), radius=2.5, fraction=0.3, seed=0)

    def field(matrix, inclusion):
        return slod.image_coefficient(mesh, np.where(labels, inclusion, matrix), axes="xy")

    V, Q = (fem.functionspace(mesh, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    return SimpleNamespace(
        V=V,
        Q=Q,
        material=slod.IsotropicMaterial(E=field(70.0, 400.0), nu=0.3),
        expansion=field(23e-6, 4e-6),
        conduction=slod.diffusion_form(Q, field(1.0, 0.1)),
        capacity=slod.mass_form(Q, field(1.0, 0.7)),
        coarse=slod.create_coarse_mesh(mesh, (8, 8)),
        bcs=[problems.support(V, "xmax")],
        hot=[problems.support(Q, "xmin", ROOM + 10)],
    )


def coupled(p, **options):
    options = {"bcs": p.bcs, "temperature_bcs": p.hot, "reference_temperature": ROOM, **options}
    return slod.ThermoelasticProblem(
        p.V, p.material, p.expansion, p.conduction, p.coarse, **options
    )


def errors(p, problem, T, load=()):
    """The relative errors of the rise in temperature and of the displacement, given the fine T."""
    rise, computed = T.copy(), problem.temperature.copy()
    rise.x.array[:] -= ROOM
    computed.x.array[:] -= ROOM
    a = slod.elasticity_form(p.V, p.material)
    thermal = slod.eigenstrain_load(p.V, p.material, p.expansion * rise)
    u = slod.fine_solution(a, [thermal, *load], bcs=p.bcs)
    return (
        slod.error_norms(computed, rise, p.conduction).relative_l2,
        slod.error_norms(problem.displacement, u, a).relative_energy,
    )


@pytest.mark.parametrize(("rtol", "limit"), [(1e-3, 2e-3), (None, 1e-2)])
def test_a_thermal_shock_follows_the_fine_mesh_at_every_step(plate, rtol, limit):
    problem = coupled(plate, capacity=plate.capacity, dt=0.01, rtol=rtol)
    T = fem.Function(plate.Q)
    T.x.array[:] = ROOM
    storage = fem.Constant(plate.V.mesh, 100.0) * plate.capacity
    for step in range(8):
        if step == 5 and rtol:
            plate.hot[0].g.value[...] = ROOM - 5
        problem.solve()
        fine = slod.fine_solution(plate.conduction + storage, ufl.action(storage, T), bcs=plate.hot)
        T.x.array[:] = fine.x.array
        assert max(errors(plate, problem, T)) < limit
    assert problem.time == pytest.approx(0.08)


def test_errors_do_not_add_up_over_many_small_steps(plate):
    plate.coarse = slod.create_coarse_mesh(plate.V.mesh, (3, 3))
    plate.hot[0].g.value[...] = ROOM
    warm = fem.Function(plate.Q)
    warm.interpolate(lambda x: ROOM + 10 * x[0])
    problem = coupled(plate, capacity=plate.capacity, dt=2e-5, initial_temperature=warm)
    problem.solve(40)

    storage = fem.Constant(plate.V.mesh, 5e4) * plate.capacity
    fine = Gathered(SimpleNamespace(V=plate.Q, a=plate.conduction, bcs=plate.hot), storage)
    step, start = splu(fine.K + fine.M), fine.vector(warm) - ROOM
    rise = start
    for _ in range(40):
        rise = step.solve(fine.M @ rise)
    error = fine.vector(problem.temperature) - ROOM - rise
    assert np.linalg.norm(error) < 2e-3 * np.linalg.norm(rise - start)


def test_steps_that_stay_coarse_equal_single_steps(plate):
    one, many = (coupled(plate, capacity=plate.capacity, dt=0.01, rtol=None) for _ in range(2))
    for wall in (ROOM + 10, ROOM + 30):
        plate.hot[0].g.value[...] = wall
        for _ in range(6):
            one.solve()
        T, u = many.solve(6)
        np.testing.assert_allclose(T.x.array, one.temperature.x.array, atol=1e-8)
        np.testing.assert_allclose(u.x.array, one.displacement.x.array, atol=1e-11)
    assert many.time == pytest.approx(one.time)


def test_a_steady_state_with_convection_and_a_mechanical_load(plate):
    T, q = ufl.TrialFunction(plate.Q), ufl.TestFunction(plate.Q)
    cooled = problems.surface(plate.V.mesh, "ymax")
    plate.conduction += 5 * T * q * cooled
    heat_load, push = 5 * (ROOM - 3) * q * cooled, slod.point_load(plate.V, (0, 1), (0, 1e-3))
    problem = coupled(plate, heat_load=heat_load, load=push)
    problem.solve()
    fine = slod.fine_solution(plate.conduction, heat_load, bcs=plate.hot)
    assert max(errors(plate, problem, fine, [push])) < 2e-3
    assert max(problem.error_estimates) < 1e-3


def test_an_insulated_warm_plate_expands_without_stress(plate):
    plate.material, plate.expansion = slod.IsotropicMaterial(E=70.0, nu=0.3, plane="stress"), 1e-5
    rollers = [problems.support(plate.V, s, component=i) for i, s in enumerate(("xmin", "ymin"))]
    problem = coupled(
        plate,
        bcs=rollers,
        temperature_bcs=[],
        capacity=plate.capacity,
        dt=0.01,
        initial_temperature=ROOM + 100,
        rtol=1e-6,
    )
    T, u = problem.solve()
    np.testing.assert_allclose(T.x.array, ROOM + 100, rtol=1e-6)
    x = plate.V.tabulate_dof_coordinates()[:, :2]
    np.testing.assert_allclose(u.x.array, 1e-3 * x.ravel(), atol=1e-8)
    assert slod.cell_average(problem.von_mises, plate.V.mesh).x.array.max() < 1e-4 * 70 * 1e-3


def test_refusals(plate):
    for options in ({"dt": 0.1}, {"capacity": plate.capacity, "dt": -1}):
        with pytest.raises(slod.SLODError, match="both capacity"):
            coupled(plate, **options)
    with pytest.raises(slod.SLODError, match="no initial temperature"):
        coupled(plate, initial_temperature=300)
    with pytest.raises(slod.SLODError, match="temperature_bcs"):
        coupled(plate, temperature_bcs=plate.bcs)
    with pytest.raises(slod.SLODError):
        coupled(plate, temperature_bcs=[])  # An insulated body has no unique steady state.

"""Newmark and harmonic response, against the same computations on the fine mesh."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
import problems
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def body(density, shape=(24, 24), boxes=(6, 6)):
    problem = problems.elasticity(shape, contrast=10, clamped=("xmin",))
    mass = slod.mass_form(problem.V, slod.image_coefficient(problem.mesh, density, axes="xy"))
    tip, fine = slod.point_load(problem.V, (1, 0.7), (0, 1)), Gathered(problem, mass)
    W = problem.space(boxes, degree=1, loads=[problem.L, tip])
    return SimpleNamespace(
        problem=problem, mass=mass, tip=tip, fine=fine, W=W, omega=fine.frequencies(6)
    )


@pytest.fixture(scope="module")
def beam():
    return body(problems.random_image((24, 24), 2, seed=1))


def pulse(duration):
    return lambda t: np.sin(np.pi * min(t / duration, 1)) ** 2


def harmonic_error(beam, response, load, damping):
    exact = [beam.fine.harmonic(load, omega, damping) for omega in response.omega]
    return beam.fine.sweep_error(response, exact)


@pytest.mark.parametrize(
    "scheme", [{}, {"damping": (0.1, 0.02)}, {"beta": 0.3025, "gamma": 0.6, "damping": (0, 0.01)}]
)
def test_newmark_follows_the_fine_mesh(beam, scheme):
    loads = [beam.tip, beam.problem.L]

    def amplitude(t):
        return [pulse(4)(t), 0.3 * np.sin(t) ** 2]

    response = slod.transient_response(
        beam.W, beam.mass, loads, dt=0.2, steps=50, amplitude=amplitude, **scheme
    )
    F = beam.fine.columns(loads)
    states = beam.fine.newmark(lambda t: F @ amplitude(t), 0.2, 50, **scheme)
    error = beam.fine.history_error(response, states)
    assert error < 5e-3 and error / 2 < response.error_estimate < 5 * error
    deflection = np.array([F[:, 0] @ u for u, _ in states])
    np.testing.assert_allclose(
        response.evaluate(beam.tip)[:, 0], deflection, atol=1e-3 * deflection.max()
    )


def test_free_vibration_conserves_energy_and_damping_takes_it(beam):
    u0 = beam.problem.reference
    v0 = slod.eigenmodes(beam.W, beam.mass, 2)[1][1]
    options = {"dt": 0.3, "steps": 205, "u0": u0, "v0": v0, "keep_every": 10, "tolerance": None}
    response = slod.transient_response(beam.W, beam.mass, **options)
    energy = response.strain_energy + response.kinetic_energy
    np.testing.assert_allclose(response.times[-3:], [57, 60, 61.5])
    np.testing.assert_allclose(energy, energy[0], rtol=1e-9)
    assert energy[0] == pytest.approx((beam.fine.energy_norm(beam.fine.vector(u0)) ** 2 + 1) / 2)
    u, v = map(beam.fine.vector, (response.displacement(-1), response.velocity(-1)))
    assert (u @ beam.fine.K @ u + v @ beam.fine.M @ v) / 2 == pytest.approx(energy[0], rel=1e-9)

    damped = slod.transient_response(beam.W, beam.mass, damping=(0.05, 0.01), **options)
    assert (np.diff(damped.strain_energy + damped.kinetic_energy) < 0).all()


def test_a_sudden_load_starts_with_the_right_acceleration(beam):
    L = beam.problem.L
    response = slod.transient_response(beam.W, beam.mass, L, dt=0.1, steps=30, tolerance=None)
    force = beam.fine.vector(L)
    assert beam.fine.history_error(response, beam.fine.newmark(lambda t: force, 0.1, 30)) < 2e-2


@pytest.mark.parametrize(
    ("duration", "dt", "steps", "cause"),
    [(0.3, 0.03, 40, "too fast"), (0.003, 0.0003, 40, "too fast"), (1, 0.05, 300, "drift")],
)
def test_a_short_pulse_is_too_fast_and_a_longer_one_drifts(beam, duration, dt, steps, cause):
    force = beam.fine.vector(beam.tip)
    with pytest.warns(slod.SLODWarning, match=rf"\d, relatively\. .*{cause}"):
        response = slod.transient_response(
            beam.W, beam.mass, beam.tip, dt=dt, steps=steps, amplitude=pulse(duration)
        )
    states = beam.fine.newmark(lambda t: pulse(duration)(t) * force, dt, steps)
    assert 1e-2 < beam.fine.history_error(response, states) < 2 * response.error_estimate


def test_unresolved_loads_and_initial_states_draw_warnings(beam):
    elsewhere = slod.point_load(beam.problem.V, (0.4, 0.4), (1, 0))
    with pytest.warns(slod.SLODWarning, match="resolve the loads"):
        slod.transient_response(beam.W, beam.mass, elsewhere, dt=1, steps=9, amplitude=pulse(9))
    with pytest.warns(slod.SLODWarning, match="resolve the load"):
        slod.harmonic_response(beam.W, beam.mass, elsewhere, [0.1])
    dented = slod.fine_solution(beam.problem.a, elsewhere, bcs=beam.problem.bcs)
    with pytest.warns(slod.SLODWarning, match="initial state"):
        slod.transient_response(beam.W, beam.mass, dt=1, steps=2, u0=dented)


def test_parts_without_mass():
    half = body([[0.0], [1.0]], (16, 16), (4, 4))
    force = half.fine.vector(half.tip)
    response = slod.transient_response(
        half.W, half.mass, half.tip, dt=0.25, steps=30, amplitude=pulse(6)
    )
    states = half.fine.newmark(lambda t: pulse(6)(t) * force, 0.25, 30)
    assert half.fine.history_error(response, states) < 1e-2
    sweep = slod.harmonic_response(half.W, half.mass, half.tip, [0.5, 1.5], damping=(0.1, 0))
    assert harmonic_error(half, sweep, half.tip, (0.1, 0)) < 1e-2

    free = slod.transient_response(
        half.W, half.mass, dt=0.25, steps=30, v0=response.velocity(10), tolerance=None
    )
    energy = free.strain_energy + free.kinetic_energy
    np.testing.assert_allclose(energy, response.kinetic_energy[10], rtol=1e-6)


@pytest.mark.parametrize("damping", [(0, 0), (0.05, 0.01)])
def test_harmonic_sweep_follows_the_fine_mesh(beam, damping):
    omega = np.r_[0, (beam.omega[:2] + beam.omega[1:3]) / 2, beam.omega[:2] if any(damping) else []]
    response = slod.harmonic_response(beam.W, beam.mass, beam.tip, omega, damping=damping)
    error = harmonic_error(beam, response, beam.tip, damping)
    assert error < 1e-2 and error / 2 < response.error_estimate < 3 * error
    exact = [beam.fine.vector(beam.tip) @ beam.fine.harmonic(beam.tip, w, damping) for w in omega]
    np.testing.assert_allclose(response.evaluate(beam.tip)[:, 0], exact, rtol=2e-3)


def test_undamped_resonance(beam):
    natural = np.sqrt(slod.eigenmodes(beam.W, beam.mass, 3)[0][2])
    with pytest.raises(slod.SLODError, match="natural frequency"):
        slod.harmonic_response(beam.W, beam.mass, beam.tip, [0.1, natural])
    with pytest.warns(slod.SLODWarning, match="sharp resonance"):
        response = slod.harmonic_response(beam.W, beam.mass, beam.tip, [0.1, beam.omega[2]])
    assert response.error_estimate > 0.5


@pytest.mark.parametrize("omega", [20, 300])
def test_a_high_frequency_is_too_fast(beam, omega):
    with pytest.warns(slod.SLODWarning, match=r"(\d, relatively|all wrong)\. .*too fast"):
        response = slod.harmonic_response(beam.W, beam.mass, beam.tip, [1, omega], damping=(1, 0))
    assert 1e-2 < harmonic_error(beam, response, beam.tip, (1, 0)) < 2 * response.error_estimate


@pytest.mark.three_ranks
def test_a_space_as_large_as_the_fine_one_on_fewer_cells_than_ranks():
    tiny = body([[1.0]], (2, 1), (2, 1))
    force = tiny.fine.vector(tiny.tip)
    response = slod.transient_response(tiny.W, tiny.mass, tiny.tip, dt=0.1, steps=9)
    assert tiny.fine.history_error(response, tiny.fine.newmark(lambda t: force, 0.1, 9)) < 1e-6
    sweep = slod.harmonic_response(tiny.W, tiny.mass, tiny.tip, [1, 100])
    assert harmonic_error(tiny, sweep, tiny.tip, (0, 0)) < 1e-8
    np.testing.assert_allclose(slod.eigenmodes(tiny.W, tiny.mass, 6)[0], tiny.omega**2, rtol=1e-8)
    points = slod.PointFunctionals(tiny.problem.V, np.linspace(0.1, 1, 24).reshape(-1, 2))
    table = slod.LoadCases(tiny.W, points).evaluate(points)
    np.testing.assert_allclose(table, tiny.fine.table(points, points), atol=1e-9)


def test_no_load_gives_no_motion(beam):
    nothing = fem.Function(beam.problem.V).x
    for response in (
        slod.harmonic_response(beam.W, beam.mass, nothing, [1.0]),
        slod.transient_response(beam.W, beam.mass, dt=1, steps=2),
    ):
        assert not response.evaluate(beam.tip).any() and response.error_estimate == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "time step"),
        ({"steps": 1.5}, "integers"),
        ({"beta": 0.1}, "stable"),
        ({"damping": (-1, 0)}, "damping"),
        ({"damping": 0.02}, "damping"),
        ({"amplitude": lambda t: [1, 2]}, "amplitude"),
        ({"amplitude": lambda t: np.nan}, "amplitude"),
        ({"u0": 1.0}, "u0"),
    ],
)
def test_refusals(beam, options, message):
    with pytest.raises(slod.SLODError, match=message):
        slod.transient_response(beam.W, beam.mass, beam.tip, **{"dt": 1, "steps": 2, **options})


def test_dirichlet_values_and_updated_spaces_are_refused():
    small = body([[1.0]], (8, 8), (2, 2))
    response = slod.harmonic_response(small.W, small.mass, small.tip, [0.1])
    small.problem.bcs[0].g.value[0] = 1
    with pytest.raises(slod.SLODError, match="zero Dirichlet"):
        slod.harmonic_response(small.W, small.mass, small.tip, [0.1])
    with pytest.raises(slod.SLODError, match="zero Dirichlet"):
        slod.transient_response(small.W, small.mass, dt=1, steps=1)
    small.problem.coefficient.x.array[:] *= 2
    small.W.update()
    with pytest.raises(slod.StaleSpaceError):
        response.displacement(0)


@pytest.mark.parametrize("others", [1, 30])
@pytest.mark.slow
def test_the_transient_check_sees_every_load(others):
    """The loads act in turn, and the space resolves all but the weakest."""
    p, dt = problems.elasticity((48, 48), contrast=1, clamped=["xmin"]), 2.0
    mass, top = slod.mass_form(p.V, 1.0), np.linspace(0.1, 0.3, others)
    loads = [slod.point_load(p.V, (x, 1.0), (0, -1.0)) for x in top]
    W = p.space((6, 6), loads=loads, degree=1)
    loads.insert(others // 2, slod.point_load(p.V, (0.5, 1.0), (0, -0.6)))
    steps = 100 * len(loads) // (1 if others == 1 else 4)

    def in_turn(t):
        turn = t / (dt * steps) * len(loads)
        return np.sin(np.pi * turn) ** 4 * (np.arange(len(loads)) == int(turn))

    with pytest.warns(slod.SLODWarning, match="resolve the loads"):
        run = slod.transient_response(W, mass, loads, dt=dt, steps=steps, amplitude=in_turn)
    fine = Gathered(p, mass)
    forces = fine.columns(loads)
    error = fine.history_error(run, fine.newmark(lambda t: forces @ in_turn(t), dt, steps))
    assert error / 2 < run.error_estimate < 3 * error


def test_the_harmonic_check_sees_every_frequency():
    """A small, heavy spot rings at one frequency in the middle of the sweep."""
    density = np.ones((24, 24))
    density[13, 9] = 3e3
    spot, damping = body(density), (0.0, 2e-3)
    omega = np.sort(np.r_[np.linspace(0, 0.9 * spot.omega[2], 20), spot.omega[:2]])
    with pytest.warns(slod.SLODWarning, match="off by"):
        response = slod.harmonic_response(spot.W, spot.mass, spot.tip, omega, damping=damping)
    assert harmonic_error(spot, response, spot.tip, damping) < 2 * response.error_estimate


def test_a_sweep_of_a_body_on_soft_springs():
    p = problems.elasticity((32, 8), size=(4, 1), clamped=[])
    p.a += slod.mass_form(p.V, 1e-9)
    mass, tip = slod.mass_form(p.V, 1.0), slod.point_load(p.V, (4, 1), (0, 1))
    W, omega = p.space((8, 2), loads=[tip], degree=2, oversampling=2), [0.1, 0.8, 2.0]
    fine, sweep = Gathered(p, mass), slod.harmonic_response(W, mass, tip, omega)
    exact = [fine.vector(tip) @ fine.harmonic(tip, w) for w in omega]
    np.testing.assert_allclose(sweep.evaluate(tip)[:, 0], exact, rtol=1e-3)


def test_the_estimate_covers_the_overshoot_of_long_dissipative_steps():
    E = np.where(np.random.default_rng(0).random((24, 16)) < 0.3, 100.0, 1.0)
    p = problems.elasticity((24, 16), image=E, clamped=["xmin"])
    L, mass = p.coefficient * ufl.TestFunction(p.V)[1] * ufl.dx, slod.mass_form(p.V)
    W, fine = p.space((4, 3), loads=[L], degree=1, oversampling=2), Gathered(p, mass)
    scheme = {"dt": 100.0, "steps": 20, "beta": 0.3025, "gamma": 0.6}
    with pytest.warns(slod.SLODWarning, match="overshoot"):
        response = slod.transient_response(W, mass, L, **scheme)
    force = fine.vector(L)
    error = fine.history_error(response, fine.newmark(lambda _: force, **scheme))
    assert error > 0.1 and error / 2 < response.error_estimate < 2 * error

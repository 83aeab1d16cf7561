"""Kinds of damping and of excitation, in both kinds of space, against dense solves."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import dolfinx_slod as slod
import problems
from dolfinx_slod._reduced import coarse_mass
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

OMEGA, DT, TIMES = np.linspace(0, 4, 9), 0.2, 0.2 * np.arange(41)
SIGNALS = np.column_stack([np.sin(np.pi * TIMES / 8) ** 2, np.sin(TIMES / 2) ** 3])


@pytest.fixture(scope="module")
def beam():
    p = problems.elasticity((12, 12), contrast=10, clamped=["xmin"])
    mass, loads = (
        slod.mass_form(p.V, p.coefficient**0.3),
        [slod.point_load(p.V, (1, 0.7), (0, 1)), p.L],
    )
    fine, dashpots = Gathered(p, mass), slod.mass_form(p.V, 0.5, problems.surface(p.mesh, "xmax"))
    K, M = fine.K.toarray(), fine.M.toarray()
    values, modes = scipy.linalg.eigh(K, M)
    kinds = {
        "form": ({"damping": dashpots}, fine.matrix(dashpots).toarray()),
        "ratio": ({"damping_ratio": 0.03}, M @ modes * (0.06 * values**0.5) @ modes.T @ M),
        "rayleigh": ({"damping": (0.1, 0.01)}, 0.1 * M + 0.01 * K),
    }
    return SimpleNamespace(p=p, mass=mass, loads=loads, fine=fine, K=K, M=M, kinds=kinds)


@pytest.fixture(params=["reduced", "slod", "large slod"])
def space(request, beam, monkeypatch):
    """A space, and the keywords with which its answers are checked."""
    if request.param == "reduced":
        return slod.ReducedSpace(beam.p.a, bcs=beam.p.bcs), {"rtol": 1e-4}
    if request.param == "large slod":
        monkeypatch.setattr(coarse_mass, "decomposing_pays", lambda K, solves: False)
    return beam.p.space((3, 3), degree=1, oversampling=2, loads=beam.loads), {"tolerance": 0.2}


def assert_known(error, result, options):
    assert error < next(iter(options.values())) and error / 3 < result.error_estimate < 3 * error


@pytest.mark.parametrize("kind", ["form", "ratio", "rayleigh"])
@pytest.mark.parametrize("count", [1, 2])
def test_sweeps_with_complex_loads_and_a_loss_factor(beam, space, kind, count):
    (W, options), (damping, C) = space, beam.kinds[kind]

    def amplitude(omega):
        return [np.exp(1j * omega), 0.3 * omega**2][:count]

    loads, F = beam.loads[:count], beam.fine.columns(beam.loads[:count])
    sweep = slod.harmonic_response(
        W, beam.mass, loads, OMEGA, amplitude=amplitude, loss_factor=0.02, **damping, **options
    )
    matrices = ((1 + 0.02j) * beam.K + 1j * w * C - w**2 * beam.M for w in OMEGA)
    exact = [np.linalg.solve(A, F @ amplitude(w)) for A, w in zip(matrices, OMEGA, strict=True)]
    assert_known(beam.fine.sweep_error(sweep, exact), sweep, options)
    speeds = sweep.evaluate(loads, of="velocity")
    np.testing.assert_allclose(speeds, 1j * OMEGA[:, None] * (exact @ F), rtol=0.02)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["form", "ratio"])
def test_transients_with_signals_in_an_array(beam, space, kind):
    (W, options), (damping, C), F = space, beam.kinds[kind], beam.fine.columns(beam.loads)
    run = slod.transient_response(
        W, beam.mass, beam.loads, dt=DT, steps=40, amplitude=SIGNALS, **damping, **options
    )
    states = beam.fine.newmark(lambda t: F @ SIGNALS[round(t / DT)], DT, 40, C)
    assert_known(beam.fine.history_error(run, states), run, options)
    warnings.filterwarnings("ignore", "The acceleration is off")
    u, v = np.transpose(states, (1, 2, 0))
    a = np.linalg.solve(beam.M, F @ SIGNALS.T - beam.K @ u - C @ v)
    for name, exact in (("velocity", v.T @ F), ("acceleration", a.T @ F)):
        assert problems.off(run.evaluate(beam.loads, of=name), exact) < 0.02
    assert problems.off(beam.fine.vector(run.acceleration(20)), a[:, 20]) < 0.05


def bar():
    p = problems.diffusion((200, 1), size=(1, 0.01), image=np.ones((1, 1)), clamped=["xmin"])
    return p, slod.mass_form(p.V), slod.PointFunctionals(p.V, [(1.0, 0.0), (0.4, 0.0)])


def test_a_shaken_bar_follows_its_analytic_wave():
    (p, mass, gauges), omega = bar(), np.array([0.5, 1.4, 4.0])
    R = slod.ReducedSpace(p.a, bcs=p.bcs)
    sweep = slod.harmonic_response(R, mass, [], omega, support_acceleration=2j)
    whole = np.cos(np.outer(omega, [0.0, 0.6])) / np.cos(omega)[:, None]
    np.testing.assert_allclose(
        sweep.evaluate(gauges), -2j / omega[:, None] ** 2 * (whole - 1), rtol=2e-3
    )
    # Under a steady acceleration it comes to rest as under its weight.
    run = slod.transient_response(
        R, mass, dt=0.5, steps=60, support_acceleration=lambda t: min(t, 3), damping_ratio=0.7
    )
    np.testing.assert_allclose(run.evaluate(gauges)[-1], [-3 / 2, -3 * 0.32], rtol=2e-3)


def test_a_wave_leaves_through_an_impedance_boundary():
    (p, mass, gauges), omega = bar(), np.array([1.0, np.pi, 10.0])
    source = ufl.TestFunction(p.V) * problems.surface(p.mesh, "xmin")
    outlet = slod.mass_form(p.V, 1.0, problems.surface(p.mesh, "xmax"))
    sweep = slod.harmonic_response(
        slod.ReducedSpace(p.a, free=True), mass, source, omega, damping=outlet
    )
    exact = np.exp(-1j * np.outer(omega, [1.0, 0.4])) / (1j * omega[:, None])
    np.testing.assert_allclose(sweep.evaluate(gauges), exact, rtol=3e-3)


def test_an_acceleration_that_is_far_less_accurate_draws_a_warning(beam):
    R = slod.ReducedSpace(beam.p.a, bcs=beam.p.bcs)
    run = slod.transient_response(
        R,
        beam.mass,
        beam.loads[0],
        dt=2.0,
        steps=40,
        amplitude=SIGNALS[:, 0],
        damping=beam.kinds["form"][0]["damping"],
    )
    with pytest.warns(slod.SLODWarning, match="acceleration is off"):
        run.evaluate(beam.loads, of="acceleration")
    with pytest.raises(slod.SLODError, match="of must be"):
        run.evaluate(beam.loads, of="jerk")


def test_bad_damping_and_bad_signals_are_refused(beam):
    R, (u, v) = slod.ReducedSpace(beam.p.a, bcs=beam.p.bcs), beam.p.a.arguments()
    faults = [
        ({"damping": "much"}, "damping must be"),
        ({"damping": (1j, 0)}, "damping must be"),
        ({"damping": {"alpha": 1}}, "damping must be"),
        ({"damping": beam.p.L}, "damping must be"),
        ({"damping": fem.Constant(beam.p.mesh, -1.0) * ufl.inner(u, v) * ufl.dx}, "negative"),
        ({"damping": u[0] * v[1] * ufl.dx}, "not symmetric"),
        ({"damping": beam.mass, "damping_ratio": 0.1}, "one of the two"),
        ({"damping_ratio": -0.1}, "damping_ratio"),
        ({"loss_factor": np.nan}, "loss_factor"),
        ({"amplitude": np.ones(5)}, "each of the 9 frequencies"),
        ({"support_acceleration": lambda omega: 1.0}, "2 finite numbers"),
    ]
    for options, message in faults:
        with pytest.raises(slod.SLODError, match=message):
            slod.harmonic_response(R, beam.mass, beam.loads, OMEGA, **options)
    with pytest.raises(slod.SLODError, match="real"):
        slod.transient_response(R, beam.mass, beam.loads, dt=1, steps=2, amplitude=lambda t: 1j)

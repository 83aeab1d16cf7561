"""A space of whole-body vectors, and a SLOD space with an rtol, against the fine mesh."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import dolfinx_slod as slod
import problems
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

PUSH = {"dt": 0.2, "steps": 150, "amplitude": lambda t: np.sin(np.pi * min(t / 3, 1)) ** 2}


def body(p, point):
    mass = slod.mass_form(p.V, p.coefficient**0.3)
    tip, fine = slod.point_load(p.V, point, np.ones(p.V.value_shape)), Gathered(p, mass)
    return SimpleNamespace(p=p, mass=mass, tip=tip, fine=fine, force=fine.vector(tip))


@pytest.fixture(scope="module")
def plate():
    return body(problems.elasticity((20, 20), contrast=10, clamped=["xmin"]), (1, 0.7))


def reduced(b):
    return slod.ReducedSpace(b.p.a, bcs=b.p.bcs)


def poor_slod(b):
    return b.p.space((3, 3), method="slod", oversampling=1)


def transient_error(b, run):
    return b.fine.history_error(
        run, b.fine.newmark(lambda t: PUSH["amplitude"](t) * b.force, 0.2, 150)
    )


def sweep_error(b, sweep, damping):
    exact = [b.fine.harmonic(b.tip, omega, damping) for omega in sweep.omega]
    return b.fine.sweep_error(sweep, exact)


def dense(A):
    rows = np.zeros((A.local_size[0], A.size[1]))
    rows[:] = A.getValues(range(*A.owner_range), range(A.size[1])) if len(rows) else 0.0
    return np.vstack(A.comm.tompi4py().allgather(rows))


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
@pytest.mark.parametrize("space", [reduced, poor_slod])
def test_every_answer_meets_its_tolerance_and_knows_its_error(plate, space, rtol):
    W, damping = space(plate), (0.02, 1e-3)
    before = W.dim
    run = slod.transient_response(W, plate.mass, plate.tip, rtol=rtol, **PUSH)
    sweep = slod.harmonic_response(
        W, plate.mass, plate.tip, np.linspace(0, 14, 40), damping=damping, rtol=rtol
    )
    for error, result in (
        (transient_error(plate, run), run),
        (sweep_error(plate, sweep, damping), sweep),
    ):
        # An answer may be right to the round-off of the reference.
        assert error <= rtol and result.error_estimate < 3 * error
        assert error < 3 * result.error_estimate + 1e-11
    values = slod.eigenmodes(W, plate.mass, 9, rtol=rtol)[0]
    np.testing.assert_allclose(np.sqrt(values), plate.fine.frequencies(9), rtol=rtol)
    points = slod.PointFunctionals(plate.p.V, np.random.default_rng(0).random((20, 2)))
    for loads, outputs in (
        (points, [plate.tip, plate.p.L]),
        ([plate.tip, plate.p.L], points),
        (points, points),
    ):
        cases = slod.LoadCases(W, loads, rtol=rtol)
        exact, table = plate.fine.table(loads, outputs), cases.evaluate(outputs)
        error = (np.abs(table - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
        assert error <= min(rtol, 3 * cases.error_estimate + 1e-10)
    assert (W.dim == before) == (space is poor_slod)


def test_it_starts_empty_and_a_question_that_it_has_answered_adds_nothing(plate):
    R = reduced(plate)
    assert R.dim == 0 and R.stiffness.size == (0, 0) and not R.prolong(np.zeros(0)).x.array.any()
    questions = [
        lambda: slod.transient_response(R, plate.mass, plate.tip, **PUSH),
        lambda: slod.harmonic_response(R, plate.mass, plate.p.L, [9.0, 14.0], loss_factor=0.01),
        lambda: slod.eigenmodes(R, plate.mass, 12),
        lambda: slod.LoadCases(R, [slod.point_load(plate.p.V, (0.3, 0.35), (1, 0))]).evaluate(
            slod.PointFunctionals(plate.p.V, [(0.3, 0.3)])
        ),
    ]
    run, sizes = questions[0](), []
    first = run.evaluate(plate.tip)
    for ask in questions * 2:
        ask()
        sizes.append(R.dim)
    assert 0 < sizes[0] <= sizes[2] < sizes[3] == sizes[-1]
    np.testing.assert_array_equal(run.evaluate(plate.tip), first)
    assert transient_error(plate, run) < 1e-3


@pytest.mark.three_ranks
def test_its_matrices_can_be_handed_on(plate):
    R, (u, v) = reduced(plate), plate.p.a.arguments()
    sweep = slod.harmonic_response(R, plate.mass, plate.tip, [2.0], loss_factor=0.1)
    X = plate.fine.columns([R.prolong(x) for x in np.eye(R.dim)])
    K, M, skew = dense(R.stiffness), dense(R.project(plate.mass)), u.dx(0)[0] * v[1] * ufl.dx
    np.testing.assert_allclose(K, X.T @ plate.fine.K @ X, atol=1e-10)
    np.testing.assert_allclose(
        dense(R.project(skew)), X.T @ plate.fine.matrix(skew) @ X, atol=1e-10
    )
    f = np.concatenate(R.stiffness.comm.tompi4py().allgather(R.restrict(plate.tip).array))
    assert f @ np.linalg.solve((1 + 0.1j) * K - 4 * M, f) == pytest.approx(
        sweep.evaluate(plate.tip)[0, 0]
    )
    values = slod.eigenmodes(R, plate.mass, 8)[0]
    held = scipy.linalg.eigvalsh(dense(R.stiffness), dense(R.project(plate.mass)))[:8]
    np.testing.assert_allclose(held, values, rtol=2e-3)


def test_a_change_of_the_material_makes_it_stale_until_it_is_updated():
    b = body(problems.diffusion((8, 8)), (0.4, 0.6))
    R = reduced(b)
    sweep = slod.harmonic_response(R, b.mass, b.tip, [0.0])
    before = sweep.evaluate(b.tip)
    b.p.coefficient.x.array[:] *= 2
    for ask in (
        lambda: sweep.evaluate(b.tip),
        lambda: slod.eigenmodes(R, b.mass, 1),
        lambda: R.restrict(b.tip),
    ):
        with pytest.raises(slod.StaleSpaceError, match="update"):
            ask()
    R.update()
    assert (R.dim, R.revision) == (0, 1)
    with pytest.raises(slod.StaleSpaceError, match="updated"):
        sweep.displacement(0)
    assert slod.harmonic_response(R, b.mass, b.tip, [0.0]).evaluate(b.tip) == pytest.approx(
        before / 2
    )


@pytest.mark.slow
def test_a_solid_on_an_uneven_mesh():
    p = problems.elasticity((9, 7, 6), contrast=10, clamped=["xmin"], simplex=True)
    p.mesh.geometry.x[:] += (
        0.03 * np.sin(5 * p.mesh.geometry.x[:, [1, 2, 0]]) * p.mesh.geometry.x[:, :1]
    )
    b = body(p, (0.8, 0.5, 0.5))
    assert transient_error(b, slod.transient_response(reduced(b), b.mass, b.tip, **PUSH)) < 1e-3


def test_a_short_run_needs_few_vectors_though_it_rings_in_all_modes():
    b = body(problems.elasticity((40, 40), contrast=10, clamped=["xmin"]), (1, 0.7))
    run = slod.transient_response(R := reduced(b), b.mass, b.tip, dt=0.002, steps=40)
    assert b.fine.history_error(run, b.fine.newmark(lambda _: b.force, 0.002, 40)) < 1e-3
    assert R.dim < 150


def test_a_well_damped_wave_needs_fewer_vectors_than_there_are_modes_under_it():
    b = body(problems.diffusion((70, 70), image=np.ones((1, 1))), (0.4, 0.6))
    sweep = slod.harmonic_response(R := reduced(b), b.mass, b.tip, [20.0, 100.0], damping=(0, 3e-3))
    assert sweep_error(b, sweep, (0, 3e-3)) < 1e-3 and R.dim < 200  # By Weyl's law there are 800.
    with pytest.raises(slod.SLODError, match=r"would take over \d+ vectors.*units"):
        slod.harmonic_response(R, b.mass, b.tip, [2000.0])


def test_a_body_that_hits_its_support(plate):
    v0 = fem.Function(plate.p.V)
    v0.x.array[1::2] = 1.0
    run = slod.transient_response(reduced(plate), plate.mass, dt=0.05, steps=30, v0=v0)
    states = plate.fine.newmark(lambda _: 0 * plate.force, 0.05, 30, v=plate.fine.vector(v0))
    assert plate.fine.history_error(run, states) < 1e-3


def test_a_weakly_excited_mode_rings_at_its_own_frequency():
    """The load is nearly symmetric, and the mode is not."""
    b = body(problems.diffusion((20, 20), image=np.ones((1, 1))), (0.5 + 1e-6, 0.5))
    omega = b.fine.frequencies(2)[1:]
    sweep = slod.harmonic_response(reduced(b), b.mass, b.tip, omega, damping=(0, 1e-6))
    assert sweep_error(b, sweep, (0, 1e-6)) < 1e-3


def test_a_weakly_excited_mode_builds_up_under_its_own_tone():
    b = body(problems.diffusion((20, 20), image=np.ones((1, 1))), (0.5, 0.5))
    x = ufl.SpatialCoordinate(b.p.mesh)
    shape = ufl.sin(np.pi * x[1]) * (ufl.sin(np.pi * x[0]) + 2e-5 * ufl.sin(2 * np.pi * x[0]))
    L, omega, dt = shape * ufl.TestFunction(b.p.V) * ufl.dx, b.fine.frequencies(2)[1], 0.2

    def tone(t):
        return np.sin(2 * np.arctan(omega * dt / 2) * t / dt) * min(t / 20, 1)

    run = slod.transient_response(reduced(b), b.mass, L, dt=dt, steps=600, amplitude=tone)
    force = b.fine.vector(L)
    assert b.fine.history_error(run, b.fine.newmark(lambda t: tone(t) * force, dt, 600)) < 1e-3


def test_an_undamped_resonance_is_refused(plate):
    with pytest.raises(slod.SLODError, match=r"natural frequency|round-off"):
        slod.harmonic_response(reduced(plate), plate.mass, plate.tip, plate.fine.frequencies(3)[2:])


def test_a_tolerance_under_round_off_is_refused_and_loses_nothing(plate):
    R = reduced(plate)
    run = slod.transient_response(R, plate.mass, plate.tip, **PUSH)
    size = R.dim
    with pytest.raises(slod.ConvergenceError, match="round-off"):
        slod.harmonic_response(R, plate.mass, plate.tip, [1.0], rtol=1e-15)
    assert R.dim == size and transient_error(plate, run) < 1e-3


def test_a_basis_that_cannot_fit_is_refused_before_it_is_made(plate, monkeypatch):
    points = slod.PointFunctionals(plate.p.V, np.random.default_rng(0).random((5000, 2)))
    memory = {**psutil.virtual_memory()._asdict(), "available": 2**24}
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(**memory))
    with pytest.raises(slod.SLODError, match="GiB"):
        slod.LoadCases(R := reduced(plate), points).evaluate(points)
    assert R.dim == 0


def test_refusals(plate):
    with pytest.raises(slod.SLODError, match="move freely"):
        slod.ReducedSpace(plate.p.a)
    with pytest.raises(slod.SLODError, match="ReducedSpace"):
        slod.eigenmodes(plate.p.a, plate.mass, 2)
    for rtol in (0, 1, "tight"):
        with pytest.raises(slod.SLODError, match="rtol"):
            slod.harmonic_response(reduced(plate), plate.mass, plate.tip, [1.0], rtol=rtol)
    with pytest.raises(slod.SLODError, match="coefficients"):
        reduced(plate).prolong(np.ones(3))

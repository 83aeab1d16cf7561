"""Sweeps with very many modes under them, against direct complex solves and an analytic wave."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl
from scipy.sparse.linalg import splu

import dolfinx_slod as slod
import problems
from dolfinx_slod._reduced import coarse_mass, coarse_waves
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def body_of(p, point, force):
    mass = slod.mass_form(p.V)
    load = slod.point_load(p.V, point, force)
    return SimpleNamespace(p=p, mass=mass, load=load, fine=Gathered(p, mass))


@pytest.fixture(scope="module")
def plate():
    b = body_of(problems.elasticity((30, 30), contrast=10, clamped=["xmin"]), (1, 0.7), (1, 2))
    b.natural = b.fine.frequencies(200)
    b.W = slod.create_coarse_space(b.p.a, bcs=b.p.bcs, mass=b.mass, omega=b.natural[40])
    return b


def error_of(b, sweep, loss=0.0, C=0.0, forces=None):
    K, M = (1 + 1j * loss) * b.fine.K, b.fine.M
    forces = [b.fine.vector(b.load) + 0j] * len(sweep.omega) if forces is None else forces
    matrices = (K - w**2 * M + 1j * w * (C * M if np.isscalar(C) else C) for w in sweep.omega)
    exact = [splu(A.tocsc()).solve(f) for A, f in zip(matrices, forces, strict=True)]
    return b.fine.sweep_error(sweep, exact)


def assert_known(error, sweep, rtol=1e-3):
    assert sweep.iterations > 0
    assert error < rtol and error / 3 < sweep.error_estimate < 4 * error


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-2, 1e-7])
def test_waves_at_resonances_meet_their_tolerance_in_few_steps(plate, rtol):
    omega = plate.natural[30:41]
    sweep = slod.harmonic_response(
        plate.W, plate.mass, plate.load, omega, loss_factor=0.02, rtol=rtol
    )
    assert_known(error_of(plate, sweep, 0.02), sweep, rtol)
    assert sweep.iterations < 5 * np.log10(50 / rtol)


@pytest.mark.three_ranks
def test_a_dense_sweep_solves_only_some_of_its_frequencies(plate):
    omega = np.linspace(0, plate.natural[30], 120)
    sweep = slod.harmonic_response(
        plate.W, plate.mass, plate.load, omega, damping=(0.5, 0), rtol=1e-3
    )
    assert_known(error_of(plate, sweep, C=0.5), sweep)
    assert len(sweep._basis.table) < 120
    work = plate.fine.vector(plate.load) @ plate.fine.harmonic(plate.load, omega[77], (0.5, 0))
    assert sweep.evaluate(plate.load)[77, 0] == pytest.approx(work, rel=1e-3)


def test_a_barely_excited_undamped_resonance_is_found(plate):
    fine, omega = plate.fine, [plate.natural[35] * (1 + 1e-6)]
    shapes = scipy.linalg.eigh(fine.K.toarray(), fine.M.toarray(), subset_by_index=(35, 35))[1]
    loads = [plate.load, slod.point_load(plate.p.V, (0.6, 0.2), (1, 0))]
    F = fine.columns(loads)
    ((first, second),) = shapes.T @ F
    amplitude = np.array([[1, -first / second * (1 - 1e-5)]])
    sweep = slod.harmonic_response(
        plate.W, plate.mass, loads, omega, amplitude=amplitude, rtol=1e-3
    )
    assert sweep.iterations and error_of(plate, sweep, forces=amplitude @ F.T + 0j) < 1e-3
    with pytest.raises(slod.SLODError, match="natural frequency"):
        slod.harmonic_response(plate.W, plate.mass, plate.load, plate.natural[12], rtol=1e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("share", [0.5, 0.0], ids=["band", "mumps"])
def test_a_damping_form_and_loads_that_depend_on_the_frequency(plate, share, monkeypatch):
    monkeypatch.setattr(coarse_waves, "_SHARE", share)
    dashpots = slod.mass_form(plate.p.V, 2.0, problems.surface(plate.p.mesh, "xmax"))
    loads, omega = [plate.load, plate.p.L], np.linspace(0.9, 1, 3) * plate.natural[40]
    amplitude = np.column_stack([np.exp(1j * omega), [0, 30, 5j]])
    options = {"amplitude": amplitude, "damping": dashpots, "loss_factor": 0.01, "rtol": 1e-3}
    sweep = slod.harmonic_response(plate.W, plate.mass, loads, omega, **options)
    forces = amplitude @ plate.fine.columns(loads).T
    assert_known(error_of(plate, sweep, 0.01, plate.fine.matrix(dashpots), forces), sweep)


@pytest.mark.parametrize(("near", "dtype"), [(coarse_waves._NEAR, "float32"), (0.0, "float64")])
def test_a_large_space_is_decomposed_in_single_precision_if_that_serves(
    plate, near, dtype, monkeypatch
):
    monkeypatch.setattr(coarse_mass, "_ALWAYS", 0)
    monkeypatch.setattr(coarse_waves, "_NEAR", near)
    solve, used = coarse_waves.CoarseWaves._in_modes, []
    monkeypatch.setattr(
        coarse_waves.CoarseWaves, "_in_modes", lambda *x: used.append(x[1].rows) or solve(*x)
    )
    light, omega = slod.mass_form(plate.p.V, 1e-60), plate.natural[17:41]
    sweep = slod.harmonic_response(
        plate.W, light, plate.load, 1e30 * omega, loss_factor=0.02, rtol=1e-3
    )
    sweep.omega = omega
    assert_known(error_of(plate, sweep, 0.02), sweep)
    assert used[-1].dtype == dtype and sweep.iterations < 20


@pytest.mark.parametrize(("shape", "contrast"), [((40, 40), 1e6), ((400, 8), 8)])
def test_waves_converge_where_single_precision_blurs_the_stiffness(shape, contrast):
    grains = slod.random_inclusions(shape, radius=3, fraction=0.2, seed=0)
    image = np.where(grains, contrast, 1.0)
    b = body_of(
        problems.elasticity(shape, size=shape, image=image, clamped=["xmin"]), shape, (1, 2)
    )
    omega = [0.18, 0.2]
    W = slod.create_coarse_space(b.p.a, bcs=b.p.bcs, mass=b.mass, omega=omega)
    sweep = slod.harmonic_response(W, b.mass, b.load, omega, loss_factor=0.1, rtol=1e-3)
    assert 0 < sweep.iterations < 25 and error_of(b, sweep, 0.1) < 1e-3


def test_a_rotating_force_on_a_symmetric_free_body():
    b = body_of(problems.elasticity((24, 24), contrast=1, clamped=[]), (0.5, 0.5), (1, 0))
    loads, omega = [b.load, slod.point_load(b.p.V, (0.5, 0.5), (0, 1))], [8.0, 9.0]
    W = b.p.space((4, 4), free=True, degree=2, oversampling=1)
    options = {"amplitude": lambda _: [1, 1j], "loss_factor": 0.02, "rtol": 1e-5}
    sweep = slod.harmonic_response(W, b.mass, loads, omega, **options)
    forces = [b.fine.columns(loads) @ [1, 1j]] * 2
    assert sweep.iterations and error_of(b, sweep, 0.02, forces=forces) < 1e-5


@pytest.mark.three_ranks
def test_a_plane_wave_crosses_a_periodic_strip_and_leaves_it():
    p = problems.diffusion((600, 12), size=(1, 0.02), image=np.ones((1, 1)), clamped=[])
    mass, omega = slod.mass_form(p.V), np.array([45.0, 60.0])
    source = ufl.TestFunction(p.V) * problems.surface(p.mesh, "xmin")
    outlet = slod.mass_form(p.V, 1.0, problems.surface(p.mesh, "xmax"))
    W = slod.create_coarse_space(p.a, periodic="y", mass=mass, omega=omega)
    sweep = slod.harmonic_response(W, mass, source, omega, damping=outlet, rtol=1e-3)
    # Linear elements slow the wave number down by this much.
    numbers = omega * (1 - (omega / 600) ** 2 / 24)
    exact = np.exp(-1j * np.outer(numbers, [1.0, 0.4])) / (1j * omega[:, None])
    gauges = slod.PointFunctionals(p.V, [(1.0, 0.0), (0.4, 0.01)])
    assert sweep.iterations
    np.testing.assert_allclose(sweep.evaluate(gauges), exact, rtol=2e-3)


def test_modes_are_counted_without_being_found(plate):
    R = slod.ReducedSpace(plate.p.a, bcs=plate.p.bcs)
    for count in (0, 20, 199):
        found = slod.estimate_mode_count(R, plate.mass, 0.999 * plate.natural[count])
        assert found == pytest.approx(count, rel=0.2, abs=10)
    assert slod.estimate_mode_count(R, plate.mass, 1e6) == plate.fine.K.shape[0] and R.dim == 0


def test_a_poor_space_names_what_would_serve_and_is_still_right(plate):
    coarse, omega = slod.create_coarse_mesh(plate.p.mesh, (6, 6)), plate.natural[65]
    W = slod.create_coarse_space(plate.p.a, coarse, bcs=plate.p.bcs, oversampling=1)
    with pytest.warns(slod.SLODWarning, match=r"too poor .* degree=2 on about \d+ coarse cells"):
        sweep = slod.harmonic_response(W, plate.mass, plate.load, omega, loss_factor=0.1, rtol=1e-3)
    assert error_of(plate, sweep, 0.1) < 1e-3
    options = {"bcs": plate.p.bcs, "mass": plate.mass, "omega": plate.natural[20]}
    chosen = slod.create_coarse_space(plate.p.a, coarse, **options)
    assert chosen.coarse_mesh is coarse and chosen.dim > 1.5 * W.dim


def test_a_space_that_misses_the_modes_of_a_soft_phase_says_so_and_is_still_right():
    grains = slod.random_inclusions((48, 48), radius=3, fraction=0.3, seed=0)
    b = body_of(problems.diffusion((48, 48), image=np.where(grains, 1e-4, 1.0)), (0.3, 0.4), 1.0)
    W = b.p.space((3, 3), oversampling=1)
    with pytest.warns(slod.SLODWarning, match=r"only \d+ of about \d+ modes .* soft and heavy"):
        sweep = slod.harmonic_response(W, b.mass, b.load, 0.7, loss_factor=0.1, rtol=1e-3)
    assert error_of(b, sweep, 0.1) < 1e-3 and not sweep.iterations


@pytest.mark.slow
def test_a_reduced_space_points_to_a_slod_space():
    b = body_of(problems.diffusion((50, 50), contrast=1), (0.3, 0.4), 1.0)
    R = slod.ReducedSpace(b.p.a, bcs=b.p.bcs)
    with pytest.warns(slod.SLODWarning, match="A SLOD space is faster"):
        sweep = slod.harmonic_response(R, b.mass, b.load, 45.0, loss_factor=0.05)
    assert error_of(b, sweep, 0.05) < 1e-3 and not sweep.iterations


def test_a_space_for_waves_refuses_what_it_cannot_choose_for(plate):
    faults = [
        ({"omega": 1.0}, "both mass and omega"),
        ({"mass": plate.mass}, "both mass and omega"),
        ({"mass": plate.mass, "omega": -1.0}, "none negative"),
        ({"mass": plate.p.L, "omega": 1.0}, "mass"),
        ({"mass": plate.mass, "omega": 1.0, "method": "slod"}, "enriched"),
        ({"mass": plate.mass, "omega": 1e4}, "barely resolves"),
        ({}, "Expected a coarse mesh"),
    ]
    for options, message in faults:
        with pytest.raises(slod.SLODError, match=message):
            slod.create_coarse_space(plate.p.a, bcs=plate.p.bcs, **options)

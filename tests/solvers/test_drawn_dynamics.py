"""Whatever is drawn, sweeps, transients and tables meet their tolerance, and know their error."""

import warnings

import numpy as np
import pytest
import scipy.linalg

import dolfinx_slod as slod
from drawn import EPS, Drawn, coarse_mesh, excused, seeds

pytestmark = pytest.mark.slow


class Dynamic:
    """A drawn body with fixed supports, its dense matrices, loads, and a space of either kind."""

    def __init__(self, seed, modes=30):
        self.p = p = Drawn(seed, moved=False)
        Z, rng = p.dense.Z, p.rng
        self.K, self.M = Z.T @ p.dense.K @ Z, Z.T @ p.dense.M @ Z
        self.rtol = rng.choice([1e-2, 1e-3, 1e-3, 1e-5])
        if not self.M.any():
            pytest.skip("no mass")
        values, _ = p.eigenvalues(modes)
        self.omega = np.sqrt(np.abs(values[np.isfinite(values)][len(p.motions) :]))
        if not len(self.omega):
            pytest.skip("only rigid motions have mass")
        point = np.eye(1, len(Z), rng.integers(len(Z)))[0]
        smooth = p.dense.whole.vector(p.L)
        self.loads = [point * (np.abs(smooth).sum() or 1), smooth][: rng.integers(1, 3)]
        self.forces = np.array(self.loads) @ Z
        if not self.forces[0].any():
            self.loads[0] = Z[:, 0] * self.loads[0].max()
            self.forces = np.array(self.loads) @ Z

    def space(self):
        p, options = self.p, {"bcs": self.p.bcs, "free": self.p.free, "periodic": self.p.periodic}
        if p.chance(0.25):
            return slod.create_coarse_space(p.a, coarse_mesh(p), oversampling=1, **options)
        return slod.ReducedSpace(p.a, **options)

    def damping(self, omega):
        """The keywords of some kind of damping, and its matrix."""
        p, ratio = self.p, self.p.decades(-3, -1)
        if (kind := p.rng.integers(3)) == 0:
            return {}, 0 * self.K
        if kind == 1:
            pair = ratio * omega * p.chance(0.7), ratio / omega * p.chance(0.7)
            return {"damping": pair}, pair[0] * self.M + pair[1] * self.K
        size = ratio * omega * np.median(self.M.diagonal()[self.M.diagonal() > 0])
        form = p.dashpots(size)
        return {"damping": form}, p.dense.Z.T @ p.dense.whole.matrix(form) @ p.dense.Z

    def unknowns(self, function):
        Z = self.p.dense.Z
        return self.p.dense.whole.vector(function) @ Z / Z.sum(axis=0)

    def energy(self, u):
        """With the open motions taken out first, as their round-off would count."""
        N = self.p.motions @ self.p.dense.Z / self.p.dense.Z.sum(axis=0)
        u = u - np.linalg.lstsq(N.T, u)[0] @ N
        return abs(np.vdot(u, self.K @ u))

    def sweep_error(self, sweep, factors, loss, C):
        errors = []
        for k, w in enumerate(sweep.omega):
            A = (1 + 1j * loss) * self.K + 1j * w * C - w**2 * self.M
            scale = np.abs(A).max(axis=1) ** -0.5
            exact = scale * np.linalg.solve(
                scale[:, None] * A * scale, scale * (factors[k] @ self.forces)
            )
            real, imaginary = map(self.unknowns, sweep.displacement(k))
            size = self.energy(exact) + 1e-10 * w**2 * abs(np.vdot(exact, self.M @ exact))
            errors.append(np.sqrt(self.energy(real + 1j * imaginary - exact) / size))
        return max(errors)

    def check(self, error, response, gain=1.0):
        noise = 30 * EPS * self.p.softness * gain
        assert error <= self.rtol + noise, self.p.described
        assert error <= 3 * response.error_estimate + noise + self.rtol / 100, self.p.described


@pytest.mark.parametrize("seed", seeds(12))
def test_a_sweep_is_right_at_every_frequency(seed):
    d = Dynamic(seed)
    p, top = d.p, d.p.rng.choice(d.omega)
    omega, loss = (
        np.sort(p.rng.uniform(top / 50, 1.05 * top, 30)),
        p.chance(0.5) * p.decades(-3, -1),
    )
    if loss:
        omega[::5] = p.rng.choice(d.omega[d.omega <= top], 6)
    factors = p.rng.normal(size=(30, 2 * len(d.loads))).view(complex)
    options, C = d.damping(top)
    with excused(p, d.rtol / 100):
        sweep = slod.harmonic_response(
            d.space(),
            p.mass,
            [*map(p.function, d.loads)],
            omega,
            amplitude=factors,
            loss_factor=loss,
            rtol=d.rtol,
            **options,
        )
    d.check(d.sweep_error(sweep, factors, loss, C), sweep, 100)


@pytest.mark.parametrize("seed", seeds(12))
def test_a_transient_is_right_at_every_step(seed):
    d = Dynamic(seed)
    p, omega, steps = d.p, d.p.rng.choice(d.omega), int(d.p.decades(1, 2.7))
    dt, (options, C) = p.decades(-1.5, 0.3) / omega, d.damping(omega)
    has_mass = (d.M.diagonal() > 0).all()
    beta, gamma = (0.3025, 0.6) if has_mass and p.chance(0.25) else (0.25, 0.5)
    times, ramp = dt * np.arange(steps + 1), p.decades(-1, 1.5) / omega
    signals = np.sin(np.pi / 2 * np.minimum(times / ramp, 1)) ** 2 + has_mass * p.chance(0.2)
    factors = np.column_stack([signals, np.sin(omega * times)])[:, : len(d.loads)]
    u, v = np.zeros((2, len(d.K)))
    if has_mass and p.chance(0.3):
        u = np.linalg.solve(d.K + omega**2 * d.M, d.forces[-1])
        v = p.chance(0.5) * omega * np.linalg.solve(d.K + omega**2 * d.M, d.forces[0])
        options |= {"u0": p.function(p.dense.Z @ u), "v0": p.function(p.dense.Z @ v)}
    # A scheme that overshoots turns the round-off in a stiff mode's acceleration into speed.
    overshoot = (d.K.diagonal() / d.M.diagonal()).max() * dt**2 if gamma != 2 * beta else 0.0
    with excused(p, d.rtol / 100 / max(overshoot / p.softness, 1)):
        run = slod.transient_response(
            d.space(),
            p.mass,
            [*map(p.function, d.loads)],
            dt=dt,
            steps=steps,
            amplitude=factors,
            beta=beta,
            gamma=gamma,
            rtol=d.rtol,
            **options,
        )
    forces, gaps, sizes = factors @ d.forces, [], []
    a = np.linalg.solve(d.M, forces[0] - d.K @ u - C @ v) if has_mass else 0 * u
    factor = scipy.linalg.cho_factor(d.M + gamma * dt * C + beta * dt**2 * d.K)
    for n, force in enumerate(forces):
        if n:
            # The textbook's form in the acceleration loses all digits under a penalty.
            known_a = v / (beta * dt) + (0.5 / beta - 1) * a
            known_v = (gamma / beta - 1) * v + (gamma / (2 * beta) - 1) * dt * a
            load = force - d.K @ u + d.M @ known_a + C @ known_v
            du = beta * dt**2 * scipy.linalg.cho_solve(factor, load)
            u, v, a = u + du, gamma / (beta * dt) * du - known_v, du / (beta * dt**2) - known_a
        sizes.append(d.energy(u) + v @ d.M @ v)
        if n % (1 + steps // 40) == 0:
            du, dv = d.unknowns(run.displacement(n)) - u, d.unknowns(run.velocity(n)) - v
            gaps.append(d.energy(du) + abs(dv @ d.M @ dv))
    d.check(np.sqrt(max(gaps) / max(sizes)), run, 100)


@pytest.mark.parametrize("seed", seeds(6))
def test_waves_are_right_at_every_frequency(seed):
    d = Dynamic(seed, modes=60)
    p, top = d.p, d.p.rng.choice(d.omega[len(d.omega) // 6 :])
    omega = np.sort(p.rng.uniform(top / 50, top, p.rng.choice([1, 7, 60])))
    loss, (options, C) = p.chance(0.7) * p.decades(-3, -1), d.damping(top)
    omega[-1] = top * (1 + 1e-4 * (not loss))
    factors = p.rng.normal(size=(len(omega), 2 * len(d.loads))).view(complex)
    with excused(p, d.rtol / 100):
        supports = {"bcs": p.bcs, "free": p.free, "periodic": p.periodic}
        W = slod.create_coarse_space(p.a, coarse_mesh(p), degree=2, oversampling=1, **supports)
        warnings.filterwarnings("ignore", "The coarse space is too poor")
        loads, options["loss_factor"] = [*map(p.function, d.loads)], loss
        sweep = slod.harmonic_response(
            W, p.mass, loads, omega, amplitude=factors, rtol=d.rtol, **options
        )
    d.check(d.sweep_error(sweep, factors, loss, C), sweep, 100)


@pytest.mark.parametrize("seed", seeds(8))
def test_a_table_is_right_in_every_entry(seed):
    d = Dynamic(seed)
    p, size, N = d.p, len(d.p.dense.K), d.p.motions
    counts = p.rng.permutation([p.rng.integers(1, 20), 25])
    loads, outputs = (np.eye(size)[p.rng.integers(size, size=count)] for count in counts)
    loads, outputs = (rows - rows @ np.linalg.pinv(N) @ N for rows in (loads, outputs))
    with excused(p, d.rtol):
        cases = slod.LoadCases(d.space(), [*map(p.function, loads)], rtol=d.rtol)
        table = cases.evaluate([*map(p.function, outputs)])
    exact = np.array([p.solution(load) for load in loads]) @ outputs.T
    sizes = np.maximum(np.abs(exact).max(axis=0), 1e-9 / d.rtol * np.abs(exact).max())
    d.check((np.abs(table - exact).max(axis=0) / np.where(sizes > 0, sizes, 1)).max(), cases, 0)

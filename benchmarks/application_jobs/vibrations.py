"""Modes, time steps and frequency sweeps."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem, mesh

import baselines
import dolfinx_slod as slod
from application_jobs import common
from application_jobs.common import break_even, seconds
from measuring import COMM, timed


def modes(quick):
    for n, boxes, k in [(32, 4, 4)] if quick else [(96, 8, 20), (256, 8, 50)]:
        problem = common.cast_iron(n)
        fine, (exact, _) = timed(baselines.shift_and_invert, problem, k)
        build, W = timed(common.build, problem, boxes, degree=2, oversampling=1)
        bare = timed(slod.eigenmodes, W, problem.mass, k, tolerance=None)[0]
        ours, (values, _) = timed(slod.eigenmodes, W, problem.mass, k)
        again = timed(slod.eigenmodes, W, problem.mass, k)[0]
        error = np.abs(np.sqrt(values / exact) - 1).max()
        yield f"**{problem.name}, {n}², {k} modes**: SLEPc on the fine mesh", seconds(fine)
        yield f"build, {boxes} × {boxes} cells, degree 2, m = 1, dimension {W.dim}", seconds(build)
        yield "largest error of a frequency", f"{error:.1e}"
        yield "speed-up, given the space", f"{fine / bare:.1f}"
        yield "the same with the error check", f"{fine / ours:.1f}"
        yield "the same in a space that has made an estimate before", f"{fine / again:.1f}"
        yield "speed-up with check and build", f"{fine / (build + ours):.1f}"
        yield "break-even", break_even(build + ours - again, again, 0, fine, "eigenproblems")
        W.destroy()


def fine_newmark(problem, force, amplitude, dt, steps):
    """Undamped average acceleration from rest. The seconds to set up and to step; the output."""

    def prepare():
        K, M = (baselines.matrix(form, problem.bcs) for form in (problem.a, problem.mass))
        return K, baselines.factorise(M + dt**2 / 4 * K)

    def march():
        u, v, a = np.zeros((3, len(force)))
        output = [0.0]
        for step in range(1, steps + 1):
            u, v = u + dt * v + dt**2 / 4 * a, v + dt / 2 * a
            a = baselines.back_substitute(ksp, amplitude(step * dt) * force - baselines.times(K, u))
            u, v = u + dt**2 / 4 * a, v + dt / 2 * a
            output.append(force @ u)
        return np.array(output)

    setup, (K, ksp) = timed(prepare)
    stepping, output = timed(march)
    ksp.destroy()
    return setup, stepping / steps, output


def fine_sweep(problem, force, omega, damping, pairs):
    """Superposition of fine modes, with the static response of the others added."""
    values, vectors = pairs
    ksp = baselines.factorise(baselines.matrix(problem.a, problem.bcs))
    shares, w = (vectors @ force) ** 2, omega[:, None]
    rest = force @ baselines.back_substitute(ksp, force) - np.sum(shares / values)
    ksp.destroy()
    dynamic = values + 1j * w * (damping[0] + damping[1] * values) - w**2
    return np.sum(shares / dynamic, axis=1) + rest / (1 + 1j * omega * damping[1])


def readme(quick):
    """The first example of the README, against one reused factorisation."""
    n, boxes, steps = (32, 4, 50) if quick else (128, 8, 5000)
    domain = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    fibres = slod.random_inclusions((n, n), radius=3, fraction=0.3, seed=0)
    E = slod.image_coefficient(domain, fibres, axes="xy", values={0: 3.5, 1: 230.0})
    a, L = (
        slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=0.3)),
        -ufl.TestFunction(V)[1] * ufl.dx,
    )
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    problem = SimpleNamespace(a=a, mass=slod.mass_form(V), bcs=bcs)
    force = baselines.free_part(problem, fem.assemble_vector(fem.form(L)))
    setup, each, exact = fine_newmark(problem, force, np.sin, 0.01, steps)

    def job():
        cells = slod.create_coarse_mesh(domain, (boxes, boxes))
        W = slod.create_coarse_space(a, cells, bcs=bcs, loads=[L])
        run = slod.transient_response(W, problem.mass, L, dt=0.01, steps=steps, amplitude=np.sin)
        return run.evaluate(L)[:, 0]

    ours, output = timed(job)
    yield f"**fibres, {n}², {steps} Newmark steps**: fine", seconds(setup + each * steps)
    yield "ours, with build and check", seconds(ours)
    yield (
        "error of the mean deflection",
        f"{np.abs(output - exact).max() / np.abs(exact).max():.1e}",
    )


def dynamics(quick):
    n, boxes, steps, fine_steps = (32, 4, 60, 10) if quick else (256, 8, 1000, 100)
    problem, dt = common.cast_iron(n), 0.02
    tip = slod.point_load(problem.V, (1, 0.5), (0, 1))
    force = baselines.free_part(problem, tip)

    def push(t):
        return np.sin(np.pi * min(t, 1)) ** 2

    setup, each, exact = fine_newmark(problem, force, push, dt, fine_steps)
    build, W = timed(common.build, problem, boxes, degree=1, oversampling=2, loads=[tip])

    def run(**options):
        response = slod.transient_response(W, problem.mass, tip, dt=dt, amplitude=push, **options)
        return response, response.evaluate(tip)[:, 0]

    ours, (response, output) = timed(run, steps=steps)
    bare = timed(run, steps=steps, tolerance=None)[0]
    step = (bare - timed(run, steps=1, tolerance=None)[0]) / (steps - 1)
    error = np.abs(output[: len(exact)] - exact).max() / np.abs(exact).max()
    energy = (response.strain_energy + response.kinetic_energy)[round(1 / dt) :]
    yield f"**Newmark, {problem.name}, {n}²**: fine step (mean of {fine_steps})", seconds(each)
    yield f"build, {boxes} × {boxes} cells, degree 1, m = 2, dimension {W.dim}", seconds(build)
    yield "speed-up per step", f"{each / step:.1f}"
    total = f"{(setup + each * steps) / ours:.1f}"
    yield f"speed-up of {steps} steps with set-up and error check, given the space", total
    yield f"error of the deflection in {fine_steps} steps", f"{error:.1e}"
    yield f"estimated error in {steps} steps", f"{response.error_estimate:.1e}"
    yield "drift of the energy after the push", f"{np.ptp(energy) / energy[0]:.0e}"
    yield "break-even", break_even(build + ours - step * steps, step, setup, each, "steps")

    omega, damping = np.linspace(0, 10 if quick else 20, 200), (0.1, 1e-3)
    fine, exact = timed(
        lambda: fine_sweep(problem, force, omega, damping, baselines.shift_and_invert(problem, 20))
    )
    ours, output = timed(
        lambda: slod.harmonic_response(W, problem.mass, tip, omega, damping=damping).evaluate(tip)
    )
    difference = np.abs(output[:, 0] - exact).max() / np.abs(exact).max()
    yield "**200 frequencies**: superposing 20 fine modes, with static correction", seconds(fine)
    yield "speed-up with the error check, given the space", f"{fine / ours:.1f}"
    yield "difference of the two, over the peak", f"{difference:.1e}"
    yield "break-even", break_even(build, ours, 0, fine, "sweeps")
    W.destroy()

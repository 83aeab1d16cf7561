"""Many questions to one 3D foam, clamped on one side, in a space on connected cells of 8³."""

import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem

import baselines
import dolfinx_slod as slod
import scan_cases
from application_jobs.common import break_even, seconds
from application_jobs.vibrations import fine_newmark, fine_sweep
from measuring import timed


def cantilever(make, n):
    case = make(n)
    gravity = fem.Constant(case.V.mesh, (0.0, -1.0, 0.0))
    weight, mass = ufl.inner(gravity, ufl.TestFunction(case.V)) * ufl.dx, slod.mass_form(case.V)
    problem = SimpleNamespace(V=case.V, a=case.a, L=weight, bcs=case.bcs[:1], mass=mass, n=n)
    problem.force = baselines.free_part(problem, fem.assemble_vector(fem.form(weight)))
    return problem


def build(problem, loads=()):
    coarse = slod.create_coarse_mesh(problem.V.mesh, (problem.n // 8,) * 3, connected=True)
    return slod.create_coarse_space(problem.a, coarse, bcs=problem.bcs, loads=loads, oversampling=1)


def checked(function, *args, **options):
    """The seconds and the result of a call, and a remark if its error check has warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        took, result = timed(function, *args, **options)
    return took, result, " (the check warns)" * bool(caught)


def modes(make, quick):
    n, k = (24, 4) if quick else (64, 50)
    problem = cantilever(make, n)
    inverting, (exact, vectors) = timed(baselines.shift_and_invert, problem, k, 1e-3)
    yield f"**{make.__name__}, {n}³, {k} modes**: SLEPc with shift-and-invert", seconds(inverting)

    def figures(took, values):
        error = np.abs(np.sqrt(values / exact) - 1).max()
        return f"{seconds(took)}: {inverting / took:.2f} times faster, error {error:.1e}"

    building, W = timed(build, problem)
    yield f"build, dimension {W.dim}", seconds(building)
    took, (values, _), remark = checked(slod.eigenmodes, W, problem.mass, k, tolerance=0.02)
    yield "ours, with build and check", figures(building + took, values) + remark

    top = np.sqrt(exact[k // 2])
    omega, damping = np.linspace(0, top, 400), (0.04 * np.sqrt(exact[0]), 0.04 / top)
    summing, reference = timed(fine_sweep, problem, problem.force, omega, damping, (exact, vectors))
    del vectors
    W.destroy()
    W = build(problem)
    took, sweep, remark = checked(
        slod.harmonic_response, W, problem.mass, problem.L, omega, damping=damping, tolerance=0.3
    )
    error = np.abs(sweep.evaluate(problem.L)[:, 0] - reference).max() / np.abs(reference).max()
    yield f"400 frequencies, up to mode {k // 2}: from the fine modes", seconds(inverting + summing)
    yield "ours, with build and check", seconds(building + took) + remark
    yield (
        "error over the peak (estimate, in the energy)",
        f"{error:.1e} ({sweep.error_estimate:.1e})",
    )

    W.destroy()
    W = build(problem)
    took, (values, _) = timed(slod.eigenmodes, W, problem.mass, k, rtol=1e-3)
    yield "modes with rtol=1e-3, with the build", figures(building + took, values)


wall_modes, strut_modes = partial(modes, scan_cases.foam), partial(modes, scan_cases.strut_foam)


def steps(quick):
    """The weight is put on smoothly, in a quarter of the first period, and then stays."""
    n, count, fine_steps = (24, 200, 20) if quick else (48, 2000, 200)
    problem = cantilever(scan_cases.strut_foam, n)
    period = 2 * np.pi / np.sqrt(baselines.shift_and_invert(problem, 1)[0][0])
    dt = period / fine_steps

    def push(t):
        return np.sin(np.pi / 2 * min(4 * t / period, 1)) ** 2

    setup, each, exact = fine_newmark(problem, problem.force, push, dt, fine_steps)
    fine = setup + count * each
    yield f"**struts, {n}³, {count} Newmark steps**: fine (from {fine_steps} steps)", seconds(fine)
    building, W = timed(build, problem, [problem.L])
    run = partial(slod.transient_response, W, problem.mass, problem.L, dt=dt, amplitude=push)
    took, response, remark = checked(run, steps=count, tolerance=0.5)
    reading, output = timed(response.evaluate, problem.L)
    ours = building + took + reading
    yield f"build, dimension {W.dim}", seconds(building)
    yield "ours, with build and check", f"{seconds(ours)}{remark}: {fine / ours:.1f} times faster"
    errors = np.abs(output[: len(exact), 0] - exact) / np.abs(exact).max()
    yield "error of the mean deflection, in half a period", f"{errors[: fine_steps // 2].max():.1e}"
    yield "the same in a whole period", f"{errors.max():.1e}"
    yield f"estimated error in the energy, in {count} steps", f"{response.error_estimate:.1e}"
    step = timed(run, steps=count, tolerance=None)[0] / count
    yield "a further step: ours; fine", f"{seconds(step)}; {seconds(each)}"
    yield "break-even", break_even(ours - count * step, step, setup, each, "steps")


def loads(quick):
    n, count = (24, 20) if quick else (64, 1000)
    problem = cantilever(scan_cases.strut_foam, n)
    V, rng = problem.V, np.random.default_rng(0)
    x = V.tabulate_dof_coordinates()
    outputs = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > n / 2], 3), (0, 1, 0))
    forces = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > 1], count), (0, -1, 0))
    load, fields = forces[0].array.copy(), []
    plain = slod.LinearProblem(problem.a, load, bcs=problem.bcs)
    first = timed(plain.solve)[0]
    for output in outputs:
        load[:] = output.array
        fields.append(timed(lambda: plain.solve().x.array.copy()))
    each, exact = (
        np.mean([t for t, _ in fields]),
        forces.columns.T @ np.array([u for _, u in fields]).T,
    )
    yield (
        f"**struts, {n}³**: our multigrid, a first load; a further one",
        f"{seconds(first)}; {seconds(each)}",
    )
    yield f"{count} loads and 3 outputs by adjoint solves with it", seconds(first + 2 * each)
    setup, ksp = timed(lambda: baselines.factorise(baselines.matrix(problem.a, problem.bcs)))
    sample = [baselines.free_part(problem, force) for force in forces[:10]]
    back = timed(lambda: [baselines.back_substitute(ksp, b) for b in sample])[0] / len(sample)
    ksp.destroy()
    yield "MUMPS, the factor; a further load", f"{seconds(setup)}; {seconds(back)}"

    building, W = timed(build, problem, list(outputs))
    took, table, remark = checked(lambda: slod.LoadCases(W, forces).evaluate(outputs))
    error = (np.abs(table - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
    yield "the same in a space, with build and check", seconds(building + took) + remark
    yield "error of an output", f"{error:.1e}"

    def further(loads):
        return slod.LoadCases(W, loads).evaluate(outputs, tolerance=None)

    alone, together = (
        min(timed(further, [forces[k]])[0] for k in range(3)),
        timed(further, forces)[0] / count,
    )
    yield "a further load, alone", f"{seconds(alone)}: {each / alone:.0f} times faster"
    yield f"the same among {count}", f"{seconds(together)}: {each / together:.0f} times faster"
    for name, *theirs in (("multigrid", first - each, each), ("MUMPS", setup, back)):
        yield f"break-even with {name}", break_even(building, alone, *theirs, "loads, one by one")
        yield "the same in one table", break_even(building, together, *theirs, "loads")

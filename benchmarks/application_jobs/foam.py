"""Many questions to one 3D foam, the build included."""

import warnings
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem

import baselines
import dolfinx_slod as slod
import scan_cases
from application_jobs.common import seconds
from application_jobs.vibrations import fine_newmark
from measuring import timed


def cantilever(n):
    """The foam, clamped on one side."""
    case = scan_cases.foam(n)
    mass = slod.mass_form(case.V, 1.0)
    weight = (
        ufl.inner(fem.Constant(case.V.mesh, (0.0, -1.0, 0.0)), ufl.TestFunction(case.V)) * ufl.dx
    )
    return SimpleNamespace(V=case.V, a=case.a, L=weight, bcs=case.bcs[:1], mass=mass)


def modes(quick):
    n, k = (12, 4) if quick else (64, 50)
    problem = cantilever(n)

    def refined():
        W = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs).coarse_space
        return slod.eigenmodes(W, problem.mass, k, rtol=1e-3)[0]

    ours, values = timed(refined)
    inverting, (exact, _) = timed(baselines.shift_and_invert, problem, k, 1e-3)
    iterating, found = timed(baselines.lobpcg, problem, k, 3e-2, inverting / 4)
    yield f"**foam, {n}³, {k} modes**: SLEPc with shift-and-invert", seconds(inverting)
    yield "SLEPc's LOBPCG with GAMG", f"{'not done after ' * (found is None)}{seconds(iterating)}"
    yield "ours, with rtol=1e-3 and the build", seconds(ours)
    yield "largest error of a frequency", f"{np.abs(np.sqrt(values / exact) - 1).max():.1e}"


def steps_and_loads(quick):
    n, count, fine_steps = (12, 20, 10) if quick else (40, 1000, 100)
    problem = cantilever(n)
    V, rng = problem.V, np.random.default_rng(0)
    x = V.tabulate_dof_coordinates()
    outputs = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > n / 2], 3), (0, 1, 0))
    loads = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > 1], count), (0, -1, 0))
    coarse = slod.create_coarse_mesh(V.mesh)
    options = {"bcs": problem.bcs, "loads": [problem.L, *outputs], "oversampling": 1}
    build, W = timed(slod.create_coarse_space, problem.a, coarse, **options)
    yield f"**foam, {n}³, {x.size} unknowns**: build, m = 1, dimension {W.dim}", seconds(build)

    def adjoint_table():
        ksp = baselines.factorise(baselines.matrix(problem.a, problem.bcs))
        fields = [baselines.back_substitute(ksp, baselines.free_part(problem, g)) for g in outputs]
        return ksp, loads.columns.T @ np.array(fields).T

    fine, (ksp, exact) = timed(adjoint_table)
    each = timed(lambda: [baselines.back_substitute(ksp, b.array) for b in loads[:10]])[0] / 10
    ksp.destroy()
    with warnings.catch_warnings(action="ignore", category=slod.SLODWarning):
        cases = timed(slod.LoadCases, W, loads)
        ours, table = timed(cases[1].evaluate, outputs)
    error = (np.abs(table - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
    yield f"{count} loads: one factorisation and 3 adjoint solves, exact", seconds(fine)
    yield (
        "the same with a back-substitution for each load (mean of 10)",
        seconds(fine + count * each),
    )
    yield "ours, with build and check", seconds(build + cases[0] + ours)
    yield "error (estimate)", f"{error:.1e} ({cases[1].error_estimate:.1e})"

    force, dt = baselines.free_part(problem, fem.assemble_vector(fem.form(problem.L))), n / 2

    def push(t):
        return np.sin(np.pi * min(t / (50 * dt), 1)) ** 2

    setup, each, exact = fine_newmark(problem, force, push, dt, fine_steps)
    with warnings.catch_warnings(action="ignore", category=slod.SLODWarning):
        ours, run = timed(
            slod.transient_response, W, problem.mass, problem.L, dt=dt, steps=count, amplitude=push
        )
    error = np.abs(run.evaluate(problem.L)[: len(exact), 0] - exact).max() / np.abs(exact).max()
    yield (
        f"{count} Newmark steps with a fine factor (mean of {fine_steps})",
        seconds(setup + count * each),
    )
    yield "ours, with build and check", seconds(build + ours)
    yield f"error of the mean deflection in {fine_steps} steps", f"{error:.1e}"
    yield f"estimated error in the energy, in {count} steps", f"{run.error_estimate:.1e}"

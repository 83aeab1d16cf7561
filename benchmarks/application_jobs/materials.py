"""Effective stiffness and thermoelasticity."""

import numpy as np
import ufl
from dolfinx import fem

import baselines
import dolfinx_slod as slod
from application_jobs import common
from application_jobs.common import break_even, seconds
from measuring import timed


def fine_tensor(problem):
    """One factorisation, and a back-substitution for each strain."""
    V, A = problem.V, baselines.matrix(problem.a)
    sides = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, common.all_round), V)
    fixed, held = sides.dof_indices()[0], A.copy()
    held.zeroRowsColumns(fixed)
    ksp, x, fields = baselines.factorise(held), V.tabulate_dof_coordinates()[:, :2], []
    for strain in ([[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]):
        affine = (x @ strain).ravel()
        residual = -baselines.times(A, affine)
        residual[fixed] = 0
        fields.append(affine + baselines.back_substitute(ksp, residual))
    ksp.destroy()
    return np.array(fields) @ np.array([baselines.times(A, u) for u in fields]).T


def effective_stiffness(quick):
    n = 32 if quick else 256
    problem = common.cast_iron(n)
    fine, exact = timed(fine_tensor, problem)
    ours, result = timed(slod.effective_stiffness, problem.V, problem.material)
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    error = (np.abs(result.tensor - exact) / scale).max()
    yield f"{problem.name}, {n}²: one fine factorisation for three strains", seconds(fine)
    yield "effective_stiffness, by multigrid", seconds(ours)
    yield "error (estimate)", f"{error:.1e} ({result.error_estimate:.1e})"
    yield "break-even", break_even(0, ours, 0, fine, "samples")


def fine_thermoelasticity(problem, expansion, conduction, capacity, hot, dt):
    """Factorise twice, and return a function that takes steps and then gives both fields."""
    V, Q = problem.V, conduction.arguments()[0].ufl_function_space()
    storage = fem.Constant(V.mesh, 1 / dt) * capacity
    heat = baselines.factorise(baselines.matrix(conduction + storage, hot))
    elastic = baselines.factorise(baselines.matrix(problem.a, problem.bcs))
    stored = baselines.matrix(storage)
    rise = expansion * ufl.TrialFunction(Q)
    coupling = baselines.matrix(slod.eigenstrain_load(V, problem.material, rise))
    lifting, T, u = fem.Function(Q).x.array, fem.Function(Q), fem.Function(V)
    fem.apply_lifting(lifting, [fem.form(conduction + storage)], [hot])

    def solve(steps):
        for _ in range(steps):
            b = baselines.times(stored, T.x.array) + lifting
            hot[0].set(b)
            T.x.array[:] = baselines.back_substitute(heat, b)
        b = baselines.times(coupling, T.x.array)
        problem.bcs[0].set(b)
        u.x.array[:] = baselines.back_substitute(elastic, b)
        return T, u

    return solve


def thermoelasticity(quick):
    n, boxes, steps, dt = (32, 6, 2, 0.01) if quick else (256, 12, 10, 0.01)
    problem = common.cast_iron(n)
    Q = fem.functionspace(problem.mesh, ("Lagrange", 1))
    expansion = problem.field(12e-6, 4e-6)
    conduction = slod.diffusion_form(Q, problem.field(1.0, 3.0))
    capacity = slod.mass_form(Q, problem.field(1.0, 0.45))
    right = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 1))
    hot = [fem.dirichletbc(100.0, right, Q)]
    coarse = slod.create_coarse_mesh(problem.mesh, (boxes, boxes))

    for name, rtol in (("Galerkin", None), ("default rtol", 1e-3)):
        setup, fine = timed(
            fine_thermoelasticity, problem, expansion, conduction, capacity, hot, dt
        )
        build, coupled = timed(
            slod.ThermoelasticProblem,
            *(problem.V, problem.material, expansion, conduction, coarse),
            bcs=problem.bcs,
            temperature_bcs=hot,
            capacity=capacity,
            dt=dt,
            rtol=rtol,
            oversampling=2,
        )
        yield f"**{name}, {problem.name}, {n}²**: fine set-up", seconds(setup)
        yield f"build of both spaces, {boxes} × {boxes} cells, m = 2", seconds(build)
        # Strides pay only without rtol, as they then stay coarse.
        for stride, calls in [(1, steps)] + ([] if rtol else [(50, 2)]):
            times, error = [], 0.0
            for _ in range(calls):
                (each, exact), (ours, fields) = timed(fine, stride), timed(coupled.solve, stride)
                times.append((each / stride, ours / stride))
                for pair in zip(fields, exact, (conduction, problem.a), strict=True):
                    error = max(error, slod.error_norms(*pair).relative_energy)
            each, ours = np.median(times, axis=0)
            label = f"a step, with both fields after every {stride}: fine, ours"
            yield label, f"{seconds(each)}, {seconds(ours)}"
            yield f"largest energy error of {calls} such results", f"{error:.1e}"
            yield "break-even", break_even(build, ours, setup, each, "steps")

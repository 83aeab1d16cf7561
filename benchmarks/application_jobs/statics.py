"""Many loads."""

import warnings

import numpy as np

import baselines
import dolfinx_slod as slod
from application_jobs import common
from application_jobs.common import break_even, seconds
from measuring import timed


def many_loads(quick):
    n, boxes, count = (32, 4, 50) if quick else (256, 32, 1000)
    problem, rng = common.headline(n), np.random.default_rng(0)
    loads = slod.PointFunctionals(problem.V, rng.random((count, 2)), (0, -1))
    outputs = slod.PointFunctionals(problem.V, rng.uniform(0.1, 0.9, (5, 2)))

    setup, ksp = timed(lambda: baselines.factorise(baselines.matrix(problem.a, problem.bcs)))
    sample = [baselines.free_part(problem, load) for load in loads[:30]]
    each = timed(lambda: [baselines.back_substitute(ksp, b) for b in sample])[0] / len(sample)
    probes = [baselines.free_part(problem, output) for output in outputs]
    adjoint, exact = timed(
        lambda: loads.columns.T @ np.array([baselines.back_substitute(ksp, g) for g in probes]).T
    )
    ksp.destroy()
    yield f"{n}², {count} point loads, 10 outputs: fine factorisation", seconds(setup)
    yield "one fine back-substitution (mean of 30)", seconds(each)
    yield "10 fine adjoint solves, exact, per load", seconds(adjoint / count)

    spaces = {
        '"slod", m = 2': {"method": "slod", "oversampling": 2},
        "built for the outputs, m = 2": {"loads": outputs, "oversampling": 2},
    }
    for name, options in spaces.items():
        build, W = timed(common.build, problem, boxes, **options)
        # The first solve factorises the coarse matrix, which counts as building.
        build += timed(common.coarse_solve, problem, W)[0]
        restrict, cases = timed(slod.LoadCases, W, loads)
        evaluate, table = timed(cases.evaluate, outputs, warn_above=None)
        with warnings.catch_warnings(action="ignore", category=slod.SLODWarning):
            checked = restrict + timed(cases.evaluate, outputs)[0]
        ours = restrict + evaluate
        error = (np.abs(table - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
        yield f"**{name}**, dimension {W.dim}: build", seconds(build)
        yield "speed-up per load", f"{each * count / ours:.0f}"
        yield "the same with the error check", f"{each * count / checked:.0f}"
        yield "speed-up over the fine adjoint solves", f"{adjoint / ours:.2g}"
        yield "largest error (estimate)", f"{error:.1e} ({cases.error_estimate:.1e})"
        yield "break-even", break_even(build, ours / count, setup, each, "loads")
        yield (
            "break-even against fine adjoint solves",
            break_even(build, ours, setup, adjoint, "such tables"),
        )
        W.destroy()

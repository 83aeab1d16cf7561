"""Building less: local updates, repeated cells, and saved spaces."""

import tempfile
from pathlib import Path

import numpy as np

import baselines
import dolfinx_slod as slod
from application_jobs import common
from application_jobs.common import break_even, seconds
from measuring import timed

# Without the repair, equal cells also share their parts of the coarse matrix.
UNREPAIRED = slod.Method(slod.Method.of("enriched").choose, companions="enriched", name="no repair")


def update(quick):
    n, boxes = (32, 8) if quick else (512, 64)
    problem = common.headline(n)
    build, W = timed(common.build, problem, boxes, method="slod", oversampling=2)
    coarse = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse_space=W, rtol=None)
    build += timed(coarse.solve)[0]

    x = problem.mu.function_space.tabulate_dof_coordinates()[:, :2]
    times, patches = [], []
    for centre in (0.3, 0.55, 0.8):
        middle = (int(centre * boxes) + 0.5) / boxes
        for field in (problem.lam, problem.mu):
            field.x.array[np.abs(x - middle).max(axis=1) < 2 / n] *= 0.1
        elapsed, (rebuilt, uh) = timed(lambda: (W.update(), coarse.solve()))
        times.append(elapsed)
        patches.append(rebuilt)
    ours = float(np.median(times))

    fine = baselines.linear_problem(problem)
    first, exact = timed(fine.solve)
    again = timed(fine.solve)[0]
    yield f"{n}², one defect of 4 × 4 cells: fine direct solve", seconds(first)
    yield "the same again, reusing its symbolic factorisation", seconds(again)
    yield f'build, "slod", m = 2, {boxes} × {boxes} cells', seconds(build)
    yield f"update of {max(patches)} patches and Galerkin solve (median of 3)", seconds(ours)
    yield "in fine direct solves", f"{ours / first:.2f}"
    yield "in repeated fine solves", f"{ours / again:.2f}"
    yield "energy error", f"{slod.error_norms(uh, exact, problem.a).relative_energy:.1e}"
    yield "break-even", break_even(build, ours, first - again, again, "changes")
    W.destroy()


def lattice(quick):
    cells, pixels = (6, 8) if quick else (64, 16)
    frame = np.full((pixels, pixels), 100.0)
    frame[pixels // 8 : -pixels // 8, pixels // 8 : -pixels // 8] = 1.0
    moduli, mesh = np.tile(frame, (cells, cells)), common.square(cells * pixels)
    for broken in (0, 3):
        for i, j in np.random.default_rng(0).integers(cells, size=(broken, 2)):
            moduli[i * pixels : (i + 1) * pixels, j * pixels : (j + 1) * pixels] = 1.0
        E = slod.image_coefficient(mesh, moduli, axes="xy")
        problem = common.body(mesh, slod.IsotropicMaterial(E=E, nu=0.3), common.all_round)
        fine, exact = timed(baselines.direct, problem)
        yield f"**{cells} × {cells} cells of {pixels}², {broken} defective**: direct", seconds(fine)
        for method in ("enriched", UNREPAIRED):
            options = {"method": method, "oversampling": 2, "loads": [problem.L]}
            build, W = timed(common.build, problem, cells, **options)
            first, uh = timed(common.coarse_solve, problem, W)
            error = slod.error_norms(uh, exact, problem.a).relative_energy
            ratio = (build + first) / fine
            yield f"{method}: build and Galerkin solve, in direct solves", f"{ratio:.2f}"
            yield f"{method}: energy error", f"{error:.1e}"
            W.destroy()


def saving(quick):
    n, boxes = (32, 4) if quick else (256, 32)
    problem = common.headline(n)
    fine = timed(baselines.direct, problem)[0]
    yield f"{n}², {boxes} × {boxes} cells: fine direct solve", seconds(fine)
    spaces = {
        '"slod", m = 2': {"method": "slod", "oversampling": 2},
        "default options": {"loads": [problem.L]},
    }
    for name, options in spaces.items():
        build, W = timed(common.build, problem, boxes, **options)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "space.slod"
            save = timed(W.save, path)[0]
            load, loaded = timed(slod.load_coarse_space, path, problem.a, bcs=problem.bcs)
            size = path.stat().st_size
        solutions = (common.coarse_solve(problem, space) for space in (loaded, W))
        difference = slod.error_norms(*solutions, problem.a).relative_energy
        yield f"**{name}**: build, save, load", ", ".join(map(seconds, (build, save, load)))
        yield "size of the file", f"{size / 2**20:.1f} MiB"
        yield "speed-up of loading over building", f"{build / load:.1f}"
        yield "difference of the solutions", f"{difference:.0e}"
        yield "break-even", break_even(save, load, 0, build, "loads")
        W.destroy()
        loaded.destroy()

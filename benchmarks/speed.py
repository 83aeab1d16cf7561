"""The cost of a basis, in fine direct solves, and how it scales.

    python benchmarks/speed.py [--quick] [case ...]

Our time runs from forms to Galerkin solution. The unit is dolfinx's LinearProblem with MUMPS
Cholesky, assembly included. Both use one BLAS thread and exclude compilation; the short cases
report the best of three. Each case runs in a process of its own, which gives its peak memory.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import mean

from measuring import COMM, heading, peak_gib, row, timed

# Name: problem, fine cells per edge, coarse cells, method, layers.
CASES = {
    "headline": ("random_material", 256, (32, 32), "slod", 2),
    "three_layers": ("random_material", 256, (32, 32), "slod", 3),
    "cells_16": ("random_material", 256, (16, 16), "slod", 2),
    "cells_8": ("random_material", 256, (8, 8), "slod", 2),
    "enriched": ("random_material", 256, (32, 32), "enriched", 2),
    "unstructured": ("unstructured", 256, 1024, "slod", 2),
    "cast_iron": ("cast_iron", 24, (8, 8, 8), "slod", 2),
}


def measure(job):
    """Run in the worker: one problem, solved in the ways that the job names."""
    import baselines
    import dolfinx_slod as slod
    import speed_cases as cases

    result = {"import": peak_gib()}
    make, options = getattr(cases, job["problem"]), job["options"]
    cases.warm_up(make, **options)
    problem = make(job["n"])
    result["unknowns"] = problem.unknowns
    ways = {
        "ours": lambda: problem.multiscale(job["cells"], **options).u,
        "direct": lambda: baselines.direct(problem),
    }
    solutions = {}
    for _ in range(job["repeats"]):
        for way in job["ways"]:
            seconds, solutions[way] = timed(ways[way])
            result[way] = min(seconds, result.get(way, seconds))
            result.setdefault("peak", peak_gib())
    if len(solutions) == 2:
        error = slod.error_norms(solutions["ours"], solutions["direct"], problem.a).relative_energy
        result["error"] = error
        result["steps"], result["gamg"] = baselines.Multigrid(problem).reaches(error)
    result["above_import"] = max(COMM.allgather(result["peak"] - result["import"]))
    if COMM.rank == 0:
        print(json.dumps(result))


def run(problem, n, cells, ways, *, method="slod", layers=2, ranks=1, repeats=1):
    options = {"method": method, "oversampling": layers}
    job = dict(problem=problem, n=n, cells=cells, options=options, ways=ways, repeats=repeats)
    command = [sys.executable, __file__, "--job", json.dumps(job)]
    if ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=path), "-n", str(ranks), *command]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def against_direct(names, shrink):
    heading("Case", "Ours", "Direct", "Ratio", "GAMG", "Error", "Peak memory")
    for name in names:
        problem, n, cells, method, layers = CASES[name]
        if problem == "cast_iron" and "DOLFINX_SLOD_SHARED" not in os.environ:
            row(name, "skipped: needs $DOLFINX_SLOD_SHARED/data")
            continue
        cells = cells // shrink**2 if isinstance(cells, int) else [c // shrink for c in cells]
        repeats = 1 if problem == "cast_iron" else 3
        r = run(
            problem,
            n // shrink,
            cells,
            ["ours", "direct"],
            method=method,
            layers=layers,
            repeats=repeats,
        )
        times = (f"{r[way]:.2f} s" for way in ("ours", "direct"))
        gamg = f"{r['gamg']:.2f} s, {r['steps']} steps"
        ratio = f"{r['ours'] / r['direct']:.1f}"
        row(name, *times, ratio, gamg, f"{r['error']:.1e}", f"{r['peak']:.2f} GiB")


def scaled(n, way="ours", **options):
    return run("random_material", n // 8 * 8, [n // 8] * 2, [way], **options)


def two_ranks(shrink):
    # The machine drifts, so the two take turns, and the ratio of every round is shown.
    rounds = [[scaled(512 // shrink, ranks=ranks, repeats=2) for ranks in (1, 2)] for _ in range(3)]
    each = ", ".join(f"{one['ours'] / two['ours']:.2f}" for one, two in rounds)
    one, two = (min(runs, key=lambda r: r["ours"]) for runs in zip(*rounds, strict=True))
    times = f"{one['ours']:.1f} s, {two['ours']:.1f} s"
    detail = f"{one['ours'] / two['ours']:.2f} ({times}; by round {each})"
    row("512², 2 ranks against 1: speed-up", detail)
    memory = f"{two['above_import'] / one['above_import']:.2f} (of {one['above_import']:.2f} GiB)"
    row("the same: a rank's memory above the import", memory)


def tenfold(shrink):
    # The machine drifts, so the small case runs before and after, and each in a new process.
    runs = [scaled(n // shrink) for n in (256, 256, 256, 808, 256, 256, 256)]
    large = runs.pop(3)
    for what, key in (("time", "ours"), ("memory above the import", "above_import")):
        small = mean(r[key] / r["unknowns"] for r in runs)
        growth = large[key] / large["unknowns"] / small
        row(f"808² against 256²: {what}, per unknown", f"{growth:.2f}")


def memory(shrink):
    ours, direct = (scaled(1024 // shrink, way) for way in ("ours", "direct"))
    for name, way, result in (
        ("peak memory", "ours", ours),
        ("a direct solve's", "direct", direct),
    ):
        row(f"1024²: {name}", f"{result['peak']:.2f} GiB, in {result[way]:.0f} s")


SCALING = {"two_ranks": two_ranks, "tenfold": tenfold, "memory": memory}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", choices=[*CASES, *SCALING], help="by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        return measure(json.loads(args.job))
    names, shrink = args.cases or [*CASES, *SCALING], 4 if args.quick else 1
    if chosen := [name for name in names if name in CASES]:
        against_direct(chosen, shrink)
    if chosen := [name for name in names if name in SCALING]:
        heading("Scaling", "Measured")
        for name in chosen:
            SCALING[name](shrink)


if __name__ == "__main__":
    main()

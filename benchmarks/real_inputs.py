"""The time, memory and error of one large run on real data.

    mpirun -n 2 python benchmarks/real_inputs.py superalloy 512 64 --layers 3
    mpirun -n 2 python benchmarks/real_inputs.py cast_iron 81 27 --no-direct

The data is read from $DOLFINX_SLOD_SHARED/data.
"""

import argparse

from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import speed_cases as cases
from measuring import peak_gib, timed


def report(text):
    if cases.COMM.rank == 0:
        print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problem", choices=["superalloy", "cast_iron"])
    parser.add_argument("fine", type=int, help="fine cells per edge")
    parser.add_argument("coarse", type=int, help="coarse cells per edge")
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--method", default="slod")
    parser.add_argument("--no-direct", action="store_true", help="compare with GAMG, not MUMPS")
    args = parser.parse_args()

    make = getattr(cases, args.problem)
    options = {"method": args.method, "oversampling": args.layers, "patch_solver": "condensed"}
    cases.warm_up(make, **options)
    problem = make(args.fine)
    boxes = (args.coarse,) * problem.V.mesh.geometry.dim
    seconds, solved = timed(problem.multiscale, boxes, **options)
    peaks = ", ".join(f"{peak:.2f}" for peak in cases.COMM.allgather(peak_gib()))
    report(f"{problem.unknowns} fine and {solved.coarse_space.dim} coarse unknowns")
    distinct = cases.COMM.allgather(solved.coarse_space._system.construction.patches_solved)
    report(f"distinct patches by owner: {distinct}")
    report(f"forms to Galerkin solution: {seconds:.1f} s; peak memory by rank: {peaks} GiB")
    solved.coarse_space.destroy()

    if args.no_direct:
        norms = []
        seconds, reference = timed(baselines.gamg, problem, 40, lambda *step: norms.append(step[2]))
        name = f"40 steps of CG with GAMG, to a residual of {norms[-1] / norms[0]:.0e}"
    else:
        name, (seconds, reference) = "direct solve", timed(baselines.direct, problem)
    error = slod.error_norms(solved.u, reference, problem.a).relative_energy
    report(f"{name}: {seconds:.1f} s; relative energy error against it: {error:.2e}")
    if steps := baselines.gamg_steps(problem, reference, error):
        report(
            f"GAMG to that error: {steps} steps, {timed(baselines.gamg, problem, steps)[0]:.1f} s"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

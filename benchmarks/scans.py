"""The default solve of a scan, from the forms, against the best plain dolfinx way.

    python benchmarks/scans.py cast_iron 48
    mpirun -n 2 python benchmarks/scans.py cast_iron 100

The rival is CG with GAMG in 3D, stopped at a true error of 1e-3, and a direct solve in 2D.
Compilation is excluded. Scans are read from $DOLFINX_SLOD_SHARED/data.
"""

import argparse
import gc

from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import scan_cases
from measuring import COMM, heading, peak_gib, row, timed

CASES = ("cast_iron", "stiff_nodules", "foam", "superalloy", "rubber")


def solve(case):
    problem = slod.LinearProblem(case.a, case.L, bcs=case.bcs)
    problem.solve()
    return problem


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("n", type=int, help="fine cells per edge")
    args = parser.parse_args()
    make = getattr(scan_cases, args.case)
    small = make(14 if args.case in CASES[:3] else 48)
    slod.error_norms(solve(small).u, baselines.direct(small), small.a)

    before, case = peak_gib(), make(args.n)
    with_mesh, (ours, problem) = peak_gib(), timed(solve, case)
    peak, used = COMM.allreduce(peak_gib()), COMM.allreduce(peak_gib() - before)
    unknowns = case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs
    heading("Figure", "Measured")
    row("fine unknowns", unknowns)
    row("ours", f"{ours:.3g} s")
    row("CG steps, and those for the estimate", f"{problem.iterations}, {problem.estimation_steps}")
    row("peak memory of all ranks", f"{peak:.2f} GiB")
    row(
        "per unknown",
        f"{1e6 * ours / unknowns:.0f} µs, {used * 2**20 / unknowns:.2f} KiB above the import",
    )
    if problem.factorised:
        row("coarse space", "none: the fine matrix is factorised")
    else:
        W = problem.coarse_space
        cost = slod.estimate_cost(case.V, W.coarse_mesh, oversampling=1)
        row(
            "coarse unknowns",
            f"{W.dim}, in {W.coarse_mesh.boxes} cells, by {problem.solver.pc.type}",
        )
        row("forecast", f"{cost.seconds:.3g} s, {cost.bytes / 2**30:.2f} GiB")
        row("memory above the mesh", f"{peak - COMM.allreduce(with_mesh):.2f} GiB")
        W.destroy()
    u, problem = problem.u, None
    gc.collect()

    if case.V.mesh.geometry.dim == 2:
        theirs, reference = timed(baselines.direct, case)
        row("direct solve", f"{theirs:.3g} s")
    else:
        multigrid = baselines.Multigrid(case, rtol=1e-6)
        (steps, theirs), reference = multigrid.reaches(1e-3), multigrid.solution
        row("GAMG", f"{theirs:.3g} s; {steps} steps")
    row("ratio", f"{ours / theirs:.2f}")
    row("our error", f"{slod.error_norms(u, reference, case.a).relative_energy:.1e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

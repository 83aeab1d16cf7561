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

FLAT = ("superalloy", "rubber")
CASES = ("cast_iron", "stiff_nodules", "sandstone", "strut_foam", "foam", "graded")
CASES += ("close_nodules", "tetrahedra", "quadratic_tetrahedra", *FLAT)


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
    parser.add_argument("--alone", action="store_true", help="leave out the rival")
    args = parser.parse_args()
    make = getattr(scan_cases, args.case)
    small = make(64 if args.case in FLAT else min(args.n // 2, 20))
    slod.error_norms(solve(small).u, baselines.direct(small), small.a)

    before, case = peak_gib(), make(args.n)
    ours, problem = timed(solve, case)
    peak, used = COMM.allreduce(peak_gib()), COMM.allreduce(peak_gib() - before)
    unknowns = case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs
    heading("Figure", "Measured")
    row("fine unknowns", unknowns)
    row("ours", f"{ours:.3g} s, by {problem.route} and {problem.solver.pc.type}")
    row("CG steps, and those for the estimate", f"{problem.iterations}, {problem.estimation_steps}")
    row("peak memory of all ranks", f"{peak:.2f} GiB")
    each = f"{1e6 * ours / unknowns:.1f} µs, {used * 2**20 / unknowns:.2f} KiB above the import"
    row("per unknown", each)
    if args.case == "graded":
        modulus = case.a.coefficients()[0].x.array
        modulus[:] = 100 / modulus
        row("again, with all moduli changed", f"{timed(problem.solve)[0]:.3g} s")
    if args.alone:
        return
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

"""The build of a 3D space on cells of 8³, from the forms to its first Galerkin solution.

    python benchmarks/spaces.py cast_iron 64
    python benchmarks/spaces.py cast_iron 96 --update --alone
    mpirun -n 2 python benchmarks/spaces.py cast_iron 100 --alone

The unit of cost is one solve by CG with GAMG, stopped at a true error of 1e-3. Compilation is
excluded. Scans are read from $DOLFINX_SLOD_SHARED/data.
"""

import argparse
import gc

import numpy as np
from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import scan_cases
from measuring import COMM, heading, peak_gib, row, timed

CASES = ("cast_iron", "stiff_nodules", "sandstone", "strut_foam", "foam")


def galerkin(case, W):
    return slod.LinearProblem(case.a, case.L, bcs=case.bcs, coarse_space=W, rtol=None).solve()


def build(case, n, solver):
    coarse = slod.create_coarse_mesh(case.V.mesh, (n // 8,) * 3, connected=True)
    options = {"loads": [case.L], "oversampling": 1, "patch_solver": solver}
    W = slod.create_coarse_space(case.a, coarse, bcs=case.bcs, **options)
    return W, galerkin(case, W)


def update(case, n, W):
    """Soften a ball of about 30 voxels inside a coarse cell near the middle, and solve again."""
    modulus = case.a.coefficients()[0]
    x = modulus.function_space.tabulate_dof_coordinates()
    modulus.x.array[np.linalg.norm(x - (n // 2 + 4), axis=1) < 2] *= 0.1
    return W.update(), galerkin(case, W)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("n", type=int, help="fine cells per edge")
    parser.add_argument("--patch-solver", default="auto")
    parser.add_argument("--update", action="store_true", help="also update after a small defect")
    parser.add_argument("--alone", action="store_true", help="leave out the rival")
    args = parser.parse_args()
    make = getattr(scan_cases, args.case)
    small = make(24)
    slod.error_norms(build(small, 24, args.patch_solver)[1], baselines.direct(small), small.a)

    case = make(args.n)
    ours, (W, u) = timed(build, case, args.n, args.patch_solver)
    unknowns = case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs
    heading("Figure", "Measured")
    row("fine unknowns; functions", f"{unknowns}; {W.dim}, or {unknowns / W.dim:.0f} times fewer")
    row("patches", "exact" if W.exact_patches else "on the half mesh")
    row("build", f"{ours:.3g} s, or {1e6 * ours / unknowns:.1f} µs per unknown")
    row("peak memory of all ranks", f"{COMM.allreduce(peak_gib()):.2f} GiB")
    if args.update:
        again, (patches, u) = timed(update, case, args.n, W)
        row(f"update of {patches} patches, and solve", f"{again:.3g} s: {again / ours:.2f} builds")
    W.destroy()
    gc.collect()

    if args.alone:
        reference = slod.LinearProblem(case.a, case.L, bcs=case.bcs).solve()
    else:
        multigrid = baselines.Multigrid(case, rtol=1e-6)
        theirs, reference = multigrid.reaches(1e-3)[1], multigrid.solution
        row("GAMG", f"{theirs:.3g} s")
        row("build, in GAMG solves", f"{ours / theirs:.2f}")
    row("Galerkin error", f"{slod.error_norms(u, reference, case.a).relative_energy:.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

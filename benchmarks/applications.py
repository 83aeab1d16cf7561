"""Time the jobs in which a coarse space can pay, against the best plain dolfinx way.

    python benchmarks/applications.py [--quick] [job ...]

One core and one BLAS thread. Each job first runs at its quick size, unreported, so that
compilation is excluded. The cast iron is read from $DOLFINX_SLOD_SHARED/data if that is set, and
is replaced by generated nodules otherwise.
"""

import argparse
import gc
import warnings

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from application_jobs import changes, consolidation, materials, statics

JOBS = {
    "loads": statics.many_loads,
    "update": changes.update,
    "lattice": changes.lattice,
    "saving": changes.saving,
    "stiffness": materials.effective_stiffness,
    "thermal": materials.thermoelasticity,
    "poroelasticity": consolidation.poroelasticity,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", choices=JOBS, help="by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    args = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("these are one-core timings: run without mpirun")
    if args.quick:
        print("Quick sizes, compilation included: the figures mean nothing.")

    with threadpool_limits(1):
        for name in args.jobs or JOBS:
            if not args.quick:
                with warnings.catch_warnings(action="ignore"):
                    list(JOBS[name](quick=True))
            print(f"\n## {name}\n\n| Figure | Measured |\n| --- | --- |")
            for row in JOBS[name](quick=args.quick):
                print("|", " | ".join(row), "|", flush=True)
            gc.collect()


if __name__ == "__main__":
    main()

"""The time of one multigrid cycle, for each unknown and column.

python benchmarks/cycle.py strut_foam 64
PYTHONPATH=path/to/an/earlier/checkout python benchmarks/cycle.py strut_foam 64
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

import scan_cases
import scans
from dolfinx_slod._kernels.runtime import building
from measuring import heading, row, timed


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=scans.CASES)
    parser.add_argument("n", type=int, help="fine cells per edge")
    args = parser.parse_args()
    cg = scans.solve(getattr(scan_cases, args.case)(args.n))._last[0].cg
    loads = np.random.default_rng(0).normal(size=(64, len(cg.fine.free))) * cg.fine.free
    counts = (1, 4, 16, 64) if hasattr(cg, "refine_all") else (1,)
    heading("Route", *(f"{count} at a time" for count in counts))
    with building():
        blocks = [loads[:count] if count > 1 else loads[0] for count in counts]
        times = [min(timed(cg.precondition, b)[0] for _ in range(5)) / b.size for b in blocks]
    row(cg.cycle.route, *(f"{1e9 * each:.0f} ns" for each in times))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

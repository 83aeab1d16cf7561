"""The default solve of each case of the accuracy table, and of a small rubber, in direct solves.

python benchmarks/small.py
"""

from functools import partial

from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import scan_cases
from accuracy_cases import CASES, MissingData
from measuring import heading, row, timed
from scans import solve


def main():
    cases = {name: partial(make, False) for name, make in CASES.items() if name != "channels_slod"}
    heading("Case", "Ours", "Direct", "Ratio", "Route", "CG steps", "Error")
    for name, make in {**cases, "q1_rubber": partial(scan_cases.rubber, 38)}.items():
        try:
            case = make()
        except MissingData as reason:
            row(name, f"skipped: {reason}")
            continue
        # The first run of each compiles.
        ours, problem = min((timed(solve, case) for _ in range(2)), key=lambda run: run[0])
        theirs, exact = min(
            (timed(baselines.direct, case) for _ in range(2)), key=lambda run: run[0]
        )
        error = slod.error_norms(problem.u, exact, case.a).relative_energy
        space = problem.route
        steps = f"{problem.iterations} + {problem.estimation_steps}"
        row(
            name,
            f"{ours:.2f} s",
            f"{theirs:.2f} s",
            f"{ours / theirs:.1f}",
            space,
            steps,
            f"{error:.0e}",
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

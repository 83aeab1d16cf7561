"""estimate_cost against the builds that it forecasts, each in a process of its own.

python benchmarks/forecast.py
"""

import json
import subprocess
import sys

from measuring import heading, peak_gib, row, timed

# The case of scan_cases.py, its size, the coarse cells along an edge, and the options.
BUILDS = [
    ("superalloy", 192, 1, {"oversampling": 1}),
    ("cast_iron", 16, 1, {"oversampling": 1}),
    ("cast_iron", 24, 1, {}),
    ("superalloy", 256, 21, {"oversampling": 1}),
    ("superalloy", 256, 32, {}),
    ("superalloy", 256, 32, {"method": "slod", "oversampling": 2}),
    ("rubber", 38, 4, {}),
    ("cast_iron", 24, 6, {"oversampling": 1}),
    ("foam", 24, 6, {"oversampling": 1}),
]


def measure(name, n, boxes, options):
    import dolfinx_slod as slod
    import scan_cases

    def build(case, boxes):
        coarse = slod.create_coarse_mesh(case.V.mesh, (boxes,) * case.V.mesh.geometry.dim)
        W = slod.create_coarse_space(case.a, coarse, bcs=case.bcs, loads=[case.L], **options)
        slod.LinearProblem(case.a, case.L, bcs=case.bcs, coarse_space=W, rtol=None).solve()
        return coarse

    make = getattr(scan_cases, name)
    build(make(9), 3)
    case = make(n)
    before = peak_gib()
    seconds, coarse = timed(build, case, boxes)
    used = peak_gib() - before
    cost = slod.estimate_cost(case.V, coarse, **options)
    print(json.dumps([seconds, cost.seconds, used, cost.bytes / 2**30]))


def main():
    heading("Case", "Cells", "Options", "Time", "Forecast", "Memory", "Forecast")
    for name, n, boxes, options in BUILDS:
        command = [sys.executable, __file__, json.dumps([name, n, boxes, options])]
        figures = json.loads(subprocess.check_output(command).splitlines()[-1])
        units = ("s", "s", "GiB", "GiB")
        row(f"{name}, {n}", boxes, options, *map("{:.2g} {}".format, figures, units))


if __name__ == "__main__":
    measure(*json.loads(sys.argv[1])) if sys.argv[1:] else main()

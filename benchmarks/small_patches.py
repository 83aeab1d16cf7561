"""The Galerkin error of enriched spaces with small patches, and the cost of a set tolerance.

python benchmarks/small_patches.py
"""

from functools import partial

from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import scan_cases
from accuracy_cases import CASES
from measuring import heading, row, timed

IMAGES = (
    "cast_iron_body_load cast_iron_pulled carbon_fibres sandstone superalloy channels "
    "stiff_inclusions slender_cantilever diffusion_channels"
)
SOLIDS = {"cast_iron": 24, "stiff_nodules": 24, "foam": 32, "beam": 128}


def galerkin(case, **options):
    coarse = slod.create_coarse_mesh(case.V.mesh, case.coarse)
    W = slod.create_coarse_space(case.a, coarse, bcs=case.bcs, loads=[case.L], **options)
    return slod.LinearProblem(case.a, case.L, bcs=case.bcs, coarse_space=W, rtol=None).solve()


def main():
    one, two = {"oversampling": 1}, {"oversampling": 2}
    runs = [
        *((f"{k}, {n}", partial(getattr(scan_cases, k), n), one) for k, n in SOLIDS.items()),
        *((name, partial(CASES[name], False), two) for name in IMAGES.split()),
        ("superalloy, 400, bent", partial(scan_cases.superalloy, 400), two),
        ("cast_iron, 24", partial(scan_cases.cast_iron, 24), {"tolerance": 1e-2}),
    ]
    heading("Case", "Options", "Error", "In direct solves, compilation included")
    for name, make, options in runs:
        case = make()
        ours, u = timed(galerkin, case, **options)
        theirs, exact = timed(baselines.direct, case)
        error = slod.error_norms(u, exact, case.a).relative_energy
        row(name, options, f"{error:.1e}", f"{ours / theirs:.1f}: {ours:.3g} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

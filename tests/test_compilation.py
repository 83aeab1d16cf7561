"""Kernels are compiled once: a second run finds all of them on disk."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import gc
from problems import elasticity
from numba.core.dispatcher import Dispatcher
import dolfinx_slod as slod

problem = elasticity((24, 24))
for method in ("slod", "enriched"):
    W = problem.space((8, 8), method=method, oversampling=2, patch_solver="condensed")
    slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse_space=W).solve()
stats = [
    item.stats
    for item in gc.get_objects()
    if type(item) in Dispatcher.__subclasses__() and item.__module__.startswith("dolfinx_slod")
]
print(sum(len(s.cache_hits) for s in stats), sum(len(s.cache_misses) for s in stats))
"""


@pytest.mark.serial
def test_a_second_run_compiles_nothing():
    for _ in range(2):
        command = [sys.executable, "-c", SCRIPT]
        output = subprocess.check_output(command, cwd=Path(__file__).parent, timeout=600)
    loaded, compiled = map(int, output.split())
    assert loaded > 10
    assert compiled == 0

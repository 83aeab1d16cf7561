"""Kernels are compiled once if they can be kept on disk, and in every run if not."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_slod as slod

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
@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    for _ in range(2):
        command = [sys.executable, "-c", SCRIPT]
        output = subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=600)
    loaded, compiled = map(int, output.split())
    assert loaded > 10
    assert compiled == 0


NOWHERE_TO_WRITE = """
import sys
import numpy as np
from dolfinx_slod._kernels import sparse
assert "site" in sparse.__file__
stream = {"isatty": lambda _: %s, "write": sys.stderr.write, "flush": int}
sys.stderr = type("Stream", (), stream)()
matrix = sparse.SparseMatrix.from_diagonal(np.arange(3.0))
print(matrix.times(np.ones((3, 1))).sum())
"""


@pytest.mark.serial
@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.slow
def test_kernels_compile_with_no_cache_folder_and_say_so_on_a_terminal(terminal, tmp_path):
    package = tmp_path / "site" / "dolfinx_slod"
    shutil.copytree(Path(slod.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    # A file in a folder's place stops even the superuser.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": blocked, "XDG_CACHE_HOME": blocked, "PYTHONPATH": str(package.parent)}
    command = [sys.executable, "-c", NOWHERE_TO_WRITE % terminal]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.split() == ["3.0"], run.stderr
    assert ("compiling" in run.stderr and "NUMBA_CACHE_DIR" in run.stderr) == terminal


DOTS = """
import resource, sys
import numpy as np
from dolfinx_slod._kernels.columns import column_dots
if sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
print(column_dots(*np.ones((2, 3, 8)))[0], len(column_dots.stats.cache_hits))
"""


@pytest.mark.serial
@pytest.mark.slow
def test_the_cache_sees_an_edit_in_another_file_and_survives_damage_and_a_full_disk(tmp_path):
    package, cache = tmp_path / "dolfinx_slod", tmp_path / "cache"
    shutil.copytree(Path(slod.__file__).parent, package, ignore=lambda *_: ["__pycache__"])

    def is_loaded(*full):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        command = [sys.executable, "-c", DOTS, *full]
        value, hits = subprocess.check_output(command, cwd=tmp_path, env=environment).split()
        assert float(value) == 3
        return bool(int(hits))

    assert [is_loaded(), is_loaded()] == [False, True]
    with (package / "_kernels" / "lanes.py").open("a") as file:
        file.write("\nREVISION = 2\n")
    assert [is_loaded("full"), is_loaded()] == [False, False]
    for path in cache.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert not is_loaded()

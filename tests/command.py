"""Running the command, in this process or in one of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import meshio

from dolfinx_slod._cli.main import main

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
# How editors save text.
EDITS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unended": lambda text: text.strip().encode(),
    "blank start": lambda text: f"\n{text}\n\n".encode(),
}


def write(path, text):
    if COMM.rank == 0:
        path.write_text(text, encoding="utf-8")
    COMM.barrier()
    return path


def run(case, folder, *overrides):
    """The report and the fields of a run that must succeed."""
    arguments = [f"--set={override}" for override in overrides]
    assert main(["run", str(case), "--output", str(folder), "--traceback", *arguments]) == 0
    results = json.loads((folder / "report.json").read_text()), meshio.read(folder / "fields.vtu")
    COMM.barrier()
    return results


def command(*arguments, folder, ranks=1, program=("-m", "dolfinx_slod")):
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, sys.executable, *program, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )

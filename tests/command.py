"""Running the command, in this process or in one of its own."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_slod._cli import run as run_module
from dolfinx_slod._cli.main import main
from dolfinx_slod._cli.regions import read_regions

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


def read_mesh(geometry, materials, folder, plane=None):
    """What the command makes of a mesh file, back in the file's numbering and in VTK's order."""
    data, index, warning = read_regions(MPI.COMM_SELF, geometry, materials, folder, plane)
    mesh, topology = data.mesh, data.mesh.topology
    nodes, dofs = np.asarray(mesh.geometry.input_global_indices), mesh.geometry.dofmaps[0]
    points = np.zeros((nodes.max() + 1, topology.dim))
    points[nodes] = mesh.geometry.x[:, : topology.dim]
    cells = nodes[dofs][np.argsort(topology.original_cell_index)]
    return SimpleNamespace(
        points=points,
        cells=cells[:, np.argsort(cell_perm_vtk(topology.cell_type, dofs.shape[1]))],
        materials=index,
        groups=[group for group in data.groups if group.dim < topology.dim],
        warning=warning,
    )


def run(case, folder, *overrides, pictures=False):
    """The report and the fields of a run that must succeed. Pictures take most of a small one."""
    arguments = [f"--set={override}" for override in overrides]
    blank = patch.multiple(run_module, draw=lambda *_: None, draw_curves=lambda *_: None)
    with nullcontext() if pictures else blank:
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

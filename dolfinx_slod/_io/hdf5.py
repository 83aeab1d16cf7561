"""Read HDF5 files in a process of their own: h5py's HDF5 library clashes with PETSc's."""

import math
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import meshio
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault

_DATASET = """
import h5py
with h5py.File(sys.argv[1], "r") as file:
    if file[sys.argv[2]].size != int(sys.argv[3]):
        sys.exit("its size is not the one announced")
    result = file[sys.argv[2]][()]
"""
_MESH = """
import meshio
result = meshio._helpers.reader_map[sys.argv[2]](sys.argv[1])
"""


def read_dataset(path: Path, name: str, shape: list[int]) -> NDArray:
    """The dataset, which is read only if it has the size expected."""
    return _run(_DATASET, name, path, name, math.prod(shape)).reshape(shape)


def read_mesh_apart(path: Path, kind: str) -> meshio.Mesh:
    """A mesh in one of meshio's formats that is built on HDF5."""
    return _run(_MESH, "a mesh", path, kind)


def _run(script: str, what: str, path: Path, *arguments: object) -> Any:
    script = f"import pickle, sys\n{script}\npickle.dump(result, sys.stdout.buffer)"
    command = [sys.executable, "-P", "-c", script, str(path), *map(str, arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise FileFault(f"cannot read {what} from {path.name}: {cause}")
    return pickle.loads(done.stdout)

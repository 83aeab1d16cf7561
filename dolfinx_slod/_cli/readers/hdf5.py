"""Read an HDF5 dataset in a process of its own: h5py's HDF5 library clashes with PETSc's."""

import io
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli.errors import FileFault

_SCRIPT = """
import io, sys, h5py, numpy
path, name, size = sys.argv[1:]
with h5py.File(path, "r") as file:
    if file[name].size != int(size):
        sys.exit("its size is not the one announced")
    buffer = io.BytesIO()
    numpy.save(buffer, file[name][()], allow_pickle=False)
sys.stdout.buffer.write(buffer.getbuffer())
"""


def read_dataset(path: Path, name: str, shape: list[int]) -> NDArray:
    """The dataset, which is read only if it has the size expected."""
    command = [sys.executable, "-P", "-c", _SCRIPT, str(path), name, str(math.prod(shape))]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise FileFault(f"cannot read {name} from {path.name}: {cause}")
    return np.load(io.BytesIO(done.stdout), allow_pickle=False).reshape(shape)

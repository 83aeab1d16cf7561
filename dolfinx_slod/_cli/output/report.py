"""The parts of the JSON report."""

import hashlib
import json
import math
import platform
import resource
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy
from dolfinx import fem

import dolfinx_slod as slod

REPORT_VERSION = 1
_MOST_HASHED = 2**31  # Bytes.


def versions() -> dict[str, str]:
    """The versions of the software that the results depend on."""
    return {
        "dolfinx_slod": slod.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }


def checksums(paths: Iterable[Path]) -> list[dict[str, Any]]:
    """The path, size and SHA-256 of each input. If they are too large, only the case is hashed."""
    sizes = {path: path.stat().st_size for path in filter(Path.is_file, paths)}
    entries, small = list[dict[str, Any]](), sum(sizes.values()) <= _MOST_HASHED
    for path, size in sizes.items():
        digest = None
        if small or not entries:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        entries.append({"path": str(path.absolute()), "sha256": digest, "bytes": size})
    return entries


def peak_memory(comm: MPI.Comm) -> int:
    """The sum of the ranks' peaks, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def largest(field: fem.Function) -> float:
    """The largest magnitude at a node, or in a cell."""
    V = field.function_space
    sizes = np.linalg.norm(field.x.array.reshape(-1, V.dofmap.bs), axis=1)
    return V.mesh.comm.allreduce(float(sizes.max(initial=0)), MPI.MAX)


def write_report(path: Path, report: dict[str, Any]) -> None:
    """Strict JSON: what is not finite becomes null."""
    path.write_text(json.dumps(_plain(report), indent=2) + "\n", encoding="ascii")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value

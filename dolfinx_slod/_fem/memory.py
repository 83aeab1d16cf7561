"""How much memory a rank may still use."""

from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

_CGROUP_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def available_memory(comm: MPI.Comm) -> float:
    """The least, over all ranks, of a rank's share of the free memory of its machine."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    free = min(psutil.virtual_memory().available, _container_room()) / node.size
    node.Free()
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    return comm.allreduce(max(free, 1.0), op=MPI.MIN)


def _container_room() -> float:
    root = Path("/sys/fs/cgroup")
    for limit, statistics, used in _CGROUP_FILES:
        with suppress(OSError, ValueError, KeyError):
            table = dict(line.split() for line in (root / statistics).read_text().splitlines())
            return int((root / limit).read_text()) - int(table[used])
    return float("inf")

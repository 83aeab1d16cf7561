"""How much memory a rank may still use."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_slod._errors import TooLargeError

_SURELY_FREE = 2**24  # Asking the system costs more than so many bytes are worth.
# For each version of control groups: the limit's file, and the key of the memory that is no cache.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "anon"),
    "cgroup": ("memory.limit_in_bytes", "total_rss"),
}


def available_memory(comm: MPI.Comm) -> float:
    """The least, over all ranks, of a rank's share of the free memory of its machine."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    rooms = cgroup_rooms(Path("/proc/self"))
    # A batch system may limit each rank, or the whole job.
    sharing = Counter(node.allreduce(list(rooms)))
    shares = (room / sharing[group] for group, room in rooms.items())
    free = min([psutil.virtual_memory().available / node.size, *shares])
    node.Free()
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    return comm.allreduce(max(free, 1.0), op=MPI.MIN)


def require_memory(comm: MPI.Comm, size: float, what: str, remedy: str = "Ask for fewer") -> None:
    """Refuse something of which this rank would hold so many bytes, if they are not free."""
    size = comm.allreduce(size, op=MPI.MAX)
    if size > _SURELY_FREE and size > (free := available_memory(comm)):
        raise TooLargeError(
            f"{what} would take {size / 2**30:.3g} GiB on a rank, where {free / 2**30:.3g} GiB are "
            f"free. {remedy}, or use more machines."
        )


def cgroup_rooms(process: Path) -> dict[Path, int]:
    """The bytes left in each limited control group of the process with this folder in /proc."""
    rooms = {}
    with suppress(OSError, ValueError):
        for group, version in _cgroups(process):
            limit, used = _CGROUP_FILES[version]
            # A group with no limit has no such file, or "max" in it.
            with suppress(OSError, ValueError, KeyError):
                table = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                rooms[group] = int((group / limit).read_text()) - int(table[used])
    return rooms


def _cgroups(process: Path) -> Iterator[tuple[Path, str]]:
    """The folders of a process's control groups and of their ancestors, with their versions."""
    paths = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        if (version := system.partition(" ")[0]) in paths:
            # A container mounts only its own part of the tree.
            (root, folder), own = mount.split()[3:5], paths[version]
            inside = own.relative_to(root) if own.is_relative_to(root) else Path()
            yield from ((folder / group, version) for group in (inside, *inside.parents))

"""A progress bar for long builds: on a terminal, from one rank, and never in a log."""

import os
import sys

from mpi4py import MPI

import psutil
from tqdm import tqdm

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def progress_bar(comm: MPI.Comm, total: int) -> tqdm:
    """A bar over this rank's patches, which appears only once they have taken a while."""
    show = comm.rank == 0 and _on_terminal()
    return tqdm(total=total, desc="Patches", unit="patch", delay=2.0, leave=False, disable=not show)


def _on_terminal() -> bool:
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    # MPI launchers relay our output through a pipe, so what counts is where theirs goes.
    try:
        for parent in psutil.Process().parents()[:2]:
            if parent.name().startswith(_LAUNCHERS):
                relayed = os.readlink("/proc/self/fd/2").startswith("pipe:")
                return relayed and os.readlink(f"/proc/{parent.pid}/fd/2").startswith(
                    ("/dev/pts", "/dev/tty")
                )
    except (OSError, psutil.Error):
        pass
    return False

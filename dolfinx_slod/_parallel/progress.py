"""Progress bars and notices, which one rank shows on a terminal and never writes to a log."""

import os
import sys

from mpi4py import MPI

import psutil
from numba.core import event
from tqdm import tqdm

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")
# With fewer unknowns on a rank, CG is too quick to need a counter.
_MANY_UNKNOWNS = 100_000
# A bar appears only after so many seconds, so that short jobs print nothing.
_DELAY = 2.0


def progress_bar(comm: MPI.Comm, total: int) -> tqdm:
    """A bar over this rank's patches, which appears only once they have taken a while."""
    hide = comm.rank != 0 or not _on_terminal()
    return tqdm(total=total, desc="Patches", unit="patch", delay=_DELAY, leave=False, disable=hide)


def step_counter(comm: MPI.Comm, title: str, unknowns: int) -> tqdm:
    """A count of CG steps, for a rank with so many unknowns that they take a while."""
    show = unknowns > _MANY_UNKNOWNS and comm.rank == 0 and _on_terminal()
    return tqdm(desc=title, unit=" CG steps", delay=_DELAY, leave=False, disable=not show)


def counter(comm: MPI.Comm, title: str, unit: str) -> tqdm:
    """A count of the work of a long run."""
    hide = comm.rank != 0 or not _on_terminal()
    return tqdm(desc=title, unit=unit, delay=_DELAY, leave=False, disable=hide)


def say(comm: MPI.Comm, text: str) -> None:
    """Print a notice from rank 0, if the output goes to a terminal."""
    if comm.rank == 0 and _on_terminal():
        tqdm.write(f"dolfinx-slod: {text}", file=sys.stderr)


class _CompileNotice(event.Listener):
    """Speaks up when Numba first finds one of our kernels missing from its cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not self.said and dispatcher.py_func.__module__.startswith("dolfinx_slod."):
            self.said = True
            advice = "No cache folder is writable: set NUMBA_CACHE_DIR to do it only once."
            once = "This is done only once." if dispatcher.stats.cache_path else advice
            say(MPI.COMM_WORLD, f"compiling its kernels, which takes about a minute. {once}")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())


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

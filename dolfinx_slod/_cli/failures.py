"""Tell a failure that all ranks share from one that has left the others waiting."""

import time
from collections.abc import Callable

from mpi4py import MPI

# Seconds that a failed rank waits for the others to fail too.
_PATIENCE = 10


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether the other ranks soon start an Ibarrier on ``comm``, which has no other use."""
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not (together := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return together


def attempt(comm: MPI.Comm, work: Callable[[], None]) -> str | None:
    """Do collective work that a run can do without. If it fails, all ranks get the cause."""
    meeting, cause = comm.Dup(), None
    try:
        work()
    except Exception as error:
        if not all_arrive(meeting):
            raise
        cause = " ".join(f"{type(error).__name__}: {error}".split())
    else:
        meeting.Ibarrier().Wait()
    meeting.Free()
    return next(filter(None, comm.allgather(cause)), None)

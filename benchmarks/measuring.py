"""The one clock of the benchmarks, their gauge of memory, and how they print tables."""

import resource
import time

from mpi4py import MPI

COMM = MPI.COMM_WORLD


def clock():
    """The time in seconds, once all ranks have got here."""
    COMM.barrier()
    return time.perf_counter()


def timed(function, *args, **options):
    """The seconds that a collective call takes, and its result."""
    start = clock()
    result = function(*args, **options)
    return clock() - start, result


def peak_gib():
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def row(*cells):
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*names):
    if COMM.rank == 0:
        print()
    row(*names)
    row(*["---"] * len(names))

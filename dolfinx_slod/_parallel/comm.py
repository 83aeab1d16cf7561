"""Talking between ranks: sparse exchange, and errors that every rank raises alike."""

import os
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError

# MPI counts are 32-bit.
_MAX_MESSAGE = 2**30


@dataclass
class Traffic:
    """What this rank has sent to others through :func:`exchange`."""

    bytes: int = 0
    rounds: int = 0


traffic = Traffic()


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run local work so that if it fails on one rank, all ranks raise the same error.

    The body must make no collective call itself.
    """
    error: Exception | None = None
    try:
        yield
    except MemoryError:
        error = SLODError("Out of memory. Use smaller patches, a smaller mesh, or more machines.")
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        copy = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if error is not None and comm.rank == first else copy


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SLODError(f"{type(error).__name__}: {error}")


def any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return comm.allreduce(bool(condition), op=MPI.LOR)


def count_before(comm: Any, count: int) -> int:
    """The sum of ``count`` over the lower ranks."""
    return comm.exscan(count) or 0


def owners_of(comm: MPI.Comm, owned: int, numbers: NDArray) -> NDArray:
    """The rank that owns each global number. ``owned`` is how many this rank owns."""
    return np.cumsum(comm.allgather(owned)).searchsorted(numbers, side="right")


def gather_rows(comm: MPI.Comm, rows: NDArray) -> NDArray | None:
    """The rows of all ranks as floats, on rank 0. Unlike a pickle, this copies them only once."""
    counts, own = comm.gather(len(rows)), np.ascontiguousarray(rows, dtype=float)
    if counts is None:
        comm.Gatherv(own, None)
        return None
    whole = np.empty((sum(counts), *rows.shape[1:]))
    comm.Gatherv(own, (whole, np.multiply(counts, np.prod(rows.shape[1:], dtype=int))))
    return whole


def exchange[T](comm: MPI.Comm, outgoing: Mapping[int, T]) -> dict[int, T]:
    """Send ``outgoing[rank]`` to each rank named, and return what arrives, by source.

    Only ranks with something to say talk to each other: this is the non-blocking consensus of
    Hoefler, Siebert and Lumsdaine, on a duplicate of ``comm`` that no other message can reach.
    """
    incoming = {comm.rank: outgoing[comm.rank]} if comm.rank in outgoing else {}
    if comm.size == 1:
        return incoming
    private = comm.Dup()
    sends = []
    for rank, item in outgoing.items():
        if rank != comm.rank:
            data = memoryview(pickle.dumps(item, protocol=pickle.HIGHEST_PROTOCOL))
            for start in range(0, len(data), _MAX_MESSAGE):
                sends.append(private.Issend(data[start : start + _MAX_MESSAGE], rank))
            traffic.bytes += len(data)
    traffic.rounds += 1

    parts: dict[int, list[bytearray]] = {}
    status, barrier = MPI.Status(), None
    while barrier is None or not barrier.Test():
        if private.Iprobe(MPI.ANY_SOURCE, status=status):
            buffer = bytearray(status.Get_count(MPI.BYTE))
            private.Recv(buffer, status.source)
            parts.setdefault(status.source, []).append(buffer)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = private.Ibarrier()
        else:
            # With more ranks than cores, the one we wait for may need this core.
            os.sched_yield()
    private.Free()
    while parts:
        rank, chunks = parts.popitem()
        incoming[rank] = pickle.loads(chunks[0] if len(chunks) == 1 else b"".join(chunks))
    return dict(sorted(incoming.items()))


class Route:
    """A fixed way to send the rows of arrays to ranks, and to return an answer for each row."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        self._comm = comm
        self._size = len(destinations)
        sizes = np.bincount(destinations)
        ranks = sizes.nonzero()[0].tolist()
        self._rows: dict[int, NDArray | slice] = dict.fromkeys(ranks, slice(None))
        if len(ranks) > 1:
            self._rows = {rank: np.flatnonzero(destinations == rank) for rank in ranks}
        counts = exchange(comm, {rank: int(sizes[rank]) for rank in ranks})
        self._sources = list(counts)
        self._counts = np.array(list(counts.values()), dtype=np.int64)

    @property
    def sources(self) -> NDArray:
        """The rank that each received row comes from."""
        return np.repeat(np.array(self._sources, dtype=np.int32), self._counts)

    def forward(self, array: NDArray) -> NDArray:
        """Send each row to its destination. Rows arrive in the order of their source ranks."""
        parts = exchange(self._comm, {rank: array[rows] for rank, rows in self._rows.items()})
        if len(parts) == 1:
            return next(iter(parts.values()))
        return np.concatenate([array[:0], *parts.values()])

    def back(self, answers: NDArray) -> NDArray:
        """Return one answer for each received row to where that row came from."""
        parts = np.split(answers, np.cumsum(self._counts))
        result = np.empty((self._size, *answers.shape[1:]), dtype=answers.dtype)
        replies = dict(zip(self._sources, parts, strict=False))
        for rank, part in exchange(self._comm, replies).items():
            result[self._rows[rank]] = part
        return result


def prefix_sums(comm: MPI.Comm, keys: NDArray, counts: NDArray) -> tuple[NDArray, int]:
    """For each key, the sum of the counts of all smaller keys on any rank; and the total.

    A key may appear several times, with the same count, and is then counted once.
    """
    low = comm.allreduce(int(keys.min(initial=2**62)), op=MPI.MIN)
    high = comm.allreduce(int(keys.max(initial=-(2**62))), op=MPI.MAX)
    route = Route(comm, (keys - low) // max((high - low) // comm.size + 1, 1))
    _, first, inverse = np.unique(route.forward(keys), return_index=True, return_inverse=True)
    sizes = route.forward(counts)[first].astype(np.int64)
    total = int(sizes.sum())
    before = np.cumsum(sizes) - sizes + count_before(comm, total)
    return route.back(before[inverse]), comm.allreduce(total)

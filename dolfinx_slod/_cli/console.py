"""Print the output of a run, and time its stages."""

import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

import dolfinx_slod as slod
from dolfinx_slod._io.names import listing


def write(text: str, stream: TextIO) -> None:
    """Write at once, whatever the terminal's encoding, and carry on if the pipe is closed."""
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Console:
    """Prints from rank 0, and keeps warnings and timings for the report."""

    def __init__(self, comm: MPI.Comm, quiet: bool) -> None:
        self._comm, self._quiet, self._start = comm, quiet, time.perf_counter()
        self._timings: dict[str, float] = {}
        self.warnings: list[str] = []

    def say(self, topic: str, text: str) -> None:
        """Print a line under a topic."""
        if self._comm.rank == 0 and not self._quiet:
            write(f"{topic:<11}{text}\n", sys.stdout)

    def table(self, topic: str, rows: list[list[str]]) -> None:
        """Print aligned columns: names, then numbers."""
        first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
        for k, row in enumerate(rows):
            cells = [row[0].ljust(first), *map(str.rjust, row[1:], rest)]
            self.say("" if k else topic, "  ".join(cells))

    def warn(self, text: str) -> None:
        """Print a warning once."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self._comm.rank == 0:
                write(f"dolfinx-slod: warning: {text}\n", sys.stderr)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, and pass on the library's warnings if it succeeds."""
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", slod.SLODWarning)
            yield
        self._timings[name] = self._timings.get(name, 0) + time.perf_counter() - start
        for warning in caught:
            if issubclass(warning.category, slod.SLODWarning):
                self.warn(str(warning.message))

    def timings(self) -> dict[str, float]:
        """The seconds of each stage so far, and in total."""
        return {**self._timings, "total": time.perf_counter() - self._start}


def estimated(error: float) -> str:
    """An estimated error, for a line of output."""
    return f"{error:.1e}" if error < float("inf") else "too large to estimate"


def point(x: Iterable[float]) -> str:
    """A point, for a line of output."""
    return f"({listing(f'{value:.4g}' for value in x)})"

"""The reading of an Abaqus set of many ranges, against the same set as a list.

python benchmarks/readers.py
"""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_slod import io
from measuring import heading, row, timed

N = 300


def plate():
    """A deck of N x N squares."""
    nodes = (f"{k}, {x}., {y}.\n" for k, (y, x) in enumerate(np.ndindex(N + 1, N + 1), 1))
    corners = (1 + x + (N + 1) * y for y, x in np.ndindex(N, N))
    cells = (f"{k}, {n}, {n + 1}, {n + N + 2}, {n + N + 1}\n" for k, n in enumerate(corners, 1))
    return f"*Node\n{''.join(nodes)}*Element, type=CPE4\n{''.join(cells)}"


def seconds(text):
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "a.inp").write_text(text)
        arguments = Path(name) / "a.inp", MPI.COMM_SELF
        return min(timed(io.read_mesh, *arguments)[0] for _ in range(3))


def main():
    starts = range(1, N * N, 4)
    pairs = "".join(f"{k}, {k + 1}\n" for k in starts)
    ranges, listed = (
        seconds(f"{plate()}*Elset, elset=A{way}\n{pairs}") for way in (", generate", "")
    )
    heading("Elements", "Ranges", "As ranges", "As a list", "Ratio")
    row(N * N, len(starts), f"{ranges:.2f} s", f"{listed:.2f} s", f"{ranges / listed:.2f}")


if __name__ == "__main__":
    main()

"""Spreading a mesh over the ranks, alike on the usual builds of dolfinx."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import GhostMode, create_cell_partitioner
from numpy.typing import NDArray

from dolfinx_slod._body.bisection import bisect
from dolfinx_slod._body.compat import cpp_graph


def cell_partitioner(comm: MPI.Comm, ghosts: GhostMode = GhostMode.none) -> Callable | None:
    """SCOTCH, where dolfinx has it. Its default, ParMETIS, fails if no two cells share a face."""
    if comm.size == 1 or not dolfinx.has_ptscotch:
        return None
    return create_cell_partitioner(dolfinx.graph.partitioner_scotch(), ghosts, 2)


def by_position(comm: MPI.Comm, points: NDArray) -> Callable | None:
    """A partitioner by bisection, for this rank's cells at ``points`` in the unit cube."""
    if comm.size == 1:
        return None
    ranks = bisect(comm, points, comm.size).astype(np.int32)
    return lambda *_: cpp_graph(ranks[:, None])

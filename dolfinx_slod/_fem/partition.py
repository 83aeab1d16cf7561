"""Spreading a mesh over the ranks, alike on the usual builds of dolfinx."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
from dolfinx.mesh import GhostMode, create_cell_partitioner


def cell_partitioner(comm: MPI.Comm, ghosts: GhostMode = GhostMode.none) -> Callable | None:
    """SCOTCH, where dolfinx has it. Its default, ParMETIS, fails if no two cells share a face."""
    if comm.size == 1 or not dolfinx.has_ptscotch:
        return None
    return create_cell_partitioner(dolfinx.graph.partitioner_scotch(), ghosts, 2)

"""Positions as integers, which do not depend on units, numbering or the number of ranks."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_slod._kernels.hashing import scramble

# Added before rounding down, so that round-off cannot tip a simple fraction into another integer.
OFF_GRID = 0.318
# Keys and hashes resolve the box to about so many bits, which is well above round-off.
_KEY_BITS, _HASH_BITS = 24, 28


def num_owned_cells(mesh: Mesh) -> int:
    """The number of fine cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_points(mesh: Mesh) -> NDArray:
    """The geometry nodes of the owned cells, indexed [node, cell, axis]."""
    nodes = mesh.geometry.dofmaps[0][: num_owned_cells(mesh)]
    return np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim]).take(nodes.T, axis=0)


def bounding_box(mesh: Mesh) -> NDArray:
    """The lowest and the highest corner of the whole mesh, as rows. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.array([[(sign * axis).max(initial=-np.inf) for axis in x.T] for sign in (-1, 1)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return corners * [[-1], [1]] + 0.0


def describe_point(x: Iterable[float]) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{value:.4g}" for value in x) + ")"


@dataclass(frozen=True)
class BoundingBox:
    """The box around a whole mesh."""

    low: NDArray
    high: NDArray

    @classmethod
    def of(cls, mesh: Mesh) -> "BoundingBox":
        """The box of a mesh. Collective."""
        return cls(*bounding_box(mesh))

    @property
    def size(self) -> NDArray:
        """The length along each axis."""
        return self.high - self.low

    def fractions(self, x: NDArray) -> NDArray:
        """Points mapped to the unit cube."""
        return (x - self.low) / self.size

    def sort_keys(self, x: NDArray) -> NDArray:
        """Integers that sort points by z, y and x, and that a float holds exactly."""
        bits = 52 // x.shape[1]
        steps = np.clip(self.fractions(x), 0, 1) * 2.0 ** (min(bits, _KEY_BITS) - 1) + OFF_GRID
        return steps.astype(np.int64) @ (1 << bits * np.arange(x.shape[1]))

    def hashes(self, x: NDArray) -> NDArray:
        """A 63-bit hash for each point."""
        names = np.zeros(len(x), dtype=np.uint64)
        for axis in (self.fractions(x) * 2.0**_HASH_BITS + OFF_GRID).astype(np.int64).T:
            names = scramble(names + axis.astype(np.uint64))
        return (names >> np.uint64(1)).astype(np.int64)

"""A function space with its supports: all of a problem that does not depend on its coefficients."""

from copy import copy
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.affine import affine_fields
from dolfinx_slod._body.geometry import BoundingBox, num_owned_cells
from dolfinx_slod._body.periodic import Periodicity
from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._body.points import cell_midpoints
from dolfinx_slod._body.vectors import node_coordinates, noise
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import Route, any_rank, owners_of


class Body:
    """The nodes of a function space, and the conditions on them. It knows no coarse cells.

    Args:
        V: The function space.
        free: Which owned dofs have no Dirichlet condition.
        periodic: The letters of the periodic axes.

    Attributes:
        unheld: The argument ``free``, as it was given.
        free: Which owned dofs have no Dirichlet condition on any of their periodic copies.
        periodic: The copies of dofs across periodic sides.
        bs: The number of components at each node.
        dim: The dimension of the mesh.
        fine_cells: The fine cells that this rank owns.
        node_coordinates: The coordinates of the owned and ghost nodes.
    """

    def __init__(self, V: fem.FunctionSpace, free: NDArray, periodic: str = "") -> None:
        self.V, self.unheld, self.comm = V, free, V.mesh.comm
        self.bs, self.dim = V.dofmap.index_map_bs, V.mesh.geometry.dim
        self.periodic = Periodicity(V, periodic)
        self.free = self._on_no_copy(~free)
        self.box = BoundingBox.of(V.mesh)
        self.fine_cells = np.arange(num_owned_cells(V.mesh), dtype=np.int32)
        self.node_coordinates = node_coordinates(V)

    def holding(self, held: NDArray) -> Self:
        """The same body, with the marked owned dofs held too."""
        other = copy(self)
        other.unheld, other.free = self.unheld & ~held, self.free & self._on_no_copy(held)
        return other

    def _on_no_copy(self, marks: NDArray) -> NDArray:
        return self.periodic.average(marks) == 0

    @cached_property
    def midpoints(self) -> NDArray:
        """The midpoint of each owned fine cell."""
        return cell_midpoints(self.V.mesh)[: len(self.fine_cells)]

    @cached_property
    def cell_hashes(self) -> NDArray:
        """A hash for each owned fine cell, which is the same on any number of ranks."""
        return self.box.hashes(self.midpoints)

    @property
    def cell_nodes(self) -> NDArray:
        """The nodes of each owned fine cell."""
        return self.V.dofmap.list[: len(self.fine_cells)]

    @property
    def owned_coordinates(self) -> NDArray:
        """The coordinates of the owned nodes."""
        return self.node_coordinates[: self.V.dofmap.index_map.size_local]

    @cached_property
    def pieces(self) -> Pieces:
        """The sets of cells that are joined by facets. Collective."""
        return Pieces(self.V.mesh)

    def sharing(self, numbers: NDArray) -> tuple[NDArray, NDArray]:
        """The owner of each global node, and whether all ranks together list it more than once."""
        index_map = self.V.dofmap.index_map
        owners = owners_of(self.comm, index_map.size_local, numbers)
        route = Route(self.comm, owners)
        arrived = route.forward(numbers) - index_map.local_range[0]
        return owners, route.back(np.bincount(arrived)[arrived] > 1)

    def voters(self, count: int) -> NDArray:
        """This rank's part of a sample of about ``count`` cells, alike on any number of ranks."""
        stride = 1 + self.V.mesh.topology.index_map(self.dim).size_global // count
        return np.flatnonzero(self.cell_hashes % stride == 0)

    def affine(self, weights: NDArray, x: NDArray | None = None) -> NDArray:
        """Affine fields at the points ``x``, or at the owned nodes: [dof, field].

        Their coordinates start at the centre of the body, and have its longest side as their unit.
        """
        x = self.owned_coordinates if x is None else x
        centre = (self.box.low + self.box.high) / 2
        return affine_fields((x - centre) / self.box.size.max(), weights)

    def rigid_offset(self, values: NDArray) -> NDArray:
        """The translation that equals ``values`` at each component's first support by position."""
        firsts = []
        for k in range(self.bs):
            nodes = np.flatnonzero(~self.free[k :: self.bs])
            keys = self.box.sort_keys(self.node_coordinates[nodes])
            there = values[k :: self.bs][nodes]
            mine = (keys.min(), there[keys.argmin()]) if len(nodes) else (np.inf, 0.0)
            firsts.append(self.comm.allreduce(mine, op=MPI.MIN)[1])
        return np.tile(firsts, len(values) // self.bs)

    def on_all_copies(self, prescribed: NDArray) -> NDArray:
        """Dirichlet values, passed on across periodic sides."""
        if not self.periodic:
            return prescribed
        shared = self.periodic.shared_values(prescribed, ~self.unheld)
        size = self.comm.allreduce(np.abs(prescribed).max(initial=0.0), op=MPI.MAX)
        gaps = np.abs(shared - prescribed)[~self.unheld]
        if any_rank(self.comm, (gaps > self.periodic.precision * size).any()):
            raise SLODError(
                "The Dirichlet values differ between opposite periodic sides. Make them repeat, "
                "and put a mean strain or gradient into the load."
            )
        return shared

    def noise(self, seed: int = 0) -> NDArray:
        """Numbers in [-1, 1) on the owned dofs, the same on any number of ranks."""
        return noise(self.V, self.box, self.node_coordinates, seed)

"""A coarse cell: its nodes, its dofs and its neighbours."""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.sparse import SparseMatrix


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    """The place of a coarse cell in the fine mesh.

    An *interface* is the set of nodes shared by one particular group of coarse cells. The nodes
    of a cell come interior first, then interface by interface, and within each by position. So
    neighbours list an interface alike, and so do equal cells in different places.

    Attributes:
        index: The global index of the cell.
        key: Sorts cells by position.
        site: The box that the cell fills, or else its centre.
        nodes: Global node numbers.
        node_keys: Sort the nodes by position.
        coordinates: Of the nodes.
        free: For each node and component, whether it has no Dirichlet condition.
        connectivity: The nodes of each fine cell, as indices into ``nodes``.
        interfaces: For each interface with a free dof, the coarse cells that share it.
        sizes: The number of free dofs in the interior, and then in each interface.
        neighbours: The rank that owns each cell with a node in common.
        half: The same cell on the half mesh, if patches are solved there.
    """

    index: int
    key: tuple[int, int]
    site: NDArray
    nodes: NDArray
    node_keys: NDArray
    coordinates: NDArray
    free: NDArray
    connectivity: NDArray
    interfaces: tuple[tuple[int, ...], ...]
    sizes: tuple[int, ...]
    neighbours: dict[int, int]
    half: "Cell | None" = None

    @property
    def num_dofs(self) -> int:
        """The number of free dofs."""
        return sum(self.sizes)

    @property
    def dofs(self) -> NDArray:
        """The global numbers of the free dofs."""
        bs = self.free.shape[1]
        return (self.nodes[:, None] * bs + np.arange(bs))[self.free]

    @property
    def shares(self) -> NDArray:
        """For each free dof, one over the number of coarse cells that have it."""
        return np.repeat([1.0, *(1 / len(cells) for cells in self.interfaces)], self.sizes)

    def assemble_matrix(self, elements: NDArray) -> SparseMatrix:
        """Sum element matrices over this cell, on its free dofs."""
        return SparseMatrix.assemble(elements, self.connectivity, self.free)

    def assemble_vectors(self, elements: NDArray) -> NDArray:
        """Sum values indexed [element, node, ...] into values indexed [node, ...]."""
        width = prod(elements.shape[2:])
        places = self.connectivity[:, :, None] * width + np.arange(width)
        sums = np.bincount(places.ravel(), elements.ravel(), len(self.nodes) * width)
        return sums.reshape(len(self.nodes), *elements.shape[2:])

"""A coarse cell: its nodes, its dofs and its neighbours."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.places import Extent

# The columns of an interpolation P can be dependent, so Pᵀ A P gets this share of its diagonal.
_DEFINITE = 1e-10


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    """The place of a coarse cell in the fine mesh.

    An *interface* is the set of nodes shared by one particular group of coarse cells. The nodes
    of a cell come interior first, then interface by interface, and within each by position. So
    neighbours list an interface alike, and so do equal cells in different places.

    Attributes:
        index: The global index of the cell.
        key: A key that sorts cells by position.
        site: The box that the cell fills, or else its centre.
        nodes: Global node numbers.
        node_keys: Keys that sort the nodes by position.
        coordinates: The coordinates of the nodes.
        free: For each node and component, whether it has no Dirichlet condition.
        connectivity: The nodes of each fine cell, as indices into ``nodes``.
        interfaces: For each interface with a free dof, the coarse cells that share it.
        sizes: The number of free dofs in the interior, and then in each interface.
        neighbours: The rank that owns each cell with a node in common.
        half: The same cell with fewer dofs, if patches are approximate.
        extent: Where it lies, if the method is a user's.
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
    half: "HalfCell | None" = None
    extent: Extent | None = None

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


@dataclass(frozen=True, eq=False)
class HalfCell:
    """A cell of an approximate patch. Its interfaces are coarsened, and a huge interior too.

    Attributes:
        twin: The coarsened cell. Its first size counts the dofs kept in the interior.
        interpolation: The matrix P, from the dofs of the twin to the free dofs of the cell.
        keeps_interior: Whether the interior has all its fine dofs.
    """

    twin: Cell
    interpolation: csr_array
    keeps_interior: bool

    @cached_property
    def key(self) -> tuple:
        """A key that is equal for cells with the same interpolation."""
        P = self.interpolation
        return self.twin.sizes, blake2b(
            b"".join(map(bytes, (P.indptr, P.indices, P.data)))
        ).digest()

    def restricted(self, matrix: SparseMatrix) -> csr_array:
        """Pᵀ A P, made definite wherever A is."""
        product = csr_array(self.interpolation.T) @ (matrix.to_scipy() @ self.interpolation)
        # A dof of the twin that moves only Dirichlet dofs has a zero on the diagonal.
        diagonal = product.diagonal()
        diagonal[diagonal <= 0] = diagonal.max() or 1.0
        return product + diags_array(_DEFINITE * diagonal)

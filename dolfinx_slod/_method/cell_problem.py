"""The algebraic problem on a coarse cell."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.cell import HalfCell


@dataclass(frozen=True, eq=False)
class CellProblem:
    """The matrix and the companions of a coarse cell. Equal cells share one of these.

    Attributes:
        matrix: The form assembled over the cell alone, on its free dofs.
        sizes: The number of free dofs in the interior, and then in each interface.
        sources: The load vectors that the companions were made from, as columns.
        companions: The companions' load vectors, as columns.
        half: The coarsened version of one of the cells that share this problem.
    """

    matrix: SparseMatrix
    sizes: tuple[int, ...]
    sources: NDArray
    companions: NDArray
    half: HalfCell | None = None

    @property
    def num_companions(self) -> int:
        """The number of companions, and so of basis functions."""
        return self.companions.shape[1]

    def on_half_mesh(self) -> "CellProblem":
        """The problem with Pᵀ A P and Pᵀ G."""
        assert self.half is not None
        matrix = SparseMatrix.from_scipy(self.half.restricted(self.matrix))
        G = self.half.interpolation.T @ self.companions
        return CellProblem(matrix, self.half.twin.sizes, G, G)

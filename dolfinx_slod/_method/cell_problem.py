"""The algebraic problem on a coarse cell."""

from dataclasses import dataclass

from numpy.typing import NDArray

from dolfinx_slod._kernels.sparse import SparseMatrix


@dataclass(frozen=True, eq=False)
class CellProblem:
    """The numbers on a coarse cell. Equal cells share one of these.

    Attributes:
        matrix: The form assembled over the cell alone, on its free dofs.
        sizes: As in :class:`Cell`.
        sources: The load vectors that the companions were made from, as columns.
        companions: The companions' load vectors, as columns.
    """

    matrix: SparseMatrix
    sizes: tuple[int, ...]
    sources: NDArray
    companions: NDArray

    @property
    def num_companions(self) -> int:
        """The number of companions, and so of basis functions."""
        return self.companions.shape[1]

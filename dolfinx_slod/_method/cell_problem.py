"""The algebraic problem on a coarse cell."""

from dataclasses import dataclass, field, replace
from typing import Self

from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._kernels.sparse import SparseMatrix


@dataclass(frozen=True, eq=False)
class CellProblem:
    """The numbers on a coarse cell. Equal cells share one of these.

    Attributes:
        matrix: The form assembled over the cell alone, on its free dofs.
        sizes: As in :class:`Cell`.
        sources: The load vectors that the companions were made from, as columns.
        companions: The companions' load vectors, as columns.
        half: The same problem on the half mesh, if patches are solved there.
    """

    matrix: SparseMatrix
    sizes: tuple[int, ...]
    sources: NDArray
    companions: NDArray
    half: "HalfProblem | None" = field(default=None, kw_only=True)

    @property
    def num_companions(self) -> int:
        """The number of companions, and so of basis functions."""
        return self.companions.shape[1]

    def stiffened(self, share: float) -> Self:
        """The problem with faint springs: its diagonal is raised by this share."""
        half = self.half and self.half.stiffened(share)
        return replace(self, matrix=self.matrix.with_larger_diagonal(share), half=half)


@dataclass(frozen=True, eq=False)
class HalfProblem(CellProblem):
    """Pᵀ A P and Pᵀ G, for the ``interpolation`` P from a cell's half mesh to its free dofs."""

    interpolation: csr_array

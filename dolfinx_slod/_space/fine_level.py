"""The fine operator and its smoothers, each made when it is first needed."""

from collections.abc import Callable
from functools import cached_property

from numpy.typing import NDArray

from dolfinx_slod._fine.chebyshev import ChebyshevJacobi
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._space.schwarz import Schwarz

type Smoother = ChebyshevJacobi | Schwarz

# With fewer unknowns, or in 2D, the space at hand preconditions as well as the half mesh would.
_MANY = 10_000
# The Chebyshev smoother's degree is the nodes along a coarse cell's edge, but at least this.
_MIN_DEGREE = 3


class FineLevel:
    """The fine operator and its smoothers, which all coarse systems of one form share.

    Args:
        layout: The body with its coarse cells.
        assemble: Makes the fine operator.
        half: Gives the half mesh, which outlives a change of the coefficients.
        motions: The motions that strain no cell, as coefficients of affine fields.
    """

    def __init__(
        self,
        layout: Layout,
        assemble: Callable[[], FineOperator],
        half: Callable[[], HalfMesh | None],
        motions: NDArray,
    ) -> None:
        self.layout, self._assemble, self._half, self._motions = layout, assemble, half, motions

    def plus(self, factor: float, other: FineOperator) -> "FineLevel":
        """The level of this form plus a multiple of another."""
        return FineLevel(
            self.layout, lambda: self.operator.plus(factor, other), self._half, self._motions
        )

    @cached_property
    def operator(self) -> FineOperator:
        """The fine operator."""
        operator = self._assemble()
        del self._assemble  # It may hold all element matrices.
        return operator

    @cached_property
    def jacobi(self) -> ChebyshevJacobi:
        """The smoother that costs nothing to set up. It reaches across a coarse cell."""
        return ChebyshevJacobi(self.operator, max(round(self.layout.nodes_per_edge), _MIN_DEGREE))

    @cached_property
    def schwarz(self) -> Schwarz:
        """The smoother that suits any material and any size of cell."""
        return Schwarz(self.operator, self.layout)

    @cached_property
    def multigrid(self) -> FineSolver | None:
        """The solver on the half mesh, where its steps cost less than those with a coarse space."""
        V = self.layout.V
        if self.layout.dim < 3 or V.dofmap.index_map.size_global * self.layout.bs < _MANY:
            return None
        if (half := self._half()) is None:
            return None
        solver = FineSolver(self.operator, half, self._motions)
        return solver if solver.starts_on_half_mesh else None

"""The fine operator and its smoothers, each made when it is first needed."""

from collections.abc import Callable
from functools import cached_property

from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fine.chebyshev import ChebyshevJacobi
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.schwarz import Schwarz

type Smoother = ChebyshevJacobi | Schwarz


class FineLevel:
    """What all coarse systems of one form share."""

    def __init__(self, layout: Layout, assemble: Callable[[], FineOperator]) -> None:
        self.layout, self._assemble = layout, assemble

    @cached_property
    def operator(self) -> FineOperator:
        """The fine operator."""
        operator = self._assemble()
        del self._assemble  # It may hold all element matrices.
        return operator

    @cached_property
    def jacobi(self) -> ChebyshevJacobi:
        """The smoother that costs nothing to set up. It reaches across a coarse cell."""
        return ChebyshevJacobi(self.operator, max(round(self.layout.nodes_per_edge), 3))

    @cached_property
    def schwarz(self) -> Schwarz:
        """The smoother that suits any material and any size of cell."""
        return Schwarz(self.operator, self.layout)

"""The smoother and the multigrid that all coarse systems of one fine system share."""

from functools import cached_property

from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._space.schwarz import Schwarz

# With fewer unknowns the space at hand preconditions as well as the half mesh would.
_MANY = 10_000


class FineLevel:
    """A fine system on a body with coarse cells. Each solver is made when it is first needed."""

    def __init__(self, system: FineSystem, layout: Layout) -> None:
        self.system, self.layout = system, layout

    def plus(self, factor: float, mass: FineOperator) -> "FineLevel":
        """The level of this form plus a multiple of a mass."""
        return FineLevel(self.system.plus(factor, mass), self.layout)

    @cached_property
    def schwarz(self) -> Schwarz:
        """The smoother that suits any material and any size of cell."""
        return Schwarz(self.system.operator, self.layout)

    @cached_property
    def multigrid(self) -> FineSolver | None:
        """The solver on the half mesh, where its steps cost less than those with a coarse space."""
        V = self.layout.V
        if V.dofmap.index_map.size_global * self.layout.bs < _MANY:
            return None
        if self.system.form.half is None:
            return None
        return solver if (solver := self.system.solver()).routes[0].half is not None else None

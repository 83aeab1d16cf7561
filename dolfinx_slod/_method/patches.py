"""What the patch solvers take and return."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.places import Place
from dolfinx_slod._method.responses import Responses


@dataclass(frozen=True, eq=False, slots=True)
class PatchCells:
    """The coarse cells of a patch, sorted by :attr:`Cell.key`, and the one at its centre."""

    centre: int
    cells: tuple[int, ...]

    @property
    def name(self) -> tuple[int, int]:
        """A key that differs between patches, and between sizes of the patch of one centre."""
        return self.centre, len(self.cells)

    def own_companions(self, problems: Mapping[int, CellProblem]) -> slice:
        """Where the centre's companions stand among those of the patch."""
        before = self.cells[: self.cells.index(self.centre)]
        start = sum(problems[index].num_companions for index in before)
        return slice(start, start + problems[self.centre].num_companions)

    def place(self, cells: Mapping[int, Cell], problems: Mapping[int, CellProblem]) -> Place | None:
        """Where the patch lies, if its cells know that."""
        if (own := cells[self.centre].extent) is None:
            return None
        extents = [extent for index in self.cells if (extent := cells[index].extent)]
        return Place(own, extents, [problems[index].num_companions for index in self.cells])


@dataclass(frozen=True, eq=False)
class PatchFunctions:
    """The basis functions of a patch. Equal patches share one of these.

    Attributes:
        values: Indexed [function, component, node], on the nodes inside the patch.
        choice: How they were chosen.
    """

    values: NDArray
    choice: Choice

    @classmethod
    def none(cls) -> "PatchFunctions":
        """The functions of a cell with no free dof."""
        empty = np.zeros(0)
        return cls(np.zeros((0, 0, 0)), Choice(np.zeros((0, 0)), empty, empty, empty, False))

    def select(self, keep: NDArray) -> "PatchFunctions":
        """Only the functions marked in ``keep``."""
        rows = {k: v[keep] for k, v in vars(self.choice).items() if isinstance(v, np.ndarray)}
        return PatchFunctions(self.values[keep], replace(self.choice, **rows))


type Chooser = Callable[[PatchCells, Responses], Choice]


class PatchSolver(Protocol):
    """Finds each patch's responses, has ``choose`` combine them, and yields the functions."""

    def __call__(
        self,
        patches: Sequence[PatchCells],
        cells: Mapping[int, Cell],
        problems: Mapping[int, CellProblem],
        choose: Chooser,
    ) -> Iterator[tuple[PatchCells, Choice, NDArray]]:
        """Yield the patches in any order. A function is a row over the free dofs, cell by cell."""

"""What a linear problem solves with, whether or not it has a coarse space."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.elements import Witness
from dolfinx_slod._fine.answers import solve_all
from dolfinx_slod._fine.cg import Operator
from dolfinx_slod._fine.checked_cg import CheckedCG, Estimate, Goal, Task
from dolfinx_slod._fine.reactions import Reactions
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels


@dataclass(frozen=True)
class Stage:
    """A fine system and its CG; and the space that this is preconditioned with, at one revision."""

    system: FineSystem
    cg: CheckedCG
    space: CoarseSpace | None = field(default=None, compare=False)
    revision: int = 0

    @classmethod
    def of(cls, W: CoarseSpace | None, levels: Levels) -> "Stage":
        """The stage of a space, given its present levels."""
        return cls(levels.system, levels.cg, W, W.revision if W else 0)

    @property
    def is_current(self) -> bool:
        """Whether the space has not been updated since."""
        return self.space is None or self.space.revision == self.revision

    def first_solution(self, load: NDArray, prescribed: NDArray, forces: Operator) -> NDArray:
        """The Galerkin solution of a space. ``forces`` applies the form."""
        offset, lifting = self._lifting(prescribed)
        u = self.cg.lifted(load, lifting, forces, self.system.comm)
        return self._whole(u + offset, prescribed)

    def solution(
        self,
        load: NDArray,
        prescribed: NDArray,
        goal: Goal,
        witness: Witness | None = None,
        reactions: Reactions | None = None,
    ) -> tuple[NDArray, Estimate]:
        """The solution that meets a goal, and its error. It helps any ``reactions`` on."""
        offset, lifting = self._lifting(prescribed)
        early = reactions.early_tasks(lifting) if reactions else {}
        (u, estimate), *others = solve_all(
            self.cg, [Task(load, lifting, goal)], witness, [*early.values()]
        )
        if reactions:
            reactions.known.update(zip(early, (field for field, _ in others), strict=True))
        return self._whole(u + offset, prescribed), estimate

    def _lifting(self, prescribed: NDArray) -> tuple[NDArray, NDArray]:
        offset, rest = self.system.motions.split_offset(prescribed)
        return offset, rest * ~self.system.free

    def _whole(self, u: NDArray, prescribed: NDArray) -> NDArray:
        return self.system.null.centred(np.where(self.system.free, u, prescribed))

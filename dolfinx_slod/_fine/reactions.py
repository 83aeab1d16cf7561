"""The force of each support on the body."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal, Task
from dolfinx_slod._parallel.comm import any_rank

# A force is off by the solution's error times that of its test field, so the latter may be rough.
_RTOL = 0.1
# A test field may have no energy, so its norm counts as at least this share of its lifting's.
_LEAST_NORM = 1e-4


class Supports:
    """Which condition holds each dof. A dof in several counts for the last. All is collective.

    Attributes:
        holder: The number of that condition for each owned dof, or -1.
    """

    def __init__(self, body: Body, bcs: Sequence[fem.DirichletBC]) -> None:
        self._body, self.holder = body, np.full(len(body.free), -1, dtype=np.int32)
        for k, bc in enumerate(bcs):
            self.holder[~free_dofs(body.V, [bc])] = k

    def along(self, axis: int) -> NDArray:
        """Marks the dofs of a component."""
        return np.tile(np.arange(self._body.bs) == axis, len(self.holder) // self._body.bs)

    def axes(self, k: int) -> list[int]:
        """The components that a condition holds."""
        comm, bs = self._body.comm, self._body.bs
        return [axis for axis in range(bs) if any_rank(comm, (self.holder[axis::bs] == k).any())]

    def lifting(self, k: int, axis: int) -> NDArray:
        """The field that is one on a component of a condition, and else zero."""
        marks = self.along(axis) & (self.holder == k)
        return self._body.periodic.shared_values(1.0 * marks, self.holder >= 0)


class Reactions:
    """A force is the work of the residual on a field that is one on that support, and else zero.

    Any such field would do for the exact solution. For an inexact one the plain sum of nodal forces
    magnifies the error, so the field is made nearly the one of least energy. Collective.

    Attributes:
        known: The fields that have been found beforehand, by condition and axis.
    """

    def __init__(self, cg: CheckedCG, bcs: Sequence[fem.DirichletBC]) -> None:
        self._cg, self._count, self._supports = cg, len(bcs), Supports(cg.fine.body, bcs)
        self.known: dict[tuple[int, int], NDArray] = {}
        axes = [*map(self._supports.axes, range(len(bcs)))]
        # The conditions that hold each component.
        self._holders = [
            [k for k, own in enumerate(axes) if axis in own] for axis in range(cg.fine.body.bs)
        ]

    def early_tasks(self, prescribed: NDArray) -> dict[tuple[int, int], Task]:
        """Those of each component's first support, if the solution will be no help with them."""
        comm, bs = self._cg.fine.comm, len(self._holders)
        return {
            (own[0], axis): self._task(own[0], axis)
            for axis, own in enumerate(self._holders)
            if len(own) > 1 and not any_rank(comm, prescribed[axis::bs].any())
        }

    def forces(self, b: NDArray, u: NDArray) -> NDArray:
        """Those under a load with this solution, as [condition, component]."""
        cg, bs = self._cg, len(self._holders)
        residual, forces = cg.fine.apply(u) - b, np.zeros((self._count, bs))
        # The fields of all supports add up to a translation, so what is left is the last one's.
        left = [1.0 * self._supports.along(axis) for axis in range(bs)]
        for conditions in zip_longest(*self._holders):
            pairs = [(k, axis) for axis, k in enumerate(conditions) if k is not None]
            rest = {(k, axis): left[axis].copy() for k, axis in pairs if self._is_rest(k, axis)}
            new = [pair for pair in pairs if pair not in self.known and pair not in rest]
            solved = cg.refine_all([self._started(k, axis, u, left[axis]) for k, axis in new])
            fields = rest | self.known | dict(zip(new, (field for field, _ in solved), strict=True))
            for k, axis in pairs:
                forces[k, axis] = cg.fine.dot(fields[k, axis], residual)
                left[axis] -= fields[k, axis]
        return forces

    def _is_rest(self, k: int, axis: int) -> bool:
        """Whether what is left of a translation is as good a field as the one taken from it."""
        own, fine = self._holders[axis], self._cg.fine
        if k != own[-1] or len(own) > 2 or fine.periodic:
            return False
        return fine.is_free_of_forces(1.0 * self._supports.along(axis))

    def _started(self, k: int, axis: int, u: NDArray, left: NDArray) -> Task:
        zero, lifting, goal, _ = self._task(k, axis)
        assert lifting is not None
        if k == self._holders[axis][-1]:
            return Task(zero, np.where(self._cg.fine.free, left, lifting), goal)
        # In a test between two plates, the solution is such a field but for an offset.
        guess = u - self._offset(u, k, axis) * self._supports.along(axis)
        return Task(zero, self._cg.start(zero, lifting, [guess]), goal)

    def _task(self, k: int, axis: int) -> Task:
        lifting = self._supports.lifting(k, axis)
        floor = _LEAST_NORM * self._cg.fine.energy_norm(lifting)[0]
        return Task(np.zeros(len(lifting)), lifting, Goal(_RTOL, floor=floor))

    def _offset(self, u: NDArray, k: int, axis: int) -> float:
        """The mean of a component on the later supports."""
        values = u[self._supports.along(axis) & (self._supports.holder > k)]
        total, count = self._cg.fine.comm.allreduce(np.array([values.sum(), len(values)]))
        return total / max(count, 1)

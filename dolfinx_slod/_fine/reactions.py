"""The force of each support on the body."""

from collections.abc import Sequence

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

    def is_last(self, k: int, axis: int) -> bool:
        """Whether no later condition holds a component."""
        return not any_rank(self._body.comm, (self.holder[axis :: self._body.bs] > k).any())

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

    def early_tasks(self, prescribed: NDArray) -> dict[tuple[int, int], Task]:
        """Those of the first support that the solution will be no help with."""
        comm, bs = self._cg.fine.comm, self._cg.fine.body.bs
        axes = [k for k in self._supports.axes(0) if not any_rank(comm, prescribed[k::bs].any())]
        return {
            (0, axis): self._task(0, axis) for axis in axes if not self._supports.is_last(0, axis)
        }

    def forces(self, b: NDArray, u: NDArray) -> NDArray:
        """Those under a load with this solution, as [condition, component]."""
        cg, bs = self._cg, self._cg.fine.body.bs
        residual, forces = cg.fine.apply(u) - b, np.zeros((self._count, bs))
        # The fields of all supports add up to a translation, so what is left is the last one's.
        left = [1.0 * self._supports.along(axis) for axis in range(bs)]
        for k in range(self._count):
            tasks, fields = {}, {}
            for axis in self._supports.axes(k):
                if (k, axis) in self.known:
                    fields[axis] = self.known[k, axis]
                    continue
                zero, lifting, goal, _ = self._task(k, axis)
                assert lifting is not None
                if self._supports.is_last(k, axis):
                    tasks[axis] = Task(zero, np.where(cg.fine.free, left[axis], lifting), goal)
                else:
                    # In a test between two plates, the solution is such a field but for an offset.
                    guess = u - self._offset(u, k, axis) * self._supports.along(axis)
                    tasks[axis] = Task(zero, cg.start(zero, lifting, [guess]), goal)
            fields |= zip(tasks, (v for v, _ in cg.refine_all([*tasks.values()])), strict=True)
            for axis, field in fields.items():
                forces[k, axis] = cg.fine.dot(field, residual)
                left[axis] -= field
        return forces

    def _task(self, k: int, axis: int) -> Task:
        lifting = self._supports.lifting(k, axis)
        floor = _LEAST_NORM * self._cg.fine.energy_norm(lifting)[0]
        return Task(np.zeros(len(lifting)), lifting, Goal(_RTOL, floor=floor))

    def _offset(self, u: NDArray, k: int, axis: int) -> float:
        """The mean of a component on the later supports."""
        values = u[self._supports.along(axis) & (self._supports.holder > k)]
        total, count = self._cg.fine.comm.allreduce(np.array([values.sum(), len(values)]))
        return total / max(count, 1)

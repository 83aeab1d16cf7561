"""The force of each support on the body."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal, Task
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._parallel.comm import any_rank

# A force is off by the solution's error times that of its test field, so the latter may be rough.
_RTOL = 0.1
# A test field may have no energy, so its norm counts as at least this share of its lifting's.
_LEAST_NORM = 1e-4


def reactions(
    cg: CheckedCG, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], b: NDArray, u: NDArray
) -> NDArray:
    """The forces, as [condition, component]. A dof in several conditions counts for the last.

    A force is the work of the residual on a field that is one on that support and zero on the
    others. Any such field would do for the exact solution. For an inexact one the plain sum of
    nodal forces magnifies the error, so the field is made nearly the one of least energy.
    """
    fine, bs = cg.fine, V.dofmap.index_map_bs
    holder, component = np.full(len(u), -1), np.arange(len(u)) % bs
    for k, bc in enumerate(bcs):
        holder[~free_dofs(V, [bc])] = k
    residual, forces = fine.apply(u) - b, np.zeros((len(bcs), bs))
    # The fields of all supports add up to a translation, so what is left is the last one's.
    left, zero = (component == np.arange(bs)[:, None]).astype(float), np.zeros(len(u))
    for k in range(len(bcs)):
        tasks = {}
        for axis in range(bs):
            if not any_rank(
                fine.comm, (marks := (along := component == axis) & (holder == k)).any()
            ):
                continue
            field = fine.periodic.shared_values(1.0 * marks, holder >= 0)
            goal = Goal(_RTOL, floor=_LEAST_NORM * fine.energy_norm(field)[0])
            last = not any_rank(fine.comm, (along & (holder > k)).any())
            # In a test between two plates, the solution is such a field but for an offset.
            guess = u - _offset(fine, u, holder > k, along) * along
            start = (
                np.where(fine.free, left[axis], field) if last else cg.start(zero, field, [guess])
            )
            tasks[axis] = Task(zero, start, goal)
        for axis, (field, _) in zip(tasks, cg.refine_all([*tasks.values()]), strict=True):
            forces[k, axis] = fine.dot(field, residual)
            left[axis] -= field
    return forces


def _offset(fine: MatrixOperator, u: NDArray, others: NDArray, along: NDArray) -> float:
    """The mean of a component on the other supports."""
    values = u[others & along]
    total, count = fine.comm.allreduce(np.array([values.sum(), len(values)]))
    return total / max(count, 1)

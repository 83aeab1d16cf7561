"""The force of each support on the body."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.vectors import free_dofs
from dolfinx_slod._fine.checked_cg import CheckedCG

# A force is off by the product of two errors: the solution's, and this one of its test field.
_RTOL = 0.03
_MAX_STEPS = 1000


def reactions(
    cg: CheckedCG, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], b: NDArray, u: NDArray
) -> NDArray:
    """A row for each condition, and a column for each component. A dof counts for the last.

    A force is the work of the residual on a field that is one on that support and zero on the
    others. Any such field would do for the exact solution. For an inexact one the plain sum of
    nodal forces magnifies the error, so the field is made nearly the one of least energy.
    """
    fine, bs = cg.fine, V.dofmap.index_map_bs
    holder, component = np.full(len(u), -1), np.arange(len(u)) % bs
    for k, bc in enumerate(bcs):
        holder[~free_dofs(V, [bc])] = k
    residual, forces = fine.apply(u) - b, np.zeros((len(bcs), bs))
    for k, axis in np.ndindex(forces.shape):
        along = component == axis
        if not any_rank(fine.comm, (marks := along & (holder == k)).any()):
            continue
        field = fine.periodic.shared_values(1.0 * marks, holder >= 0)
        floor, zero = 1e-4 * fine.energy_norm(field)[0], np.zeros(len(u))
        alone = not any_rank(fine.comm, (along & (holder >= 0) & ~marks).any())
        start = cg.start(zero, 1.0 * along if alone else field, ())
        forces[k, axis] = fine.dot(
            cg.refine(zero, start, _RTOL, _MAX_STEPS, (), floor)[0], residual
        )
    return forces

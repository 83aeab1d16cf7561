"""Steps of Biot's equations that stay in the two coarse spaces."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._parallel.petsc import destroying, multiply
from dolfinx_slod._parallel.solver import CheckedSolver

# The stiffness of a free body is singular, so this is added to its unit diagonal. The loads are in
# balance, so the shift barely changes the solution.
_FAINT = 1e-11


class CoarseFlow:
    """Factorises the Galerkin matrix [[A, −Bᵀ], [−B, −dt K − C]] of the two coarse spaces.

    The matrices are named as in ``pressure_system.py``.

    Args:
        elastic: The coarse space of the displacement.
        scalar: The coarse space of the pressure.
        push: Bᵀ on the fine mesh.
        forms: The :class:`Biot` forms.
    """

    def __init__(self, elastic: Any, scalar: Any, push: PETSc.Mat, forms: Any) -> None:
        self._W, self._flow = scalar, scalar.project(forms.dt * forms.flow)
        with (
            destroying(scalar.explicit_prolongation()) as pressures,
            destroying(push.matMult(pressures)) as forces,
            destroying(elastic.explicit_prolongation()) as displacements,
        ):
            coupling = displacements.transposeMatMult(forces).copy()
        stiffness, draining = elastic.stiffness.copy(), scalar.project(forms.draining)
        stiffness.shift(_FAINT * bool(elastic.free or elastic.periodic))
        coupling.scale(-1.0)
        draining.scale(-1.0)
        blocks = [[stiffness, coupling], [coupling.transpose(PETSc.Mat()), draining]]
        with destroying(PETSc.Mat().createNest(blocks, comm=stiffness.comm)) as nest:
            self._solver = CheckedSolver(nest.convert("aij", PETSc.Mat()), definite=False)
        self._no_force = np.zeros(stiffness.getLocalSize()[0])

    def change(self, r: NDArray, steps: int = 1) -> NDArray:
        """The change of the fine pressure over ``steps`` steps. The first solves S δp = r."""
        with destroying(self._W.restrict(r)) as restricted:
            rest, total = restricted.array_r.copy(), np.zeros(restricted.local_size)
        for _ in range(steps):
            both = self._solver.solve_array(np.concatenate([self._no_force, -rest]))
            total += (change := both[len(self._no_force) :])
            rest -= multiply(self._flow, change)
        return multiply(self._W.prolongation, total)

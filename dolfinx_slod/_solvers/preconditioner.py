"""The coarse space as a preconditioner for a user's own PETSc solver."""

from petsc4py import PETSc

import numpy as np

from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._space.coarse_space import CoarseSpace, levels_of


class Preconditioner:
    """This context for a ``"python"`` PC applies additive Schwarz between coarse corrections.

    It is symmetric and positive definite, and suits the matrix that dolfinx assembles from the
    space's form and Dirichlet conditions::

        ksp.setType("cg")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(slod.Preconditioner(W))

    Args:
        W: The coarse space. The preconditioner follows its updates.
    """

    def __init__(self, W: CoarseSpace) -> None:
        self._W, self._levels = W, levels_of(W)
        if W.periodic:
            raise SLODError("dolfinx's matrix is not periodic. Use LinearProblem with this space.")
        self._revision = W.revision
        self._on_supports: np.ndarray | float = 1.0

    def setUp(self, pc: PETSc.PC) -> None:
        """Prepare for a new operator. PETSc calls this."""
        self._levels, self._revision = levels_of(self._W), self._W.revision
        matrix, free = pc.getOperators()[1], self._levels.system.free
        if any_rank(self._levels.system.comm, matrix.getLocalSize()[0] != len(free)):
            raise SLODError("The matrix is not on the fine space of the preconditioner.")
        if matrix.getType() not in ("python", "shell"):
            diagonal = matrix.getDiagonal()
            self._on_supports = diagonal.array_r[~free]
            diagonal.destroy()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner to ``x``, and put the result in ``y``. PETSc calls this."""
        if self._revision != self._W.revision:
            self.setUp(pc)
        free = self._levels.system.free
        with computing():
            result = self._levels.precondition(x.array_r * free)
        result[~free] = x.array_r[~free] / self._on_supports
        y.array_w[:] = result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do the same as :meth:`apply`, since the preconditioner is symmetric."""
        self.apply(pc, x, y)

"""Jacobi's method, accelerated by Chebyshev polynomials of the fourth kind.

See Lottes, *Optimal polynomial smoothers for multigrid V-cycles*.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import ConjugateGradients, Operator
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._kernels.products import chebyshev_step

# Lanczos finds the largest eigenvalue from below, in this many steps, to within this factor.
_LANCZOS_STEPS, _MARGIN = 12, 1.1
_CONVERGED = 1e-20  # It stops early once rho has fallen by this, as round-off would follow.


class ChebyshevJacobi:
    """A smoother of a given degree, which is the number of nodes that it reaches across.

    Attributes:
        gain: On a slow mode, the two smoothings of a cycle act as this over the diagonal.
    """

    def __init__(self, operator: MatrixOperator, degree: int) -> None:
        self._A, self._degree = operator, degree
        inverse, load = operator.free / operator.diagonal, operator.rough_load()
        cg = ConjugateGradients(operator, lambda r: inverse * r, load)
        start = cg.rho
        while cg.steps < _LANCZOS_STEPS and cg.rho > _CONVERGED * start:
            cg.step()
        largest = _MARGIN * cg.ritz_values()[-1]
        self._inverse = inverse / largest
        self.gain = 4 / 3 * degree * (degree + 1) / largest

    def apply(self, residual: NDArray) -> NDArray:
        """An approximate solution, which is accurate except in the slow modes."""
        if residual.ndim == 2:
            return np.array([self.apply(row) for row in residual]).reshape(residual.shape)
        return self._smooth(residual, np.zeros(len(residual)), np.zeros(len(residual)))

    def cycle(self, correct: Operator, residual: NDArray) -> NDArray:
        """One coarse correction between two smoothings, for a residual or for each row."""
        z = self.apply(residual)
        left = self._A.apply(z)
        np.subtract(residual, left, out=left)
        left[..., self._A.held_dofs] = 0.0
        z += correct(left)
        for row, load in zip(np.atleast_2d(z), np.atleast_2d(residual), strict=True):
            self._smooth(load, row, self._A.apply(row))
        return z

    def _smooth(self, load: NDArray, z: NDArray, image: NDArray) -> NDArray:
        """Improve z in place, given its product with the matrix."""
        step, load = np.zeros(len(z)), np.ascontiguousarray(load)
        for k in range(self._degree):
            weights = (2 * k - 1) / (2 * k + 3), (8 * k + 4) / (2 * k + 3)
            chebyshev_step(z, step, load, self._A.apply(z) if k else image, self._inverse, *weights)
        return z

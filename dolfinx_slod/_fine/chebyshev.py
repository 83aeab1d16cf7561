"""Jacobi's method, accelerated by Chebyshev polynomials of the fourth kind.

See Lottes, *Optimal polynomial smoothers for multigrid V-cycles*.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import ConjugateGradients, Operator
from dolfinx_slod._fine.operator import FineOperator

# Lanczos finds the largest eigenvalue from below, in this many steps, to within this factor.
_LANCZOS_STEPS, _MARGIN = 12, 1.1


class ChebyshevJacobi:
    """As many steps as it takes to reach across a coarse cell.

    Attributes:
        gain: What the cycle makes of a slow mode's residual, over the diagonal.
    """

    def __init__(self, operator: FineOperator) -> None:
        self._A, self._degree = operator, max(round(operator.nodes_per_edge), 3)
        inverse, load = operator.free / operator.diagonal, operator.rough_load()
        cg = ConjugateGradients(operator, lambda r: inverse * r, load, np.zeros_like(load))
        start = cg.rho
        while cg.steps < _LANCZOS_STEPS and cg.rho > 1e-20 * start:
            cg.step()
        largest = _MARGIN * cg.ritz_values()[-1]
        self._inverse = inverse / largest
        self.gain = 4 / 3 * self._degree * (self._degree + 1) / largest

    def apply(self, residual: NDArray) -> NDArray:
        """An approximate solution, which is good but for the slow modes."""
        if residual.ndim == 2:
            return np.array([self.apply(row) for row in residual])
        step = 4 / 3 * self._inverse * residual
        total, residual = step.copy(), residual.copy()
        for k in range(1, self._degree):
            residual -= self._A.apply(step)
            step *= (2 * k - 1) / (2 * k + 3)
            step += (8 * k + 4) / (2 * k + 3) * self._inverse * residual
            total += step
        return total

    def cycle(self, correct: Operator, residual: NDArray) -> NDArray:
        """One coarse correction between two smoothings, which are the cheaper part."""
        z = self.apply(residual)
        z += correct((residual - self._A.apply(z)) * self._A.free)
        return z + self.apply(residual - self._A.apply(z))

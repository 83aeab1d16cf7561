"""Preconditioned conjugate gradients, with estimates of the error in the energy norm."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_slod._errors import ConvergenceError

type Operator = Callable[[NDArray], NDArray]


#: A rough load adds about 1 or more to ``rho`` for each mode, so under this CG has met them all.
NOTHING_HIDDEN = 1e-2
# A Ritz value lies above the eigenvalue that it approaches, so it is multiplied by this.
_MARGIN = 0.5


class System(Protocol):
    """A symmetric operator that is positive on the fields which a preconditioner returns."""

    def apply(self, u: NDArray) -> NDArray:
        """Its product with a field."""

    def effective(self, load: NDArray) -> NDArray:
        """The part of a load that does work on those fields."""

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""


class ConjugateGradients:
    """The state of CG on the free dofs, which the caller advances step by step.

    Attributes:
        u: The iterate.
        residual: Its residual, by the recurrence.
        direction: The direction of the next step.
        preconditioned: The preconditioned residual.
        rho: The residual times the preconditioned residual.
        gain: The squared energy norm of the error that has been removed so far.
    """

    def __init__(
        self, fine: System, precondition: Operator, b: NDArray, u: NDArray | None = None
    ) -> None:
        self._fine, self._precondition = fine, precondition
        self.u = np.zeros_like(b) if u is None else u.copy()
        self.residual = fine.effective(b if u is None else b - fine.apply(u))
        self.direction = self.preconditioned = precondition(self.residual)
        self.rho, self.gain = self._product(self.direction), 0.0
        self._alphas: list[float] = []
        self._betas: list[float] = []

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self._alphas)

    def step(self) -> None:
        """Take one step."""
        image = self._fine.apply(self.direction)
        curvature = self._fine.dot(self.direction, image)
        if not curvature > 0:
            raise _breakdown()
        alpha = self.rho / curvature
        self.u += alpha * self.direction
        image *= -alpha
        image += self.residual
        self.residual = self._fine.effective(image)
        self.gain += alpha * self.rho
        z = self.preconditioned = self._precondition(self.residual)
        rho = self._product(z)
        self._alphas.append(alpha)
        self._betas.append(rho / self.rho)
        self.direction = self.direction * (rho / self.rho)
        self.direction += z
        self.rho = rho

    def ritz_values(self) -> NDArray:
        """CG's ascending estimates of the preconditioned eigenvalues; 1 before the first step."""
        if not self.steps:
            return np.ones(1)
        alphas, betas = np.array(self._alphas), np.array(self._betas[:-1])
        diagonal = 1 / alphas + np.append(0.0, betas / alphas[:-1])
        values = eigvalsh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1])
        if not values[0] > 0:
            raise _breakdown()
        return values

    def error_bound(self, floor: float) -> float:
        """The Gauss-Radau bound on the error, which holds if no eigenvalue is under ``floor``.

        See Meurant and Tichý, *On computing quadrature-based bounds for the A-norm of the error
        in conjugate gradients*.
        """
        weight = 1 / floor
        for alpha, beta in zip(self._alphas, self._betas, strict=True):
            gap = weight - alpha
            weight = gap / (floor * gap + beta) if gap > 0 else 1 / floor
        return float(np.sqrt(weight * self.rho))

    def likely_bound(self, slowest: float) -> float:
        """:meth:`error_bound`, given an earlier estimate of the smallest eigenvalue."""
        return self.error_bound(_MARGIN * min(slowest, self.ritz_values()[0]))

    def _product(self, z: NDArray) -> float:
        rho = self._fine.dot(self.residual, z)
        if not 0 <= rho < np.inf:
            raise _breakdown()
        return rho


def _breakdown() -> ConvergenceError:
    return ConvergenceError(
        "CG broke down: the fine system, or the coarse solve, is not positive definite to working "
        "precision. Check the supports, keep the contrast under 1e9, and solve the coarse system "
        "directly."
    )

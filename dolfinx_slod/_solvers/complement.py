"""What a coarse space misses: the fine functions that are orthogonal to it in energy."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.system import galerkin_solution

# An error need not be known to many digits. This is a bound, which CG beats by far.
_RTOL = 0.4
_MAX_STEPS = 1000

# The search for the lowest frequency stops when a step gains less than this, within these limits.
_STALLED = 0.1
_MIN_SEARCH, _MAX_SEARCH = 3, 15


class Complement:
    """Measures, with a few fine iterations, how much the answers of a coarse space lack."""

    def __init__(self, W: CoarseSpace) -> None:
        self._system = W._system
        self.stiffness = self._system.fine.operator

    def solve(self, load: NDArray) -> tuple[NDArray, float]:
        """Roughly, the fine solution minus the Galerkin solution; and its energy norm."""
        residual = (load - self.stiffness.apply(self._galerkin(load))) * self.stiffness.free
        missed, estimate = self._system.two_level.refine(
            residual, np.zeros_like(load), _RTOL, _MAX_STEPS
        )
        return missed, estimate.norm

    def solve_quickly(self, load: NDArray) -> tuple[NDArray, float]:
        """Like :meth:`solve`, by deflated CG until it stalls, with no bound on what is left.

        It can overlook a motion that is cheap and that the space misses, so it needs
        :meth:`slowest_motions` beside it.
        """
        A = self.stiffness
        residual = (load - A.apply(self._galerkin(load))) * A.free
        missed, direction = np.zeros((2, len(load)))
        energy, rho = 0.0, np.inf
        for _ in range(_MAX_STEPS):
            z = self._system.fine.smoother.apply(residual)
            z -= self._galerkin(A.apply(z))
            before, rho = rho, A.dot(residual, z)
            if rho <= 0:
                break
            direction = z + rho / before * direction
            image = A.apply(direction) * A.free
            step = rho / A.dot(direction, image)
            missed += step * direction
            residual -= step * image
            energy += step * rho
            if step * rho < 2 * _STALLED * energy:
                break
        return missed, float(np.sqrt(energy))

    def slowest_motions(self, mass: FineOperator) -> tuple[float, NDArray]:
        """The angular frequency ``c`` of the slowest motion that the space misses.

        A coarse frequency ``ω`` stands for a fine one no lower than ``ω / √(1 + ω²/c²)`` (Liu,
        *A framework of verified eigenvalue bounds for self-adjoint differential operators*), so
        no mode is lost well below ``c``. Davidson's method finds it, from a rough start.

        Returns:
            ``c``, and in rows the mass matrix times the motions searched, which are orthonormal
            in energy.
        """
        A = self.stiffness
        residual = A.rough_load() * np.sqrt(mass.diagonal / A.diagonal)
        basis, elastic, inertial = np.empty((3, 0, len(residual)))
        inverse = 0.0
        for step in range(1, _MAX_SEARCH + 1):
            residual = (residual - A.apply(self._galerkin(residual))) * A.free
            smoothed = self._system.fine.smoother.apply(residual)
            forces = A.apply(smoothed)
            vector = smoothed - self._galerkin(forces)
            vector -= A.comm.allreduce(elastic @ vector) @ basis
            image = A.apply(vector)
            energy = A.dot(vector, image)
            if energy <= 1e-10 * A.dot(smoothed, forces):
                break
            basis, elastic, inertial = (
                np.vstack([rows, row / np.sqrt(energy)])
                for rows, row in ((basis, vector), (elastic, image), (inertial, mass.apply(vector)))
            )
            inverses, mixtures = scipy.linalg.eigh(A.comm.allreduce(basis @ inertial.T))
            before, inverse = inverse, inverses[-1]
            if step >= _MIN_SEARCH and inverse < (1 + _STALLED) * before:
                break
            residual = mixtures[:, -1] @ (inertial - inverse * elastic)
        # The search comes from above, and would have gained a little more.
        cutoff = (inverse * (1 + 2 * _STALLED)) ** -0.5 if inverse > 0 else np.inf
        return float(cutoff), inertial

    def _galerkin(self, load: NDArray) -> NDArray:
        return galerkin_solution(self._system.basis, self._system.solver, load)


def amplification(omega: float, cutoff: float) -> float:
    """How far the missed motions exceed their static response, when driven at ``omega``."""
    return 1 / (1 - (omega / cutoff) ** 2) if omega < cutoff else np.inf

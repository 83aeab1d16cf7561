"""An expert's plain dynamics: Wilson's load-dependent Ritz vectors, with PETSc and NumPy alone."""

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.linalg

import baselines
from measuring import clock


class Ritz:
    """q₁ = K⁻¹ f and qⱼ₊₁ = K⁻¹ M qⱼ, orthonormal in M, with the time that each has taken."""

    def __init__(self, ksp, M, force, most):
        self._ksp, self._M, self._force = ksp, M, force
        self.vectors, self._inertia = np.empty((most, len(force))), force
        self.diagonal, self.beside, self.seconds = [], [], [0.0]

    def extend(self, count):
        while (known := len(self.beside)) < count:
            start, Q = clock(), self.vectors[:known]
            q = baselines.back_substitute(self._ksp, self._inertia)
            if known:
                self.diagonal.append(q @ self._inertia)
                q -= (
                    self.diagonal[-1] * Q[-1] + (known > 1) * self.beside[-1] * Q[max(known - 2, 0)]
                )
                q -= (Q @ baselines.times(self._M, q)) @ Q
            inertia = baselines.times(self._M, q)
            self.beside.append(np.sqrt(q @ inertia))
            self.vectors[known], self._inertia = q / self.beside[-1], inertia / self.beside[-1]
            self.seconds.append(self.seconds[-1] + clock() - start)

    def modes(self, count):
        """The eigenvalues, the loads and the coefficients of the modes in so many vectors."""
        self.extend(count + 1)
        inverses, rotation = scipy.linalg.eigh_tridiagonal(
            self.diagonal[:count], self.beside[1:count]
        )
        return 1 / inverses, self.beside[0] * rotation[0] / inverses, rotation.T


def sweep(values, loads, omega, loss_factor):
    """The amplitude of each mode, as [frequency, mode]."""
    return loads / ((1 + 1j * loss_factor) * values - omega[:, None] ** 2)


def steps(values, loads, factors, dt):
    """Undamped average acceleration from rest: the displacements and the velocities."""
    u, v, a = np.zeros((3, len(values)))
    states = [(u, v)]
    for factor in factors[1:]:
        u, v = u + dt * v + dt**2 / 4 * a, v + dt / 2 * a
        a = (factor * loads - values * u) / (1 + dt**2 / 4 * values)
        u, v = u + dt**2 / 4 * a, v + dt / 2 * a
        states.append((u, v))
    return np.array(states).transpose(1, 0, 2)


def multigrid(K, V, rtol):
    """CG with GAMG and the rigid motions, set up."""
    baselines.tell_rigid_motions(K, V)
    ksp, options = PETSc.KSP().create(K.comm), PETSc.Options("ritz_")
    for key, value in {**baselines.GAMG, "ksp_rtol": rtol}.items():
        options[key] = value
    ksp.setOptionsPrefix("ritz_")
    ksp.setOperators(K)
    ksp.setFromOptions()
    ksp.setUp()
    return ksp

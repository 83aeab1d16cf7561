"""Newmark's method on PETSc matrices."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.petsc import multiply
from dolfinx_slod._parallel.solver import factorised

# The share of dt² K that makes a singular mass matrix invertible.
_MASSLESS = 1e-10


@dataclass(frozen=True)
class Newmark:
    """The scheme for ``M a + C v + K u = f``, with ``C = on_mass M + on_stiffness K``."""

    dt: float
    beta: float
    gamma: float
    on_mass: float
    on_stiffness: float

    def __post_init__(self) -> None:
        if not 0 < self.dt < np.inf:
            raise SLODError(f"The time step must be positive, not {self.dt}.")
        if not np.inf > 2 * self.beta >= self.gamma >= 0.5:
            raise SLODError(
                f"Newmark's method needs 2β ≥ γ ≥ 1/2 to be stable at every step size, not "
                f"β = {self.beta} and γ = {self.gamma}."
            )

    def solve_mass(self, K: PETSc.Mat, M: PETSc.Mat, b: NDArray) -> NDArray:
        """``M⁻¹ b``, also if parts of the body have no mass."""
        if not K.comm.tompi4py().allreduce(np.count_nonzero(b)):
            return np.zeros_like(b)
        with factorised(_MASSLESS * self.dt**2, K, 1.0, M) as solver:
            return solver.solve_array(b)

    def states(
        self, K: PETSc.Mat, M: PETSc.Mat, initial: NDArray, forces: Iterable[NDArray]
    ) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield ``(u, v, a)`` for each of the forces, of which the first acts at the start."""
        dt, beta, gamma = self.dt, self.beta, self.gamma

        def resistance(u: NDArray, v: NDArray) -> NDArray:
            elastic = multiply(K, u + self.on_stiffness * v)
            return elastic + self.on_mass * multiply(M, v) if self.on_mass else elastic

        forces, (u, v) = iter(forces), initial
        a = self.solve_mass(K, M, next(forces) - resistance(u, v))
        yield u, v, a
        with factorised(
            beta * dt**2 + gamma * dt * self.on_stiffness, K, 1 + gamma * dt * self.on_mass, M
        ) as solver:
            for force in forces:
                u, v = u + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a
                a = solver.solve_array(force - resistance(u, v))
                u, v = u + beta * dt**2 * a, v + gamma * dt * a
                yield u, v, a

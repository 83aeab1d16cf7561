"""Newmark's method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._solvers.pencils import SparsePencil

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

    def overshoot(self, steps: int) -> float:
        """The top speed that a first acceleration of one gives a mode far too fast for the step."""
        if self.gamma == 2 * self.beta:
            return 0.0
        v, a, top = 0.0, 1.0, 0.0
        for _ in range(steps):
            after = a - (v + a / 2) / self.beta  # Such a mode stays where it is.
            v, a = v + a + self.gamma * (after - a), after
            top = max(top, abs(v))
        return self.dt * top

    def solve_mass(self, pencil: SparsePencil, b: NDArray) -> NDArray:
        """``M⁻¹ b``, also if parts of the body have no mass."""
        if not any_rank(pencil.comm, b.any()):
            return np.zeros_like(b)
        with pencil.inverse(_MASSLESS * self.dt**2, 1.0) as solve:
            return solve(b)

    def states(
        self, pencil: SparsePencil, initial: NDArray, forces: Iterable[NDArray]
    ) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield ``(u, v, a)`` for each of the forces, of which the first acts at the start."""
        dt, beta, gamma = self.dt, self.beta, self.gamma

        def resistance(u: NDArray, v: NDArray) -> NDArray:
            elastic = pencil.stiffness(u + self.on_stiffness * v)
            return elastic + self.on_mass * pencil.mass(v) if self.on_mass else elastic

        forces, (u, v) = iter(forces), initial
        a = self.solve_mass(pencil, next(forces) - resistance(u, v))
        yield u, v, a
        weights = beta * dt**2 + gamma * dt * self.on_stiffness, 1 + gamma * dt * self.on_mass
        with pencil.inverse(*weights) as solve:
            for force in forces:
                u, v = u + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a
                a = solve(force - resistance(u, v))
                u, v = u + beta * dt**2 * a, v + gamma * dt * a
                yield u, v, a

"""Newmark's method."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.oscillators import newmark_steps
from dolfinx_slod._reduced.pencils import Diagonal, Pencil

# A share of dt² K makes a singular mass matrix invertible. It is at most the first number, and adds
# at most the second share to the mass of any dof that has one, such as one under a penalty.
_MASSLESS, _UNNOTICED = 1e-10, 1e-8
_STRETCH = 256  # So many steps are held at a time.


@dataclass(frozen=True)
class Newmark:
    """The scheme for ``M a + (C + on_mass M + on_stiffness K) v + K u = f``.

    ``fastest`` is the largest stiffness over mass, on the diagonal and where there is mass.
    """

    dt: float
    beta: float
    gamma: float
    on_mass: float
    on_stiffness: float
    fastest: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.dt < np.inf:
            raise SLODError(f"The time step must be positive, not {self.dt}.")
        if not np.inf > 2 * self.beta >= self.gamma >= 0.5:
            raise SLODError(
                f"Newmark's method needs 2β ≥ γ ≥ 1/2 to be stable at every step size, not "
                f"β = {self.beta} and γ = {self.gamma}."
            )

    @property
    def overshoots(self) -> bool:
        """Whether a mode that is too fast for the step turns its first acceleration into speed."""
        return self.gamma != 2 * self.beta

    def overshoot(self, steps: int) -> float:
        """The top speed that a first acceleration of one gives a mode far too fast for the step."""
        v, a, top = 0.0, 1.0, 0.0
        for _ in range(steps if self.overshoots else 0):
            after = a - (v + a / 2) / self.beta  # Such a mode stays where it is.
            v, a = v + a + self.gamma * (after - a), after
            top = max(top, abs(v))
        return self.dt * top

    def solve_mass(self, pencil: Pencil, b: NDArray) -> NDArray:
        """``M⁻¹ b``, also if parts of the body have no mass."""
        if not b.any():
            return np.zeros_like(b)
        share = 1 / max(1 / (_MASSLESS * self.dt**2), self.fastest / _UNNOTICED)
        with pencil.inverse((share, 0, 1)) as solve:
            return solve(b)

    def states(
        self, pencil: Pencil, u: NDArray, v: NDArray, loads: NDArray, factors: NDArray
    ) -> Iterator[tuple[slice, NDArray]]:
        """Yield ranges of steps from the start on, with their states as [u v a, step, entry].

        ``loads`` are rows, and ``factors`` has theirs for each step.
        """
        dt, beta, gamma, past = self.dt, self.beta, self.gamma, (0.5 - self.beta) / self.beta

        def resistance(u: NDArray, v: NDArray) -> NDArray:
            forces = pencil.times((1, 0, 0), u + self.on_stiffness * v)
            return forces + pencil.times((0, 1, self.on_mass), v)

        a = self.solve_mass(pencil, factors[0] @ loads - resistance(u, v))
        yield slice(0, 1), (last := np.array([u, v, a]))[:, None]
        viscous = gamma * dt * np.array([self.on_stiffness, 1, self.on_mass])
        k, c, m = viscous + np.array([beta * dt**2, 0, 1])
        with pencil.inverse((k, c, m)) as solve:
            for start in range(1, len(factors), _STRETCH):
                steps = slice(start, min(start + _STRETCH, len(factors)))
                forces = factors[steps] @ loads
                states = np.empty((3, *forces.shape))
                if isinstance(pencil, Diagonal):
                    terms = pencil.entries[0], viscous @ pencil.entries / (gamma * dt)
                    diagonals = np.array([*terms, pencil.entries[2], solve(np.ones(pencil.size))])
                    newmark_steps(
                        diagonals, forces, last, (float(dt), float(beta), float(gamma)), states
                    )
                else:
                    u, v, a = last
                    for n, force in enumerate(forces):
                        # A stiff mode's two accelerations nearly cancel, so their sum is found.
                        u, v = u + dt * v, v + (1 - gamma / (2 * beta)) * dt * a
                        both = solve(force - resistance(u, v) + pencil.times((0, 0, past), a))
                        u, v, a = u + beta * dt**2 * both, v + gamma * dt * both, both - past * a
                        states[:, n] = u, v, a
                last = states[:, -1].copy()
                yield steps, states

"""How far Newmark steps in a coarse space stray from the same steps on the fine mesh.

What the space misses is stiff, so it follows the loads and the inertia forces as if they were
static. Both are tested at their worst. The space is also slightly too stiff, which makes free
vibrations run ahead for as long as they last, and the fastest of them most.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import ConjugateGradients
from dolfinx_slod._parallel.petsc import dot, multiply
from dolfinx_slod._solvers.checks import RICHER_SPACE
from dolfinx_slod._solvers.functionals import Functionals
from dolfinx_slod._solvers.mass import Mass
from dolfinx_slod._solvers.newmark import Newmark
from dolfinx_slod._solvers.pencils import SparsePencil
from dolfinx_slod._space.complement import Complement, amplification
from dolfinx_slod._space.levels import Levels

# The steps fall into this many stretches, and the largest acceleration of each is tested.
_STRETCHES = 256
# A spread of frequencies drifts about twice as much as one mode at their mean.
_SPREAD = 2
# However far a vibration runs ahead, it is wrong by at most twice its amplitude.
_OUT_OF_PHASE = 2.0
# CG on the mass has its answer once rho is this share of its gain, which takes only a few steps.
_SETTLED, _MASS_STEPS = 1e-2, 20


class Monitor:
    """Watches the steps, and keeps the few states at which the error is going to be tested."""

    def __init__(
        self, levels: Levels, M: Mass, pencil: SparsePencil, scheme: Newmark, steps: int
    ) -> None:
        self._pencil = pencil
        self._levels, self._M, self._scheme, self._comm = levels, M, scheme, levels.comm
        self._recent: deque[NDArray] = deque(maxlen=3)
        self._steps = -1
        # The largest squares so far: of the total energy norm, the mass norms of the velocity and
        # the acceleration, and the length of the snap, the acceleration's second derivative.
        self._peaks = np.zeros(4)
        self._stretch = -(-(steps + 1) // _STRETCHES)
        self._squares = np.zeros(steps // self._stretch + 1)
        self._snap = np.zeros(levels.stiffness.getLocalSize()[0])
        self._accelerations = np.zeros((len(self._squares), len(self._snap)))

    def record(self, u: NDArray, v: NDArray, a: NDArray) -> tuple[float, float]:
        """Take note of the next state of the pencil, and return its strain and kinetic energy."""
        pencil, scheme = self._pencil, self._scheme
        self._steps += 1
        if not self._steps:
            self._first = u + scheme.on_stiffness * v, a + scheme.on_mass * v
        a = a + scheme.on_mass * v
        self._recent.append(a)
        snap = 0 * a if self._steps < 2 else np.diff(self._recent, 2, axis=0)[0] / scheme.dt**2
        local = [u @ pencil.stiffness(u), v @ pencil.mass(v), a @ pencil.mass(a), snap @ snap]
        squares = self._comm.allreduce(np.array(local))
        energies = squares[0] / 2, squares[1] / 2
        squares[0] += squares[1]
        if squares[2] > self._squares[k := self._steps // self._stretch]:
            self._squares[k], self._accelerations[k] = squares[2], a
        if squares[3] > self._peaks[3]:
            self._snap = snap
        self._peaks = np.maximum(self._peaks, squares)
        return energies

    def estimate(
        self,
        loads: Functionals,
        factors: NDArray,
        lost: float,
        missed_forces: NDArray,
        tolerance: float,
    ) -> tuple[float, str]:
        """The relative error, and its main cause.

        Args:
            loads: The loads.
            factors: The factor of each load (columns) at each time (rows).
            lost: The energy norm of the part of the initial state that the space left out.
            missed_forces: The elastic forces of that part.
            tolerance: The error that matters.
        """
        levels, mass = self._levels, self._M.fine
        complement = self._M.shifted(levels, self._M.shift).complement
        rows = np.unique(factors, axis=0) if len(loads) > 1 else np.abs(factors).max(axis=0)[None]
        loading = complement.missed_norms(
            len(rows),
            lambda weights: loads.fine @ (weights @ rows),
            lambda u: rows @ loads.of_fine(u),
        ).max()
        jolt = self._jolt(loads.fine @ factors[0] + missed_forces)
        moving, omega, cutoff = 0.0, 0.0, np.inf
        if self._peaks[1:3].all():
            omega = np.sqrt(self._peaks[2] / self._peaks[1])
            cutoff, _ = complement.slowest_motions(
                mass, omega, self._M.known_modes(levels, self._M.shift)
            )
            samples, snap = map(self._pencil.to_coarse, (self._accelerations, self._snap))
            missed = complement.missed_norms(
                len(samples),
                lambda weights: mass.apply(levels.prolong(weights @ samples)),
                lambda u: self._comm.allreduce(samples @ levels.restrict(mass.apply(u))),
            )
            suspects = {int(np.argmax(self._squares)), int(np.argmax(missed))}
            drifts = [self._drift(complement, samples[k], 0) for k in sorted(suspects)]
            drift = max(*drifts, self._drift(complement, snap, 1))
            moving = float((missed.max() + drift) * amplification(omega, cutoff))

        error, size = lost + loading + moving + jolt, max(np.sqrt(self._peaks[0]), lost, jolt)
        if lost > min(tolerance * size, error / 2):
            cause = f"The coarse space does not resolve the initial state. {RICHER_SPACE}"
        elif jolt > max(loading, moving):
            cause = (
                "With γ ≠ 2β, a sudden start makes the velocity overshoot on long steps, by more "
                "than the coarse space resolves. Raise the load smoothly from zero, or shorten dt."
            )
        elif loading > moving:
            cause = "The coarse space does not resolve the loads. Pass them to it as loads=[...]."
        else:
            cause = (
                f"The excitation is too fast for the coarse space: the motion is at ω = {omega:.3g}"
                f", and must stay well below {cutoff:.3g}. Smooth the loads. Or: {RICHER_SPACE}"
            )
        return (float(error / size) if size else np.inf if error else 0.0), cause

    def _jolt(self, load: NDArray) -> float:
        """The error from the part of the first acceleration that the space misses.

        In a mode that is too fast for the step, the scheme turns that part into a velocity.
        """
        levels, mass, scheme = self._levels, self._M.fine, self._scheme
        if not (overshoot := scheme.overshoot(self._steps)):
            return 0.0
        u, a = (levels.prolong(self._pencil.to_coarse(x)) for x in self._first)
        inverse = mass.free / np.where(mass.diagonal > 0, mass.diagonal, np.inf)
        residual = load - levels.fine.apply(u) - mass.apply(a)
        cg = ConjugateGradients(mass, lambda r: inverse * r, residual)
        while cg.rho > _SETTLED * cg.gain and cg.steps < _MASS_STEPS:
            cg.step()
        return overshoot * np.sqrt(cg.gain)

    def _drift(self, complement: Complement, x: NDArray, order: int) -> float:
        """The error from the phase lead of the vibration in ``x``, by what is missed of ``M x``.

        ``x`` is the acceleration, differenced twice in time if ``order`` is 1. It is treated as
        one mode, at its Rayleigh quotient.
        """
        levels, M, scheme = self._levels, self._M, self._scheme
        size = np.sqrt(abs(dot(self._comm, x, multiply(M.coarse, x))))
        if size == 0:
            return 0.0
        missed = complement.solve(M.fine.apply(levels.prolong(x)))[1]
        omega = np.sqrt(abs(dot(self._comm, x, multiply(levels.stiffness, x)))) / size
        if omega == 0:
            return 0.0
        # Newmark slows down what its steps do not resolve.
        slowing = 1 + scheme.beta * (omega * scheme.dt) ** 2
        decay = (scheme.on_mass + scheme.on_stiffness * omega**2) / 2
        duration = 1 / (1 / (scheme.dt * self._steps) + decay)
        phase = (missed * omega / size) ** 2 / 2 * omega * duration / slowing
        amplitude = size / omega * (slowing / omega**2) ** order
        return _SPREAD * amplitude * min(phase, _OUT_OF_PHASE)

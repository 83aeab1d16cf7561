"""How far the frequencies of a coarse space lie above those of the fine mesh.

A mode is the static response to its own inertia forces. Its eigenvalue is too high by the squared
energy of what the space misses of that response.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import StaleSpaceError
from dolfinx_slod._solvers.checks import RICHER_SPACE, how_wrong
from dolfinx_slod._solvers.mass import Mass
from dolfinx_slod._space.complement import CoarseModes, amplification
from dolfinx_slod._space.levels import Levels

# An eigenvalue further than this from its mode's Rayleigh quotient belongs to another problem.
_OUTDATED = 1e-5
# The usual round-off in an energy, as a share of the most that it can be.
_ROUND_OFF = 0.1
# Modes count as orthonormal in the mass if they give random weights back to within this.
_ORTHONORMAL = 1e-4


class ModeErrors:
    """Estimates the errors of eigenpairs. Modes are rows, and ``levels`` are of K + shift M."""

    def __init__(
        self, levels: Levels, M: Mass, shift: float, values: NDArray, shapes: NDArray
    ) -> None:
        self._levels, self._mass, self._shift = levels, M.fine, shift
        self._complement, self._values, self._shapes = levels.complement, values, shapes
        omega, total = np.sqrt(np.abs(values + shift)), levels.comm.allreduce
        modes = CoarseModes(omega, lambda load: total(shapes @ load), lambda w: w @ shapes)
        # A user may have scaled the modes, or given one twice.
        test = np.random.default_rng(0).normal(size=len(values))
        orthonormal = np.allclose(modes.work(M.fine.apply(test @ shapes)), test, atol=_ORTHONORMAL)
        self._cutoff, self._slow_inertia = self._complement.slowest_motions(
            M.fine, omega.max(initial=0.0), modes if orthonormal else None
        )

    def each(self) -> NDArray:
        """The relative error of each frequency."""
        return np.array([*map(self._of, self._values, self._shapes)])

    def _of(self, value: float, shape: NDArray) -> float:
        K, lifted, momentum = self._levels.fine, value + self._shift, self._mass.apply(shape)
        weight, (norm, noise) = K.dot(shape, momentum), K.energy_norm(shape)
        misfit = abs(norm**2 - lifted * weight)
        if not misfit <= _OUTDATED * lifted * weight + noise**2:
            raise StaleSpaceError(
                "These are not eigenpairs of the present stiffness and mass: the coefficients have "
                "changed since they were computed. Compute them again."
            )
        if value == 0 and self._levels.null:
            return 0.0
        if value * weight <= 0 or lifted >= self._cutoff**2:
            return np.inf
        residual = (lifted * momentum - K.apply(shape)) * K.free
        # Within the space, the residual vanishes only for the space's own modes.
        excess = abs(K.dot(residual, self._levels.galerkin(residual)))
        excess += self._complement.solve(residual)[1] ** 2
        excess *= float(amplification(np.sqrt(lifted), self._cutoff))
        return (excess + misfit + _ROUND_OFF * noise**2) / (2 * value * weight)

    def fault(self, tolerance: float) -> str | None:
        """What is wrong with the lowest modes after the rigid ones, and the remedy; or None."""
        values, shapes = self._values, self._shapes
        comm, lifted, rigid = self._levels.comm, values + self._shift, len(self._levels.null)
        if (safe := int(np.sum(lifted < self._cutoff**2))) < len(values):
            return (
                f"The coarse space misses motions from ω = {self._cutoff:.3g} on, so all but the "
                f"first {rigid + safe} of the {rigid + len(values)} modes may be wrong or out of "
                f"order. {RICHER_SPACE}"
            )
        noise = _ROUND_OFF * np.array([self._levels.fine.noise(shape) for shape in shapes]) ** 2
        factors = lifted / np.sqrt(2 * np.maximum(values, noise / tolerance))
        factors *= np.sqrt(amplification(np.sqrt(lifted), self._cutoff))
        missed = self._complement.missed_norms(
            len(shapes),
            lambda weights: self._mass.apply(weights * factors @ shapes),
            lambda u: factors * comm.allreduce(shapes @ self._mass.apply(u)),
            harmless=np.sqrt(tolerance / 2),
            quickly=True,
        )
        slow = factors * np.linalg.norm(comm.allreduce(self._slow_inertia @ shapes.T), axis=0)
        errors = np.maximum(missed, slow) ** 2
        if not errors[i := int(np.argmax(errors))] <= tolerance:
            return (
                f"The frequency of mode {rigid + i} (counted from 0) "
                f"{how_wrong(errors[i], 'too high')}, against a tolerance of {tolerance:g}. "
                f"{RICHER_SPACE}"
            )
        if blurred := int(np.sum(noise > 2 * tolerance * values)):
            return (
                f"The springs are so soft that round-off moves {blurred} of the lowest frequencies "
                f"by over {tolerance:g}, relatively. The others are right. Use stiffer springs."
            )
        return None

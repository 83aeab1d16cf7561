"""What a coarse space misses: the fine functions that are orthogonal to it in energy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.cg import ConjugateGradients, Operator
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal
from dolfinx_slod._fine.operator import FineOperator

# An error need not be known to many digits, and CG ends far under this tolerance.
_RTOL = 0.4

# The search for the lowest missed frequency stops when a step gains less than this share. The
# limits on its steps follow.
_STALLED = 0.1
_MIN_SEARCH, _MAX_SEARCH = 3, 15
# A frequency is safe if it is _SAFE times under the lowest missed one, sought in at most _ROUNDS.
_SAFE, _ROUNDS = 2.0, 4
# Of many loads, this many mixtures are solved for, and then at most this many single ones.
_MIXTURES, _SUSPECTS = 3, 4
# A load is worth a solve of its own if its risk may be this many times the largest known one.
_RISKIER = 1.2
# The solves are rough, so a pivot under this share of its diagonal entry is noise.
_SMALL_PIVOT = 0.1
# A motion that keeps less than this share of its energy when orthogonalised is round-off.
_NOTHING_NEW = 1e-10


def mixtures(count: int) -> NDArray:
    """Rows of weights for a few random sums that test many vectors; the identity if they are few.

    The columns have unit length and random directions. So no vector is left out, and two would
    have to cancel in every mixture to escape.
    """
    if count <= _MIXTURES:
        return np.eye(count)
    weights = np.random.default_rng(0).normal(size=(_MIXTURES, count))
    return weights / np.linalg.norm(weights, axis=0)


class CoarseModes(NamedTuple):
    """Modes of a coarse space, orthonormal in the mass.

    Attributes:
        omega: Their angular frequencies.
        work: Maps a fine load to its work on each mode.
        combine: Maps a weight for each mode to their sum, a fine function.
    """

    omega: NDArray
    work: Operator
    combine: Operator


_NO_MODES = CoarseModes(np.zeros(0), lambda _: np.zeros(0), np.zeros_like)


class Complement:
    """Measures, with a few fine iterations, how much the answers of a coarse space lack."""

    def __init__(self, cg: CheckedCG, galerkin: Operator) -> None:
        self.stiffness, self._cg, self._galerkin = cg.fine, cg, galerkin

    def solve(self, load: NDArray) -> tuple[NDArray, float]:
        """Approximate the fine solution minus the Galerkin solution, and its energy norm."""
        missed, estimate = self._cg.refine(self._left_over(load), np.zeros_like(load), Goal(_RTOL))
        return missed, estimate.norm

    def solve_quickly(self, load: NDArray) -> tuple[NDArray, float]:
        """Like :meth:`solve`, by deflated CG until it stalls, with no estimate of what is left.

        It can overlook a missed motion of low energy, so use it with :meth:`slowest_motions`.
        """
        residual, before = self._left_over(load), 0.0
        try:
            cg = ConjugateGradients(self.stiffness, self._deflated, residual)
            while cg.rho and cg.gain - before >= 2 * _STALLED * cg.gain:
                before = cg.gain
                cg.step()
        except ConvergenceError:
            # Deflation is definite only while the residual is more than round-off.
            return self.solve(load)
        return cg.u, float(np.sqrt(cg.gain))

    def missed_norms(
        self,
        count: int,
        combine: Operator,
        products: Operator,
        risk: Operator = np.abs,
        *,
        harmless: float = 0.0,
        quickly: bool = False,
    ) -> NDArray:
        """Estimate, for each of many loads, the energy norm of the response that the space misses.

        This is a pivoted Cholesky factorisation of the Gram matrix of the missed responses, for
        which mixtures estimate the remaining diagonal. Only the loads of the largest risk are
        solved for, so the norms of the others may come out too low.

        Args:
            count: The number of loads.
            combine: Maps weights to that sum of the loads.
            products: Maps a fine function to the work of each load on it.
            risk: Maps the norms to the errors that they cause.
            harmless: The risk under which a load needs no solve of its own.
            quickly: Whether to use :meth:`solve_quickly`.
        """
        solve, weights = self.solve_quickly if quickly else self.solve, mixtures(count)
        solved = [solve(combine(row)) for row in weights]
        if count == len(weights):
            return np.array([norm for _, norm in solved])
        rest = np.array([products(self._outside(z)) for z, _ in solved])
        factor = np.zeros((0, count))
        found, untested = np.zeros(count), np.ones(count, dtype=bool)
        for _ in range(_SUSPECTS):
            risks = risk(np.sqrt(found + untested * np.linalg.norm(rest, axis=0)))
            i, worst = int(np.argmax(risks)), risk(np.sqrt(found)).max()
            if not untested[i] or risks[i] <= max(harmless, _RISKIER * worst):
                break
            missed, norm = solve(combine(np.eye(1, count, i)[0]))
            column, untested[i] = products(self._outside(missed)) - factor[:, i] @ factor, False
            if column[i] > _SMALL_PIVOT * norm**2 > 0:
                factor = np.vstack([factor, column / np.sqrt(column[i])])
                rest -= np.outer(weights @ factor[-1], factor[-1])
                found += untested * factor[-1] ** 2
            found[i] = norm**2
        return np.sqrt(found)

    def slowest_motions(
        self, mass: FineOperator, highest: float, modes: CoarseModes | None
    ) -> tuple[float, NDArray]:
        """The angular frequency ``c`` of the slowest motion that the space misses.

        A coarse frequency ``ω`` stands for a fine one no lower than ``ω / √(1 + ω²/c²)`` (Liu,
        *A framework of verified eigenvalue bounds for self-adjoint differential operators*), so
        no mode is lost well below ``c``. Davidson's method finds it, from a rough start.

        The error of a slow coarse mode is itself a slow motion, though it hides no further mode.
        So while ``c`` is not well above ``highest``, the ``modes`` that are well below it are
        taken out of the mass, and the search goes on.

        Returns:
            ``c``, and in rows the mass matrix times the motions searched, which are orthonormal
            in energy.
        """
        A, modes = self.stiffness, modes or _NO_MODES
        basis, elastic, inertial = np.empty((3, 0, len(A.diagonal)))
        overlaps, safe = np.empty((0, len(modes.omega))), np.zeros(len(modes.omega), dtype=bool)
        for seed in range(_ROUNDS):
            residual, inverse = A.rough_load(seed) * np.sqrt(mass.diagonal / A.diagonal), 0.0
            for step in range(1, _MAX_SEARCH + 1):
                if (new := self._further_motion(residual, basis, elastic)) is not None:
                    basis, elastic = np.vstack([basis, new[0]]), np.vstack([elastic, new[1]])
                    inertial = np.vstack([inertial, mass.apply(new[0])])
                    overlaps = np.vstack([overlaps, modes.work(inertial[-1])])
                if not len(basis):
                    return np.inf, inertial
                masses = A.comm.allreduce(basis @ inertial.T) - (overlaps * safe) @ overlaps.T
                inverses, vectors = scipy.linalg.eigh(masses)
                before, inverse, slowest = inverse, inverses[-1], vectors[:, -1]
                if new is None or (step >= _MIN_SEARCH and inverse < (1 + _STALLED) * before):
                    break
                residual = slowest @ (inertial - inverse * elastic)
                if safe.any():
                    residual -= mass.apply(modes.combine(slowest @ overlaps * safe))
            # The search approaches c from above, so allow for what further steps would gain.
            cutoff = (inverse * (1 + 2 * _STALLED)) ** -0.5 if inverse > 0 else np.inf
            more = (_SAFE * modes.omega < cutoff) & ~safe
            if _SAFE * highest < cutoff or not more.any():
                break
            safe |= more
        return float(cutoff), inertial

    def _further_motion(
        self, residual: NDArray, basis: NDArray, elastic: NDArray
    ) -> tuple[NDArray, NDArray] | None:
        """A missed motion of unit energy, orthogonal to those known, and its forces; if any."""
        A = self.stiffness
        smoothed = self._cg.smooth(self._unbalanced(residual))
        forces = A.apply(smoothed)
        vector = smoothed - self._galerkin(forces)
        vector -= A.comm.allreduce(elastic @ vector) @ basis
        image = A.apply(vector)
        if (energy := A.dot(vector, image)) <= _NOTHING_NEW * A.dot(smoothed, forces):
            return None
        return vector / np.sqrt(energy), image / np.sqrt(energy)

    def _unbalanced(self, load: NDArray) -> NDArray:
        return self.stiffness.effective(load - self.stiffness.apply(self._galerkin(load)))

    def _left_over(self, load: NDArray) -> NDArray:
        # A loose body moves so far that the round-off of one pass can outweigh what is missed.
        rest = self._unbalanced(load)
        return self._unbalanced(rest) if self.stiffness.shifted else rest

    def _outside(self, u: NDArray) -> NDArray:
        # On a loose body, loads do great work on any trace of the space that is left in u.
        return u - self._galerkin(self.stiffness.apply(u)) if self.stiffness.shifted else u

    def _deflated(self, residual: NDArray) -> NDArray:
        smoothed = self._cg.smooth(residual)
        return smoothed + self._galerkin(residual - self.stiffness.apply(smoothed))


def amplification(omega: ArrayLike, cutoff: float) -> NDArray:
    """How far the missed motions exceed their static response, when driven at ``omega``."""
    with np.errstate(divide="ignore"):
        return 1 / np.maximum(1 - (np.asarray(omega) / cutoff) ** 2, 0.0)

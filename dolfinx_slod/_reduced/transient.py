"""The question of a motion in time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import ConjugateGradients
from dolfinx_slod._reduced.bases import Basis, SLODBasis, TableModes, Terms
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.growth import Answer, Mixtures, Question
from dolfinx_slod._reduced.newmark import Newmark
from dolfinx_slod._reduced.pencils import MASS, STIFFNESS, squares
from dolfinx_slod._reduced.states import States

# CG on the mass stops once rho is this share of its gain, or after so many steps.
_SETTLED, _MASS_STEPS = 1e-20, 200
# Ritz vectors from the stiffness alone are the fastest way up to so many, however short the run.
_FEW_VECTORS = 48
_RESONANT = 4  # A signal that amplifies a mode by less does not count as a tone.


@dataclass(frozen=True)
class Motion(Answer):
    """The displacements, velocities and accelerations at the steps that are kept.

    Attributes:
        energies: The strain and the kinetic energy of each of those.
        peaks: The largest norms over all steps: in the total energy, and of the velocity and the
            acceleration in the mass.
    """

    states: States
    energies: NDArray
    peaks: NDArray


@dataclass(frozen=True)
class Transient(Question[Motion]):
    """Newmark's steps from ``u0`` and ``v0``, each with a row of ``factors`` for the loads."""

    terms: Terms
    loads: Functionals
    factors: NDArray
    scheme: Newmark
    u0: NDArray
    v0: NDArray
    kept: NDArray

    remedy = (
        "A sudden or very short load, or a rough initial state, sets nearly all modes of the mesh "
        "ringing. Smooth it, add damping, or use a larger rtol."
    )

    @property
    def shift(self) -> float:
        """See :class:`Question`."""
        return (self.scheme.dt * len(self.factors)) ** -2

    @property
    def gain(self) -> float:
        """A residual detunes the modes, and the error in their phases grows with the steps."""
        return len(self.factors) ** 0.5

    def seeds(self) -> NDArray:
        """The initial state; and the first acceleration, if the scheme turns it into speed."""
        (K, C, M), scheme = (self.terms.stiffness, self.terms.damping, self.terms.mass), self.scheme
        fields = [u, v] = [self.u0 * K.free, self.v0 * K.free]
        if scheme.overshoots:
            forces = self.loads.mixed(self.factors[:1])[0] - K.apply(u + scheme.on_stiffness * v)
            inverse = M.free / np.where(M.diagonal > 0, M.diagonal, np.inf)
            cg = ConjugateGradients(M, lambda r: inverse * r, forces - (C.apply(v) if C else 0.0))
            while cg.rho > _SETTLED * cg.gain and cg.steps < _MASS_STEPS:
                cg.step()
            fields.append(cg.u)
        return np.array(fields)

    def blur(self, answer: Motion) -> float:
        """A mode's mass is known to the last digit of the largest, and its overshoot no better."""
        if not (isinstance(answer.basis, TableModes) and answer.peaks[0]):
            return 0.0
        masses, jolts = answer.basis.undamped.entries[2], answer.states[0][2]
        noise = np.finfo(float).eps * masses.max()
        speeds = self.scheme.overshoot(len(self.factors)) * jolts * noise
        return float(np.linalg.norm(speeds / np.maximum(masses, noise) ** 0.5) / answer.peaks[0])

    def pole(self, basis: TableModes) -> float:
        """A short run needs fewer vectors than there are modes in it, if those are shifted.

        With a shift σ, n vectors follow a run for a time of about n / √σ.
        """
        (stiffnesses, _, masses), count = basis.undamped.entries, len(basis.table)
        if count < _FEW_VECTORS:
            return 0.0
        resolved = min(count**2 * self.shift, 1 / (self.scheme.beta * self.scheme.dt**2))
        return resolved if resolved * masses[count // 3] > stiffnesses[count // 3] else 0.0

    def answer(self, basis: Basis, columns: int) -> Motion:
        """See :class:`Question`."""
        pencil, scheme = basis.pencil, self.scheme
        states = States(self.terms.mass.comm, (3, len(self.kept), pencil.size), float)
        mixing, gains = self._mixing(columns)
        sums, factors = np.zeros((3, columns, pencil.size)), mixing @ self.factors
        norms, highest = np.empty((3, len(self.factors))), np.zeros(pencil.size)
        history = scheme.states(pencil, *self._start(basis), basis.weigh(self.loads), self.factors)
        for steps, found in history:
            for k, weights in enumerate((STIFFNESS, MASS, MASS)):
                norms[k, steps] = squares(pencil, weights, found[k])
            if norms[0, steps].max() >= norms[0, : steps.stop].max():
                highest = found[0, norms[0, steps].argmax()]
            rows = slice(*self.kept.searchsorted([steps.start, steps.stop]))
            states[rows] = found[:, self.kept[rows] - steps.start]
            sums += mixing[:, steps] @ found
        peaks = np.sqrt([(norms[0] + norms[1]).max(), norms[1].max(), norms[2].max()])
        size = peaks[0] or 1.0
        u, v, a = sums * (scale := 1 / (size * len(self.factors) ** 0.5))
        inertial = a + (scheme.on_mass + basis.rates) * v
        mixtures = Mixtures(scale * factors, u + scheme.on_stiffness * v, v, inertial, gains)
        energies = norms[:2, self.kept] / 2
        return Motion(basis, mixtures, not peaks[0], highest[None] / size, states, energies, peaks)

    def distance(
        self, answer: Motion, better: Motion, embed: Callable[[NDArray], NDArray]
    ) -> float:
        """In the total energy, relative to its peak."""
        return float(self.distances(answer, better, embed)[0].max())

    def distances(
        self, answer: Motion, better: Motion, embed: Callable[[NDArray], NDArray]
    ) -> NDArray:
        """For each kept step, in the three norms of :attr:`Motion.peaks` and relative to those."""
        pencil, norms = better.basis.pencil, np.empty((3, len(self.kept)))
        for rows in better.states.stretches():
            pairs = zip(better.states[rows], answer.states[rows], strict=True)
            for k, (weights, (new, old)) in enumerate(
                zip((STIFFNESS, MASS, MASS), pairs, strict=True)
            ):
                norms[k, rows] = squares(pencil, weights, new - embed(old))
        norms[0] += norms[1]
        return np.sqrt(norms) / np.where(better.peaks > 0, better.peaks, 1.0)[:, None]

    def _mixing(self, columns: int) -> tuple[NDArray, NDArray]:
        """The weight of each step in each mixture, and the gains of the mixtures."""
        count, gains = len(self.factors), np.zeros(columns)
        mixing = np.random.default_rng(0).standard_normal((columns, count))
        if not self.scheme.overshoots:
            # Such a scheme feels only the mean residual of each step, and not one that alternates.
            mixing[:, 0] = 0.0
            mixing = (mixing + np.roll(mixing, -1, axis=1)) / 2**0.5
        gain, angle = self._tone
        if gain > _RESONANT:
            # The last two pick out the part of the residual that would drive a mode at that tone.
            wave = 2 * np.hanning(count) * np.exp(1j * angle * np.arange(count)) / count**0.5
            mixing[-2:], gains[-2:] = (wave.real, wave.imag), gain
        return mixing, gains

    @cached_property
    def _tone(self) -> tuple[float, float]:
        """The most by which a load's signal can amplify a mode, and that mode's angle per step."""
        sizes, length = np.abs(self.factors).max(axis=0), 2 * len(self.factors)
        signals = (x / size for x, size in zip(self.factors.T, sizes, strict=True) if size)
        spectra = (np.abs(np.fft.rfft(np.diff(x, prepend=0.0), length)) for x in signals)
        spectrum = reduce(np.maximum, spectra, np.zeros(1 + length // 2))
        return float(spectrum.max()), 2 * np.pi * int(spectrum.argmax()) / length

    def _start(self, basis: Basis) -> tuple[NDArray, NDArray]:
        """The displacement that is nearest in the energy, and the velocity nearest in the mass."""
        K, M, pencil = self.terms.stiffness, self.terms.mass, basis.pencil
        # The values on the supports count, as far as a SLOD space alone can follow them.
        u0, v0 = (x if isinstance(basis, SLODBasis) else x * K.free for x in (self.u0, self.v0))
        u, v = np.zeros((2, pencil.size))
        if K.largest(u0):
            # The faint mass decides only where the energy does not: in the open motions.
            faint = K.small_shift(M) if K.null else 0.0
            with pencil.inverse((1, 0, faint)) as solve:
                u = solve(basis.restrict([K.apply(K.null.centred(u0)) + faint * M.apply(u0)])[0])
        if K.largest(v0):
            v = self.scheme.solve_mass(pencil, basis.restrict([M.apply(v0)])[0])
        return u, v

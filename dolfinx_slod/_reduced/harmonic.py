"""The question of a steady vibration at several frequencies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._reduced.bases import Basis, TableModes, Terms
from dolfinx_slod._reduced.damping import Damping
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.growth import Answer, Mixtures, Question
from dolfinx_slod._reduced.pencils import MASS, STIFFNESS, Diagonal, Pencil, squares
from dolfinx_slod._reduced.states import States

# The gain of a resonance beyond which no digit is left.
_SINGULAR = 1e8
#: An undamped mode counts as resonating up to this gain.
SHARPEST = 1e6
# The modes for each dof, at the frequency of its diagonal entries, are at least so many.
_WEYL = 0.4
_PER_GAIN = 12  # The vectors that a pole takes, for each unit of a resonance's gain.
# A mode with less than this share of the load is excited only by round-off.
_UNEXCITED = 1e-10
# A rigid motion has no strain energy, so this share of its kinetic energy counts too.
_KINETIC = 1e-10
_UNDER = 1e-4  # The shift of a decomposition, as a share of the highest squared frequency.


@dataclass(frozen=True)
class Vibration(Answer):
    """The complex amplitudes at each frequency.

    Attributes:
        sizes: Their energy norms.
        gains: How far the nearest resonance amplifies each, where that is known; or else one.
    """

    states: States
    sizes: NDArray
    gains: NDArray


@dataclass(frozen=True)
class Harmonic(Question[Vibration]):
    """The response to loads that have a row of complex ``factors`` for each frequency."""

    terms: Terms
    loads: Functionals
    factors: NDArray
    omega: NDArray
    damping: Damping

    remedy = (
        "Very many modes lie under the highest frequency. Check that omega is in the units of "
        "the forms. Or take a SLOD space from create_coarse_space(a, mass=mass, omega=omega), and "
        "a loss factor."
    )

    @property
    def shift(self) -> float:
        """See :class:`Question`."""
        return _UNDER * float(self.omega.max()) ** 2

    @property
    def weights(self) -> NDArray:
        """Those of the stiffness, the damping and the mass, as a row for each frequency."""
        rate, damping = 1j * self.omega, self.damping
        on_stiffness = 1 + 1j * damping.loss_factor + rate * damping.on_stiffness
        has_own = self.terms.damping is not None or damping.ratio > 0
        return np.column_stack([on_stiffness, rate * has_own, rate * (rate + damping.on_mass)])

    @property
    def fewest_vectors(self) -> float:
        """See :class:`Question`."""
        return min(self.fewest_modes, self._with_pole / 2)

    def pole(self, basis: TableModes) -> float:
        """With the highest frequency as the pole, the vectors depend on the damping alone."""
        pays = self.fewest_modes > max(self._with_pole / 2, _PER_GAIN)
        return float(self.omega.max()) ** 2 if pays else 0.0

    @cached_property
    def fewest_modes(self) -> float:
        """A low forecast of those under the highest frequency, by Weyl's law on each dof."""
        K, M = self.terms.stiffness, self.terms.mass
        ratios = self.omega.max() ** 2 * M.diagonal[K.free] / K.diagonal[K.free]
        return K.comm.allreduce(np.minimum(_WEYL * np.abs(ratios) ** (K.body.dim / 2), 1.0).sum())

    @property
    def _with_pole(self) -> float:
        return _PER_GAIN * float(self.gains()[self.omega.argmax()])

    def gains(self) -> NDArray:
        """The most by which a mode can resonate at each frequency; zero in the static case."""
        damping, omega = self.damping, self.omega
        losses = damping.loss_factor + 2 * damping.ratio + damping.on_stiffness * omega
        return omega / np.where(omega > 0, omega * (losses + 1 / SHARPEST) + damping.on_mass, 1.0)

    def answer(self, basis: Basis, columns: int) -> Vibration:
        """See :class:`Question`."""
        pencil, count, rng = basis.pencil, len(self.omega), np.random.default_rng(0)
        states, loads = (
            States(self.terms.mass.comm, (1, count, pencil.size), complex),
            basis.weigh(self.loads),
        )
        sums, factors = np.zeros((3, columns, pencil.size)), np.zeros((columns, len(self.loads)))
        (sizes, gains, whole), weights = np.ones((3, count)), self.weights
        for rows in states.stretches():
            x, gains[rows] = _solve(pencil, weights[rows], self.factors[rows] @ loads)
            states[rows] = x[None]
            sizes[rows], whole[rows] = (
                self.norms(pencil, x, rows, share) for share in (_KINETIC, 1)
            )
            mixing = rng.standard_normal((len(x), 2 * columns)).view(complex).T
            mixing /= np.where(sizes[rows] > 0, sizes[rows], np.inf if sizes[rows].any() else 1.0)
            sums += np.real(mixing * weights[rows].T[:, None] @ x)
            factors += np.real(mixing @ self.factors[rows])
        elastic, viscous, inertial = sums / count**0.5
        mixtures = Mixtures(
            factors / count**0.5,
            elastic,
            viscous,
            inertial + basis.rates * viscous,
            np.full(columns, self._sharpest(basis)),
        )
        # Round-off matters most at the sharpest resonance, and at the lowest frequency.
        worst = [int(gains.argmax()), int(self.omega.argmin())]
        x = np.array([states[k][0] * gains[k] ** 0.5 / (whole[k] or 1.0) for k in worst])
        return Vibration(
            basis, mixtures, not sizes.any(), np.vstack([x.real, x.imag]), states, sizes, gains
        )

    def _sharpest(self, basis: Basis) -> float:
        """How far a mode that the basis lacks could resonate, for all that the damping allows."""
        gains = self.gains()
        if isinstance(basis, TableModes):
            # One far under the slowest elastic mode would soon be found.
            k, _, m = basis.undamped.entries[:, basis.table.rigid :][:, :1]
            gains = gains[4 * m * self.omega**2 > k if len(k) else [self.omega.argmax()]]
        return float(gains.max(initial=0.0))

    def check(self, answer: Vibration) -> None:
        """Refuse a frequency at which an undamped body resonates."""
        if answer.gains.max() > _SINGULAR:
            raise SLODError(
                f"ω = {self.omega[answer.gains.argmax()]:.9g} is a natural frequency, at which an "
                "undamped body has no steady response. Add damping, or leave it out."
            )

    def distance(
        self, answer: Vibration, better: Vibration, embed: Callable[[NDArray], NDArray]
    ) -> float:
        """In the energy norm, relative to that of each frequency."""
        return float(self.distances(answer, better, embed).max())

    def distances(
        self, answer: Vibration, better: Vibration, embed: Callable[[NDArray], NDArray]
    ) -> NDArray:
        """That for each frequency."""
        norms = np.empty(len(self.omega))
        for rows in better.states.stretches():
            change = better.states[rows][0] - embed(answer.states[rows][0])
            norms[rows] = self.norms(better.basis.pencil, change, rows)
        return norms / np.where(better.sizes > 0, better.sizes, 1.0)

    def norms(self, pencil: Pencil, x: NDArray, rows: slice, kinetic: float = _KINETIC) -> NDArray:
        """The energy norms of amplitudes at some of the frequencies."""
        inertia = kinetic * self.omega[rows] ** 2 * squares(pencil, MASS, x)
        return np.sqrt(squares(pencil, STIFFNESS, x) + inertia)


def _solve(pencil: Pencil, weights: NDArray, loads: NDArray) -> tuple[NDArray, NDArray]:
    """The solution for each row of weights and of loads, and its gain."""
    if not isinstance(pencil, Diagonal):
        x = np.zeros(loads.shape, complex)
        for row, (k, c, m), load in zip(x, weights, loads, strict=True):
            with pencil.inverse((k, c, m)) as solve:
                row[:] = solve(load)
        return x, np.ones(len(x))
    gross, net = np.abs(weights) @ pencil.entries / 2, weights @ pencil.entries
    gross[gross == 0] = 1.0
    net = np.where(net == 0, np.finfo(float).eps * gross, net)
    gains = gross / np.abs(net)
    excited = np.abs(loads) > _UNEXCITED * np.linalg.norm(loads, axis=1, keepdims=True)
    x = np.where(excited | (gains < _SINGULAR), loads / net, 0.0)
    return x, (gains * excited).max(axis=1, initial=1.0)

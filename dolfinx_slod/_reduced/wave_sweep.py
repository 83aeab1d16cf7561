"""A sweep with very many modes under it: waves at some frequencies, and the rest from those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._kernels.lanes import LANES
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import counter
from dolfinx_slod._reduced.bases import TableModes
from dolfinx_slod._reduced.coarse_mass import CoarseMass
from dolfinx_slod._reduced.coarse_waves import CoarseWaves, as_complex, as_real
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.harmonic import SHARPEST, Harmonic
from dolfinx_slod._reduced.states import States
from dolfinx_slod._reduced.table import Table
from dolfinx_slod._reduced.waves import Batch, Solved, Waves
from dolfinx_slod._space.levels import Levels

# A residual may be this many times smaller than its error, even far from any resonance.
_LEAST_GAIN = 10
# Single precision serves while its round-off is magnified less than this: that of the stiffness by
# the softness, and that of a field by the root of the softness times the gain.
_SINGLE = 1e6
# Waves from which others are taken leave only this share of the residual that they may have.
_CLOSER = 0.3
# That and the taking add about this share to a round, so fewer frequencies are solved with it.
_TAKING = 0.25
# Steps for each digit of the residual: from the first number on a space is slow, and at the second
# it is given up.
_SLOW, _HOPELESS = 8, 40
_SKETCHED = 3  # An error is about this multiple of the sketch of its residual.
_ROUGHLY = 0.3  # The tolerance of the test fields of that sketch.


@dataclass(frozen=True)
class Swept:
    """The complex coefficients of each frequency in a table, and what is known of them.

    Attributes:
        error: The largest relative error, in the energy norm.
        steps: The most steps that a frequency has taken.
    """

    table: Table
    states: States
    error: float
    steps: int

    @property
    def basis(self) -> "Swept":
        """It gives its own fields and outputs, as the basis of an answer does."""
        return self

    def weigh(self, functionals: Functionals) -> NDArray:
        """The work of each functional on each vector."""
        return self.table.weigh(functionals, len(functionals)).T

    def prolong(self, x: NDArray) -> NDArray:
        """The field of each row of coefficients."""
        return self.table.prolong(x)


class WaveSweep:
    """Solves a sweep to a tolerance. All methods are collective.

    Args:
        question: The sweep, with no modal damping.
        levels: The SLOD space.
        mass: The mass in it.
        cg: Has the cycle of the stiffness.
        rtol: The tolerance.
        when_slow: Is called if a frequency takes many steps.
    """

    def __init__(
        self,
        question: Harmonic,
        levels: Levels,
        mass: CoarseMass,
        cg: CheckedCG,
        rtol: float,
        when_slow: Callable[[], object],
    ) -> None:
        self._question, self._fine, self._cg = question, levels.system, cg
        self._rtol, self._when_slow, self._steps = rtol, when_slow, 0
        # No mode, however well hidden, can amplify a residual by more than the damping allows.
        self._gains = gains = np.maximum(question.gains(), _LEAST_GAIN)
        softness = cg.calibration.softness
        single = max(softness, softness**0.5 * gains.max()) < _SINGLE
        self._coarse = CoarseWaves(levels, mass, question.terms, question.weights, single)
        self._waves = Waves(question.terms, levels, cg, np.float32 if single else float)

    def run(self, modes: int) -> Swept:
        """Solve, given about how many modes lie under the highest frequency.

        Raises:
            ConvergenceError: If the space is too poor, or round-off too large.
        """
        question, system = self._question, self._fine
        # Each wave brings two vectors, and no basis with fewer than the modes is of use.
        count, pending = LANES * (1 + modes // (2 * LANES)), np.argsort(-question.omega)
        size = 16 * len(system.free) * min(len(pending), 2 * count)
        require_memory(system.comm, size, "The waves of this sweep", "Ask for fewer frequencies")
        table, errors = Table(system).with_motions(), np.zeros(len(pending))
        x = np.zeros((len(pending), len(table)), complex)
        with counter(system.comm, "Solving for waves", " frequencies") as bar:
            while len(pending):
                count = count if len(pending) > (1 + _TAKING) * count else len(pending)
                places = np.linspace(0, len(pending) - 1, count, dtype=int)
                chosen, pending = pending[places], np.delete(pending, places)
                x = np.pad(x, ((0, 0), (0, 2 * len(chosen))))
                for some in np.split(chosen, range(LANES, len(chosen), LANES)):
                    share = _CLOSER if len(pending) else 1.0
                    table, errors[some] = self._extended(table, x, some, share)
                    bar.update(len(some))
                if len(pending):
                    x[pending], sizes = self._taken_from(table, pending)
                    errors[pending] = _SKETCHED * sizes
                    is_right = sizes * self._gains[pending] <= self._rtol
                    pending = pending[~is_right]
                    bar.update(is_right.sum())
                count = LANES * (1 + len(table) // (8 * LANES))
        states = States(system.comm, (1, *x.shape), complex)
        states[:] = x[None]
        return Swept(table, states, float(errors.max()), self._steps)

    def _extended(
        self, table: Table, x: NDArray, some: NDArray, share: float
    ) -> tuple[Table, NDArray]:
        """The table with what some waves add to their coefficients in x; and their errors."""
        null, count, full = table.system.null, len(some), np.resize(some, LANES)
        starts = table.prolong(as_real(x[full, : len(table)])) if x[some].any() else None
        fields, errors, gains = self._solved(full, starts, share)
        # Round-off in the stiffness detunes a mode, which no residual shows.
        blur = np.finfo(float).eps * self._cg.calibration.softness * gains
        if (np.maximum(errors, blur) > self._rtol).any() or gains.max() > SHARPEST:
            raise ConvergenceError("A resonance is too sharp for the waves to be trusted.")
        # The changes are far from dependent, where the waves themselves would be nearly so.
        fields -= 0.0 if starts is None else starts
        fields = fields[np.r_[:count, LANES : LANES + count]] if count < LANES else fields
        x[some, : len(null)] += as_complex(table.system.comm.allreduce(fields @ null.momenta.T))
        x[some, len(table) : len(table) + 2 * count] = np.kron([1, 1j], np.eye(count))
        return table.appended(null.centred(fields.T).T), errors[:count]

    def _solved(self, full: NDArray, starts: NDArray | None, share: float) -> Solved:
        question, steps = self._question, 0
        # The cycle may see as little of a slow mode as that.
        gains, rtol = self._gains[full] / self._cg.slowest**0.5, share * self._rtol
        digits = np.log10(gains.max() / rtol)

        def on_step() -> None:
            nonlocal steps
            self._steps = max(self._steps, steps := steps + 1)
            if steps > _SLOW * digits:
                self._when_slow()
            if steps > _HOPELESS * digits:
                raise ConvergenceError(f"The waves did not converge in {steps} steps.")

        weights = question.weights[full]
        loads = partial(question.loads.mixed, as_real(question.factors[full]))
        with self._coarse.solver(weights) as coarse:
            return self._waves.solve(Batch(weights, coarse, loads, gains, rtol), starts, on_step)

    def _taken_from(self, table: Table, rows: NDArray) -> tuple[NDArray, NDArray]:
        """The Galerkin answers of a table at some frequencies, and their relative residuals."""
        whole, (works, images) = self._question, self._sketch
        question = replace(whole, omega=whole.omega[rows], factors=whole.factors[rows])
        basis = TableModes.of(table, question.terms, whole.shift, dependent=True)
        answer = question.answer(basis, 1)
        x, left = answer.states[:][0] @ basis.modes, question.factors @ works.T
        for term, forces in images.items():
            left -= question.weights[:, [term]] * (x @ table.restrict(forces).T)
        sizes = np.linalg.norm(left, axis=1) / BATCH**0.5
        sizes /= np.where(answer.sizes > 0, answer.sizes, np.finfo(float).tiny)
        return x, table.system.comm.bcast(sizes)

    @cached_property
    def _sketch(self) -> tuple[NDArray, dict[int, NDArray]]:
        """The work of the loads on some random fields, and the forces of those in each term.

        On average they weigh a residual as the energy of its static response does, both in the
        modes that can resonate and in the roughest.
        """
        terms, cg = self._question.terms, self._cg
        K, M, seeds = terms.stiffness, terms.mass, range(1, 1 + BATCH)
        fields = cg.approximate([M.rough_load(k) for k in seeds], [_ROUGHLY] * BATCH)
        fields *= self._question.omega.max()
        fields += [K.rough_load(BATCH + k) / K.diagonal for k in seeds]
        operators = enumerate((K, terms.damping, M))
        images = {term: A.apply(fields) for term, A in operators if A is not None}
        return self._question.loads.of_fine(fields), images

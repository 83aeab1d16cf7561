"""Dynamic results, which stay small until a field or an output is asked for."""

import warnings
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.checks import require_same
from dolfinx_slod._body.vectors import as_function
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._reduced.functionals import Functionals, FunctionalsLike
from dolfinx_slod._reduced.harmonic import Vibration
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._reduced.transient import Motion
from dolfinx_slod._reduced.wave_sweep import Swept
from dolfinx_slod._solvers.checks import check_revision
from dolfinx_slod._solvers.peaks import Measure, Peaks

_KINDS = ("displacement", "velocity", "acceleration")


class _Response:
    """Rows of coefficients, tied to the basis that they were computed in."""

    def __init__(self, W: Space, answer: Motion | Vibration | Swept, error: float | None) -> None:
        self._W, self._revision = W, W.revision
        self._basis, self._states, self.error_estimate = answer.basis, answer.states, error

    def _values(self, outputs: FunctionalsLike, kind: int) -> NDArray:
        check_revision(self._W, self._revision)
        functionals = Functionals(model_of(self._W).system.form, outputs)
        return self._states.weighed(kind, self._basis.weigh(functionals))

    def _functions(self, rows: list[NDArray], *names: str) -> list[fem.Function]:
        check_revision(self._W, self._revision)
        fields = zip(self._basis.prolong(np.array(rows)), names, strict=True)
        return [as_function(self._W.function_space, field, name) for field, name in fields]

    def _peaks(self, expression: Measure, degree: int | None) -> Peaks:
        check_revision(self._W, self._revision)
        compiler = model_of(self._W).system.form.compiler
        return Peaks(self._W.function_space, expression, degree, compiler)

    def _batches(self, at: ArrayLike | slice | None) -> Iterator[NDArray]:
        """The coefficients of the chosen displacements, a few rows at a time."""
        with collective(comm := self._W.function_space.mesh.comm):
            chosen = _indices(at, len(self._states))
        require_same(comm, "the states of a peak", chosen.tolist())
        for part in batches(len(chosen)):
            yield np.array([self._states[i][0] for i in chosen[part]])


class TransientResponse(_Response):
    """This holds the states that :func:`transient_response` has kept.

    Attributes:
        times: The times of the states that were kept, from 0.
        strain_energy: The strain energy at these times.
        kinetic_energy: The kinetic energy at these times.
        error_estimate: The largest error against the same steps on the fine mesh, in the norm of
            the total energy and relative to its peak. ``None`` if it was not checked.
    """

    def __init__(
        self,
        W: Space,
        motion: Motion,
        times: NDArray,
        error: float | None,
        doubts: dict[int, str],
    ) -> None:
        super().__init__(W, motion, error)
        self.times, (self.strain_energy, self.kinetic_energy) = times, motion.energies
        self._doubts = doubts

    def evaluate(
        self, outputs: FunctionalsLike, *, of: str = "displacement"
    ) -> NDArray[np.float64]:
        """Evaluate functionals, given as for :meth:`LoadCases.evaluate`.

        Args:
            outputs: The functionals.
            of: ``"displacement"``, ``"velocity"`` or ``"acceleration"``. The last two can be less
                accurate than ``error_estimate``, and a warning says so if they are far less.

        Returns:
            A row for each time and a column for each output, the same on all ranks.
        """
        self._warn_of(kind := _kind(of))
        return self._values(outputs, kind)

    def displacement(self, i: int) -> fem.Function:
        """Return the displacement at ``times[i]``."""
        return self._functions([self._states[i][0]], "displacement")[0]

    def velocity(self, i: int) -> fem.Function:
        """Return the velocity at ``times[i]``."""
        return self._functions([self._states[i][1]], "velocity")[0]

    def acceleration(self, i: int) -> fem.Function:
        """Return the acceleration at ``times[i]``."""
        self._warn_of(2)
        return self._functions([self._states[i][2]], "acceleration")[0]

    def peak(
        self,
        expression: Measure,
        at: ArrayLike | slice | None = None,
        *,
        quadrature_degree: int | None = None,
    ) -> fem.Function:
        """Return the largest average that an expression takes in each cell, over the kept times.

        A peak between two kept times is missed. The stress in a single cell can be less accurate
        than ``error_estimate``, which is for the whole body.

        Args:
            expression: Makes a scalar UFL expression of a displacement Function, as
                ``material.von_mises`` does. Its sign counts, so use ``abs`` for a magnitude.
            at: An index into ``times``, or a list, a slice or a mask; by default all.
            quadrature_degree: By default that of :func:`cell_average`. For the von Mises stress
                on trilinear hexahedra, 3 is several times as fast, and moves the values by about
                1 % of the largest.

        Returns:
            A piecewise constant Function.
        """
        states = (u for rows in self._batches(at) for u in self._basis.prolong(rows))
        with computing():
            return self._peaks(expression, quadrature_degree).over_states(states)

    def _warn_of(self, kind: int) -> None:
        if kind in self._doubts:
            warnings.warn(f"The {_KINDS[kind]} {self._doubts[kind]}", SLODWarning, stacklevel=3)


class HarmonicResponse(_Response):
    """This holds the amplitudes ``û`` of ``Re(û exp(iωt))`` from :func:`harmonic_response`.

    Attributes:
        omega: The angular frequencies.
        error_estimate: The largest relative error against the fine mesh, in the energy norm, at
            any of the frequencies. ``None`` if it was not checked.
        iterations: The most steps on the fine mesh that a frequency has taken, with a SLOD space
            as the preconditioner. It is zero if the answer has come from a basis alone.
    """

    def __init__(
        self,
        W: Space,
        vibration: Vibration | Swept,
        omega: NDArray[np.float64],
        error: float | None,
        iterations: int = 0,
    ) -> None:
        super().__init__(W, vibration, error)
        self.omega, self.iterations = omega, iterations

    def evaluate(
        self, outputs: FunctionalsLike, *, of: str = "displacement"
    ) -> NDArray[np.complex128]:
        """Evaluate functionals, given as for :meth:`LoadCases.evaluate`.

        Args:
            outputs: The functionals.
            of: ``"displacement"``, ``"velocity"`` or ``"acceleration"``.

        Returns:
            A row for each frequency and a column for each output, the same on all ranks.
        """
        return (1j * self.omega[:, None]) ** _kind(of) * self._values(outputs, 0)

    def displacement(self, i: int) -> tuple[fem.Function, fem.Function]:
        """Return the real and the imaginary part of the amplitude at ``omega[i]``."""
        amplitude = self._states[i][0]
        real, imaginary = self._functions([amplitude.real, amplitude.imag], "real", "imaginary")
        return real, imaginary

    def peak(
        self,
        expression: Measure,
        at: ArrayLike | slice | None = None,
        *,
        quadrature_degree: int | None = None,
    ) -> fem.Function:
        """Return the largest average of an expression in each cell, over frequencies and phases.

        It is evaluated at 15 phases of ``Re(û exp(iωt))``, and once more at the crest that these
        show in each cell, so the result is never too high. For a component or a norm of the stress
        it is within 1e-4 of the crest. If a cell has several crests of nearly equal height, it may
        take a lower one: by at most 0.6 % for a norm, such as the von Mises stress, and 2.2 % for
        the largest principal stress. An expression that changes much within 24° may be missed.

        Args:
            expression: As for :meth:`TransientResponse.peak`.
            at: An index into ``omega``, or a list, a slice or a mask; by default all.
            quadrature_degree: As for :meth:`TransientResponse.peak`.

        Returns:
            A piecewise constant Function.
        """
        prolong = self._basis.prolong
        amplitudes = (
            parts
            for rows in self._batches(at)
            for parts in zip(prolong(rows.real.copy()), prolong(rows.imag.copy()), strict=True)
        )
        with computing():
            return self._peaks(expression, quadrature_degree).over_cycles(amplitudes)


def _indices(at: ArrayLike | slice | None, count: int) -> NDArray:
    try:
        chosen = np.arange(count)[at if at is None or isinstance(at, slice) else np.asarray(at)]
    except (IndexError, TypeError, ValueError):
        chosen = np.zeros(0, int)
    if not chosen.size or isinstance(at, bool):
        raise SLODError(
            f"at must choose some of the {count} states by their indices, and not by their times "
            f"or frequencies; it is {repr(at)[:80]}."
        )
    return chosen.ravel()


def _kind(name: object) -> int:
    if not isinstance(name, str) or name not in _KINDS:
        raise SLODError(f"of must be one of {_KINDS}, not {name!r}.")
    return _KINDS.index(name)

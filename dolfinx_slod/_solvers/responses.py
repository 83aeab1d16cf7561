"""Dynamic results, which stay coarse until a field or an output is asked for."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.vectors import as_function
from dolfinx_slod._solvers.checks import check_revision
from dolfinx_slod._solvers.functionals import Functionals, FunctionalsLike
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels


class _CoarseStates:
    """Rows of coarse coefficients, tied to the basis that they were computed in."""

    def __init__(self, W: CoarseSpace, displacements: NDArray) -> None:
        self._W, self._revision = W, W.revision
        self._displacements = displacements
        self.error_estimate: float | None = None

    def evaluate(self, outputs: FunctionalsLike) -> NDArray:
        """Evaluate functionals of the displacement, given as for :meth:`LoadCases.evaluate`.

        Returns:
            A row for each time or frequency and a column for each output, the same on all ranks.
        """
        check_revision(self._W, self._revision)
        return Functionals(self._W, outputs).of_coarse(self._displacements.T).T

    def _field(self, coefficients: NDArray, name: str) -> fem.Function:
        check_revision(self._W, self._revision)
        return as_function(self._W.function_space, Levels(self._W).prolong(coefficients), name)


class TransientResponse(_CoarseStates):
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
        W: CoarseSpace,
        times: NDArray[np.float64],
        displacements: NDArray[np.float64],
        velocities: NDArray[np.float64],
        strain_energy: NDArray[np.float64],
        kinetic_energy: NDArray[np.float64],
    ) -> None:
        super().__init__(W, displacements)
        self._velocities = velocities
        self.times = times
        self.strain_energy = strain_energy
        self.kinetic_energy = kinetic_energy

    def displacement(self, i: int) -> fem.Function:
        """Return the displacement at ``times[i]``."""
        return self._field(self._displacements[i], "displacement")

    def velocity(self, i: int) -> fem.Function:
        """Return the velocity at ``times[i]``."""
        return self._field(self._velocities[i], "velocity")


class HarmonicResponse(_CoarseStates):
    """This holds the amplitudes ``û`` of ``Re(û exp(iωt))`` from :func:`harmonic_response`.

    Attributes:
        omega: The angular frequencies.
        error_estimate: The largest relative error against the fine mesh, in the energy norm, at
            any of the frequencies. ``None`` if it was not checked.
    """

    def __init__(
        self, W: CoarseSpace, omega: NDArray[np.float64], displacements: NDArray[np.complex128]
    ) -> None:
        super().__init__(W, displacements)
        self.omega = omega

    def displacement(self, i: int) -> tuple[fem.Function, fem.Function]:
        """Return the real and the imaginary part of the amplitude at ``omega[i]``."""
        amplitude = self._displacements[i]
        return self._field(amplitude.real, "real"), self._field(amplitude.imag, "imaginary")

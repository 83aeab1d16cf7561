"""The few modes of a large SLOD space that one load excites at some frequencies."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._parallel.petsc import dot, multiply
from dolfinx_slod._reduced.coarse_mass import CoarseMass, CoarseModes

_RESIDUAL = 1e-10  # That of the coarse solves, relative to the load.
# Lanczos needs about two vectors for each mode below the highest frequency.
_MAX_BASIS = 1024
# Lanczos's basis is complete if the next vector is this far under the diagonal, and so round-off.
_BREAKDOWN = 1e-14
# Testing convergence costs an eigendecomposition, so it is done less often once the basis is long.
_TEST_EVERY, _TEST_RARELY, _LONG_BASIS = 8, 64, 128


def excited_modes(mass: CoarseMass, force: NDArray, shifts: NDArray) -> CoarseModes:
    """Ritz pairs that solve ``(K - s M) x = force`` for all shifts, by Lanczos in the energy."""
    levels = mass.shifted(below := min(mass.shift, np.abs(shifts).max()))
    comm, K, solver, shifts = levels.system.comm, levels.stiffness, levels.solver, shifts + below
    vector = solver.solve_array(force)
    if (size := np.sqrt(dot(comm, vector, force))) == 0:
        return CoarseModes(np.zeros(0), np.zeros(0), np.zeros((0, len(force))))
    basis = (vector / size)[None, :]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    while len(basis) <= _MAX_BASIS:
        inertia = multiply(mass.matrix, basis[-1])
        diagonal.append(dot(comm, basis[-1], inertia))
        vector = solver.solve_array(inertia)
        vector -= comm.allreduce(basis @ inertia) @ basis
        vector -= comm.allreduce(basis @ multiply(K, vector)) @ basis
        remainder = np.sqrt(abs(dot(comm, vector, multiply(K, vector))))
        exhausted = len(basis) == K.getSize()[0] or remainder <= _BREAKDOWN * max(diagonal)
        period = _TEST_EVERY if len(basis) < _LONG_BASIS else _TEST_RARELY
        if exhausted or len(basis) % period == 0:
            ritz, rotation = comm.bcast(scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal))
            detuning = 1 - shifts[:, None] * ritz
            detuning[detuning == 0] = np.finfo(float).eps
            modal = rotation[0] / detuning
            residuals = np.abs(shifts * (modal @ rotation[-1])) * remainder
            allowed = _RESIDUAL * np.minimum(np.linalg.norm(modal, axis=1), 1)
            if comm.bcast(exhausted or (residuals <= allowed).all()):
                masses = np.maximum(ritz[::-1], 0.0)
                return CoarseModes(
                    np.maximum(1 - below * masses, 0), masses, rotation.T[::-1] @ basis
                )
        off_diagonal.append(remainder)
        basis = np.vstack([basis, vector / remainder])
    raise ConvergenceError(
        "Many hundreds of modes lie below the highest frequency, which is too fast for a coarse "
        "space. Check that omega is in the units of the forms, or solve on the fine mesh."
    )

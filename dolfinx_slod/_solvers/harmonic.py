"""The steady response to a harmonic load, over a range of frequencies."""

import warnings

import numpy as np
import scipy.linalg
import ufl
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._kernels.runtime import single_threaded
from dolfinx_slod._parallel.petsc import dot, multiply
from dolfinx_slod._solvers.checks import (
    RICHER_SPACE,
    check_tolerance,
    how_wrong,
    require_fixed_supports,
)
from dolfinx_slod._solvers.functionals import Functionals, FunctionalsLike
from dolfinx_slod._solvers.mass import Mass, rayleigh_coefficients
from dolfinx_slod._solvers.pencils import ModalPencil
from dolfinx_slod._solvers.responses import HarmonicResponse
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.complement import amplification
from dolfinx_slod._space.levels import Levels

# The relative residual of the coarse solves, and the gain beyond which it leaves no digit.
_RESIDUAL = 1e-10
_SINGULAR = 1e8
# Lanczos needs about two vectors for each mode below the highest frequency.
_USUAL_BASIS, _MAX_BASIS = 100, 1024
# Lanczos's basis is complete if the next vector is this far under the diagonal, and so round-off.
_BREAKDOWN = 1e-14
# Testing convergence costs an eigendecomposition, so it is done less often once the basis is long.
_TEST_EVERY, _TEST_RARELY, _LONG_BASIS = 8, 64, 128
# A warning blames a resonance only if that amplifies the response by more than this.
_SHARP = 100


def harmonic_response(
    W: CoarseSpace,
    mass: ufl.Form,
    load: FunctionalsLike,
    omega: ArrayLike,
    *,
    damping: tuple[float, float] = (0.0, 0.0),
    tolerance: float | None = 1e-2,
) -> HarmonicResponse:
    """Solve ``(K + iω C - ω² M) û = L`` for each angular frequency ``ω``.

    With Rayleigh damping these are shifts of one real problem. So all frequencies share the modes
    of a small space, or else one Lanczos basis and the factorisation of ``K``.

    Args:
        W: The coarse space of ``K``, with zero Dirichlet values. Build it for the load.
        mass: The form of ``M``.
        load: The amplitude of the load: a linear form or an assembled vector. Several are summed.
        omega: The angular frequencies, ``2π`` times those in hertz.
        damping: Rayleigh's ``(α, β)`` in ``C = α M + β K``.
        tolerance: Warn if the estimated error is larger, as it is when a frequency is too high
            for the space, or too close to a sharp resonance. ``None`` skips the estimate.

    Raises:
        SLODError: If an undamped body is driven at one of its natural frequencies.
    """
    frequencies = np.atleast_1d(np.array(omega, dtype=float))
    valid = np.isfinite(frequencies) & (frequencies >= 0)
    if frequencies.ndim != 1 or not frequencies.size or not valid.all():
        raise SLODError("omega must be a list of finite angular frequencies, none negative.")
    on_mass, on_stiffness = rayleigh_coefficients(damping)
    check_tolerance(tolerance)
    levels = Levels(W)
    require_fixed_supports(W)
    forces = Functionals(W, load)
    if not len(forces):
        raise SLODError("There is no load. Give one.")

    if levels.null and not frequencies.all():
        raise SLODError("A free body has no steady response at ω = 0. Leave that frequency out.")

    # The system is factor * (K - shift * M).
    factors = 1 + 1j * frequencies * on_stiffness
    shifts = (frequencies**2 - 1j * frequencies * on_mass) / factors
    with single_threaded():
        M, force = Mass.of(W, mass), forces.coarse.sum(axis=1)
        levels = M.shifted(levels, below := min(M.shift, np.abs(shifts).max()))
        if modal := M.modal(_USUAL_BASIS):
            states, sizes, gains = _superposed(modal, force, shifts, below)
        else:
            states, sizes, gains = _solve_shifted(levels, M, force, shifts + below)
        if below:
            gains *= np.abs(shifts / (shifts + below))
        if gains.max() > _SINGULAR:
            raise SLODError(
                f"ω = {frequencies[np.argmax(gains)]:.9g} is a natural frequency, at which an "
                "undamped body has no steady response. Add damping, or leave it out."
            )
        response = HarmonicResponse(W, frequencies, states / factors[:, None])
        if tolerance is not None:
            force = forces.fine.sum(axis=1)
            highest, modes = np.sqrt(np.abs(shifts + below).max()), M.known_modes(levels, below)
            cutoff, _ = levels.complement.slowest_motions(M.fine, highest, modes)
            error, i, cause = _worst_error(
                levels, M, cutoff, force, shifts + below, states, sizes, gains
            )
            response.error_estimate = error
            if not error <= tolerance:
                warnings.warn(
                    f"The response at ω = {frequencies[i]:.4g} {how_wrong(error)}. {cause}",
                    SLODWarning,
                    stacklevel=2,
                )
    return response


def _superposed(
    modal: ModalPencil, force: NDArray, shifts: NDArray, below: float
) -> tuple[NDArray, NDArray, NDArray]:
    """As :func:`_solve_shifted` with the levels of ``K + below M``, from all coarse modes."""
    loads = modal.comm.allreduce(modal.modes @ force)
    energies = np.maximum(modal.stiffnesses + below * modal.masses, np.finfo(float).tiny)
    excited = np.abs(loads) > _RESIDUAL * np.linalg.norm(loads)
    detuning = (modal.stiffnesses - shifts[:, None] * modal.masses)[:, excited] / energies[excited]
    detuning[detuning == 0] = np.finfo(float).eps
    weights, modes = (loads / energies)[excited] / detuning, modal.modes[excited]
    sizes = np.sqrt(np.abs(weights) ** 2 @ energies[excited])
    gains = 1 / np.abs(detuning).min(axis=1, initial=np.inf if excited.any() else 1.0)
    return weights.real @ modes + 1j * (weights.imag @ modes), sizes, gains


def _solve_shifted(
    levels: Levels, M: Mass, force: NDArray, shifts: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Solve ``(K - s M) x = force`` for all shifts, by Lanczos on ``K⁻¹ M`` in the energy product.

    Returns:
        For each shift the solution, its energy norm, and the gain of the nearest resonance.
    """
    comm, K, solver = levels.comm, levels.stiffness, levels.solver
    vector = solver.solve_array(force)
    size = np.sqrt(dot(comm, vector, force))
    if size == 0:
        return np.zeros((len(shifts), len(force))), np.zeros(len(shifts)), np.ones(len(shifts))
    basis = (vector / size)[None, :]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    while len(basis) <= _MAX_BASIS:
        inertia = multiply(M.coarse, basis[-1])
        diagonal.append(dot(comm, basis[-1], inertia))
        vector = solver.solve_array(inertia)
        vector -= comm.allreduce(basis @ inertia) @ basis
        vector -= comm.allreduce(basis @ multiply(K, vector)) @ basis
        remainder = np.sqrt(abs(dot(comm, vector, multiply(K, vector))))
        exhausted = len(basis) == K.getSize()[0] or remainder <= _BREAKDOWN * max(diagonal)
        if (
            exhausted
            or len(basis) % (_TEST_EVERY if len(basis) < _LONG_BASIS else _TEST_RARELY) == 0
        ):
            ritz, rotation = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal)
            detuning = 1 - shifts[:, None] * ritz
            detuning[detuning == 0] = np.finfo(float).eps
            modal = rotation[0] / detuning
            norms = np.linalg.norm(modal, axis=1)
            residuals = np.abs(shifts * (modal @ rotation[-1])) * remainder
            if comm.bcast(exhausted or (residuals <= _RESIDUAL * np.minimum(norms, 1)).all()):
                gains = 1 / np.abs(detuning).min(axis=1)
                return size * modal @ (rotation.T @ basis), size * norms, gains
        off_diagonal.append(remainder)
        basis = np.vstack([basis, vector / remainder])
    raise ConvergenceError(
        "Many hundreds of modes lie below the highest frequency, which is too fast for a coarse "
        "space. Check that omega is in the units of the forms, or solve on the fine mesh."
    )


def _worst_error(
    levels: Levels,
    M: Mass,
    cutoff: float,
    force: NDArray,
    shifts: NDArray,
    states: NDArray,
    sizes: NDArray,
    gains: NDArray,
) -> tuple[float, int, str]:
    """The largest estimated error, the index of its frequency, and its cause in words.

    The missed motions follow the load and the inertia forces as if those were static. The missed
    energy also shifts the resonances, which adds an error in proportion to their gain.
    """
    complement, omega = levels.complement, np.sqrt(np.abs(shifts))
    static = complement.solve(force)[1]
    unresolved = "The coarse space does not resolve the load. Build it with loads=[load]."
    if not sizes.all():
        return (np.inf if static else 0.0), 0, unresolved

    # The real and the imaginary part of each frequency's inertia forces count as two loads.
    inertia = shifts[:, None] * states / sizes[:, None]
    parts, factors = np.vstack([inertia.real, inertia.imag]), amplification(omega, cutoff)
    if not np.isfinite(factors).all():
        return np.inf, int(np.argmax(omega)), _too_fast(cutoff)
    missed = complement.missed_norms(
        len(parts),
        lambda weights: M.fine.apply(levels.prolong(weights @ parts)),
        lambda u: levels.comm.allreduce(parts @ levels.restrict(M.fine.apply(u))),
        lambda norms: (norms + np.tile(gains, 2) * norms**2) * np.tile(factors, 2),
    )
    loading, moving = static / sizes, np.hypot(*np.split(missed, 2))
    detuned = gains * moving**2
    errors = (loading + moving + detuned) * factors
    i = int(np.argmax(errors))
    if loading[i] > max(moving[i], detuned[i]):
        return errors[i], i, unresolved
    if detuned[i] > moving[i] and gains[i] > _SHARP:
        cause = f"It is too close to a sharp resonance. Add damping. Or: {RICHER_SPACE}"
        return errors[i], i, cause
    return errors[i], i, _too_fast(cutoff)


def _too_fast(cutoff: float) -> str:
    return (
        "The excitation is too fast for the coarse space, and must stay well below "
        f"ω = {cutoff:.3g}. {RICHER_SPACE}"
    )

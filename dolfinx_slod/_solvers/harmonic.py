"""The steady response to a harmonic load, over a range of frequencies."""

import warnings
from types import EllipsisType

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_slod._body.checks import check_frequencies, require_same
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._reduced.bases import Sum
from dolfinx_slod._reduced.coarse_mass import CoarseMass, CoarseModes
from dolfinx_slod._reduced.damping import Damping
from dolfinx_slod._reduced.functionals import FunctionalsLike
from dolfinx_slod._reduced.growth import Measured, embedding
from dolfinx_slod._reduced.harmonic import Harmonic, Vibration
from dolfinx_slod._reduced.lanczos import excited_modes
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._solvers.checks import (
    RICHER_SPACE,
    how_wrong,
    require_fixed_supports,
    threshold,
)
from dolfinx_slod._solvers.excitation import Signal, excitation
from dolfinx_slod._solvers.galerkin_error import measured, missed_loads, slod_basis, too_fast
from dolfinx_slod._solvers.responses import HarmonicResponse
from dolfinx_slod._solvers.waves import by_waves, point_to_slod
from dolfinx_slod._space.levels import Levels

# A sweep in a SLOD space takes about so many sparse solves, and one factorisation costs so many.
_SOLVES, _FACTORISATION = 100, 50
# A warning blames a resonance only if that amplifies the response by more than this.
_SHARP = 3


def harmonic_response(
    W: Space,
    mass: ufl.Form,
    load: FunctionalsLike,
    omega: ArrayLike,
    *,
    amplitude: Signal = None,
    support_acceleration: Signal = None,
    damping: tuple[float, float] | ufl.Form = (0.0, 0.0),
    damping_ratio: float = 0.0,
    loss_factor: float = 0.0,
    warn_above: float | None = 1e-2,
    rtol: float | None = None,
    tolerance: float | EllipsisType | None = ...,
) -> HarmonicResponse:
    """Solve ``((1 + iη) K + iω C - ω² M) û = Σ amplitude_i(ω) L_i`` for each angular frequency ω.

    Args:
        W: A :class:`ReducedSpace` or a SLOD space of ``K``, with zero Dirichlet values.
        mass: The form of ``M``.
        load: One load or several, as :class:`LoadCases` takes them.
        omega: The angular frequencies, ``2π`` times those in hertz.
        amplitude: One complex factor for all loads, or one for each; by default 1. It is a
            function of ω, or an array with a row for each frequency.
        support_acceleration: The complex vector with which all supports accelerate, given in the
            same ways. The response is then the motion relative to them.
        damping: Rayleigh's ``(α, β)`` in ``C = α M + β K``; or a symmetric semidefinite form of
            ``C``, for dashpots, an absorbing boundary or a viscous phase.
        damping_ratio: The share ζ of critical damping that is added to every mode.
        loss_factor: The η of structural damping.
        warn_above: For a SLOD space with no ``rtol``: warn if the estimated error is larger.
            ``None`` skips the estimate and its cost.
        rtol: The relative error, in the energy norm, that each frequency may have against the fine
            mesh. By default it is 1e-3, but a SLOD space gives its own Galerkin answer. With an
            ``rtol``, a SLOD space preconditions the fine problem at each frequency, which is the
            fastest way if very many modes lie under them. Modal damping cannot take that way.
        tolerance: Another name for ``warn_above``, whose place it takes.

    Raises:
        SLODError: If an undamped body is driven at one of its natural frequencies.
        ConvergenceError: If ``rtol`` is not reached.
    """
    model, frequencies = model_of(W), check_frequencies(omega)
    losses, system = Damping.of(damping, damping_ratio, loss_factor), model.system
    numbers = losses.on_mass, losses.on_stiffness, losses.ratio, losses.loss_factor
    require_same(system.comm, "the frequencies and the damping", (frequencies.tolist(), numbers))
    warn_above = threshold(W, warn_above, tolerance, rtol)
    require_fixed_supports(W)
    if system.null and not frequencies.all():
        raise SLODError("A free body has no steady response at ω = 0. Leave that frequency out.")
    with computing():
        terms = model.terms(M := model.mass(mass), losses)
        signals = amplitude, support_acceleration, frequencies, complex
        forces, factors = excitation(system, M.fine, load, *signals)
        if not len(forces) and support_acceleration is None:
            raise SLODError("There is no load. Give one.")
        question = Harmonic(terms, forces, factors, frequencies, losses)
        if (rtol := model.tolerance(rtol)) is not None:
            if swept := by_waves(model, M, question, rtol):
                return HarmonicResponse(W, swept, frequencies, swept.error, swept.steps)
            point_to_slod(model, M, question)
            found = model.grown(question, M, rtol)
            return HarmonicResponse(W, found.answer, frequencies, found.error)
        assert model.levels is not None
        modes = _modes(question, model.levels, coarse := model.coarse_mass(M))
        answer = question.answer(slod_basis(model.levels, coarse, terms, modes), BATCH)
        question.check(answer)
        if warn_above is None:
            return HarmonicResponse(W, answer, frequencies, None)
        if not (found := measured(question, answer, model.levels)).error <= warn_above:
            warnings.warn(_fault(question, found), SLODWarning, stacklevel=2)
    return HarmonicResponse(W, answer, frequencies, found.error)


def _modes(question: Harmonic, levels: Levels, mass: CoarseMass) -> CoarseModes | None:
    """Modes that all frequencies share; or None, if each needs a factorisation."""
    if question.terms.damping is not None:
        return None
    if len(question.loads) != 1:
        return mass.modes(np.inf if question.terms.ratio else _FACTORISATION * len(question.omega))
    on_stiffness, _, on_mass = question.weights.T
    shifts = -on_mass / on_stiffness * (1 - 2j * question.terms.ratio)
    force = question.loads.restricted(levels).toarray()[:, 0]
    return mass.modes(_SOLVES) or excited_modes(mass, force, shifts)


def _fault(question: Harmonic, found: Measured[Vibration]) -> str:
    """Where and why the answer of a SLOD space is off."""
    if not isinstance(basis := found.better.basis, Sum):
        return f"The response may be all wrong: its error could not be estimated. {RICHER_SPACE}"
    errors = question.distances(found.answer, found.better, embedding(question, found))
    i = int(errors.argmax())
    missed = missed_loads(question, basis, question.factors[[i]])[0] / found.better.sizes[i]
    if fast := too_fast(basis, question.omega[i]):
        cause = fast
    elif missed > errors[i] / 2:
        cause = (
            "The coarse space does not resolve the load. Give an rtol, or build it with "
            "loads=[load]."
        )
    elif found.answer.gains[i] > _SHARP:
        cause = (
            "It is close to a sharp resonance, which the coarse space puts a little too high. "
            f"{RICHER_SPACE}"
        )
    else:
        cause = f"The coarse space does not resolve the inertia forces. {RICHER_SPACE}"
    return f"The response at ω = {question.omega[i]:.4g} {how_wrong(found.error)}. {cause}"

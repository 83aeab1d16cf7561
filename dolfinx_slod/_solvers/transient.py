"""The response in time."""

import warnings
from dataclasses import replace
from numbers import Integral
from types import EllipsisType

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import is_function_in, require_same
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._reduced.bases import Sum
from dolfinx_slod._reduced.damping import Damping
from dolfinx_slod._reduced.functionals import FunctionalsLike
from dolfinx_slod._reduced.growth import Measured, embedding
from dolfinx_slod._reduced.newmark import Newmark
from dolfinx_slod._reduced.pencils import MASS, squares
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._reduced.transient import Motion, Transient
from dolfinx_slod._solvers.checks import (
    RICHER_SPACE,
    how_wrong,
    require_fixed_supports,
    threshold,
)
from dolfinx_slod._solvers.excitation import Signal, excitation
from dolfinx_slod._solvers.galerkin_error import measured, missed_loads, slod_basis, too_fast
from dolfinx_slod._solvers.responses import TransientResponse

# Velocities and accelerations draw a warning if they are off by this multiple of the tolerance.
_FAR_LESS = 10


def transient_response(
    W: Space,
    mass: ufl.Form,
    loads: FunctionalsLike = (),
    *,
    dt: float,
    steps: int,
    amplitude: Signal = None,
    support_acceleration: Signal = None,
    damping: tuple[float, float] | ufl.Form = (0.0, 0.0),
    damping_ratio: float = 0.0,
    u0: fem.Function | None = None,
    v0: fem.Function | None = None,
    beta: float = 0.25,
    gamma: float = 0.5,
    keep_every: int = 1,
    warn_above: float | None = 1e-2,
    rtol: float | None = None,
    tolerance: float | EllipsisType | None = ...,
) -> TransientResponse:
    """Integrate ``M ü + C u̇ + K u = Σ amplitude_i(t) L_i`` by Newmark's method, from t = 0.

    Args:
        W: A :class:`ReducedSpace` or a SLOD space of ``K``, with zero Dirichlet values.
        mass: The form of ``M``.
        loads: One load or several, as :class:`LoadCases` takes them. They are assembled once.
        dt: The time step.
        steps: The number of steps.
        amplitude: One factor for all loads, or one for each; by default 1. It is a function of
            the time, or an array with a row for each of the ``steps + 1`` times.
        support_acceleration: The vector with which all supports accelerate, given in the same
            ways. The response is then the motion relative to them.
        damping: Rayleigh's ``(α, β)`` in ``C = α M + β K``, or a semidefinite form of ``C``.
        damping_ratio: The share ζ of critical damping that is added to every mode.
        u0: The initial displacement, by default zero.
        v0: The initial velocity, by default zero.
        beta: Newmark's β. Only stable schemes, ``2β ≥ γ ≥ 1/2``, are accepted.
        gamma: Newmark's γ. The defaults conserve the energy of an undamped body.
        keep_every: Keep the state of every so many steps, and of the last.
        warn_above: For a SLOD space with no ``rtol``: warn if the estimated error is larger.
            ``None`` skips the estimate and its cost.
        rtol: The error that every state may have against the same steps on the fine mesh, in the
            norm of the total energy and relative to its peak. It is met by vectors that span the
            whole body. By default it is 1e-3, but a SLOD space gives its own Galerkin answer.
        tolerance: Another name for ``warn_above``, whose place it takes.

    Raises:
        ConvergenceError: If ``rtol`` is not reached.
    """
    model, losses = model_of(W), Damping.of(damping, damping_ratio)
    scheme = Newmark(dt, beta, gamma, losses.on_mass, losses.on_stiffness)
    if not all(isinstance(n, Integral) and n > 0 for n in (steps, keep_every)):
        raise SLODError(f"steps and keep_every must be positive integers: {steps}, {keep_every}.")
    require_same(model.system.comm, "the time steps", (scheme, steps, keep_every, losses.ratio))
    warn_above = threshold(W, warn_above, tolerance, rtol)
    require_fixed_supports(W)
    start = _initial(model.system, "u0", u0), _initial(model.system, "v0", v0)
    times, kept = dt * np.arange(steps + 1.0), np.r_[0:steps:keep_every, steps]
    with computing():
        terms = model.terms(M := model.mass(mass), losses)
        forces = excitation(
            model.system, M.fine, loads, amplitude, support_acceleration, times, float
        )
        scheme = replace(scheme, fastest=terms.stiffness.fastest(terms.mass))
        question = Transient(terms, *forces, scheme, *start, kept)
        if (rtol := model.tolerance(rtol)) is not None:
            found = model.grown(question, M, rtol)
        else:
            assert model.levels is not None
            coarse = model.coarse_mass(M)
            modes = None if terms.damping else coarse.modes(np.inf if terms.ratio else steps)
            motion = question.answer(slod_basis(model.levels, coarse, terms, modes), BATCH)
            if warn_above is None:
                return TransientResponse(W, motion, times[kept], None, {})
            found = measured(question, motion, model.levels)
        errors = question.distances(found.answer, found.better, embedding(question, found))
        if rtol is None and warn_above and not found.error <= warn_above:
            message = f"The response {how_wrong(found.error)}. {_cause(question, found, errors[0])}"
            warnings.warn(message, SLODWarning, stacklevel=2)
    doubts = {
        kind: f"{how_wrong(error)}, in the norm of the mass. Use a smaller rtol, or smoother loads."
        for kind, error in enumerate(errors.max(axis=1))
        if kind and error > _FAR_LESS * max(rtol or warn_above or 0.0, found.error)
    }
    return TransientResponse(W, found.answer, times[kept], found.error, doubts)


def _initial(system: FineSystem, name: str, field: fem.Function | None) -> NDArray:
    if field is None:
        return np.zeros(len(system.free))
    if not is_function_in(field, system.body.V) or any_rank(
        system.comm, not np.isfinite(field.x.array).all()
    ):
        raise SLODError(f"{name} must be a finite Function in the space of the form.")
    if not system.body.periodic.repeats(owned := field.x.array[: len(system.free)]):
        raise SLODError(f"{name} must be periodic, as the space is.")
    return system.body.periodic.average(owned)


def _cause(question: Transient, found: Measured[Motion], errors: NDArray) -> str:
    """Why the answer of a SLOD space is off by these errors, at the kept steps."""
    better, basis, much = found.better, found.better.basis, errors.max() / 2
    if not isinstance(basis, Sum):
        return f"Its error could not be estimated. {RICHER_SPACE}"
    if errors[0] > much:
        return f"The coarse space does not resolve the initial state. {RICHER_SPACE}"
    jolt = better.states[slice(0, 1)][2] * (np.arange(basis.pencil.size) >= basis.head.pencil.size)
    speed = (
        question.scheme.overshoot(len(question.factors)) * squares(basis.pencil, MASS, jolt) ** 0.5
    )
    if speed[0] > much * better.peaks[0]:
        return (
            "With γ ≠ 2β, a sudden start makes the velocity overshoot on long steps, by more than "
            "the coarse space resolves. Give an rtol, raise the load smoothly, or shorten dt."
        )
    if fast := too_fast(basis, better.peaks[2] / (better.peaks[1] or np.inf)):
        return fast
    if missed_loads(question, basis, question.factors).max() > much * better.peaks[0]:
        return (
            "The coarse space does not resolve the loads. Give an rtol, or pass them to the space "
            "as loads=[...]."
        )
    if errors[: max(len(errors) // 8, 1)].max() < much:
        return (
            "The frequencies of the coarse space are a little too high, so its vibrations drift "
            f"out of phase over this run. {RICHER_SPACE}"
        )
    return f"The coarse space does not resolve the inertia forces. {RICHER_SPACE}"

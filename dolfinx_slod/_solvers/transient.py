"""The response in time, computed in a coarse space, and how far to trust it."""

import warnings
from collections.abc import Callable
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.checks import is_function_in
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._kernels.runtime import single_threaded
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._parallel.petsc import dot
from dolfinx_slod._solvers.checks import (
    check_tolerance,
    how_wrong,
    require_fixed_supports,
)
from dolfinx_slod._solvers.functionals import Functionals, FunctionalsLike
from dolfinx_slod._solvers.mass import Mass, rayleigh_coefficients
from dolfinx_slod._solvers.newmark import Newmark
from dolfinx_slod._solvers.pencils import SparsePencil
from dolfinx_slod._solvers.responses import TransientResponse
from dolfinx_slod._solvers.transient_error import Monitor
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels


def transient_response(
    W: CoarseSpace,
    mass: ufl.Form,
    loads: FunctionalsLike = (),
    *,
    dt: float,
    steps: int,
    amplitude: Callable[[float], ArrayLike] | None = None,
    damping: tuple[float, float] = (0.0, 0.0),
    u0: fem.Function | None = None,
    v0: fem.Function | None = None,
    beta: float = 0.25,
    gamma: float = 0.5,
    keep_every: int = 1,
    tolerance: float | None = 1e-2,
) -> TransientResponse:
    """Integrate ``M ü + C u̇ + K u = Σ amplitude_i(t) L_i`` by Newmark's method, from t = 0.

    Args:
        W: The coarse space of ``K``, with zero Dirichlet values. Build it for the loads.
        mass: The form of ``M``.
        loads: One load or several, as :class:`LoadCases` takes them. They are assembled once.
        dt: The time step.
        steps: The number of steps.
        amplitude: Maps a time to one factor for all loads, or to one for each. By default 1.
        damping: Rayleigh's ``(α, β)`` in ``C = α M + β K``.
        u0: The initial displacement, by default zero.
        v0: The initial velocity, by default zero.
        beta: Newmark's β. Only stable schemes, ``2β ≥ γ ≥ 1/2``, are accepted.
        gamma: Newmark's γ. The defaults conserve the energy of an undamped body.
        keep_every: Keep the state of every so many steps, and of the last.
        tolerance: Warn if the estimated error is larger, as it is when the excitation is too
            fast for the space. ``None`` skips the estimate and its cost.
    """
    scheme = Newmark(dt, beta, gamma, *rayleigh_coefficients(damping))
    if not all(isinstance(n, Integral) and n > 0 for n in (steps, keep_every)):
        raise SLODError(f"steps and keep_every must be positive integers: {steps}, {keep_every}.")
    check_tolerance(tolerance)
    levels = Levels(W)
    require_fixed_supports(W)
    comm = W.function_space.mesh.comm
    forces = Functionals(W, loads)
    with collective(comm):
        factors = _sample(amplitude, dt * np.arange(steps + 1), len(forces))
    kept = np.r_[0:steps:keep_every, steps]

    with single_threaded():
        M = Mass.of(W, mass)
        pencil = M.modal(steps) or SparsePencil(W.stiffness, M.coarse)
        initial, lost, missed = _initial_state(W, levels, M, pencil, scheme, u0, v0)
        states, energies = np.empty((2, len(kept), initial.shape[1])), np.empty((steps + 1, 2))
        monitor, columns = Monitor(levels, M, pencil, scheme, steps), pencil.load(forces.coarse)
        history = (columns @ row for row in factors)
        for n, (u, v, a) in enumerate(scheme.states(pencil, initial, history)):
            energies[n] = monitor.record(u, v, a)
            states[:, -(-n // keep_every)] = u, v
        response = TransientResponse(
            W, dt * kept, *map(pencil.to_coarse, states), *energies[kept].T
        )
        if tolerance is not None:
            error, cause = monitor.estimate(forces, factors, lost, missed, tolerance)
            response.error_estimate = error
            if not error <= tolerance:
                message = f"The response {how_wrong(error)}. {cause}"
                warnings.warn(message, SLODWarning, stacklevel=2)
    return response


def _sample(amplitude: Callable[[float], ArrayLike] | None, times: NDArray, count: int) -> NDArray:
    """The factor of each load (columns) at each time (rows)."""
    if amplitude is None:
        return np.ones((len(times), count))
    if not callable(amplitude) or count == 0:
        raise SLODError("amplitude must be a function of time, and needs loads to act on.")
    factors = np.empty((len(times), count))
    for row, time in zip(factors, times, strict=True):
        value = np.asarray(amplitude(float(time)), dtype=float)
        if value.shape not in ((), (count,)) or not np.isfinite(value).all():
            raise SLODError(
                f"amplitude({time:g}) gives {value}, not one finite number or {count} of them."
            )
        row[:] = value
    return factors


def _initial_state(
    W: CoarseSpace,
    levels: Levels,
    M: Mass,
    pencil: SparsePencil,
    scheme: Newmark,
    u0: fem.Function | None,
    v0: fem.Function | None,
) -> tuple[NDArray, float, NDArray]:
    """Project u0 and v0 into the pencil's basis, and give the norm and forces of what is left."""
    comm, owned = W.function_space.mesh.comm, len(M.fine.free)
    for name, field in (("u0", u0), ("v0", v0)):
        if field is not None and (
            not is_function_in(field, W.function_space)
            or any_rank(comm, not np.isfinite(field.x.array).all())
        ):
            raise SLODError(f"{name} must be a finite Function in the space of the form.")
        if field is not None and not levels.periodic.repeats(field.x.array[:owned]):
            raise SLODError(f"{name} must be periodic, as the space is.")
    u, v = np.zeros((2, W.stiffness.getLocalSize()[0]))
    lost, forces = 0.0, np.zeros(owned)
    if u0 is not None:
        u = levels.solver.solve_array(levels.restrict(levels.fine.apply(u0.x.array[:owned])))
        rest = u0.x.array[:owned] - levels.prolong(u)
        u += comm.allreduce(levels.null.momenta @ rest) @ levels.coarse_null.motions
        forces -= levels.fine.apply(rest)
        lost -= dot(comm, rest, forces)
    if v0 is not None:
        momentum = M.fine.apply(v0.x.array[:owned])
        v = scheme.solve_mass(pencil, pencil.load(levels.restrict(momentum)))
        rest = v0.x.array[:owned] - levels.prolong(pencil.to_coarse(v))
        lost += dot(comm, rest, M.fine.apply(rest))
    return np.array([pencil.from_coarse(u), v]), np.sqrt(abs(lost)), forces

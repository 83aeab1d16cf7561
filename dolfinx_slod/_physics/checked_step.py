"""A step of Biot's equations that meets a tolerance in each field.

Either field can be a small difference of large terms, so no single tolerance on the pressure's
system serves both. A step therefore takes several passes. Each pass solves that system by CG for
the residuals of both equations, and the passes end when both corrections are small enough.
"""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._physics.pressure_system import PressureSystem, respond
from dolfinx_slod._space.levels import Levels

# The limits of the tolerance of a pass. A finer one could be below round-off. After a rougher one,
# the size of the correction would not measure the error.
_FINEST, _ROUGHEST = 1e-4, 0.1
# A pass aims at this share of the allowed error, so that the next one only has to confirm it.
_AIM = 0.5
# A correction has stalled if it is over this share of the one before.
_PROGRESS = 0.5
# As shares of the fields: a correction is round-off if it has stalled and is under _STALLED, or if
# it is under _LAST_DIGIT.
_STALLED, _LAST_DIGIT = 1e-7, 1e-15
# A pass should gain a digit or more, so this many mean that the passes do not converge.
_MAX_PASSES = 30


@dataclass(frozen=True)
class Loading:
    """The data of a step, on the owned dofs.

    Attributes:
        load: The mechanical load.
        inflow: The fluid that enters in the step.
        drains: The prescribed pressures.
        force: The force to which the displacement has not yet responded. It comes from a change of
            the load, or from a pressure that the user has set, such as the initial one.
        moved: The motion of the supports in the step.
    """

    load: NDArray
    inflow: NDArray
    drains: NDArray
    force: NDArray
    moved: NDArray


def checked_step(
    system: PressureSystem, data: Loading, p0: NDArray, u0: NDArray, rtol: float
) -> tuple[NDArray, NDArray, tuple[float, float]]:
    """The pressure and the displacement after a step, and their errors in the energy norms.

    The fluid's equation uses the change w of the displacement, measured from the exact equilibrium
    before the step. ``u0`` serves only as a first guess for the new displacement, since its error
    could swamp a pressure that has nearly drained away.
    """
    body, fluid = system.body, system.fluid
    of_p, of_u = partial(_pressure_norms, system), partial(_norms, body)
    p, w = np.where(fluid.system.free, p0, data.drains), data.moved.copy()
    passes, tolerance = _Passes(rtol), float(np.clip(_AIM * rtol, _FINEST, _ROUGHEST))

    def force() -> NDArray:
        return data.force + system.push(p - p0) - body.cg.fine.apply(w)

    def missing() -> NDArray:
        return data.inflow - system.drained(p) - system.stored(p - p0) - system.swell(w)

    def excess(u: NDArray) -> float:
        changes, fields = np.r_[of_p(p - p0), of_u(w)], np.r_[of_p(p), of_u(u)]
        return _ratio(np.r_[of_p(dp), of_u(dw)], rtol * np.minimum(changes, fields))

    w += respond(body, force(), tolerance)
    while True:
        p += (dp := system.solve(missing(), tolerance))
        w += (dw := respond(body, force(), tolerance))
        level, swelling = system.top_up(missing(), force())
        p, dp, w, dw = p + level, dp + level, w + swelling, dw + swelling
        size = _gross(fluid, p) + _gross(fluid, p0) + _gross(body, w)
        stalled = passes.at_round_off(_gross(fluid, dp) + _gross(body, dw), size)
        if (over := excess(u0 + w)) <= 1 or stalled:
            u, error = _equilibrium(body, data.load + system.push(p), u0 + w, rtol)
            u0 = u - w
            if (over := excess(u)) <= 1 or stalled:
                break
        tolerance = float(np.clip(_AIM / (tolerance * over), _FINEST, _ROUGHEST))
    # A field that is only round-off has no meaningful relative error, so its norm gets a floor.
    floor = passes.last / rtol if over > 1 else 0.0
    errors = ((of_p(dp)[0], of_p(p)[0]), (of_u(dw)[0] + error, of_u(u)[0]))
    of_pressure, of_motion = (_ratio(e, max(norm, floor)) for e, norm in errors)
    return p, u, (of_pressure, of_motion)


def _equilibrium(body: Levels, load: NDArray, u: NDArray, rtol: float) -> tuple[NDArray, float]:
    """The displacement under a load, from a guess; and the energy norm of its last correction."""
    passes, load = _Passes(rtol), body.cg.fine.effective(load)
    while True:
        du = respond(body, load - body.cg.fine.apply(u), _ROUGHEST)
        u, errors = body.system.null.centred(u + du), _norms(body, du)
        if (errors <= rtol * _norms(body, u)).all():
            return u, errors[0]
        if passes.at_round_off(_gross(body, du), _gross(body, u)):
            return u, errors[0]


class _Passes:
    """Detects when corrections have reached round-off, and raises after too many passes.

    A field that is zero, or does not change, can never meet a relative tolerance.

    Attributes:
        last: The size of the last correction.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol, self._count, self.last = rtol, 0, np.inf

    def at_round_off(self, correction: float, size: float) -> bool:
        stalled, self.last = correction > _PROGRESS * self.last, correction
        if correction <= (min(_STALLED, self._rtol) if stalled else _LAST_DIGIT) * size:
            return True
        self._count += 1
        if self._count == _MAX_PASSES:
            raise ConvergenceError(
                f"rtol={self._rtol:g} cannot be reached: round-off keeps the pressure or the "
                "displacement from settling. Use a larger rtol, more storage or a lower contrast."
            )
        return False


def _norms(levels: Levels, field: NDArray) -> NDArray:
    """The energy norm, and the maximum norm, which also shows errors in soft parts."""
    largest = levels.system.comm.allreduce(np.abs(field).max(initial=0.0), op=MPI.MAX)
    return np.array([max(levels.cg.fine.energy_norm(field)), largest])


def _pressure_norms(system: PressureSystem, p: NDArray) -> NDArray:
    """Those of ``_norms``, and the norm of the flux, which they barely reflect in a short step."""
    return np.append(_norms(system.fluid, p), np.sqrt(abs(system.dot(p, system.drained(p)))))


def _gross(levels: Levels, field: NDArray) -> float:
    """The norm weighted by the matrix's diagonal. Round-off is in proportion to it."""
    return float(np.sqrt(levels.cg.fine.dot(field * levels.cg.fine.diagonal, field)))


def _ratio(errors: NDArray | float, norms: NDArray | float) -> float:
    """The largest of ``errors / norms``, where 0 / 0 counts as 0."""
    with np.errstate(divide="ignore"):
        return float(np.max(errors / np.where(errors, norms, 1.0)))

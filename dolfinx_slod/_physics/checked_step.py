"""A step of Biot's equations that meets a tolerance in each field.

Either field can be a small difference of large terms, so no one tolerance on the pressure's system
serves both. Passes of CG on it correct the residuals of both equations, until neither field moves.
"""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._physics.pressure_system import PressureSystem, respond
from dolfinx_slod._space.levels import Levels

# The tolerances of a pass. A finer one could meet round-off, and after a rougher one the correction
# would not measure the error.
_FINEST, _ROUGHEST = 1e-4, 0.1
# A pass aims at this share of the allowed error, so that the next one only has to confirm it.
_AIM = 0.5
# Corrections that no longer halve are round-off, if under the first share of the fields. Under the
# second they always are.
_STALLED, _LAST_DIGIT = 1e-7, 1e-15
_MAX_PASSES = 30


@dataclass(frozen=True)
class Loading:
    """The data of a step, on the owned dofs.

    Attributes:
        load: The mechanical load.
        inflow: The fluid that enters in the step.
        drains: The prescribed pressures.
        force: The part of the load, and of the first pressure, that the body has yet to feel.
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

    The fluid feels the motion w since the exact equilibrium before the step. The error of ``u0``
    could swamp a pressure that has all but drained, so it serves only as a guess.
    """
    body, fluid = system.body, system.fluid
    of_p, of_u = partial(_pressure_norms, system), partial(_norms, body)
    p, w = np.where(fluid.free, p0, data.drains), data.moved.copy()
    passes, tolerance = _Passes(rtol), float(np.clip(_AIM * rtol, _FINEST, _ROUGHEST))

    def force() -> NDArray:
        return data.force + system.push(p - p0) - body.fine.apply(w)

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
    # A field that is round-off has no error of its own to speak of.
    floor = passes.last / rtol if over > 1 else 0.0
    errors = ((of_p(dp)[0], of_p(p)[0]), (of_u(dw)[0] + error, of_u(u)[0]))
    of_pressure, of_motion = (_ratio(e, max(norm, floor)) for e, norm in errors)
    return p, u, (of_pressure, of_motion)


def _equilibrium(body: Levels, load: NDArray, u: NDArray, rtol: float) -> tuple[NDArray, float]:
    """The displacement under a load, from a guess; and the energy norm of its last correction."""
    passes, load = _Passes(rtol), body.fine.effective(load)
    while True:
        du = respond(body, load - body.fine.apply(u), _ROUGHEST)
        u, errors = body.null.centred(u + du), _norms(body, du)
        if (errors <= rtol * _norms(body, u)).all():
            return u, errors[0]
        if passes.at_round_off(_gross(body, du), _gross(body, u)):
            return u, errors[0]


class _Passes:
    """Ends the corrections of a field that is zero, or does not change, and those that fail.

    Attributes:
        last: The size of the last correction.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol, self._count, self.last = rtol, 0, np.inf

    def at_round_off(self, correction: float, size: float) -> bool:
        stalled, self.last = correction > self.last / 2, correction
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
    """The energy norm, and the largest entry, which soft parts cannot hide from."""
    largest = levels.comm.allreduce(np.abs(field).max(initial=0.0), op=MPI.MAX)
    return np.array([max(levels.fine.energy_norm(field)), largest])


def _pressure_norms(system: PressureSystem, p: NDArray) -> NDArray:
    """With that of the flux, which the others barely see in a short step."""
    return np.append(_norms(system.fluid, p), np.sqrt(abs(system.dot(p, system.drained(p)))))


def _gross(levels: Levels, field: NDArray) -> float:
    """The energy norm if no terms cancelled, to which round-off is in proportion."""
    return float(np.sqrt(levels.fine.dot(field * levels.fine.diagonal, field)))


def _ratio(errors: NDArray | float, norms: NDArray | float) -> float:
    """The largest of the ratios, of which 0 / 0 is 0."""
    with np.errstate(divide="ignore"):
        return float(np.max(errors / np.where(errors, norms, 1.0)))

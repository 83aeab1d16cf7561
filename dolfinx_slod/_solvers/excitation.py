"""The loads of a dynamic problem, and their factors at each time or frequency."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._reduced.functionals import Functionals, FunctionalsLike

#: A function of the time or the frequency, or its values at all of them.
type Signal = Callable[[float], ArrayLike] | ArrayLike | None


def excitation(
    system: FineSystem,
    mass: FineOperator,
    loads: FunctionalsLike,
    amplitude: Signal,
    shaking: Signal,
    points: NDArray,
    dtype: type,
) -> tuple[Functionals, NDArray]:
    """The shapes of the loads, and their factors as [point, shape]. Collective.

    Supports that shake act on the relative motion as inertia forces, along each axis.
    """
    given, comm, bs = Functionals(system.form, loads), system.comm, system.body.bs
    with collective(comm):
        if amplitude is not None and not len(given):
            raise SLODError("amplitude needs loads to act on.")
        factors: NDArray = np.ones((len(points), 1), dtype)
        if amplitude is not None:
            factors = _sample("amplitude", amplitude, points, (1, len(given)), dtype)
        accelerations = np.zeros((len(points), bs))
        if shaking is not None:
            accelerations = _sample("support_acceleration", shaking, points, (bs,), dtype)
    both = np.hstack([factors, accelerations])
    if any_rank(comm, not np.array_equal(both, comm.bcast(both))):
        raise SLODError("The amplitudes differ between ranks. Give every rank the same.")
    if factors.shape[1] == 1 and len(given) > 1:
        given = Functionals(system.form, given.mixed(np.ones((1, len(given))))[0])
    axes, factors = np.flatnonzero(accelerations.any(axis=0)), factors[:, : len(given)]
    if not len(axes):
        return given, factors
    inertia = -mass.multiply(np.tile(np.eye(bs)[axes], len(system.free) // bs))
    return Functionals(system.form, [given, *inertia]), np.hstack([factors, accelerations[:, axes]])


def _sample(name: str, signal: Signal, points: NDArray, counts: tuple, dtype: type) -> NDArray:
    """The values at each point, in rows that have one of these lengths."""
    kind = "finite" if dtype is complex else "finite real"
    each = " or ".join(map(str, sorted(set(counts)))) + f" {kind} number" + "s" * (max(counts) > 1)
    if callable(signal):
        rows = [_numbers(value := signal(float(x)), dtype) for x in points]
        for x, row in zip(points, rows, strict=True):
            if row is None or row.ndim > 1 or row.size not in counts:
                value = signal(float(x))
                raise SLODError(f"{name}({x:g}) gives {value}, but must give {each}.")
        width = max(np.size(row) for row in rows)  # type: ignore[arg-type]
        return np.array([np.broadcast_to(row, width) for row in rows])  # type: ignore[arg-type]
    values = _numbers(signal, dtype)
    if values is not None:
        if values.shape == (len(points),) and 1 in counts:
            values = values[:, None]
        elif values.ndim < 2:
            values = np.tile(values, (len(points), 1))
    if values is None or values.shape not in [(len(points), count) for count in counts]:
        where = "frequencies" if dtype is complex else "times, from 0 to the last step"
        raise SLODError(
            f"{name} must be a function, or an array with {each} for each of the {len(points)} "
            f"{where}."
        )
    return values


def _numbers(value: object, dtype: type) -> NDArray | None:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c" and dtype is not complex:
            return None
        array = array.astype(dtype)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None

"""Vibration modes."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from types import EllipsisType

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import check_count, check_frequencies, is_function_in, require_same
from dolfinx_slod._body.vectors import numbered_functions
from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._fine.counting import modes_under
from dolfinx_slod._fine.modes import Accuracy, Modes, block_size, lowest_modes, work_of_modes
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._reduced.bases import TableModes, Terms
from dolfinx_slod._reduced.coarse_modes import coarse_pairs, count_below, rough_modes
from dolfinx_slod._reduced.model import Mass, Model
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._solvers.checks import RICHER_SPACE, threshold
from dolfinx_slod._solvers.mode_errors import excess, fault, misfits

# Eigenvalues closer than this, relatively, are the same.
_SAME = 1e-6
# A check finds frequencies to the first share of its tolerance, and errors down to the second.
_OF_TOLERANCE, _FINEST = 0.5, 1e-9
# A mode adds nothing to a space that holds its frequency to this share of the tolerance.
_HELD = 0.1
_MAX_ITERATIONS = 200


def eigenmodes(
    W: Space,
    mass: ufl.Form,
    k: int,
    *,
    warn_above: float | None = 1e-3,
    max_iterations: int = _MAX_ITERATIONS,
    rtol: float | None = None,
    tolerance: float | EllipsisType | None = ...,
) -> tuple[NDArray[np.float64], list[fem.Function]]:
    """Compute the lowest eigenpairs of ``a(u, v) = λ mass(u, v)``.

    The modes vanish on the Dirichlet dofs, whatever the values prescribed there. Each eigenvalue
    lies above that of the fine mesh. The fastest way to accurate modes is a :class:`ReducedSpace`.

    Args:
        W: A :class:`ReducedSpace` or a SLOD space of ``a``.
        mass: The mass form. The density may vanish on a part of the body.
        k: The number of modes.
        warn_above: For a SLOD space with no ``rtol``: warn if a frequency is estimated to be off by
            more than this, relatively. ``None`` skips the check and its cost.
        max_iterations: The limit on SLEPc's restarts, and on the steps for ``rtol``.
        rtol: The relative error that each frequency may have against the fine mesh, with no mode
            skipped. By default it is 1e-3, but a SLOD space gives its own modes.
        tolerance: Another name for ``warn_above``, whose place it takes.

    Returns:
        The ascending eigenvalues ``λ = ω²``, and the modes, orthonormal in ``mass``. The rigid
        motions of a free body come first, at zero.
    """
    check_count("The number of modes", k)
    check_count("max_iterations", max_iterations)
    model, k = model_of(W), int(k)
    require_same(model.system.comm, "the number of modes", (k, max_iterations))
    warn_above = threshold(W, warn_above, tolerance, rtol)
    if (rtol := model.tolerance(rtol)) is None and k > W.dim:
        raise SLODError(f"A space of dimension {W.dim} has no {k} modes. {RICHER_SPACE}")
    with computing():
        rigid = model.rigid_modes(M := model.mass(mass))[:k]
        if len(rigid) == k:
            values, shapes = np.zeros(k), rigid
            model.keep(model.table.with_motions())
        elif rtol is not None:
            found = _fine_modes(model, M, k, Accuracy(rtol), max_iterations)
            values, shapes = found.values, found.shapes
            M.bounds.update(zip(values.tolist(), found.errors.tolist(), strict=True))
            if model.levels is None:
                least = np.sqrt(_HELD * rtol)
                model.keep(model.table.with_motions().extended(shapes[len(rigid) :], least))
        else:
            values, shapes = _own_modes(model, M, k, max_iterations)
            if warn_above:
                fine = _measured(model, M, k, values, shapes, _OF_TOLERANCE * warn_above)
                exact = fine.values if fine else None
                if words := fault(model.system.operator, values, shapes, exact, warn_above):
                    warnings.warn(words, SLODWarning, stacklevel=2)
        values[: len(rigid)], shapes[: len(rigid)] = 0.0, rigid
        if len(rigid):
            elastic = shapes[len(rigid) :]
            elastic -= model.system.comm.allreduce(elastic @ M.fine.apply(rigid).T) @ rigid
    return values, numbered_functions(W.function_space, shapes, "mode")


def estimate_mode_count(W: Space, mass: ufl.Form, omega: float) -> int:
    """Estimate how many modes of the fine mesh lie under an angular frequency, and find none.

    This takes about as long as one solve, and is mostly right to 20 % or to ten modes. It tells
    which kind of space suits a sweep. ``W`` may be an empty :class:`ReducedSpace`.
    """
    model, top = model_of(W), float(check_frequencies(omega).max())
    require_same(model.system.comm, "the frequency", top)
    with computing():
        return round(modes_under(model.system.operator, model.mass(mass).fine, top))


def frequency_errors(
    W: Space, mass: ufl.Form, eigenvalues: Collection[float], modes: Sequence[fem.Function]
) -> NDArray[np.float64]:
    """Estimate the relative error, against the fine mesh, of each frequency of :func:`eigenmodes`.

    For modes that were found to an ``rtol``, this returns their bounds. Otherwise it refines all
    modes up to the highest one by a few fine iterations. An estimate that fails is infinite.

    Raises:
        StaleSpaceError: If the modes belong to another stiffness or mass than the present ones.
    """
    if len(eigenvalues) != len(modes):
        raise SLODError(f"There are {len(eigenvalues)} eigenvalues but {len(modes)} modes.")
    model = model_of(W)
    if not all(is_function_in(mode, W.function_space) for mode in modes):
        raise SLODError("The modes must be Functions in the fine space, W.function_space.")
    with computing():
        M, size, values = model.mass(mass), len(model.system.free), np.array([*eigenvalues], float)
        shapes = np.array([u.x.array[:size] for u in modes]).reshape(len(modes), size)
        blur = misfits(model.system.operator, M.fine, values, shapes)
        is_rigid = (values == 0) & bool(model.system.null)
        errors = np.where(is_rigid, 0.0, [M.bounds.get(value, np.inf) for value in values.tolist()])
        if (rest := np.isinf(errors) & (values > 0)).any():
            errors[rest] = _errors(model, M, values[rest], shapes[rest], len(values))
            errors[rest] += blur[rest] / (2 * values[rest])
    return errors


def _errors(model: Model, M: Mass, values: NDArray, shapes: NDArray, count: int) -> NDArray:
    """Those of any pairs. Each belongs to the fine mode of its number, or else of its shape."""
    own, start = np.zeros(0), shapes
    if model.levels is not None:
        below = count_below(model.levels, model.coarse_mass(M), (1 + _SAME) * values.max())
        count = max(count, below)
        if below:
            own, start = _own_modes(model, M, below, _MAX_ITERATIONS)
    while (fine := _measured(model, M, count, own, start, _FINEST)) is not None:
        inertia = M.fine.apply(shapes)
        shares = model.system.comm.allreduce(inertia @ fine.shapes.T) ** 2
        masses = model.system.comm.allreduce(np.vecdot(inertia, shapes))
        numbers = own.searchsorted((1 - _SAME) * values)
        is_own = numbers < own.searchsorted((1 + _SAME) * values)
        if (is_own | (shares.sum(axis=1) > masses / 2)).all():
            return excess(values, fine.values[np.where(is_own, numbers, shares.argmax(axis=1))])
        count, start = 2 * count, fine.shapes
    return np.full(len(values), np.inf)


def _own_modes(model: Model, M: Mass, k: int, restarts: int) -> tuple[NDArray, NDArray]:
    assert model.levels is not None
    values, vectors = coarse_pairs(model.coarse_mass(M), k, restarts)
    return values, model.levels.basis.prolong_many(vectors)


def _measured(
    model: Model, M: Mass, k: int, values: NDArray, shapes: NDArray, rtol: float
) -> Modes | None:
    """The fine modes, far nearer to the truth than these pairs are; None if that fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=SLODWarning):
            return _fine_modes(model, M, k, Accuracy(rtol, values), _MAX_ITERATIONS, shapes)
    except SLODError:
        return None


def _fine_modes(
    model: Model, M: Mass, k: int, accuracy: Accuracy, max_steps: int, start: NDArray | None = None
) -> Modes:
    """The k lowest pairs of the fine mesh, from what the space has of them."""
    K, work, basis = model.system.operator, work_of_modes(k), model.levels and model.levels.basis
    shift = K.small_shift(M.fine) if K.null or model.system.nearly_free else 0.0
    shift = model.coarse_mass(M).shift if basis else shift

    def first_vectors() -> NDArray | None:
        if start is not None or not (basis or len(model.table)):
            return start
        if basis:
            with suppress(ConvergenceError):  # The search needs no start.
                return basis.prolong_many(
                    rough_modes(model.coarse_mass(M), min(k, basis.dim), max_steps)
                )
            return None
        modes = TableModes.of(model.table, Terms(K, None, M.fine), shift)
        return modes.prolong(np.eye(min(block_size(k), len(model.table)), len(model.table)))

    return lowest_modes(
        K,
        M.fine,
        lambda s: model.solver(work, s, M),
        shift,
        k,
        accuracy,
        max_steps,
        first_vectors(),
    )

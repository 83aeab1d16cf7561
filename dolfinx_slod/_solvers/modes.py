"""Vibration modes in a coarse space."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from numbers import Integral

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import check_between, is_function_in
from dolfinx_slod._body.vectors import numbered_functions
from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.lobpcg import MASSLESS
from dolfinx_slod._fine.modes import Modes, lowest_modes
from dolfinx_slod._kernels.runtime import single_threaded
from dolfinx_slod._parallel.eigensolver import largest_eigenpairs
from dolfinx_slod._parallel.petsc import multiply
from dolfinx_slod._parallel.solver import SolverOptions, factorised
from dolfinx_slod._solvers.checks import RICHER_SPACE, check_tolerance
from dolfinx_slod._solvers.mass import Mass
from dolfinx_slod._solvers.mode_errors import ModeErrors
from dolfinx_slod._solvers.pencils import ModalPencil
from dolfinx_slod._solvers.shifts import RANGE
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels

# Eigenvalues closer than this, relatively, count as one multiple eigenvalue.
_CLUSTER = 1e-6
# The most by which modes may fail to be orthonormal. Their eigenvalues are off by as much.
_BLUR = 1e-6
# SLEPc takes about so many sparse solves for each mode.
_SOLVES_PER_MODE = 5
# The tolerance for final coarse modes, and for vectors that only start or assist a refinement.
_TIGHT, _ROUGH = 1e-8, 1e-2
# The shifts to try. One that blurs the modes gives way to this multiple of the lowest eigenvalue.
_ATTEMPTS, _RAISE = 4, 100
# The round-off in an eigenvalue, per squared coefficient of a mode, as functions have unit energy.
_ROUND_OFF = 1e-14
# If SLEPc skips modes, it is asked for more, up to this many times the number wanted.
_MOST_WANTED = 8


def eigenmodes(
    W: CoarseSpace,
    mass: ufl.Form,
    k: int,
    *,
    tolerance: float | None = 1e-3,
    max_iterations: int = 200,
    rtol: float | None = None,
) -> tuple[NDArray[np.float64], list[fem.Function]]:
    """Compute the lowest eigenpairs of ``a(u, v) = λ mass(u, v)`` in a coarse space.

    The modes vanish on the Dirichlet dofs, whatever the values prescribed there. Each eigenvalue
    lies above that of the fine mesh. ``degree=2`` with ``oversampling=1`` suits modes.

    Args:
        W: The coarse space of ``a``.
        mass: The mass form. The density may vanish on a part of the body.
        k: The number of modes.
        tolerance: Warn if a frequency is estimated to be off by more than this, relatively, or
            if the space may miss a mode altogether. ``None`` skips the check and its cost.
        max_iterations: The limit on SLEPc's restarts, and on the steps for ``rtol``.
        rtol: Refine the modes on the fine mesh, until each frequency is estimated to be within
            this, relatively. It takes the place of ``tolerance``, and one layer of patches will do.

    Returns:
        The ascending eigenvalues ``λ = ω²``, and the modes, orthonormal in ``mass``. The rigid
        motions of a free body come first, at zero.
    """
    if not isinstance(k, Integral) or k < 1:
        raise SLODError(f"The number of modes must be a positive integer, not {k!r}.")
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise SLODError(f"max_iterations must be a positive integer, not {max_iterations!r}.")
    levels = Levels(W)
    if rtol is None and k > W.dim:
        raise SLODError(f"A space of dimension {W.dim} has no {k} modes. {RICHER_SPACE}")
    check_tolerance(tolerance)
    if rtol is not None:
        check_between("rtol", rtol, 0, 1)
    with single_threaded():
        M = Mass.of(W, mass)
        shift = M.shift
        rigid = _rigid_modes(levels, M)[:k]
        if len(rigid) == k:
            values, shapes = np.zeros(k), rigid
        elif rtol is not None:
            found = _refined_modes(W, mass, int(k), rtol, max_iterations)
            values, shapes = found.values, found.shapes
            M.bounds.update(zip(values.tolist(), found.errors.tolist(), strict=True))
        else:
            shift, lifted, values, vectors = _sharp_pairs(levels, M, shift, int(k), max_iterations)
            values, shapes = np.maximum(values - shift, 0.0), levels.prolong_many(vectors)
            elastic = values[len(rigid) :], shapes[len(rigid) :]
            if tolerance and (fault := ModeErrors(lifted, M, shift, *elastic).fault(tolerance)):
                warnings.warn(fault, SLODWarning, stacklevel=2)
        values[: len(rigid)], shapes[: len(rigid)] = 0.0, rigid
        if len(rigid):
            shapes[len(rigid) :] -= (
                levels.comm.allreduce(shapes[len(rigid) :] @ M.fine.apply(rigid).T) @ rigid
            )
    return values, numbered_functions(W.function_space, shapes, "mode")


def frequency_errors(
    W: CoarseSpace, mass: ufl.Form, eigenvalues: Collection[float], modes: Sequence[fem.Function]
) -> NDArray[np.float64]:
    """Estimate the relative error, against the fine mesh, of each frequency of :func:`eigenmodes`.

    This takes a few fine iterations for each mode given. The estimate is infinite for a
    frequency so high that the space may miss modes below it, unless ``rtol`` has refined it.

    Raises:
        StaleSpaceError: If the modes belong to another stiffness or mass than the present ones.
    """
    if len(eigenvalues) != len(modes):
        raise SLODError(f"There are {len(eigenvalues)} eigenvalues but {len(modes)} modes.")
    levels = Levels(W)
    if not all(is_function_in(mode, W.function_space) for mode in modes):
        raise SLODError("The modes must be Functions in the fine space, W.function_space.")
    with single_threaded():
        M = Mass.of(W, mass)
        size, values = len(levels.free), np.array([*eigenvalues], dtype=float)
        shapes = np.array([u.x.array[:size] for u in modes]).reshape(len(modes), size)
        errors = ModeErrors(M.shifted(levels, M.shift), M, M.shift, values, shapes).each()
    return np.minimum(errors, [M.bounds.get(value, np.inf) for value in values.tolist()])


def _rigid_modes(levels: Levels, M: Mass) -> NDArray:
    """The open motions as rows, orthonormal in the mass."""
    motions = levels.null.motions
    gram = levels.comm.allreduce(motions @ M.fine.apply(motions).T)
    if len(masses := np.linalg.eigvalsh(gram)) and masses[0] <= MASSLESS * masses[-1]:
        raise SLODError(
            "A motion that no support holds has no mass either, so it has no frequency. Give each "
            "free piece of the body a density, or a support."
        )
    return np.linalg.solve(np.linalg.cholesky(gram), motions)


def _refined_modes(W: CoarseSpace, mass: ufl.Form, k: int, rtol: float, max_steps: int) -> Modes:
    """The k lowest pairs of the fine mesh, from those of the space and with it as a help."""
    levels, M = Levels(W), Mass.of(W, mass)
    _rigid_modes(levels, M)  # It refuses a motion with neither energy nor mass.
    lifted, start = M.shifted(levels, M.shift), None
    with suppress(ConvergenceError):  # The search needs no start.
        count = min(k, W.dim)
        start = levels.prolong_many(_slowest(lifted, M, M.shift, count, _ROUGH, max_steps)[1])

    def solver_for(shift: float) -> CheckedCG:
        return (lifted if shift == M.shift else M.shifted(levels, shift)).refiner

    return lowest_modes(levels.fine, M.fine, solver_for, M.shift, k, rtol, max_steps, start)


def _sharp_pairs(
    levels: Levels, M: Mass, shift: float, k: int, restarts: int
) -> tuple[float, Levels, NDArray, NDArray]:
    """Find a shift that resolves the k lowest pairs, and return it, its levels and the pairs."""
    for attempt in range(_ATTEMPTS):
        lifted = M.shifted(levels, shift)
        try:
            values, vectors, sharp = _lowest_pairs(lifted, M, shift, k, restarts)
        except ConvergenceError:
            if attempt or not shift:
                raise
            # A very slender body has so many modes under the shift that they crowd together.
            shift /= RANGE**0.5
            continue
        if sharp:
            return shift, lifted, values, vectors
        shift = _RAISE * values[0]
    raise ConvergenceError(
        f"Round-off from the slowest motions blurs the others of the {k} modes. Ask for fewer, or "
        "give rtol to refine them."
    )


def _slowest(
    levels: Levels, M: Mass, shift: float, k: int, tolerance: float, restarts: int
) -> tuple[NDArray, NDArray]:
    """One over each of the k lowest eigenvalues of shifted levels, and the modes of unit energy."""
    if modal := _decomposition(M, shift, k):
        return modal.masses[:k], modal.modes[:k]
    return largest_eigenpairs(M.coarse, levels.solver, k, tolerance, restarts)


def _decomposition(M: Mass, shift: float, k: int) -> ModalPencil | None:
    return M.modal(_SOLVES_PER_MODE * k) if shift == M.shift else None


def _lowest_pairs(
    levels: Levels, mass: Mass, shift: float, k: int, restarts: int
) -> tuple[NDArray, NDArray, bool]:
    """The k lowest pairs, and whether they are free of round-off. If so, none has been skipped."""
    wanted, M = k, mass.coarse
    size = M.getSize()[0]
    while True:
        inverses, vectors = _slowest(levels, mass, shift, wanted, _TIGHT, restarts)
        if (heavy := int(np.sum(inverses > MASSLESS * inverses[0]))) < k:
            raise SLODError(
                f"Only {heavy} modes of the coarse space carry mass, not {k}: the density is "
                "zero on most of the body. Ask for fewer, or use smaller coarse cells."
            )
        values, vectors = 1 / inverses[:k], vectors[:k] / np.sqrt(inverses[:k, None])
        # Round-off from far slower modes passes SLEPc's test, but shows in the mass products.
        products = levels.comm.allreduce(vectors @ multiply(M, vectors.T))
        if not np.abs(products - np.eye(k)).max() <= _BLUR:
            return values, vectors, False
        if _decomposition(mass, shift, wanted):
            return values, vectors, True
        noise = _ROUND_OFF * levels.comm.allreduce(np.sum(vectors**2, axis=1)).max()
        below = values[-1] * (1 - _CLUSTER) - noise
        if _count_below(levels.stiffness, M, below) <= np.sum(values < below + noise / 2):
            return values, vectors, True
        if wanted >= min(_MOST_WANTED * k, size):
            raise ConvergenceError(f"SLEPc skipped some of the lowest {k} modes. Ask for more.")
        wanted = min(2 * wanted, size)


def _count_below(K: PETSc.Mat, M: PETSc.Mat, shift: float) -> int:
    """The number of eigenvalues below the shift, by Sylvester's law of inertia."""
    # MUMPS cannot count the pivots of a root node that it hands to ScaLAPACK.
    options = SolverOptions({"mat_mumps_icntl_13": 1})
    with factorised(1.0, K, -shift, M, options=options, definite=False) as solver:
        return solver.negative_pivots

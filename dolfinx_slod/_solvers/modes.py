"""Vibration modes in a coarse space."""

import warnings
from collections.abc import Callable, Collection, Sequence
from numbers import Integral

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._fem.petsc import CheckedSolver
from dolfinx_slod._local.runtime import single_threaded
from dolfinx_slod._solvers.arrays import destroying, probe_weights
from dolfinx_slod._solvers.clients import RICHER_SPACE, check_tolerance
from dolfinx_slod._solvers.complement import Complement, amplification
from dolfinx_slod._solvers.mass import Mass
from dolfinx_slod._solvers.prolongation import prolong_many
from dolfinx_slod._space.coarse_space import CoarseSpace

# Eigenvalues closer than this, relatively, count as one multiple eigenvalue.
_CLUSTER = 1e-6
# The most modes whose errors are estimated one by one.
_SUSPECTS = 3


def eigenmodes(
    W: CoarseSpace,
    mass: ufl.Form,
    k: int,
    *,
    tolerance: float | None = 1e-3,
    max_iterations: int = 200,
) -> tuple[NDArray[np.float64], list[fem.Function]]:
    """The lowest eigenpairs of ``a(u, v) = λ mass(u, v)`` in a coarse space.

    The modes vanish on the Dirichlet dofs, whatever the values prescribed there. Each eigenvalue
    is an upper bound on that of the fine mesh. ``degree=2`` with ``oversampling=1`` suits modes.

    Args:
        W: The coarse space of ``a``.
        mass: The mass form. The density may vanish on a part of the body.
        k: The number of modes.
        tolerance: Warn if a frequency is estimated to be off by more than this, relatively, or
            if the space may miss a mode altogether. ``None`` skips the check and its cost.
        max_iterations: The limit on SLEPc's restarts.

    Returns:
        The ascending eigenvalues ``λ = ω²``, and the modes, orthonormal in ``mass``.
    """
    if not isinstance(k, Integral) or k < 1:
        raise SLODError(f"The number of modes must be a positive integer, not {k!r}.")
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise SLODError(f"max_iterations must be a positive integer, not {max_iterations!r}.")
    if k > W.dim:
        raise SLODError(f"A space of dimension {W.dim} has no {k} modes. {RICHER_SPACE}")
    check_tolerance(tolerance)
    with single_threaded(), destroying(Mass(W, mass)) as M:
        values, vectors = _lowest_pairs(W.stiffness, M.coarse, int(k), max_iterations)
        modes = prolong_many(W, vectors)
        if tolerance is not None and (fault := _find_fault(W, M, values, modes, tolerance)):
            warnings.warn(f"{fault} {RICHER_SPACE}", SLODWarning, stacklevel=2)
    return values, modes


def frequency_errors(
    W: CoarseSpace, mass: ufl.Form, eigenvalues: Collection[float], modes: Sequence[fem.Function]
) -> NDArray[np.float64]:
    """Estimate the relative error, against the fine mesh, of each frequency of :func:`eigenmodes`.

    This takes a few fine iterations for each mode given. The estimate is infinite for a
    frequency so high that the space may miss modes below it.
    """
    if len(eigenvalues) != len(modes):
        raise SLODError(f"There are {len(eigenvalues)} eigenvalues but {len(modes)} modes.")
    complement = Complement(W)
    with single_threaded(), destroying(Mass(W, mass)) as M:
        cutoff, _ = complement.slowest_motions(M.fine)
        pairs = zip(eigenvalues, modes, strict=True)
        return np.array([_error(complement.solve, M, cutoff, value, mode) for value, mode in pairs])


def _error(solve: Callable, M: Mass, cutoff: float, value: float, mode: fem.Function) -> float:
    """Half the squared error of the static response to the mode's own inertia forces."""
    shape = mode.x.array[: len(M.fine.free)]
    _, missed = solve(value * M.fine.apply(shape))
    return missed**2 / (2 * value) * amplification(np.sqrt(value), cutoff)


def _find_fault(
    W: CoarseSpace, M: Mass, values: NDArray, modes: list[fem.Function], tolerance: float
) -> str | None:
    """What is wrong with the modes, if anything."""
    complement = Complement(W)
    cutoff, slow_inertia = complement.slowest_motions(M.fine)
    if (safe := int(np.sum(values < cutoff**2))) < len(values):
        return (
            f"The coarse space misses motions from ω = {cutoff:.3g} on, so all but the first "
            f"{safe} of the {len(values)} modes may be wrong or out of order."
        )

    # One solve for a mixture of the modes gives each one's error, as long as their errors are
    # unlike. Where they are alike, they lie along the slowest of the missed motions.
    shapes = np.array([mode.x.array[: len(M.fine.free)] for mode in modes])
    weights = probe_weights(len(modes)) * np.sqrt(values)
    missed, _ = complement.solve_quickly(M.fine.apply(weights @ shapes))
    products = M.fine.comm.allreduce(np.vstack([M.fine.apply(missed), slow_inertia]) @ shapes.T)
    squares = values * np.maximum(np.abs(products[0] / weights), np.sum(products[1:] ** 2, axis=0))
    guesses = squares / 2 * [amplification(omega, cutoff) for omega in np.sqrt(values)]
    for i in np.argsort(-guesses)[:_SUSPECTS]:
        if guesses[i] > tolerance / 2:
            error = _error(complement.solve_quickly, M, cutoff, values[i], modes[i])
            if error > tolerance:
                return (
                    f"The frequency of mode {i} (counted from 0) is too high by about "
                    f"{error:.1e}, relatively, against a tolerance of {tolerance:g}."
                )
    return None


def _lowest_pairs(
    K: PETSc.Mat, M: PETSc.Mat, k: int, max_iterations: int
) -> tuple[NDArray, list[NDArray]]:
    """The k lowest pairs, with no copy of a multiple eigenvalue left out."""
    wanted = k
    while True:
        inverses, vectors = _krylov_schur(K, M, wanted, max_iterations)
        if (heavy := int(np.sum(inverses > 1e-13 * inverses[0]))) < k:
            raise SLODError(
                f"Only {heavy} modes of the coarse space carry mass, not {k}: the density is "
                "zero on most of the body. Ask for fewer, or use smaller coarse cells."
            )
        values = 1 / inverses[:k]
        shift = values[-1] * (1 - _CLUSTER)
        if _count_below(K, M, shift) <= np.sum(values < shift):
            return values, [x * np.sqrt(value) for x, value in zip(vectors, values, strict=False)]
        if wanted >= min(8 * k, K.getSize()[0]):
            raise ConvergenceError(f"SLEPc skipped some of the lowest {k} modes. Ask for more.")
        wanted = min(2 * wanted, K.getSize()[0])


def _krylov_schur(
    K: PETSc.Mat, M: PETSc.Mat, k: int, max_iterations: int
) -> tuple[NDArray, list[NDArray]]:
    """The largest ``μ = 1/λ`` of ``M x = μ K x``, descending, with vectors of unit energy.

    This is shift-and-invert at zero, but orthogonal in K, so that M may be singular.
    """
    with (
        destroying(SLEPc.EPS().create(K.comm)) as eps,
        destroying(M.copy()) as scaled,
        destroying(K.createVecRight()) as x,
    ):
        # SLEPc has absolute thresholds, so take the units out.
        scale = K.norm() / M.norm()
        scaled.scale(scale)
        eps.setOperators(scaled, K)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(k)
        eps.setTolerances(1e-8, max_iterations)
        eps.setPurify(False)
        factors = eps.getST().getKSP().getPC()
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        eps.solve()
        if eps.getConverged() < k:
            raise ConvergenceError(
                f"SLEPc found {eps.getConverged()} of {k} modes in {max_iterations} restarts. "
                "Raise max_iterations, or ask for fewer modes."
            )
        inverses, vectors = np.empty(k), []
        for i in range(k):
            inverses[i] = eps.getEigenpair(i, x).real / scale
            vectors.append(x.array_r.copy())
        return inverses, vectors


def _count_below(K: PETSc.Mat, M: PETSc.Mat, shift: float) -> int:
    """The number of eigenvalues below the shift, by Sylvester's law of inertia."""
    with destroying(K.copy()) as shifted:
        shifted.axpy(-shift, M)
        # MUMPS cannot count the pivots of a root node that it hands to ScaLAPACK.
        options = {"mat_mumps_icntl_13": 1}
        with destroying(CheckedSolver(shifted, options, definite=False)) as solver:
            negative_pivots = 12
            return solver.ksp.getPC().getFactorMatrix().getMumpsInfog(negative_pivots)

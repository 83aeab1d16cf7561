"""The lowest modes within a SLOD space."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fine.lobpcg import MASSLESS
from dolfinx_slod._parallel.eigensolver import largest_eigenpairs
from dolfinx_slod._parallel.petsc import multiply
from dolfinx_slod._parallel.solver import SolverOptions, factorised
from dolfinx_slod._reduced.coarse_mass import CoarseMass, CoarseModes
from dolfinx_slod._reduced.shifts import RANGE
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


def coarse_pairs(M: CoarseMass, k: int, restarts: int) -> tuple[NDArray, NDArray]:
    """The k lowest eigenvalues, and this rank's entries of the modes, orthonormal in the mass."""
    shift = M.shift
    for attempt in range(_ATTEMPTS):
        lifted = M.shifted(shift)
        try:
            values, vectors, sharp = _lowest_pairs(lifted, M, shift, k, restarts)
        except ConvergenceError:
            if attempt or not shift:
                raise
            # A very slender body has so many modes under the shift that they crowd together.
            shift /= RANGE**0.5
            continue
        if sharp:
            return np.maximum(values - shift, 0.0), vectors
        shift = _RAISE * values[0]
    raise ConvergenceError(
        f"Round-off from the slowest motions blurs the others of the {k} modes. Ask for fewer, or "
        "give rtol to refine them."
    )


def rough_modes(M: CoarseMass, k: int, restarts: int) -> NDArray:
    """This rank's entries of about the k lowest modes."""
    return _slowest(M.shifted(M.shift), M, M.shift, k, _ROUGH, restarts)[1]


def count_below(levels: Levels, M: CoarseMass, value: float) -> int:
    """The number of eigenvalues under a value."""
    if modes := M.modes(0):
        return int(np.sum(modes.stiffnesses < value * modes.masses))
    return _count_below(levels.stiffness, M.matrix, value)


def _slowest(
    levels: Levels, M: CoarseMass, shift: float, k: int, tolerance: float, restarts: int
) -> tuple[NDArray, NDArray]:
    """One over each of the k lowest eigenvalues of shifted levels, and the modes of unit energy."""
    if modal := _decomposition(M, shift, k):
        return modal.masses[:k], modal.rows[:k]
    return largest_eigenpairs(M.matrix, levels.solver, k, tolerance, restarts)


def _decomposition(M: CoarseMass, shift: float, k: int) -> CoarseModes | None:
    return M.modes(_SOLVES_PER_MODE * k) if shift == M.shift else None


def _lowest_pairs(
    levels: Levels, mass: CoarseMass, shift: float, k: int, restarts: int
) -> tuple[NDArray, NDArray, bool]:
    """The k lowest pairs, and whether they are free of round-off. If so, none has been skipped."""
    wanted, M = k, mass.matrix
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
        products = levels.system.comm.allreduce(vectors @ multiply(M, vectors.T))
        if not np.abs(products - np.eye(k)).max() <= _BLUR:
            return values, vectors, False
        if _decomposition(mass, shift, wanted):
            return values, vectors, True
        noise = _ROUND_OFF * levels.system.comm.allreduce(np.sum(vectors**2, axis=1)).max()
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

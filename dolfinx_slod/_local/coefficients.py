"""From a patch's responses to its basis functions: the three methods.

With G the companions, X = A⁻¹ G their responses inside the patch, D = Gᵀ X, and B the tractions
that hold the responses in place on the rim, a function is X D⁻¹ (e + c). Here e picks one of the
centre cell's companions, and the method chooses c to make the traction B D⁻¹ (e + c) small.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, svd

from dolfinx_slod._local.factors import inverse_cholesky

_SINGULAR_VALUE_CUTOFF = 1e-13
_ENRICHED_BOUND = 0.7
_DAMPING_EXPONENTS = np.linspace(-12.0, 1.0, 27)
# Eigenvalues of D, scaled to a unit diagonal, that count as zero.
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Responses:
    """What a patch solver returns.

    Attributes:
        tractions: B, rim dofs by companions.
        energies: D, companions by companions.
        rim_diagonal: The diagonal of the patch's matrix on the rim.
    """

    tractions: NDArray
    energies: NDArray
    rim_diagonal: NDArray


@dataclass(frozen=True)
class Choice:
    """The functions of one patch, each of unit energy.

    Attributes:
        coefficients: Each function's load, as a row of weights on the patch's companions.
        traction: The norm that the method minimises, of each function's traction.
        max_coefficient: ‖c‖∞.
        rank: The number of singular values kept, or left undamped.
        dependent: Whether the patch's companions are linearly dependent.
    """

    coefficients: NDArray
    traction: NDArray
    max_coefficient: NDArray
    rank: NDArray
    dependent: bool


def choose_functions(responses: Responses, own: slice, method: str, delta: float) -> Choice:
    """Choose a function for each of the companions ``own``."""
    inverse, dependent = _pseudo_inverse(responses.energies)
    tractions, scale = responses.tractions, np.ones(len(inverse))
    if method == "enriched":
        tractions = tractions / np.sqrt(responses.rim_diagonal)[:, None]
        scale = _inverse_root(inverse.diagonal())
    loads = inverse * scale
    Q = _triangular_factor(tractions) @ loads

    centre = np.arange(own.start, own.stop)
    corrections = np.zeros((len(centre), len(inverse)))
    rank = np.zeros(len(centre), dtype=np.int64)
    if method == "slod":
        for k, column in enumerate(centre):
            rest = np.arange(len(inverse)) != column
            corrections[k, rest], rank[k] = _truncated(Q[:, rest], Q[:, column], delta)
    elif method == "enriched":
        rest = np.r_[: own.start, own.stop : len(inverse)]
        corrections[:, rest], rank[:] = _damped(Q[:, rest], Q[:, own])

    weights = corrections.copy()
    weights[:, own] += np.eye(len(centre))
    coefficients = weights @ loads.T
    unit = _inverse_root(np.sum(coefficients * weights * scale, axis=1))
    return Choice(
        coefficients=coefficients * unit[:, None],
        traction=np.linalg.norm(weights @ Q.T, axis=1) * unit,
        max_coefficient=np.abs(corrections).max(axis=1),
        rank=rank,
        dependent=dependent,
    )


def _inverse_root(values: NDArray) -> NDArray:
    return 1 / np.sqrt(np.where(values > 0, values, np.inf))


def _pseudo_inverse(D: NDArray) -> tuple[NDArray, bool]:
    """The inverse of D, or its pseudo-inverse; and whether it is singular."""
    scale = _inverse_root(D.diagonal())
    scaled = scale[:, None] * (D + D.T) * (scale / 2)
    root = inverse_cholesky(scaled)
    dependent = False
    if root is None or np.abs(root).max() ** 2 * _DEPENDENT * len(D) > 1:
        values, vectors = np.linalg.eigh(scaled)
        keep = values > _DEPENDENT * values[-1]
        root, dependent = (vectors[:, keep] / np.sqrt(values[keep])).T, not keep.all()
    root = root * scale
    return root.T @ root, dependent


def _triangular_factor(matrix: NDArray) -> NDArray:
    """R of a QR factorisation. Unlike the normal equations, it keeps the small singular values."""
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix
    block = min(columns, 16 if columns < 200 else 64)
    return np.triu(lapack.dgeqrt(block, matrix)[0][:columns])


def _svd(matrix: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    U, values, Vt, info = lapack.dgesdd(matrix, full_matrices=False)
    return (U, values, Vt) if info == 0 else svd(matrix, False, lapack_driver="gesvd")


def _truncated(rest: NDArray, target: NDArray, delta: float) -> tuple[NDArray, int]:
    """Minimise ‖target + rest c‖ on the most singular values that leave ‖c‖∞ ≤ delta."""
    if not rest.any():
        return np.zeros(rest.shape[1]), 0
    U, values, Vt = _svd(rest)
    usable = int(np.sum(values > _SINGULAR_VALUE_CUTOFF * values[0]))
    steps = np.zeros((usable + 1, rest.shape[1]))
    steps[1:] = Vt[:usable] * (-(target @ U)[:usable] / values[:usable])[:, None]
    candidates = np.cumsum(steps, axis=0)
    rank = int(np.flatnonzero(np.abs(candidates).max(axis=1) <= delta)[-1])
    return candidates[rank], rank


def _damped(rest: NDArray, targets: NDArray) -> tuple[NDArray, NDArray]:
    """For each target, Tikhonov's solution with the least damping that keeps ‖c‖₂ bounded."""
    count = targets.shape[1]
    if not rest.any():
        return np.zeros((count, rest.shape[1])), np.zeros(count)
    U, values, Vt = _svd(rest)
    components, values = (targets.T @ U)[:, None, :] / values[0], values / values[0]

    # A coarse scan, and a fine one of the step in which the bound is crossed.
    exponents = np.tile(_DAMPING_EXPONENTS, (count, 1))
    each = np.arange(count)
    for _ in range(2):
        damping = 10.0**exponents
        solutions = components * values / (values**2 + damping[:, :, None] ** 2)
        too_large = np.sum(solutions**2, axis=2) > _ENRICHED_BOUND**2
        least = np.minimum(too_large.sum(axis=1), exponents.shape[1] - 1)
        below = exponents[each, np.maximum(least - 1, 0)]
        exponents = np.linspace(below, exponents[each, least], 17, axis=1)
    return -solutions[each, least] @ Vt, np.sum(values > damping[each, least, None], axis=1)

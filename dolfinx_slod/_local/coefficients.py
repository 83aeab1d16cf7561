"""From a patch's responses to its basis functions: the three methods.

With G the companions, X = A⁻¹ G their responses inside the patch, D = Gᵀ X, and B the tractions
that hold the responses in place on the rim, a function is X D⁻¹ (e + c). Here e picks one of the
centre cell's companions, and the method chooses c to make the traction B D⁻¹ (e + c) small.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dolfinx_slod._local.damping import damped_corrections
from dolfinx_slod._local.factors import invert_cholesky
from dolfinx_slod._local.truncation import truncated_corrections, untruncated_corrections

# On ‖c‖₂. Less gives up accuracy; more lets the basis become unstable at high contrast.
_ENRICHED_BOUND = 0.6
# The enriched companions have unit norm, so D is a pure number. Inverting D + I asks a function to
# match e + c only as far as that is cheap. The ideal space is the same, but companions that are
# nearly dependent no longer force large, slowly decaying functions.
_RELAXATION = 1.0
_NEARLY_DEPENDENT = 1e-7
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
        dependent: Whether the patch's companions are linearly dependent, or nearly so.
    """

    coefficients: NDArray
    traction: NDArray
    max_coefficient: NDArray
    rank: NDArray
    dependent: bool


def choose_functions(responses: Responses, own: slice, method: str, delta: float) -> Choice:
    """Choose a function for each of the companions ``own``."""
    D, tractions = responses.energies, responses.tractions
    if method == "enriched":
        identity = np.eye(len(D))
        inverse, _ = _pseudo_inverse(D + _RELAXATION * identity)
        dependent = lapack.dpotrf(D - _NEARLY_DEPENDENT * identity)[1] != 0
        loads = inverse * _inverse_root(inverse.diagonal())
        tractions = tractions / np.sqrt(responses.rim_diagonal)[:, None]
    else:
        loads, dependent = _pseudo_inverse(D)
    # Unlike the normal equations, a QR factorisation keeps the small singular values.
    R = _triangular_factor(tractions) if len(tractions) > len(D) else None
    Q = tractions @ loads if R is None else blas.dtrmm(1.0, R, loads)

    count = own.stop - own.start
    if method == "lod" or not (Q[:, : own.start].any() or Q[:, own.stop :].any()):
        corrections, rank = np.zeros((count, len(D))), np.zeros(count, dtype=np.int64)
    elif method == "slod":
        whole = None if R is None or dependent else untruncated_corrections(Q, R, D, own, delta)
        if whole is None:
            corrections, rank = truncated_corrections(Q, range(own.start, own.stop), delta)
        else:
            corrections, rank = whole, np.full(count, len(D) - 1)
    else:
        corrections, rank = damped_corrections(Q, own, _ENRICHED_BOUND)

    weights = corrections + np.eye(count, len(D), own.start)
    coefficients = weights @ loads.T
    # What the companions measure of each function. In the paper's methods that is prescribed.
    averages = coefficients @ D if method == "enriched" else weights
    unit = _inverse_root((coefficients * averages).sum(axis=1))
    return Choice(
        coefficients=coefficients * unit[:, None],
        traction=np.linalg.norm(weights @ Q.T, axis=1) * unit,
        max_coefficient=np.abs(corrections).max(axis=1),
        rank=rank,
        dependent=dependent,
    )


def _inverse_root(values: NDArray) -> NDArray:
    return np.where(values > 0, values, np.inf) ** -0.5


def _pseudo_inverse(D: NDArray) -> tuple[NDArray, bool]:
    """The inverse of D, or its pseudo-inverse; and whether it is singular."""
    root = D.copy()
    # The trace of the inverse, at a unit diagonal, bounds the smallest eigenvalue.
    if invert_cholesky(root):
        inverse = root @ root.T
        if inverse.diagonal() @ D.diagonal() * len(D) * _DEPENDENT < 1:
            return inverse, False
    scale = _inverse_root(D.diagonal())
    values, vectors = np.linalg.eigh(scale[:, None] * D * scale)
    keep = values > _DEPENDENT * values[-1]
    root = scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])
    return root @ root.T, not keep.all()


def _triangular_factor(tall: NDArray) -> NDArray:
    """R of a QR factorisation, in the upper triangle of a square matrix."""
    columns = tall.shape[1]
    packed = lapack.dgeqrt(min(columns, 8 if columns < 200 else 32), tall)[0]
    return np.asfortranarray(packed[:columns])

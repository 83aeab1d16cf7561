"""What the methods have in common.

A function is φ = X D⁻¹ (e + c). Here e picks one of the centre cell's companions, and the method
chooses c to make the traction Q (e + c) small, with Q = B D⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dolfinx_slod._kernels.factors import invert_cholesky

# Eigenvalues of D, scaled to a unit diagonal, that count as zero.
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Choice:
    """The functions of one patch, each of unit energy.

    Attributes:
        coefficients: Each function's load, as a row of weights on the patch's companions.
        traction: The norm that the method minimises, of each function's traction.
        max_coefficient: ‖c‖∞.
        rank: The number of singular values kept, or left undamped.
        dependent: Whether the patch's companions are linearly dependent, or nearly so.
        relaxed: For the enriched choice, E: each function is (A + G Gᵀ)⁻¹ G times its row.
    """

    coefficients: NDArray
    traction: NDArray
    max_coefficient: NDArray
    rank: NDArray
    dependent: bool
    relaxed: NDArray | None = None


def unit_functions(
    loads: NDArray,
    Q: NDArray,
    own: slice,
    corrections: tuple[NDArray, NDArray] | None,
    dependent: bool,
    D: NDArray | None = None,
) -> Choice:
    """The functions X ``loads`` (e + c), scaled to unit energy.

    Args:
        loads: D⁻¹, or what a method has in its place.
        Q: B ``loads``, or a matrix that gives the same norms.
        own: The companions that e picks.
        corrections: Each c as a row, and the ranks; None for c = 0.
        dependent: As in :class:`Choice`.
        D: Needed only if ``loads`` is not its inverse.
    """
    e = np.eye(own.stop - own.start, len(loads), own.start)
    c, rank = corrections or (0 * e, np.zeros(len(e), dtype=np.int64))
    coefficients = (e + c) @ loads.T
    averages = e + c if D is None else coefficients @ D
    unit = inverse_root((coefficients * averages).sum(axis=1))
    traction = np.linalg.norm((e + c) @ Q.T, axis=1) * unit
    return Choice(coefficients * unit[:, None], traction, np.abs(c).max(axis=1), rank, dependent)


def traction_matrix(B: NDArray, loads: NDArray, digits: int = 16) -> tuple[NDArray, NDArray | None]:
    """Q = B ``loads``, where a tall B gives way to the square R of its QR factorisation; and R.

    The norms are the same. If half the digits will do, the normal equations give R sooner.
    """
    columns = B.shape[1]
    if len(B) <= columns:
        return B @ loads, None
    if digits <= 7:
        gram = blas.dsyrk(1.0, B.T)
        np.einsum("ii->i", gram)[:] *= 1 + 1e-13
        R, failed = lapack.dpotrf(gram, overwrite_a=True)
        if not failed:
            return blas.dtrmm(1.0, R, loads), R
    packed = lapack.dgeqrt(min(columns, 8 if columns < 200 else 32), B)[0]
    R = np.asfortranarray(packed[:columns])
    return blas.dtrmm(1.0, R, loads), R


def can_correct(Q: NDArray, own: slice) -> bool:
    """Whether any other cell's companion has a traction to cancel with."""
    return bool(Q[:, : own.start].any() or Q[:, own.stop :].any())


def inverse_root(values: NDArray) -> NDArray:
    """One over the root of each value, or zero."""
    return np.where(values > 0, values, np.inf) ** -0.5


def pseudo_inverse(D: NDArray) -> tuple[NDArray, bool]:
    """The inverse of D, or its pseudo-inverse; and whether it is singular."""
    root = D.copy()
    # The trace of the inverse, at a unit diagonal, bounds the smallest eigenvalue.
    if invert_cholesky(root):
        inverse = root @ root.T
        if inverse.diagonal() @ D.diagonal() * len(D) * _DEPENDENT < 1:
            return inverse, False
    scale = inverse_root(D.diagonal())
    values, vectors = np.linalg.eigh(scale[:, None] * D * scale)
    keep = values > _DEPENDENT * values[-1]
    root = scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])
    return root @ root.T, not keep.all()

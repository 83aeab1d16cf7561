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
#: The digits of double precision. The normal equations square B, and so keep under half of them.
ALL_DIGITS, _NORMAL_DIGITS = 16, 7
# This share is added to the diagonal of Bᵀ B, which round-off could otherwise make indefinite.
_GRAM_SHIFT = 1e-13
# LAPACK's block sizes for the QR factorisation. The larger pays only for many columns.
_SMALL_BLOCK, _LARGE_BLOCK, _MANY_COLUMNS = 8, 32, 200


@dataclass(frozen=True)
class Choice:
    """The functions of one patch, each of unit energy.

    Attributes:
        coefficients: Each function's load, as a row of weights on the patch's companions.
        traction: The size of each function's traction, in the norm that the method minimises.
        max_coefficient: ‖c‖∞.
        rank: The number of singular values kept, or left undamped.
        dependent: Whether the patch's companions are linearly dependent, or nearly so.
        relaxed: For the enriched method, the rows E_j such that function j is (A + G Gᵀ)⁻¹ G E_j.
        shareable: False if they depend on where the patch lies, so that equal ones need their own.
    """

    coefficients: NDArray
    traction: NDArray
    max_coefficient: NDArray
    rank: NDArray
    dependent: bool
    relaxed: NDArray | None = None
    shareable: bool = True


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
        dependent: Whether the companions are linearly dependent, or nearly so.
        D: The energies, which are needed only if ``loads`` is not D⁻¹.
    """
    e = np.eye(own.stop - own.start, len(loads), own.start)
    c, rank = corrections or (0 * e, np.zeros(len(e), dtype=np.int64))
    coefficients = (e + c) @ loads.T
    averages = e + c if D is None else coefficients @ D
    unit = inverse_root((coefficients * averages).sum(axis=1))
    traction = np.linalg.norm((e + c) @ Q.T, axis=1) * unit
    return Choice(coefficients * unit[:, None], traction, np.abs(c).max(axis=1), rank, dependent)


def traction_matrix(
    B: NDArray, loads: NDArray, digits: int = ALL_DIGITS
) -> tuple[NDArray, NDArray | None]:
    """Return a Q with ‖Q x‖ = ‖B ``loads`` x‖, and the triangle R of B's QR factorisation.

    Q is R ``loads`` if B is tall. Otherwise it is B ``loads``, and R is None. If few ``digits``
    are needed, R comes from the normal equations, which is faster.
    """
    columns = B.shape[1]
    if len(B) <= columns:
        return B @ loads, None
    if digits <= _NORMAL_DIGITS:
        gram = blas.dsyrk(1.0, B.T)
        np.einsum("ii->i", gram)[:] *= 1 + _GRAM_SHIFT
        R, failed = lapack.dpotrf(gram, overwrite_a=True)
        if not failed:
            return blas.dtrmm(1.0, R, loads), R
    block = min(columns, _SMALL_BLOCK if columns < _MANY_COLUMNS else _LARGE_BLOCK)
    R = np.asfortranarray(lapack.dgeqrt(block, B)[0][:columns])
    return blas.dtrmm(1.0, R, loads), R


def can_correct(Q: NDArray, own: slice) -> bool:
    """Whether a companion of another cell has a traction, without which c can cancel nothing."""
    return bool(Q[:, : own.start].any() or Q[:, own.stop :].any())


def inverse_root(values: NDArray) -> NDArray:
    """One over the square root of each positive value, and zero for the others."""
    return np.where(values > 0, values, np.inf) ** -0.5


def pseudo_inverse(D: NDArray) -> tuple[NDArray, bool]:
    """The inverse of D, or its pseudo-inverse; and whether it is singular."""
    root = D.copy()
    # With D scaled to a unit diagonal, one over the trace of D⁻¹ is under its smallest eigenvalue.
    if invert_cholesky(root):
        inverse = root @ root.T
        if inverse.diagonal() @ D.diagonal() * len(D) * _DEPENDENT < 1:
            return inverse, False
    scale = inverse_root(D.diagonal())
    values, vectors = np.linalg.eigh(scale[:, None] * D * scale)
    keep = values > _DEPENDENT * values[-1]
    root = scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])
    return root @ root.T, not keep.all()

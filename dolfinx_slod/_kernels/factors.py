"""Cholesky factorisations of the small matrices of one coarse cell or block."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.band import WIDE, band_solve, lower_band
from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.lanes import LANES
from dolfinx_slod._kernels.lapack import dpotrf, dtrtri
from dolfinx_slod._kernels.sparse import SparseMatrix

# A pivot this far below its diagonal entry is round-off.
_SMALLEST_PIVOT = 1e-14
# A band with more entries than the first number is worth reordering. With more than the second,
# a general sparse factor is smaller.
_SMALL_BAND, LARGEST_BAND = 5e4, 2e7

type Solve = Callable[[NDArray], NDArray]


def singular_error() -> SLODError:
    """The error for a local problem that turns out to have no unique solution."""
    return SLODError(
        "The form is singular to working precision: some part can move freely. Add supports, "
        "give voids at least 1e-9 of the largest stiffness, and do not under-integrate the form."
    )


@kernel
def invert_cholesky(matrix: NDArray) -> bool:
    """Overwrite L Lᵀ with L⁻ᵀ, if it is safely positive definite."""
    size = len(matrix)
    diagonal = np.empty(size)
    for i in range(size):
        diagonal[i] = matrix[i, i]
    if dpotrf(b"L", size, matrix):
        return False
    for i in range(size):
        if matrix[i, i] ** 2 < _SMALLEST_PIVOT * diagonal[i]:
            return False
        for j in range(i):
            matrix[i, j] = 0.0
    return dtrtri(b"LN", size, matrix) == 0


@kernel
def _has_tiny_pivot(roots: NDArray, diagonal: NDArray) -> bool:
    return (roots * roots < _SMALLEST_PIVOT * diagonal).any()


def factorize(matrix: SparseMatrix, dofs: NDArray, scratch: NDArray | None = None) -> Solve:
    """Factorise the rows and columns ``dofs`` of a sparse symmetric matrix, as a band.

    Args:
        matrix: The matrix, which must be positive definite on ``dofs``.
        dofs: The dofs to keep. If their order gives a large band, a better order is sought.
        scratch: An array of -1 for each column, which saves making one for a large matrix.

    Returns:
        The solver, for vectors or matrices on ``dofs``. It may overwrite its argument.
    """
    scratch = np.full(len(matrix), -1) if scratch is None else scratch
    arrays = matrix.arrays
    band, order = lower_band(*arrays, dofs, scratch, _SMALL_BAND), None
    if len(band) == 0:
        part = _submatrix(matrix.to_scipy(), dofs, scratch)
        candidate = reverse_cuthill_mckee(part, symmetric_mode=True).astype(np.int64)
        if lower_band(*arrays, dofs[candidate], scratch, 0.0).shape[1] < band.shape[1]:
            order, place, dofs = candidate, np.argsort(candidate), dofs[candidate]
        band = lower_band(*arrays, dofs, scratch, LARGEST_BAND)
        if len(band) == 0:
            return _sparse_factor(part)
    diagonal = band[:, 0].copy()
    factor, info = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
    if info or _has_tiny_pivot(factor[0], diagonal):
        raise singular_error()

    def solve(b: NDArray) -> NDArray:
        x = np.ascontiguousarray(b if order is None else b[order])
        if x.ndim == 1:
            x = lapack.dpbtrs(factor, x, lower=True, overwrite_b=True)[0]
        elif len(factor) >= WIDE and (count := x.shape[1]) % LANES and count > LANES / 2:
            x = np.pad(x, ((0, 0), (0, -count % LANES)))
            band_solve(factor.T, x)
            x = x[:, :count]
        else:
            band_solve(factor.T, x)
        return x if order is None else x[place]

    return solve


def _submatrix(matrix: csr_array, dofs: NDArray, scratch: NDArray) -> csr_array:
    """The rows and columns ``dofs``. SciPy's indexing takes time in proportion to all columns."""
    rows = matrix[dofs]
    scratch[dofs] = np.arange(len(dofs))
    columns = scratch[rows.indices].astype(np.int32)
    scratch[dofs] = -1
    indptr = np.append(0, np.cumsum(columns >= 0))[rows.indptr].astype(np.int32)
    return csr_array((rows.data[columns >= 0], columns[columns >= 0], indptr), (len(dofs),) * 2)


def _sparse_factor(matrix: csr_array) -> Solve:
    try:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError from error
        raise singular_error() from error

"""Cholesky factorisations of the small matrices of one coarse cell or block."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from dolfinx_slod._errors import SLODError
from dolfinx_slod._local.kernels import band_solve

# A pivot this far below its diagonal entry is round-off.
_SMALLEST_PIVOT = 1e-14
# Past this many entries, a general sparse factor is the smaller one.
_LARGEST_BAND = 2e7

type Solve = Callable[[NDArray], NDArray]


def singular_error() -> SLODError:
    """The refusal of a local problem that turns out to have no unique solution."""
    return SLODError(
        "The form is singular to working precision: some part can move freely. Add supports, "
        "give voids at least 1e-9 of the largest stiffness, and do not under-integrate the form."
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager:
    """Hold BLAS to one thread: more slow down small blocks, and compete with other ranks."""
    return _thread_pools().limit(limits=1, user_api="blas")


def inverse_cholesky(matrix: NDArray, smallest_pivot: float = _SMALLEST_PIVOT) -> NDArray | None:
    """L⁻¹ for ``matrix`` = L Lᵀ, or None if it is not safely positive definite."""
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    if info or (factor.diagonal() ** 2 < smallest_pivot * matrix.diagonal()).any():
        return None
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def factorize(size: int, rows: NDArray, columns: NDArray, entries: NDArray) -> Solve:
    """Factorise a sparse positive definite matrix, given by its entries in both triangles.

    The matrix is treated as banded, in the given order or a narrower one if that is found.
    """
    order = None
    width = int((rows - columns).max())
    if size * width > 20_000:
        matrix = csr_array((entries, (rows, columns)), shape=(size, size))
        candidate = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        place = np.argsort(candidate)
        narrowed = int((place[rows] - place[columns]).max())
        if size * min(width, narrowed) > _LARGEST_BAND:
            return _sparse_factor(matrix)
        if narrowed < width:
            order, width, rows, columns = candidate, narrowed, place[rows], place[columns]

    lower = rows >= columns
    band = np.zeros((size, width + 1))
    band.ravel()[(columns.astype(np.int64) * width + rows)[lower]] = entries[lower]
    diagonal = band[:, 0].copy()
    factor, info = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
    if info or (factor[0] ** 2 < _SMALLEST_PIVOT * diagonal).any():
        raise singular_error()

    def solve(b: NDArray) -> NDArray:
        x = np.array(b if order is None else b[order], order="C")
        if x.ndim == 1:
            x = lapack.dpbtrs(factor, x, lower=True, overwrite_b=True)[0]
        else:
            band_solve(factor.T, x)
        return x if order is None else x[place]

    return solve


def _sparse_factor(matrix: csr_array) -> Solve:
    try:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError as error:
        raise singular_error() from error


def row_indices(matrix: csr_array) -> NDArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))

"""Regularised least squares through LAPACK's bidiagonal form, the cheap first half of an SVD."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from dolfinx_slod._local.kernels import kernel


class Bidiagonal:
    """A = U B Vᵀ, with U and V orthonormal and B square and upper bidiagonal.

    Attributes:
        diagonal: Of B.
        above: The entries above it, and then a zero.
    """

    def __init__(self, matrix: NDArray) -> None:
        self._packed = np.array(matrix, order="F")
        self._rows, self._columns = rows, columns = matrix.shape
        size = min(rows, columns)
        self.diagonal, self.above, self._left, self._right = np.zeros((4, size))
        self._work = np.empty(32 * (rows + columns))
        factors = (self.diagonal, self.above, self._left, self._right)
        _lapack("dgebrd", rows, columns, self._packed, rows, *factors, self._work, len(self._work))
        # For a wide matrix LAPACK's B is lower bidiagonal. Read backwards, that is upper.
        self._order = slice(None, None, 1 if rows >= columns else -1)
        self.diagonal = self.diagonal[self._order].copy()
        self.above[:-1] = self.above[:-1][self._order].copy()

    def down(self, vectors: NDArray) -> NDArray:
        """Uᵀ b, for each row b."""
        result = np.array(vectors, order="C")
        self._apply(b"Q", b"T", self._columns, self._left, result)
        return np.ascontiguousarray(result[:, : len(self.diagonal)][:, self._order])

    def up(self, vectors: NDArray) -> NDArray:
        """V y, for each row y."""
        result = np.zeros((len(vectors), self._columns))
        result[:, : len(self.diagonal)] = vectors[:, self._order]
        self._apply(b"P", b"N", self._rows, self._right, result)
        return result

    def _apply(
        self, which: bytes, transpose: bytes, other: int, scales: NDArray, rows: NDArray
    ) -> None:
        count, size = rows.shape
        work = np.empty(max(count, 1))
        arguments = (size, count, other, self._packed, self._rows, scales, rows, size)
        _lapack("dormbr", which, b"L", transpose, *arguments, work, len(work))


@cache
def _routine(name: str, count: int) -> Any:
    # SciPy exports all of LAPACK for Cython, but wraps only a part of it for Python.
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


def _lapack(name: str, *arguments: bytes | int | NDArray) -> None:
    info = ctypes.c_int()
    pointers = [
        a.ctypes.data
        if isinstance(a, np.ndarray)
        else a
        if isinstance(a, bytes)
        else ctypes.byref(ctypes.c_int(a))
        for a in arguments
    ]
    _routine(name, len(pointers) + 1)(*pointers, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with code {info.value}.")


@kernel
def damped_solve(
    diagonal: NDArray, above: NDArray, b: NDArray, damping: float, x: NDArray
) -> float:
    """Minimise ‖B x - b‖² + damping² ‖x‖² by Eldén's plane rotations, and return ‖x‖."""
    n = len(b)
    beside = np.empty(n)
    extra, extra_b = damping, 0.0
    for i in range(n):
        # Rotate the damping row into row i, and what that leaves into the next damping row.
        inverse = 1.0 / np.sqrt(diagonal[i] ** 2 + extra**2)
        cos, sin = diagonal[i] * inverse, extra * inverse
        x[i], beside[i] = (cos * b[i] + sin * extra_b) * inverse, cos * above[i] * inverse
        left, left_b = -sin * above[i], cos * extra_b - sin * b[i]
        extra = np.sqrt(left**2 + damping**2)
        extra_b = left * left_b / extra
    for i in range(n - 2, -1, -1):
        x[i] -= beside[i] * x[i + 1]
    return np.sqrt(np.sum(x * x))


@kernel
def count_above(diagonal: NDArray, above: NDArray, level: float) -> int:
    """The number of singular values of B above ``level``, by a Sturm sequence."""
    count, pivot = 0, -level
    for k in range(2 * len(diagonal) - 1):
        entry = above[k // 2] if k % 2 else diagonal[k // 2]
        pivot = -level - entry**2 / (pivot if pivot != 0.0 else -1e-300)
        count += pivot > 0
    return count


@kernel
def least_damped(
    diagonal: NDArray, above: NDArray, b: NDArray, bound: float
) -> tuple[NDArray, int]:
    """The solution with the least damping that keeps ‖x‖ ≤ bound, and the rank that it leaves."""
    # The Frobenius norm stands in for the largest singular value. It does not depend on the order
    # of rows and columns, so neither does the search.
    largest = np.sqrt(np.sum(diagonal**2) + np.sum(above**2))
    low, high = 1e-12 * largest, max(10 * largest, np.sqrt(np.sum(b * b)) / (2 * bound))
    x = np.empty(len(b))
    for _ in range(12):
        middle = np.sqrt(low * high)
        if damped_solve(diagonal, above, b, middle, x) > bound:
            low = middle
        else:
            high = middle
    damped_solve(diagonal, above, b, high, x)
    return x, count_above(diagonal, above, high)

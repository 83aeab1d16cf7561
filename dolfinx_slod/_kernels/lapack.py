"""BLAS and LAPACK, callable from kernels.

A call reads as in Fortran, with three short cuts: the leading flags come as one string of bytes, a
matrix brings its leading dimension with it, and LAPACK's ``info`` is returned. Matrices are in C
order, so the routine sees their transposes.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from dolfinx_slod._errors import TooLargeError
from dolfinx_slod._kernels.compiling import kernel

_POINTERS = {
    "c": types.voidptr,
    "i": types.CPointer(types.int32),
    "d": types.CPointer(types.double),
}
_LARGEST = np.iinfo(np.int32).max
_TOO_LARGE = "A patch is too large for LAPACK's 32-bit integers. Use smaller coarse cells."


def _routine(library: str, name: str, arguments: str) -> Any:
    """One of SciPy's routines. Each letter stands for a pointer: to characters, ints or doubles."""
    # A symbol, unlike an address, stays valid in the kernels that are cached on disk.
    symbol = f"dolfinx_slod_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*(_POINTERS[kind] for kind in arguments)))


_dgemm = _routine("blas", "dgemm", "cciiiddididdi")
_dsyrk = _routine("blas", "dsyrk", "cciiddiddi")
_dtrmm = _routine("blas", "dtrmm", "cccciiddidi")
_dgebrd = _routine("lapack", "dgebrd", "iididddddii")
_dormbr = _routine("lapack", "dormbr", "ccciiididdidii")
_dpotrf = _routine("lapack", "dpotrf", "cidii")
_dtrtri = _routine("lapack", "dtrtri", "ccidii")


@kernel
def dgemm(
    flags: bytes, m: int, n: int, k: int, a: float, A: NDArray, B: NDArray, b: float, C: NDArray
) -> None:
    """C = a A B + b C."""
    _dgemm(
        _flag(flags, 0), _flag(flags, 1), _int(m), _int(n), _int(k), _double(a),
        A.ctypes, _width(A), B.ctypes, _width(B), _double(b), C.ctypes, _width(C),
    )  # fmt: skip


@kernel
def dsyrk(flags: bytes, n: int, k: int, a: float, A: NDArray, b: float, C: NDArray) -> None:
    """C = a A Aᵀ + b C, in one triangle."""
    _dsyrk(
        _flag(flags, 0), _flag(flags, 1), _int(n), _int(k), _double(a),
        A.ctypes, _width(A), _double(b), C.ctypes, _width(C),
    )  # fmt: skip


@kernel
def dtrmm(flags: bytes, m: int, n: int, a: float, A: NDArray, B: NDArray) -> None:
    """B = a A B, for a triangle A."""
    _dtrmm(
        _flag(flags, 0), _flag(flags, 1), _flag(flags, 2), _flag(flags, 3), _int(m), _int(n),
        _double(a), A.ctypes, _width(A), B.ctypes, _width(B),
    )  # fmt: skip


@kernel
def dgebrd(
    m: int, n: int, A: NDArray, d: NDArray, e: NDArray, q: NDArray, p: NDArray, work: NDArray
) -> int:
    """Make A bidiagonal, with reflectors q and p."""
    info = np.empty(1, np.int32)
    _dgebrd(
        _int(m), _int(n), A.ctypes, _width(A), d.ctypes, e.ctypes, q.ctypes, p.ctypes,
        work.ctypes, _int(len(work)), info.ctypes,
    )  # fmt: skip
    return info[0]


@kernel
def dormbr(
    flags: bytes, m: int, n: int, k: int, A: NDArray, tau: NDArray, C: NDArray, work: NDArray
) -> int:
    """Apply the reflectors of :func:`dgebrd` to C."""
    info = np.empty(1, np.int32)
    _dormbr(
        _flag(flags, 0), _flag(flags, 1), _flag(flags, 2), _int(m), _int(n), _int(k), A.ctypes,
        _width(A), tau.ctypes, C.ctypes, _width(C), work.ctypes, _int(len(work)), info.ctypes,
    )  # fmt: skip
    return info[0]


@kernel
def dpotrf(flags: bytes, n: int, A: NDArray) -> int:
    """Overwrite A with its Cholesky factor."""
    info = np.empty(1, np.int32)
    _dpotrf(_flag(flags, 0), _int(n), A.ctypes, _width(A), info.ctypes)
    return info[0]


@kernel
def dtrtri(flags: bytes, n: int, A: NDArray) -> int:
    """Overwrite a triangle with its inverse."""
    info = np.empty(1, np.int32)
    _dtrtri(_flag(flags, 0), _flag(flags, 1), _int(n), A.ctypes, _width(A), info.ctypes)
    return info[0]


@kernel
def _flag(flags: bytes, index: int) -> Any:
    return np.frombuffer(flags, np.uint8)[index:].ctypes


@kernel
def _int(value: int) -> Any:
    if value > _LARGEST:
        raise TooLargeError(_TOO_LARGE)
    cell = np.empty(1, np.int32)
    cell[0] = value
    return cell.ctypes


@kernel
def _double(value: float) -> Any:
    cell = np.empty(1)
    cell[0] = value
    return cell.ctypes


@kernel
def _width(matrix: NDArray) -> Any:
    if not matrix.flags.c_contiguous:
        raise TypeError("LAPACK takes C-contiguous matrices.")
    # LAPACK wants a leading dimension of at least one, even for an empty matrix.
    return _int(max(matrix.shape[1], 1))

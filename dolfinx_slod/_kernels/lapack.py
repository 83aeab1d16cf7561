"""BLAS and LAPACK, callable from kernels.

A call reads as in Fortran, with three short cuts: the leading flags come as one string, a matrix
brings its leading dimension with it, and LAPACK's ``info`` is returned. Matrices are in C order,
so the routine sees their transposes.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_POINTER, _INTEGER = cgutils.voidptr_t, ir.IntType(32)


def _routine(library: str, name: str) -> Any:
    # A symbol, unlike an address, stays valid in the kernels that are cached on disk.
    symbol = f"dolfinx_slod_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags, kinds = signature.args
        arguments = [ir.IntType(8)(ord(flag)) for flag in flags.literal_value]
        for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[1]), strict=True):
            arguments += _fortran_arguments(context, builder, kind, value)
        info = cgutils.alloca_once_value(builder, _INTEGER(0))
        pointers = [
            builder.bitcast(
                a if a.type.is_pointer else cgutils.alloca_once_value(builder, a), _POINTER
            )
            for a in (*arguments, *[info] * (library == "lapack"))
        ]
        prototype = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(info)

    def call(_: Any, flags: Any, *arguments: Any) -> Any:
        arrays = [a for a in arguments if isinstance(a, types.Array)]
        if any(a.layout != "C" or a.dtype != types.float64 for a in arrays):
            raise TypeError(f"{name} takes C-contiguous arrays of doubles.")
        return types.int32(flags, types.StarArgTuple.from_types(arguments)), generate

    call.__name__ = call.__qualname__ = name
    return intrinsic(prefer_literal=True)(call)


def _fortran_arguments(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, types.Integer):
        return [context.cast(builder, value, kind, types.int32)]
    if not isinstance(kind, types.Array):
        return [value]
    array = context.make_array(kind)(context, builder, value)
    if kind.ndim == 1:
        return [array.data]
    width = builder.trunc(builder.extract_value(array.shape, 1), _INTEGER)
    # LAPACK wants a leading dimension of at least one, even for an empty matrix.
    empty = builder.icmp_signed("==", width, _INTEGER(0))
    return [array.data, builder.select(empty, _INTEGER(1), width)]


dgemm, dsyrk, dtrmm = (_routine("blas", name) for name in ("dgemm", "dsyrk", "dtrmm"))
dgebrd, dormbr = (_routine("lapack", name) for name in ("dgebrd", "dormbr"))
dpotrf, dtrtri = (_routine("lapack", name) for name in ("dpotrf", "dtrtri"))

"""Eight numbers that kernels hold in registers, and work on with one instruction.

Numba vectorises long loops, but unrolls one over eight columns into scalar code. That makes the
product of a sparse matrix with a few columns several times slower than it need be.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

#: The numbers in one value.
LANES = 8


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the lanes at the flat index ``arguments[1]`` of the array ``arguments[0]``."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(_Lanes(signature.args[0].dtype))
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())


@intrinsic
def _zeros(_: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(like.dtype)(like), generate


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


@intrinsic
def _rounded(_: Any, value: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.fpext if like.dtype.bitwidth > value.dtype.bitwidth else builder.fptrunc
        return convert(arguments[0], context.get_value_type(signature.return_type))

    return _Lanes(like.dtype)(value, like), generate


@intrinsic
def _add_product(_: Any, total: Any, factor: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, value = arguments
        if factor.type != value.type:
            one = builder.insert_element(ir.Constant(value.type, None), factor, ir.IntType(32)(0))
            first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
            factor = builder.shuffle_vector(one, one, first)
        product = builder.fmul(factor, value, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return total(total, total if factor == total else total.dtype, total), generate


#: ``zeros(like)`` has the type of that array's entries.
zeros: Any = _zeros
#: ``load(array, index)`` reads from a C-contiguous array, at a flat index that is not checked.
load: Any = _load
#: ``store(array, index, value)`` writes in the same way.
store: Any = _store
#: ``rounded(value, like)`` has the precision of that array.
rounded: Any = _rounded
#: ``add_product(total, factor, value)`` is total + factor × value. The factor may be a number.
add_product: Any = _add_product

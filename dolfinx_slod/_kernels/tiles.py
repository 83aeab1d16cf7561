"""The values of one node in several columns, which kernels hold in vector registers.

A *panel* holds columns side by side, as [node, component, column], and a *tile* is one node's part
of it. Kernels get a panel as an array of records, so that the compiler knows the shape of a tile.
A matrix's blocks are records too: of [component, component], or of one number for all components.

A vector's length is rounded up to a power of two, and it is read with whatever follows it. So these
arrays need room behind them, which :mod:`dolfinx_slod._kernels.scratch` leaves.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

_IS_WIDE = "+avx512f" in get_host_cpu_features()
# The numbers in the widest register, and the bytes of sums that stay in registers.
_REGISTER, _HELD = (16, 28 * 64) if _IS_WIDE else (8, 12 * 32)
_IN_FLIGHT = 4  # So many sums hide the latency of a multiply-add.
_INDEX = ir.IntType(32)


def as_records(array: NDArray, rows: int, columns: int) -> NDArray:
    """A view of a contiguous array as records of this shape, less any part of one at its end."""
    flat = array.reshape(-1)
    return flat[: len(flat) - len(flat) % (rows * columns)].view(_record(flat.dtype, rows, columns))


@cache
def _record(number: np.dtype, rows: int, columns: int) -> np.dtype:
    return np.dtype([("values", number, (rows, columns))])


class _Vectors(types.Type):
    """So many vectors of one length."""

    def __init__(self, number: Any, count: int, length: int) -> None:
        self.number, self.count, self.length = number, count, _rounded_up(length)
        super().__init__(f"Vectors({number}, {count}, {self.length})")


@register_model(_Vectors)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vectors) -> None:
        vector = ir.VectorType(manager.lookup(kind.number).get_value_type(), kind.length)
        super().__init__(manager, kind, ir.ArrayType(vector, kind.count))


class _Term(NamedTuple):
    """One product in a block times a tile: the flat places of its factors, and of its result."""

    in_block: int
    in_tile: int
    in_result: int


def _values(records: Any) -> Any:
    return records.dtype.typeof("values")


def _split[T](items: Sequence[T], panel: Any) -> list[Sequence[T]]:
    """Items in the largest groups that fit a register: all, a tile's worth, or a component's."""
    bs, width = _values(panel).shape
    size = next((n for n in (len(items), bs * width) if n <= _REGISTER), width)
    return [items[start : start + size] for start in range(0, len(items), size)]


def _parts(panel: Any) -> list[Sequence[int]]:
    """The flat places in a tile that each of its vectors holds."""
    return _split(range(_values(panel).nitems), panel)


def _tile(panel: Any) -> _Vectors:
    return _Vectors(_values(panel).dtype, len(parts := _parts(panel)), len(parts[0]))


def _groups(blocks: Any, panel: Any) -> list[Sequence[_Term]]:
    """The terms of a block times a tile, in groups that each take one vector instruction."""
    bs, width = _values(panel).shape
    if _values(blocks).nitems == 1:
        return _split([_Term(0, i, i) for i in range(bs * width)], panel)
    places = product(range(bs), range(bs), range(width))
    terms = _split([_Term(k * bs + l, l * width + c, k * width + c) for k, l, c in places], panel)
    return sorted(terms, key=lambda group: group[0].in_tile)


def _distinct(blocks: Any, panel: Any) -> list[Sequence[_Term]]:
    """The first groups, which have sums of their own. Later ones share those, if room is short."""
    groups, (bs, width) = _groups(blocks, panel), _values(panel).shape
    share = len(groups[0]) == width and len(groups) > _room(groups, panel)
    return groups[:bs] if share else groups


def _room(groups: list[Sequence[_Term]], panel: Any) -> int:
    """How many sums of these groups the registers hold."""
    return 8 * _HELD // (_rounded_up(len(groups[0])) * _values(panel).dtype.bitwidth)


def _rounded_up(length: int) -> int:
    return 1 << (length - 1).bit_length()


class _Code:
    """Writes LLVM's instructions for one call of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self.builder, self._types = context, builder, signature.args
        self.arguments = arguments

    def vectors(self, k: int) -> list[Any]:
        """Those of argument k."""
        value = self.arguments[k]
        return [self.builder.extract_value(value, i) for i in range(value.type.count)]

    def joined(self, vectors: list[Any]) -> Any:
        """The inverse of :meth:`vectors`."""
        result = ir.Constant(ir.ArrayType(vectors[0].type, len(vectors)), None)
        for k, vector in enumerate(vectors):
            result = self.builder.insert_value(result, vector, k)
        return result

    def picked(self, vector: Any, places: Sequence[int], length: int, second: Any = None) -> Any:
        """A vector that starts with these entries of one or two others."""
        order = [*places, *(k % vector.type.count for k in range(len(places), length))]
        mask = ir.Constant(ir.VectorType(_INDEX, length), order)
        return self.builder.shuffle_vector(vector, second or vector, mask)

    def address(self, k: int, place: int, length: int) -> Any:
        """Of a vector within a record, whose array and index are arguments k and k + 1."""
        context, builder, (array, index) = self._context, self.builder, self.arguments[k : k + 2]
        number = context.get_value_type(_values(self._types[k]).dtype)
        record = builder.gep(
            context.make_array(self._types[k])(context, builder, array).data, [index]
        )
        first = builder.gep(builder.bitcast(record, number.as_pointer()), [_INDEX(place)])
        return builder.bitcast(first, ir.VectorType(number, length).as_pointer())

    def read(self, k: int, places: Sequence[int]) -> Any:
        """The numbers at these places of such a record."""
        first = min(places)
        address = self.address(k, first, _rounded_up(1 + max(places) - first))
        vector, length = self.builder.load(address, align=1), _rounded_up(len(places))
        same = max(places) == first
        return self.picked(vector, [0] * length if same else [i - first for i in places], length)

    def added(self, total: Any, factor: Any, value: Any) -> Any:
        """One multiply-add."""
        term = self.builder.fmul(factor, value, flags=["contract"])
        return self.builder.fadd(total, term, flags=["contract"])


def _zero(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@intrinsic
def _zeros(_: Any, panel: Any) -> Any:
    return _tile(panel)(panel), _zero


@intrinsic
def _load(_: Any, panel: Any, node: Any) -> Any:
    def generate(*call: Any) -> Any:
        code = _Code(*call)
        return code.joined([code.read(0, part) for part in _parts(panel)])

    return _tile(panel)(panel, types.uintp), generate


@intrinsic
def _spread(_: Any, weights: Any, node: Any, panel: Any) -> Any:
    def generate(*call: Any) -> Any:
        code, width = _Code(*call), _values(panel).shape[1]
        return code.joined([code.read(0, [i // width for i in part]) for part in _parts(panel)])

    return _tile(panel)(weights, types.uintp, panel), generate


@intrinsic
def _store(_: Any, panel: Any, node: Any, tile: Any) -> Any:
    def generate(*call: Any) -> Any:
        code = _Code(*call)
        for part, vector in zip(_parts(panel), code.vectors(2), strict=True):
            used = code.picked(vector, range(len(part)), len(part))
            code.builder.store(used, code.address(0, part[0], len(part)), align=1)

    return types.void(panel, types.uintp, _tile(panel)), generate


@intrinsic
def _add_product(_: Any, total: Any, factor: Any, value: Any) -> Any:
    def generate(*call: Any) -> Any:
        code = _Code(*call)
        if factor == total:
            factors = code.vectors(1)
        else:
            none = ir.Constant(ir.VectorType(code.arguments[1].type, 1), None)
            one = code.builder.insert_element(none, code.arguments[1], _INDEX(0))
            factors = [code.picked(one, [], total.length)] * total.count
        return code.joined([*map(code.added, code.vectors(0), factors, code.vectors(2))])

    return total(total, total if factor == total else total.number, total), generate


@intrinsic
def _no_sums(_: Any, blocks: Any, panel: Any) -> Any:
    groups = _distinct(blocks, panel)
    count = len(groups) * max(min(_IN_FLIGHT, _room(groups, panel)) // len(groups), 1)
    return _Vectors(_values(panel).dtype, count, len(groups[0]))(blocks, panel), _zero


@intrinsic
def _add_block(_: Any, sums: Any, blocks: Any, block: Any, panel: Any, node: Any) -> Any:
    def generate(*call: Any) -> Any:
        code = _Code(*call)
        vectors = code.vectors(0)
        # The sums take turns, so that one multiply-add need not wait for the last.
        for group in _groups(blocks, panel):
            factor = code.read(1, [term.in_block for term in group])
            value = code.read(3, [term.in_tile for term in group])
            vectors.append(code.added(vectors.pop(0), factor, value))
        return code.joined(vectors)

    return sums(sums, blocks, types.uintp, panel, types.uintp), generate


@intrinsic
def _total(_: Any, sums: Any, blocks: Any, panel: Any) -> Any:
    def generate(*call: Any) -> Any:
        code, groups, tile = _Code(*call), _distinct(blocks, panel), _tile(panel)
        add, vectors = code.builder.fadd, code.vectors(0)
        vectors = [reduce(add, vectors[k :: len(groups)]) for k in range(len(groups))]
        while len(vectors) > 1:
            pairs = zip(vectors[::2], [*vectors[1::2], vectors[0]], strict=False)
            length = 2 * vectors[0].type.count
            vectors = [code.picked(one, range(length), length, other) for one, other in pairs]
        # Each entry of the result has as many terms. The n-th ones of a part make up one vector.
        found: list[list[int]] = [[] for _ in range(_values(panel).nitems)]
        for k, group in enumerate(groups):
            for place, term in enumerate(group, k * sums.length):
                found[term.in_result].append(place)
        terms = (zip(*(found[i] for i in part), strict=True) for part in _parts(panel))
        summands = ([code.picked(vectors[0], nth, tile.length) for nth in part] for part in terms)
        return code.joined([reduce(add, part) for part in summands])

    return _tile(panel)(sums, blocks, panel), generate


#: ``zeros(panel)`` is a tile of zeros.
zeros: Any = _zeros
#: ``load(panel, node)`` and ``store(panel, node, tile)`` do not check the node.
load: Any = _load
store: Any = _store
#: ``spread(weights, node, panel)`` is the tile that has each component's weight in all columns.
spread: Any = _spread
#: ``add_product(total, factor, tile)`` is total + factor × tile. The factor may be a number.
add_product: Any = _add_product
#: A row of a matrix starts from ``no_sums(blocks, panel)``, goes on with
#: ``add_block(sums, blocks, block, panel, node)``, and becomes a tile by ``total(sums, ...)``.
no_sums: Any = _no_sums
add_block: Any = _add_block
total: Any = _total

"""A vector of LANES doubles for compiled loops, which LLVM maps to the machine's registers.

The factor's loops are a few dozen elements long. At that length the automatic vectoriser spends
more on its overlap checks and remainders than on the arithmetic, so these loops say what they
mean instead. Loads and stores are unchecked: every array they touch is padded by one vector.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from kfpde.kernels.cache_key import LANES
from kfpde.kernels.compiled import intrinsic

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def padded_zeros(rows: int, columns: int) -> np.ndarray:
    """A matrix whose rows start on cache lines and have a spare vector at their end."""
    # An odd number of lines keeps a column from landing in one set of the cache.
    width = 8 * (-(-(columns + LANES) // 8) | 1)
    memory = np.zeros(rows * width + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * width].reshape(rows, width)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _vector:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.Integer):
        pairs = [(arguments[1], index_type)]
    else:
        pairs = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True))
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    lanes = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return builder.bitcast(pointer, lanes.as_pointer())


def _lanewise(make: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return make(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define_arithmetic(functions: tuple[Any, Any], instruction: str) -> None:
    def infer(context: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: _vector if _vector in (left, right) else None

    generate = _lanewise(lambda builder, *pair: getattr(builder, instruction)(*pair, flags=flags))
    flags = ("contract",)
    for function in functions:
        type_callable(function)(infer)
        for pair in (_vector, _vector), (_vector, types.Number), (types.Number, _vector):
            lower_builtin(function, *pair)(generate)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv, operator.itruediv), "fdiv")


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """LANES consecutive entries from array[index] on, widened if they are float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_address(context, builder, signature, arguments), align=4)
        return values if array.dtype == types.float64 else builder.fpext(values, _DOUBLES)

    return _vector(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write a vector, or a number LANES times, into a float64 array from array[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_vector(context, builder, arguments[2], values)
        builder.store(vector, _address(context, builder, signature, arguments), align=8)

    return (types.void(array, index, values), generate) if array.dtype == types.float64 else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array[index], which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, word(0), word(3), word(1)])

    return types.void(array, index), generate


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return _vector(number), _lanewise(lambda builder, values: values)


@intrinsic
def total(typing: Any, values: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def fold(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            picks = ir.VectorType(ir.IntType(32), half)
            low = builder.shuffle_vector(vector, vector, picks(list(range(half))))
            high = builder.shuffle_vector(vector, vector, picks(list(range(half, 2 * half))))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(values), _lanewise(fold)


@intrinsic
def square_root(typing: Any, values: Any) -> Any:
    def root(builder: Any, vector: Any) -> Any:
        kind, name = ir.FunctionType(_DOUBLES, [_DOUBLES]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])

    return _vector(values), _lanewise(root)


@intrinsic
def where_below(typing: Any, values: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` if values < limit, else `otherwise`."""

    def choose(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _vector(values, limit, then, otherwise), _lanewise(choose)


@intrinsic
def as_single(typing: Any, values: Any) -> Any:
    """Each lane rounded to float32."""

    def narrow(builder: Any, vector: Any) -> Any:
        singles = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), LANES))
        return builder.fpext(singles, _DOUBLES)

    return _vector(values), _lanewise(narrow)


@intrinsic
def low_bits_as_exponent(typing: Any, values: Any) -> Any:
    """The doubles whose exponent field is the lowest bits of each lane: powers of two."""

    def shift(builder: Any, vector: Any) -> Any:
        bits = builder.shl(builder.bitcast(vector, _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(bits, _DOUBLES)

    return _vector(values), _lanewise(shift)

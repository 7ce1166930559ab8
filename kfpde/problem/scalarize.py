"""A traced function of small arrays, taken apart into one scalar expression for each entry.

A value on the way is a NumPy array if it is constant, an array of expressions, or `_Deferred`.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.problem.expressions import (
    ONE,
    ZERO,
    Call,
    Complex,
    Expression,
    call,
    constant,
    parts,
    select,
)

# A larger array, such as the terms of a series, is left whole: JAX compiles that much faster.
_MOST_ENTRIES = 81

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "square": lambda a: a * a,
    "complex": Complex,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "conj": lambda a: Complex(a.real, -a.imag),
}
_ENTRYWISE = {
    *("abs", "sign", "max", "min", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "expm1"),
    *("log", "log1p", "logistic", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos"),
    *("atan", "atan2", "erf", "erfc", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"),
}
# Operations that only move entries about, and which of their operands say where to.
_MOVES: dict[str, slice] = {
    **dict.fromkeys(("pad", "rev", "split", "unstack", "tile", "reshape", "copy"), slice(0)),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1, None)),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
}

# Gives the result of an operation that JAX does not know, from its operand and its parameters.
Handler = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class _Deferred:
    """An output of an equation that is left to JAX."""

    equation: Any
    operands: Sequence[Any]
    output: int


def scalarize(
    closed: Any, inputs: Sequence[Expression], handlers: Mapping[str, Handler]
) -> list[np.ndarray]:
    """An array of expressions for each output of the closed jaxpr, whose inputs are scalars."""
    import jax

    with jax.enable_x64(True):
        outputs = _interpret(closed, [_objects(each) for each in inputs], handlers)
    pairs = zip(outputs, closed.jaxpr.outvars, strict=True)
    return [_entries(value, variable.aval) for value, variable in pairs]


def _interpret(closed: Any, inputs: Sequence[Any], handlers: Mapping[str, Handler]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, map(np.asarray, closed.consts), strict=True))

    def value_of(atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [value_of(each) for each in equation.invars]
        if name in ("jit", "pjit"):
            results = _interpret(equation.params["jaxpr"], operands, handlers)
        elif name == "cond" and _is_constant(operands[0]):
            branch = equation.params["branches"][int(operands[0])]
            results = _interpret(branch, operands[1:], handlers)
        elif name in handlers:
            entries = _entries(operands[0], equation.invars[0].aval)
            results = [_objects(handlers[name](entries, **equation.params))]
        else:
            results = _apply(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [value_of(each) for each in jaxpr.outvars]


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    if all(map(_is_constant, operands)):
        moved = _rearranged(equation, operands)
        return [np.asarray(each) for each in moved or _run(equation, operands)]
    if all(_is_small(each.aval) for each in equation.outvars):
        where = range(len(operands))[_MOVES.get(equation.primitive.name, slice(0))]
        data = [k for k in range(len(operands)) if k not in where]
        if all(_is_small(equation.invars[k].aval) for k in data):
            entries, is_fixed = list(operands), all(_is_constant(operands[k]) for k in where)
            for k in data:
                entries[k] = _entries(operands[k], equation.invars[k].aval)
            if equation.primitive.name not in _MOVES:
                if results := _rearranged(equation, entries) or _computed(equation, entries):
                    return [_objects(each) for each in results]
            elif is_fixed and equation.outvars[0].aval.dtype != bool:
                return _rearranged(equation, entries) or _moved(equation, entries, data)
    return [_Deferred(equation, operands, k) for k in range(len(equation.outvars))]


def _rearranged(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """The commonest moves, in NumPy, since JAX would compile each."""
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [operands[0].reshape(shape)]
    if name == "concatenate":
        return [np.concatenate(operands, axis=params["dimension"])]
    if name == "stack":
        return [np.stack(operands, axis=params["axis"])]
    if name == "transpose":
        return [operands[0].transpose(params["permutation"])]
    if name == "slice":
        limits = params["start_indices"], params["limit_indices"]
        return [operands[0][tuple(map(slice, *limits, params["strides"] or [1] * len(shape)))]]
    if name == "broadcast_in_dim":
        spread = np.ones(len(shape), dtype=int)
        spread[list(params["broadcast_dimensions"])] = operands[0].shape
        return [np.broadcast_to(operands[0].reshape(spread), shape)]
    return None


def _moved(equation: Any, operands: list[np.ndarray], data: list[int]) -> list[np.ndarray]:
    """Any other move, which is found by running it on the entries' numbers."""
    pool: list[Any] = [constant(np.nan)]
    numbered = list(operands)
    for k in data:
        numbers = len(pool) + np.arange(operands[k].size).reshape(operands[k].shape)
        numbered[k] = numbers.astype(equation.invars[k].aval.dtype)
        pool += list(operands[k].flat)
    results = equation.primitive.bind(*numbered, **equation.params)
    results = results if equation.primitive.multiple_results else [results]
    found = (np.nan_to_num(np.real(each)).astype(int) for each in results)
    return [_objects(np.array(pool)[each]) for each in found]


def _computed(equation: Any, operands: list[np.ndarray]) -> list[Any] | None:
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    kinds = [each.aval.dtype.kind for each in equation.invars]
    if name in _ARITHMETIC and out.dtype != bool:
        return [_each(_ARITHMETIC[name], *operands)]
    if name == "convert_element_type" and out.dtype != bool:
        is_complex = out.dtype.kind == "c"
        return [_each(lambda a: Complex(a.real, a.imag) if is_complex else a.real, *operands)]
    if name == "select_n" and len(operands) == 3:
        return [_each(_selected, *operands)]
    if name == "reduce_sum":
        return [_summed(operands[0], params["axes"])]
    if name == "dot_general":
        return [_product(*operands, *params["dimension_numbers"])]
    if name in _ENTRYWISE and "c" not in kinds:
        function = functools.partial(_on_scalars, equation)
        what = Call(function, 0, is_smooth=out.dtype != bool and name != "sign")
        return [_each(lambda *entries: call(what, entries), *operands)]
    return None


def _on_scalars(equation: Any, *numbers: Any) -> list[Any]:
    import jax.numpy as jnp

    pairs = zip(numbers, equation.invars, strict=True)
    typed = [jnp.asarray(number).astype(each.aval.dtype) for number, each in pairs]
    return [equation.primitive.bind(*typed, **equation.params).astype(float)]


def _selected(test: Expression, if_false: Any, if_true: Any) -> Any:
    if test.is_constant:
        return if_true if test is ONE else if_false
    if isinstance(if_false, Complex) or isinstance(if_true, Complex):
        real = select(test, if_false.real, if_true.real)
        return Complex(real, select(test, if_false.imag, if_true.imag))
    return select(test, if_false, if_true)


def _product(a: np.ndarray, b: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
    """JAX's general product: the shared axes come first, then a's own, then b's own."""
    count, last = len(shared[0]), range(-len(summed[0]), 0)
    a = np.moveaxis(a, [*shared[0], *summed[0]], [*range(count), *last])
    b = np.moveaxis(b, [*shared[1], *summed[1]], [*range(count), *last])
    ends = a.ndim - len(last), b.ndim - len(last)
    a = np.expand_dims(a, tuple(range(ends[0], ends[0] + ends[1] - count)))
    b = np.expand_dims(b, tuple(range(count, ends[0])))
    return _summed(_each(operator.mul, a, b), last)


def _summed(entries: Any, axes: Sequence[int]) -> np.ndarray:
    return entries.sum(axis=tuple(axes), initial=ZERO)


def _run(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """One equation, as JAX would run it."""
    from jax.extend import core

    pairs = zip(equation.invars, operands, strict=True)
    free = {each: value for each, value in pairs if not hasattr(each, "val")}
    about = core.DebugInfo("kfpde", "an equation", None, None)
    jaxpr = core.Jaxpr([], list(free), equation.outvars, [equation], equation.effects, about)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*free.values())


def _entries(value: Any, aval: Any) -> np.ndarray:
    """Any value as an array of expressions."""
    if _is_constant(value):
        if value.dtype.kind == "c":
            return _each(lambda z: Complex(constant(z.real), constant(z.imag)), value)
        return _each(constant, value)
    if not isinstance(value, _Deferred):
        return value
    leaves = _leaves(value)
    function = functools.partial(_resume, value, leaves)
    count, kind = math.prod(aval.shape), aval.dtype.kind
    outputs = [call(Call(function, k, kind in "fc"), leaves) for k in range(2 * count)]
    entries = map(Complex, outputs[:count], outputs[count:]) if kind == "c" else outputs[:count]
    return np.array(list(entries)).reshape(aval.shape)


def _leaves(value: _Deferred) -> list[Expression]:
    """The expressions that a deferred value is computed from."""
    leaves: dict[Expression, None] = {}
    seen, stack = {value}, [value]
    while stack:
        for each in stack.pop().operands:
            if isinstance(each, _Deferred):
                stack += [each] * (each not in seen)
                seen.add(each)
            elif not _is_constant(each):
                leaves.update((part, None) for entry in each.flat for part in parts(entry))
    return list(leaves)


def _resume(value: _Deferred, leaves: Sequence[Expression], *numbers: Any) -> list[Any]:
    """The real parts of a deferred value's entries, and then any imaginary ones."""
    import jax.numpy as jnp

    number = dict(zip(leaves, numbers, strict=True))

    def array_of(operand: Any, aval: Any) -> Any:
        if isinstance(operand, _Deferred):
            return computed(operand)
        if _is_constant(operand):
            return operand
        flat = [
            number[each.real] + 1j * number[each.imag]
            if isinstance(each, Complex)
            else number[each]
            for each in operand.flat
        ]
        return jnp.array(flat).reshape(aval.shape).astype(aval.dtype)

    @functools.cache
    def computed(each: _Deferred) -> Any:
        avals = [variable.aval for variable in each.equation.invars]
        return _run(each.equation, list(map(array_of, each.operands, avals)))[each.output]

    flat = jnp.ravel(computed(value))
    return [*flat.real, *flat.imag] if flat.dtype.kind == "c" else list(flat.astype(float))


def _is_constant(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def _is_small(aval: Any) -> bool:
    return aval.dtype.kind in "fcb" and math.prod(aval.shape) <= _MOST_ENTRIES


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _objects(np.frompyfunc(function, len(arrays), 1)(*arrays))

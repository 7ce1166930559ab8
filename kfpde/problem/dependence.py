"""Which inputs each output of a traced function can depend on, read off its jaxpr.

Trying values would miss a branch that they do not reach. This errs only towards dependence.

JAX gains primitives with most releases, so only the commonest are known here by name. Of any other,
JAX is asked whether it is elementwise or linear; if neither, all its results read all its operands.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

# An array that varies is a mask with one more axis than itself, over the inputs. A constant is a
# function that computes it, since few are needed and each costs a compilation.
Operand = np.ndarray | Callable[[], Any]

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat", "remat2"}
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "integer_pow", "convert_element_type"}


def dependence(closed: Any) -> np.ndarray:
    """A mask of shape (outputs, inputs), for a closed jaxpr from scalars to scalars."""
    import jax

    jaxpr = _opened(closed)
    count = len(jaxpr.invars)
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        outputs = _propagate(closed, list(np.eye(count, dtype=bool)), count)
    return np.array(_masks(outputs, jaxpr.outvars, count)).reshape(len(outputs), count)


def variables(jaxpr: Any) -> Iterator[Any]:
    """Every operand in the jaxpr and in those that it calls."""
    for equation in jaxpr.eqns:
        yield from equation.invars
        if (inner := _called(equation)) is not None:
            yield from variables(_opened(inner))


def _opened(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def _called(equation: Any) -> Any:
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def _propagate(closed: Any, inputs: Sequence[Operand], count: int) -> list[Operand]:
    jaxpr = _opened(closed)
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
        known[id(variable)] = functools.partial(np.asarray, constant)

    def operand(variable: Any) -> Operand:
        return known.get(id(variable), lambda: variable.val)

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(operand, equation.invars)), count)
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return list(map(operand, jaxpr.outvars))


def _masks(operands: Sequence[Operand], variables: Sequence[Any], count: int) -> list[np.ndarray]:
    return [
        np.broadcast_to(False if callable(operand) else operand, (*variable.aval.shape, count))
        for operand, variable in zip(operands, variables, strict=True)
    ]


def _results(equation: Any, operands: list[Operand], count: int) -> Sequence[Operand]:
    outputs = range(len(equation.outvars))
    if (inner := _called(equation)) is not None:
        return _propagate(inner, operands, count)
    if all(map(callable, operands)):
        values = functools.cache(lambda: _bind(equation, *map(_value, operands)))
        return [functools.partial(lambda k: values()[k], k) for k in outputs]
    masks = _masks(operands, equation.invars, count)
    if equation.primitive.name == "cond":
        branches = [
            _masks(_propagate(branch, operands[1:], count), equation.outvars, count)
            for branch in _possible(equation.params["branches"], operands[0])
        ]
        return [_union([masks[0], *choices]) for choices in zip(*branches, strict=True)]
    if (results := _by_name(equation, masks)) is not None:
        return results
    for rule in (_as_fixed_choice, _as_elementwise, _as_linear):
        # JAX refuses a question that does not fit the primitive with errors of many types.
        with contextlib.suppress(Exception):
            if (results := rule(equation, operands, masks)) is not None:
                return results
    return [_union([mask.reshape(-1, count).any(axis=0) for mask in masks])] * len(outputs)


def _possible(branches: Sequence[Any], index: Operand) -> Sequence[Any]:
    """JAX's own functions, such as jnp.diag, branch on the platform, which is a constant."""
    with contextlib.suppress(Exception):
        if callable(index):
            return [branches[int(index())]]
    return branches


def _union(masks: Sequence[Any]) -> np.ndarray:
    return functools.reduce(np.logical_or, masks)


def _value(constant: Any) -> Any:
    return constant()


def _bind(equation: Any, *values: Any) -> list[Any]:
    if equation.effects:
        raise ValueError("A callback or a print must not run here.")
    result = equation.primitive.bind(*values, **equation.params)
    return result if equation.primitive.multiple_results else [result]


def _by_name(equation: Any, masks: list[np.ndarray]) -> list[np.ndarray] | None:
    name, params, first = equation.primitive.name, equation.params, masks[0]
    count = first.shape[-1]
    if name in _ARITHMETIC or all(v.aval.shape == () for v in equation.invars + equation.outvars):
        return [_union(masks)] * len(equation.outvars)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(*equation.outvars[0].aval.shape, count)]
    if name == "concatenate":
        return [np.concatenate(masks, axis=params["dimension"])]
    if name == "stack":
        return [np.stack(masks, axis=params["axis"])]
    if name == "unstack":
        return list(np.moveaxis(first, params["axis"], 0))
    if name == "transpose":
        return [first.transpose(*params["permutation"], -1)]
    if name.startswith(("reduce_", "argm")) and "axes" in params:
        return [np.asarray(first.any(axis=tuple(params["axes"])))]
    if name == "slice":
        strides = params["strides"] or [1] * (first.ndim - 1)
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "broadcast_in_dim":
        shape = np.ones(len(params["shape"]), dtype=int)
        shape[list(params["broadcast_dimensions"])] = first.shape[:-1]
        return [first.reshape(*shape, count)]
    if name == "dot_general":
        return [_union(_product_factors(masks, *params["dimension_numbers"]))]
    return None


def _product_factors(masks: list[np.ndarray], summed: Any, batched: Any) -> list[np.ndarray]:
    """Each factor's mask along the product's axes: the batch, the left's own, the right's own."""
    left, right = (
        np.moveaxis(mask, [*inner, *batch], range(len(inner) + len(batch))).any(
            axis=tuple(range(len(inner)))
        )
        for mask, inner, batch in zip(masks, summed, batched, strict=True)
    )
    shared, end_of_left = len(batched[0]), left.ndim - 1
    return [
        np.expand_dims(left, tuple(range(end_of_left, end_of_left + right.ndim - 1 - shared))),
        np.expand_dims(right, tuple(range(shared, end_of_left))),
    ]


def _as_fixed_choice(
    equation: Any, operands: list[Operand], masks: list[np.ndarray]
) -> list[np.ndarray] | None:
    """A selection by a constant, as in jnp.trace and jnp.diag, reads only what it selects."""
    if equation.primitive.name != "select_n" or not callable(operands[0]):
        return None
    return [np.choose(np.asarray(operands[0](), dtype=int)[..., None], masks[1:])]


def _as_elementwise(
    equation: Any, operands: list[Operand], masks: list[np.ndarray]
) -> list[np.ndarray] | None:
    """A primitive is elementwise if mapping it over scalars gives the same primitive back."""
    import jax

    shape = equation.outvars[0].aval.shape
    if any(mask.ndim not in (1, len(shape) + 1) for mask in masks):
        return None
    mapped: Callable[..., Any] = functools.partial(_bind, equation)
    for _ in shape:
        mapped = jax.vmap(mapped)
    arrays = [jax.ShapeDtypeStruct(shape, variable.aval.dtype) for variable in equation.invars]
    (again,) = jax.make_jaxpr(mapped)(*arrays).eqns
    same = again.primitive is equation.primitive and again.params == equation.params
    if not same or any(variable.aval.shape != shape for variable in again.outvars):
        return None
    return [_union(masks)] * len(equation.outvars)


def _as_linear(
    equation: Any, operands: list[Operand], masks: list[np.ndarray]
) -> list[np.ndarray] | None:
    """A primitive that JAX can transpose takes no branch, so a NaN reaches all that reads it."""
    import jax

    varying = [k for k, operand in enumerate(operands) if not callable(operand)]
    given, made = [equation.invars[k].aval for k in varying], [v.aval for v in equation.outvars]
    if any(array.dtype.kind not in "fc" for array in given + made):
        return None
    fixed = {k: operand() for k, operand in enumerate(operands) if callable(operand)}

    def apply(*values: Any) -> list[Any]:
        arguments = fixed | dict(zip(varying, values, strict=True))
        return _bind(equation, *(arguments[k] for k in range(len(operands))))

    def zeros(arrays: list[Any]) -> list[np.ndarray]:
        return [np.zeros(array.shape, array.dtype) for array in arrays]

    jax.eval_shape(jax.linear_transpose(apply, *zeros(given)), zeros(made))
    marked = [np.where(masks[k], np.nan, 1).astype(equation.invars[k].aval.dtype) for k in varying]
    return [np.isnan(result) for result in jax.jit(jax.vmap(apply, -1, -1))(*marked)]

"""Which inputs each output of a traced function can depend on, read off its jaxpr.

Trying values would miss a branch that they do not reach. This errs only towards dependence.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call"}
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "pow", "integer_pow"),
    *("square", "sqrt", "exp", "log", "sin", "cos", "tanh", "select_n", "convert_element_type"),
}


def dependence(jaxpr: Any) -> np.ndarray:
    """A mask of shape (outputs, inputs), for a jaxpr whose inputs and outputs are scalars."""
    count = len(jaxpr.invars)
    outputs = _propagate(jaxpr, list(np.eye(count, dtype=bool)), count)
    return np.array(outputs).reshape(len(outputs), count)


def variables(jaxpr: Any) -> Iterator[Any]:
    """Every operand in the jaxpr and in those that it calls."""
    for equation in jaxpr.eqns:
        yield from equation.invars
        if (inner := _called(equation)) is not None:
            yield from variables(inner)


def _called(equation: Any) -> Any:
    if equation.primitive.name not in _CALLS:
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return getattr(inner, "jaxpr", inner)


def _propagate(jaxpr: Any, inputs: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    """Each array carries a mask with one more axis than itself, over the inputs."""
    masks = {id(variable): mask for variable, mask in zip(jaxpr.invars, inputs, strict=True)}

    def mask_of(variable: Any) -> np.ndarray:
        return np.broadcast_to(masks.get(id(variable), False), (*variable.aval.shape, count))

    for equation in jaxpr.eqns:
        if any(id(variable) in masks for variable in equation.invars):
            operands = [mask_of(variable) for variable in equation.invars]
            if (inner := _called(equation)) is not None:
                results = _propagate(inner, operands, count)
            else:
                results = [_apply(equation, operands)] * len(equation.outvars)
            masks.update(zip(map(id, equation.outvars), results, strict=True))
    return [mask_of(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, operands: list[np.ndarray]) -> np.ndarray:
    name, params, first = equation.primitive.name, equation.params, operands[0]
    count = first.shape[-1]
    if name in _ELEMENTWISE:
        return functools.reduce(np.logical_or, operands)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(*equation.outvars[0].aval.shape, count)
    if name == "concatenate":
        return np.concatenate(operands, axis=params["dimension"])
    if name == "stack":
        return np.stack(operands, axis=params["axis"])
    if name == "transpose":
        return first.transpose(*params["permutation"], -1)
    if name == "reduce_sum":
        return np.asarray(first.any(axis=tuple(params["axes"])))
    if name == "slice":
        strides = params["strides"] or [1] * (first.ndim - 1)
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "broadcast_in_dim":
        shape = np.ones(len(params["shape"]), dtype=int)
        shape[list(params["broadcast_dimensions"])] = first.shape[:-1]
        return first.reshape(*shape, count)
    return np.any([mask.reshape(-1, count).any(axis=0) for mask in operands], axis=0)

"""`div`, `grad` and `d` of any expression in a user's function.

Each leaves a mark in JAX's trace, and the chain rule is applied once the trace is complete.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NoReturn

from kfpde.errors import ProblemError
from kfpde.problem.components import as_array
from kfpde.problem.jets import Axes, Jet

PARTIAL, DIVERGENCE = "kfpde_partial", "kfpde_divergence"

_AXES: contextvars.ContextVar[Axes] = contextvars.ContextVar("axes")


def d(f: Any, *axes: str) -> Any:
    """The partial derivative of an expression, with an axis for each order: `kf.d(rho * v, "t")`.

    `f` may hold the axes, the fields with their derivatives, parameters and given data.
    """
    known, result = _axes("kf.d"), _operand(f, "kf.d")
    if not axes:
        raise ProblemError(f'kf.d is given no axis. Write kf.d(f, "{known.names[-1]}").')
    for axis in known.numbers(axes, "kf.d"):
        result = _primitive(PARTIAL).bind(result, axis=axis)
    return result


def grad(f: Any) -> Any:
    """The gradient over space of an expression. Of a vector, entry [i, j] is ∂fᵢ/∂xⱼ."""
    import jax.numpy as jnp

    space, array = _axes("kf.grad").space, _operand(f, "kf.grad")
    return jnp.stack([_primitive(PARTIAL).bind(array, axis=k) for k in range(space)], axis=-1)


def div(F: Any) -> Any:
    """The divergence over space of an expression: `kf.div(k * u.grad)`. Of a matrix, row by row.

    Where it stands in an equation, `F` is the flux that `kf.Flux` prescribes.
    """
    axes, array = _axes("kf.div"), _operand(F, "kf.div")
    if axes.space == 1 and not array.ndim:
        array = array[None]
    if array.shape[-1:] != (axes.space,):
        raise ProblemError(
            f"kf.div is given an array of shape {array.shape}, in a space of {axes.space} axes "
            f"({', '.join(axes.names[: axes.space])}). Give a vector with an entry for each, such "
            "as k * u.grad, or a matrix of such rows."
        )
    return _primitive(DIVERGENCE).bind(array)


@contextlib.contextmanager
def over(axes: Axes) -> Iterator[None]:
    """While a user's function is traced, tell these functions the axes."""
    token = _AXES.set(axes)
    try:
        yield
    finally:
        _AXES.reset(token)


def is_marked(jaxpr: Any) -> bool:
    """Whether the trace holds a derivative that is still to be taken."""
    from jax.extend.core import subjaxprs

    own = any(each.primitive.name in (PARTIAL, DIVERGENCE) for each in jaxpr.eqns)
    return own or any(map(is_marked, subjaxprs(jaxpr)))


def refuse_nesting(*args: Any, **kwargs: Any) -> NoReturn:
    raise ProblemError(
        "kf.div, kf.grad or kf.d is used within jax.grad, or within a loop or a branch of jax.lax. "
        "Take the derivative outside it, and pass the result in."
    )


def _axes(name: str) -> Axes:
    if (axes := _AXES.get(None)) is None:
        raise ProblemError(
            f"{name} works only inside the function of a condition, of solution.evaluate or of "
            "solution.integrate. Write, for example, kf.Equation(lambda u: kf.div(u.grad))."
        )
    return axes


def _operand(f: Any, name: str) -> Any:
    if callable(f) and not isinstance(f, Jet):
        raise ProblemError(f"{name} is given a function. Give its value: {name}(f(x, y)).")
    array = as_array(f.value if isinstance(f, Jet) else f, f"The argument of {name}")
    return array if array.dtype.kind == "c" else array.astype(float)


@functools.cache
def _primitive(name: str) -> Any:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching

    def result(operand: Any, **_: Any) -> Any:
        shape = operand.shape[:-1] if name == DIVERGENCE else operand.shape
        return jax.core.ShapedArray(shape, operand.dtype)

    def mapped(operands: Any, axes: Any, **params: Any) -> tuple[Any, int]:
        return primitive.bind(jnp.moveaxis(operands[0], axes[0], 0), **params), 0

    primitive = Primitive(name)
    primitive.def_abstract_eval(result)
    primitive.def_impl(refuse_nesting)
    ad.primitive_jvps[primitive] = refuse_nesting
    batching.primitive_batchers[primitive] = mapped
    return primitive

"""`div`, `grad` and `d` of any expression in a user's function, and `delta`.

Each leaves a mark in JAX's trace, and the chain rule is applied once the trace is complete.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import real_array
from kfpde.kernels.kernel import positive_number
from kfpde.problem.components import as_array
from kfpde.problem.jets import Axes, Jet
from kfpde.problem.sources import Source

PARTIAL, DIVERGENCE, DELTA = "kfpde_partial", "kfpde_divergence", "kfpde_delta"

_AXES: contextvars.ContextVar[Axes] = contextvars.ContextVar("axes")


def d(f: Any, *axes: str) -> Any:
    """The partial derivative of an expression, inside a user's function.

    Args:
        f: an expression in the axes, the fields with their derivatives, parameters and given data.
        *axes: an axis's name for each order.

    Examples:
        >>> import kfpde as kf
        >>> burgers = kf.Equation(lambda u: u.d("t") + kf.d(u.value**2 / 2, "x"))
    """
    known, result = _axes("kf.d"), _operand(f, "kf.d")
    if not axes:
        raise ProblemError(f'kf.d is given no axis. Write kf.d(f, "{known.names[-1]}").')
    for axis in known.numbers(axes, "kf.d"):
        result = _primitive(PARTIAL).bind(result, axis=axis)
    return result


def grad(f: Any) -> Any:
    """The gradient over space of an expression. Of a vector, entry [i, j] is ∂fᵢ/∂xⱼ.

    Args:
        f: an expression in the axes, the fields with their derivatives, parameters and given data.

    Examples:
        >>> import kfpde as kf
        >>> drift = kf.Equation(lambda u, height: u.laplacian + kf.grad(height) @ u.grad)
    """
    import jax.numpy as jnp

    space, array = _axes("kf.grad").space, _operand(f, "kf.grad")
    return jnp.stack([_primitive(PARTIAL).bind(array, axis=k) for k in range(space)], axis=-1)


def div(F: Any) -> Any:
    """The divergence over space of an expression. Of a matrix, row by row.

    Args:
        F: an array whose last axis is that of space. In an equation it is the flux that `kf.Flux`
            prescribes, and that passes from one region to the next.

    Examples:
        >>> import kfpde as kf
        >>> conduction = kf.Equation(lambda u, k: kf.div(k * u.grad))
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


def delta(place: Any, radius: float | None = None) -> Any:
    """A unit point mass, in which the residual must be linear.

    In a boundary condition it is a point load on that boundary.

    Args:
        place: a coordinate for each axis of space.
        radius: the mass is spread within it, and beyond it the solution is that of a point. By
            default 2% of the domain's shortest side, or less if a boundary or an observation is
            closer.

    Examples:
        >>> import kfpde as kf
        >>> well = kf.Equation(lambda u, q: u.laplacian + q * kf.delta((0.3, 0.4)))
    """
    import jax

    axes = _axes("kf.delta")
    if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves([place, radius])):
        raise ProblemError(
            "The place of kf.delta is computed in JAX, or from the axes or unknowns. Give plain "
            "numbers; write a source that moves or is to be found as a narrow Gaussian."
        )
    center = np.atleast_1d(real_array(place, "The place of kf.delta"))
    if center.shape != (axes.space,) or not np.isfinite(center).all():
        raise ProblemError(
            f"The place of kf.delta is {place!r:.60}. Give one finite number for each axis of "
            f"space: {', '.join(axes.names[: axes.space])}."
        )
    radius = None if radius is None else positive_number(radius, "The radius of kf.delta")
    return _primitive(DELTA).bind(np.float64(0), source=Source(tuple(center.tolist()), radius))


@contextlib.contextmanager
def over(axes: Axes) -> Iterator[None]:
    """While a user's function is traced, tell these functions the axes."""
    token = _AXES.set(axes)
    try:
        yield
    finally:
        _AXES.reset(token)


def is_marked(jaxpr: Any) -> bool:
    """Whether the trace holds a source, or a derivative that is still to be taken."""
    from jax.extend.core import subjaxprs

    own = any(each.primitive.name in (PARTIAL, DIVERGENCE, DELTA) for each in jaxpr.eqns)
    return own or any(map(is_marked, subjaxprs(jaxpr)))


def refuse_nesting(*args: Any, **kwargs: Any) -> NoReturn:
    raise ProblemError(
        "kf.div, kf.grad, kf.d or kf.delta is used within jax.grad, or within a loop or a branch "
        "of jax.lax. Call it outside, and pass the result in."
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

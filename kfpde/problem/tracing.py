"""Tracing a function of one point in float64."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfpde.errors import Error, ProblemError
from kfpde.kernels.forks import require_jax_threads
from kfpde.problem.dependence import variables
from kfpde.problem.notices import warn

_DERIVATIVES = ("d", "grad", "hessian", "laplacian", "dn", "div")


def trace(function: Callable[..., Any], count: int, what: str) -> Any:
    """The closed jaxpr from `count` scalars to each number that the function returns."""
    import jax

    require_jax_threads()
    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *inputs: _numbers(function(*inputs), what))(
                *[jax.ShapeDtypeStruct((), np.float64)] * count
            )
    except Error:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ProblemError(f"{what} {_explanation(error)}") from error


def _explanation(error: Exception) -> str:
    import jax

    cause = str(error).partition("\n")[0]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses a Python `if`, `and`, `or`, `min` or `max` on a value that JAX traces. "
            "Use jnp.where, &, |, jnp.minimum and jnp.maximum."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or isinstance(
        error.__cause__, jax.errors.JAXTypeError
    ):
        return (
            "applies NumPy, SciPy or math to a value that JAX traces. Use jax.numpy (jnp.sin for "
            "np.sin), or pass the NumPy function to the problem in given=."
        )
    if "broadcast" in cause or "shape" in cause:
        return (
            f"joins arrays whose shapes do not match: {cause.rstrip('.')}. At one point, a field "
            "has the shape that kf.Field declares, and .grad has one more axis, for space."
        )
    if isinstance(error, AttributeError) and error.name in _DERIVATIVES:
        return (
            f"takes .{error.name} of something that is not a field. For any other expression, "
            'write kf.d(f, "x"), kf.grad(f) or kf.div(F), which apply the product rule for you.'
        )
    return (
        f"failed: {cause.rstrip('.')}. It is called for one point: axes, parameters and given data "
        "are numbers, and a field offers .value, .d(axis), .grad, .hessian, .laplacian and .dn."
    )


def _numbers(result: Any, what: str) -> list[Any]:
    import jax.numpy as jnp

    if isinstance(result, tuple | list) and result:
        return [number for entry in result for number in _numbers(entry, what)]
    if result is None or isinstance(result, str | dict) or not np.size(result):
        raise ProblemError(f"{what} returns {result!r}. Return a number or a tuple of numbers.")
    array = jnp.asarray(result)
    if array.dtype.kind == "c":
        raise ProblemError(
            f"{what} is complex, but reads no complex field. Declare the field as "
            "kf.Field(complex=True), or take the real part."
        )
    if array.dtype.kind == "b":
        raise ProblemError(
            f"{what} returns a truth value. Write a - b for a == b, and jnp.where(test, 1.0, 0.0) "
            "for a step."
        )
    array = array.astype(np.float64)
    return [array[index] for index in np.ndindex(array.shape)] if array.ndim else [array]


def warn_of_float32(closed: Any, functions: Sequence[Callable[..., Any]], what: str) -> None:
    """Look in the functions too: tracing widens a captured scalar without a trace."""
    captured = [variable.aval for variable in variables(closed.jaxpr)]
    for function in filter(inspect.isfunction, functions):
        # A variable that is not yet assigned makes the inspection fail.
        with contextlib.suppress(ValueError):
            scope = inspect.getclosurevars(function)
            captured += [*scope.nonlocals.values(), *scope.globals.values()]
        captured += function.__defaults__ or ()
    if any(str(getattr(each, "dtype", "")) in ("float32", "float16") for each in captured):
        warn(
            f"{what} uses a float32 array, which holds only seven digits. jax.numpy makes those "
            "outside the function: create the array with NumPy, or inside the function."
        )


def differentiated(function: Callable[..., list[Any]], along: Sequence[int]) -> Callable[..., Any]:
    """The derivative along each of these arguments in turn."""
    import jax

    if not along:
        return function
    inner, k = differentiated(function, along[1:]), along[0]

    def derivative(*inputs: Any) -> Any:
        return jax.jvp(lambda v: inner(*inputs[:k], v, *inputs[k + 1 :]), (inputs[k],), (1.0,))[1]

    return derivative

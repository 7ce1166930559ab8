"""Calling a user's function with the arguments that it asks for by name."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kfpde.errors import Error, ProblemError
from kfpde.geometry.checks import real_array

# Known values as a function of points of shape (n, axes).
Data = Callable[[np.ndarray], np.ndarray]


class ByName:
    """A function whose parameters have been matched with the names on offer.

    It is `declarable` if the problem's unknowns and given data are among those.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        offered: Sequence[str],
        what: str,
        *,
        declarable: bool = False,
    ) -> None:
        if hasattr(function, "lower"):
            # A jitted function takes only arrays, and is compiled with the rest anyway.
            function = getattr(function, "__wrapped__", function)
        self.function, self.what = function, what
        choices = f"The names on offer are: {', '.join(offered)}."
        try:
            every = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            every = [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]
        named = [each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        if every and not named:
            raise ProblemError(
                f"{what} does not name its parameters. Wrap it in a lambda. {choices}"
            )
        for each in named:
            if each.default is each.empty and each.name not in offered:
                remedy = _how_to_declare(each.name) if declarable else ""
                raise ProblemError(
                    f"{what} asks for {each.name!r}, which is unknown. {choices}{remedy}"
                )
            if each.default is not each.empty and each.name in offered:
                raise ProblemError(
                    f"{what} has a default for {each.name!r}, which the problem also supplies. "
                    "Remove the default, or rename the parameter."
                )
        self._wanted = [each for each in named if each.name in offered]
        self.names = [each.name for each in self._wanted]

    def __call__(self, lookup: Callable[[str], Any]) -> Any:
        arguments = {name: lookup(name) for name in self.names}
        leading = [arguments.pop(p.name) for p in self._wanted if p.kind == p.POSITIONAL_ONLY]
        return self.function(*leading, **arguments)


def _how_to_declare(name: str) -> str:
    return (
        f' To add it, pass kf.Problem unknowns={{"{name}": kf.Field()}} for a field, a '
        f'kf.Parameter there for an unknown number, or given={{"{name}": ...}} for known data.'
    )


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """For functions called on arrays: they may use jax.numpy, and their results are checked."""
    jax = sys.modules.get("jax")
    with np.errstate(all="ignore"), jax.enable_x64(True) if jax else contextlib.nullcontext():
        yield


def is_tabulated(value: Any) -> bool:
    """Whether this is an interpolated table or a solved field, which JAX cannot trace."""
    return callable(value) and hasattr(value, "axes")


def is_solved_field(value: Any) -> bool:
    return is_tabulated(value) and hasattr(value, "d")


def as_data(value: Any, axes: Sequence[str], what: str) -> Data:
    """A number, a NumPy function, a table or a solved field, as a function of points."""
    if not callable(value):
        return lambda X: np.full(len(X), value)
    if is_solved_field(value):
        if not set(value.axes) <= set(axes):
            raise ProblemError(
                f"{what} is a field over {', '.join(value.axes)}, but this problem's axes are "
                f"{', '.join(axes)}. Give the axes the same names in both problems."
            )
        columns = [axes.index(axis) for axis in value.axes]
        return lambda X: np.asarray(value(X[:, columns]), dtype=float)
    return functools.partial(_on_arrays, ByName(value, axes, what), axes)


def _on_arrays(function: ByName, axes: Sequence[str], X: np.ndarray) -> np.ndarray:
    """A NumPy function of the axes, with one number for each point."""
    what = function.what

    def at(X: np.ndarray) -> np.ndarray:
        try:
            with eagerly():
                result = function(lambda axis: X[:, axes.index(axis)].copy())
        except Error:
            raise
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"{what} failed on arrays of coordinates ({error}). Write it in NumPy, with "
                "np.where in place of `if`."
            ) from error
        return real_array(result, what)

    values = at(X)
    if values.shape not in ((), (len(X),), (len(X), 1)):
        raise ProblemError(
            f"{what} returns shape {values.shape} for {len(X)} points. Return one number for "
            "each point, or for a vector a tuple of such arrays."
        )
    if not values.ndim and function.names and len(X) > 1:
        # A constant is the same for one point alone; a norm or a sum over the points is not.
        alone = [at(X[:1]), at(X[-1:])]
        if not np.allclose(alone, values, atol=0, equal_nan=True):
            raise ProblemError(
                f"{what} makes one number of all {len(X):,} points. It is called with an array "
                "for each axis: give axis=0 to a norm, sum or maximum over the coordinates."
            )
    return np.broadcast_to(values.ravel(), len(X))

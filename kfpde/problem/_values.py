"""Checks of the numbers and arrays in a statement."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import as_points
from kfpde.geometry.checks import frozen, real_array

Value = float | Callable[..., Any]


def finite_number(value: Any, what: str, remedy: str = "Give a finite number.") -> float:
    # Anything else, such as a ragged list, may not convert to an array at all.
    is_numeric = np.isscalar(value) or hasattr(value, "dtype")
    array = np.asarray(value if is_numeric else None)
    if array.ndim or array.dtype.kind not in "fiu" or not np.isfinite(array):
        shown = f"an array of shape {array.shape}" if array.ndim else repr(value)
        raise ProblemError(f"{what} is {shown}. {remedy}")
    return float(array)


def number_or_function(value: Any, what: str) -> Value:
    if callable(value):
        return value
    return finite_number(value, what, "Give a finite number, or a function of the axes.")


def some_points(points: Any, what: str) -> np.ndarray:
    """A private copy of shape (n, axes), made before the domain is known."""
    array = real_array(points, what)
    if not array.size:
        raise ProblemError(f"{what} are empty. Give at least one point.")
    return frozen(as_points(array, array.shape[-1] if array.ndim > 1 else 1, what))


def settle(statement: Any, **values: Any) -> None:
    """Replace fields of a frozen dataclass by their checked forms."""
    for name, value in values.items():
        object.__setattr__(statement, name, value)

"""Checks of the numbers and arrays in a statement."""

from __future__ import annotations

from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import as_points
from kfpde.geometry.checks import frozen, real_array

# A number, a function, or an array of these, which is kept as nested tuples.
Value = Any
# A longer array is no vector at one point, but values at many.
MOST_ENTRIES = 81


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
    remedy = "Give a finite number, one for each component, or a function of the axes."
    is_array = bool(getattr(value, "shape", ())) and np.size(value) <= MOST_ENTRIES
    if (is_array or isinstance(value, tuple | list)) and 0 < len(value) <= MOST_ENTRIES:
        entries = np.asarray(value) if is_array else value
        return tuple(number_or_function(each, f"An entry in {_lowered(what)}") for each in entries)
    if (np.isscalar(value) or hasattr(value, "dtype")) and np.iscomplexobj(value):
        return complex(*(finite_number(part, what, remedy) for part in (value.real, value.imag)))
    return finite_number(value, what, remedy)


def _lowered(what: str) -> str:
    return what[0].lower() + what[1:] if what.startswith(("A ", "An ", "The ")) else what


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

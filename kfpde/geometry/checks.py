"""Checks of the names, numbers and arrays that domains are given."""

from __future__ import annotations

import keyword
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError

RESERVED_PARTS = ("boundary", "interior", "initial")


def real_array(values: Any, what: str) -> np.ndarray:
    """The values as float64, with NaN for any that are masked."""
    try:
        if not np.iscomplexobj(values):
            if np.ma.isMaskedArray(values):
                values = np.ma.filled(values.astype(np.float64), np.nan)
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"{what} cannot be read as an array of real numbers ({error}). "
            "Give numbers only, in rows of equal length."
        ) from error
    raise ProblemError(f"{what} holds complex numbers. Give real ones.")


def axis_names(axes: Any, dimension: int) -> tuple[str, ...]:
    if axes is None:
        if dimension > 3:
            raise ProblemError(f"There are {dimension} axes, more than x, y, z. Name them: axes=.")
        return ("x", "y", "z")[:dimension]
    names = tuple(axes) if np.iterable(axes) and not isinstance(axes, str) else (axes,)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(
                f"The axis name {name!r} cannot be a function's parameter. Use one such as 'x'."
            )
        if name == "normal":
            raise ProblemError("'normal' is reserved for the outward normal. Rename that axis.")
    if len(names) != dimension or len(set(names)) != dimension:
        raise ProblemError(f"The axes are {names}. Give {dimension} different names.")
    return names


def part_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise ProblemError(f"A part's name must be a string that is not empty, not {name!r}.")
    if name in RESERVED_PARTS:
        raise ProblemError(f"The name {name!r} is reserved, as are {RESERVED_PARTS}. Pick another.")
    return name


def memberships(parts: Mapping[str, Any], count: int, what: str) -> tuple[list[str], np.ndarray]:
    """The parts' names, and a column for each that marks which of `count` things it has."""
    table = np.zeros((count, len(parts)), dtype=bool)
    for column, (name, members) in zip(table.T, parts.items(), strict=True):
        try:
            column[members if isinstance(members, slice) else np.asarray(members)] = True
        except (IndexError, ValueError) as error:
            raise ProblemError(
                f"The part {name!r} must be indices or a mask of the {count} {what} ({error})."
            ) from error
        if _is_mask_of_integers(members, count):
            raise ProblemError(
                f"The part {name!r} has a 0 or a 1 for each of the {count} {what}, which as "
                "indices name only the first two. Give a mask as booleans: mask.astype(bool)."
            )
    return [part_name(name) for name in parts], table


def _is_mask_of_integers(members: Any, count: int) -> bool:
    array = np.asarray(members)
    is_as_long = array.shape == (count,) and count > 2
    return is_as_long and array.dtype.kind in "iu" and bool(np.isin(array, (0, 1)).all())


def axis_range(axis: str, ends: Any) -> tuple[float, float]:
    pair = real_array(ends, f"The range of {axis}")
    if pair.shape != (2,) or not np.isfinite(pair).all() or not pair[0] < pair[1]:
        raise ProblemError(
            f"The range of {axis} is {ends!r}. Give two finite numbers, the lower first: "
            f"{axis}=(0, 1)."
        )
    low, high = float(pair[0]), float(pair[1])
    if not 1e-12 * max(abs(low), abs(high)) < high - low < np.inf:
        raise ProblemError(
            f"The range of {axis}, {ends!r}, cannot be resolved in floating point. "
            "Measure that axis from an origin nearer to it, or in other units."
        )
    return low, high


def bounds_of(points: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
    ranges = [(float(column.min()), float(column.max())) for column in points.T]
    for axis, (low, high) in zip(axes, ranges, strict=True):
        if low == high:
            raise ProblemError(
                f"The domain is empty: all of it has {axis} = {low:g}. Leave that axis out."
            )
    return frozen(np.transpose([axis_range(*pair) for pair in zip(axes, ranges, strict=True)]))


def point_count(count: Any, least: int = 1) -> int:
    is_number = isinstance(count, numbers.Real) and not isinstance(count, bool)
    if not is_number or not float(count).is_integer() or count < least:
        raise ProblemError(
            f"The number of points is {count!r}. Give a whole number, {least} or more."
        )
    return int(count)


def axis_scales(scales: Any, axes: tuple[str, ...]) -> np.ndarray:
    values = real_array(scales, "scales")
    if values.shape not in ((), (len(axes),)) or not (np.isfinite(values) & (values > 0)).all():
        raise ProblemError(f"scales is {scales!r}. Give a positive number for each of {axes}.")
    return values * np.ones(len(axes))


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The seed is {seed!r}. Give a whole number, 0 or more.") from error


def frozen(values: Any, dtype: Any = np.float64) -> np.ndarray:
    """A read-only C-contiguous copy, which the caller's later edits cannot reach."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def location(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"

"""`Table`: columns of measurements, by name or position."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import real_array
from kfpde.io.tables.columns import NamedColumns, text_column
from kfpde.io.tables.interpolation import Interpolant

Key = str | int

_UNIT_OR_PARAMETERS = re.compile(r"\s*[(\[@].*|\s+/\s.*")


class Table:
    """Columns of equal length. `len` counts the rows.

    `table["T"]` or `table[2]` is a copy of one column: float64, or objects if it holds text.
    `table[["x", "y"]]` or `table[:2]` has the shape (rows, columns), as points do. A name may be
    given without its unit or in another case, if only one column fits.

    Args:
        columns: a dict of arrays by name, or a pandas DataFrame.

    Examples:
        >>> import kfpde as kf
        >>> table = kf.Table({"x (m)": [0, 1], "y (m)": [2, 3], "T (K)": [290, 300]})
        >>> table[["x", "y"]].tolist()
        [[0.0, 2.0], [1.0, 3.0]]
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        if not hasattr(columns, "items"):
            raise ProblemError('Give a table its columns by name: kf.Table({"x": x, "k": k}).')
        named = [(str(name), _as_column(name, values)) for name, values in columns.items()]
        if len({len(values) for _, values in named}) != 1:
            lengths = {name: len(values) for name, values in named}
            raise ProblemError(f"The columns have the lengths {lengths}. Give equally long ones.")
        self._columns = named

    @classmethod
    def _of(cls, columns: NamedColumns) -> Table:
        table = cls.__new__(cls)
        table._columns = columns
        return table

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, with "" where the file gives none."""
        return tuple(name for name, _ in self._columns)

    def __len__(self) -> int:
        return len(self._columns[0][1])

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and len(self._matches(name)) == 1

    def __getitem__(self, key: Key | Sequence[Key] | slice) -> np.ndarray:
        """A copy of one column, or of several columns of numbers as an array (rows, columns)."""
        if isinstance(key, slice):
            key = range(len(self._columns))[key]
        if isinstance(key, str) or not np.iterable(key):
            return self._columns[self._position(key)][1].copy()
        return np.array([self._numbers(each) for each in key]).reshape(-1, len(self)).T.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def __repr__(self) -> str:
        return f"Table({len(self):,} rows; {self._listing()})"

    def interpolate(
        self,
        column: Key,
        over: Key | Sequence[Key] | Mapping[str, Key],
        *,
        method: str = "linear",
        outside: str | float = "error",
    ) -> Interpolant:
        """A column as a function of the axes, for `given`. Rows without a value are left out.

        Args:
            column: its name or position.
            over: the columns of coordinates, or a dict from each axis to its column.
            method: "linear", "nearest", or "cubic" (on a line or a grid, or scattered in a plane).
            outside: beyond the data, raise an "error", take the "nearest" value, or this number.

        Examples:
            >>> import kfpde as kf
            >>> table = kf.Table({"Depth": [0, 10], "k": [1, 3]})
            >>> float(table.interpolate("k", over={"z": "Depth"})(z=2.5))
            1.5
        """
        if isinstance(over, Mapping):
            axes, keys = list(over), list(over.values())
        else:
            keys = list(several(over))
            axes = [_stem(k if isinstance(k, str) else self.names[self._position(k)]) for k in keys]
        position = self._position(column)
        name = self.names[position] or f"column {position}"
        return Interpolant(name, axes, self[keys], self._numbers(column), method, outside)

    def _numbers(self, key: Key) -> np.ndarray:
        values = self._columns[self._position(key)][1]
        if values.dtype == object:
            raise ProblemError(
                f"Column {key!r} holds text, such as {values[0]!r}. Choose columns of numbers."
            )
        return values

    def _position(self, key: Any) -> int:
        if isinstance(key, bool | np.bool_):
            raise ProblemError(
                "A table takes the names or positions of columns, not truth values. Choose the "
                'columns first, and then the rows: table[["x", "y"]][mask].'
            )
        if isinstance(key, Integral) and -len(self._columns) <= int(key) < len(self._columns):
            return int(key)
        found = self._matches(key) if isinstance(key, str) else []
        if len(found) == 1:
            return found[0]
        fault = f"{key!r} fits the columns {found}" if found else f"There is no column {key!r}"
        raise ProblemError(f"{fault}. Choose by name or position from: {self._listing()}.")

    def _matches(self, key: str) -> list[int]:
        """The columns that fit best: exactly, without their units, in any case, or both."""
        for wanted, form in (
            (key, str),
            (_plain(key), _stem),
            (_any_case(key), _any_case),
            (_any_case(key), lambda name: _any_case(_stem(name))),
        ):
            if found := [k for k, name in enumerate(self.names) if form(name) == wanted]:
                return found
        return []

    def _listing(self) -> str:
        shown = [f"{k}: {name or '(no name)'}" for k, name in enumerate(self.names[:30])]
        return ", ".join(shown) + (", …" if len(self._columns) > len(shown) else "")


def _as_column(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim != 1 or not len(array) or array.dtype.kind == "c":
        raise ProblemError(f"Column {name!r} must be a list of real numbers or of text. Check it.")
    if not _is_text(array):
        with suppress(ProblemError):
            return real_array(values if np.ma.isMaskedArray(values) else array, name).copy()
    return text_column(map(str, array))


def _is_text(array: np.ndarray) -> bool:
    """Dates and strings stay text, though NumPy could turn some of them into numbers."""
    if array.dtype.kind in "biuf":
        return False
    return array.dtype.kind in "mMS" or any(isinstance(value, str) for value in array)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _stem(name: str) -> str:
    return _UNIT_OR_PARAMETERS.sub("", _plain(name))


def _any_case(name: str) -> str:
    # T is not t, nor P p: only the coordinates among single letters mean the same in both cases.
    name = _plain(name)
    return name if len(name) == 1 and name not in "XYZ" else name.casefold()


def several(values: Any) -> tuple[Any, ...]:
    if isinstance(values, str) or not np.iterable(values):
        return () if values is None else (values,)
    return tuple(values)

"""Numbers as people write them in tables, and which of point and comma is the decimal mark."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError

_MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "null", "none"})
_OTHER_MARK = {".": ",", ",": "."}
# Not Unicode normalisation, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−–\xa0\u202f\u2009’", "0123456789.,+---   '")
_FOR_FLOAT = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in _OTHER_MARK.items()
}
# A sign, digits that may be grouped in threes, a fraction and an exponent; or NaN or infinity.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)({fraction})?"
        r"([eE][+-]?\d+|[dD][+-]\d+)?|[+-]?(?i:nan|inf|infinity)",
        re.ASCII,
    )
    for mark, other, fraction in ((".", ",", r"\.\d*"), (",", ".", r",\d+"))
}


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its point is never in doubt."""


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that makes it a number."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    return {
        mark: float(cell.translate(_FOR_FLOAT[mark]))
        for mark, pattern in _WRITTEN_WITH.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    return bool(readings(cell))


class _Doubt(NamedTuple):
    """A cell such as 1,234, read for now as a fraction."""

    line: int
    cell: str
    values: np.ndarray
    row: int


class NumberReader:
    """Reads the cells of one table, and gathers what they prove about its decimal mark.

    With `point_is_default`, the mark is a point for as long as no cell proves either.
    """

    def __init__(
        self, decimal: str | None, missing: Sequence[str | float], point_is_default: bool = True
    ) -> None:
        self._stated_missing = missing
        self._missing = _MISSING | {str(entry).strip().casefold() for entry in missing}
        self._decimal = decimal
        self._proven = {decimal} if decimal else set()
        self._grouping: set[str] = set()
        self._doubts: dict[str, list[_Doubt]] = {".": [], ",": []}
        self._point_is_default = point_is_default
        self._point_assumed = False

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the cells so far leave no doubt of it."""
        if len(self._proven) == 1:
            return next(iter(self._proven))
        return "." if self._point_is_default and not self._proven else None

    @property
    def sentinels(self) -> list[float]:
        """The numbers that stand for a missing value; one given as text is read like a cell."""
        values = []
        for entry in self._stated_missing:
            found = readings(str(entry).strip())
            mark = self.mark if isinstance(entry, str) else "."
            if found:
                values.append(found[mark if mark in found else next(iter(found))])
        return values

    @property
    def assumed_wrongly(self) -> bool:
        """Whether points were taken for decimal marks before a later cell proved a comma."""
        return self._point_assumed and "," in self._proven

    def note_assumed(self, block: str) -> None:
        """Note text that was converted under `mark`, without weighing its cells."""
        if self.mark == "." and not self._proven and "." in block:
            self._point_assumed = True

    def is_missing(self, cell: str) -> bool:
        return cell.casefold() in self._missing

    def holds_numbers(self, cells: Iterable[str]) -> bool | None:
        """Whether half of a column's values are meant as numbers; None if it has no values."""
        meant = [is_number(cell.strip("()<>-")) for cell in cells if not self.is_missing(cell)]
        return 2 * sum(meant) >= len(meant) if meant else None

    def read(self, cells: Sequence[str], lines: Sequence[int], column: str | int) -> np.ndarray:
        """The cells as numbers, of which `settle` may still correct some in place."""
        values = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            if isinstance(cell, StoredNumber):
                values[row] = float(cell)
                continue
            found = readings(cell)
            if self._decimal in found:
                values[row] = found[self._decimal]
            elif found and not self._decimal:
                values[row] = self._weigh(found, _Doubt(lines[row], cell, values, row))
            elif not self.is_missing(cell):
                stated = f" with decimal={self._decimal!r}" if found else ""
                raise ProblemError(
                    f"line {lines[row]} has {cell[:40]!r} in column {column!r}, which is not a "
                    f"number{stated}. Correct it, or pass missing=[{cell[:40]!r}] to read it as "
                    f"NaN, text=[{column!r}] to keep the column as text, or header={lines[row]} "
                    "if that line names the columns."
                )
        return values

    def settle(self) -> None:
        """Decide the cells such as 1,234 by the rest of the table, or refuse to guess."""
        for mark, doubts in self._doubts.items():
            if not doubts or self.mark == mark:
                continue
            other = _OTHER_MARK[mark]
            if self._proven != {other} or mark not in self._grouping:
                line, cell = min(doubt[:2] for doubt in doubts)
                raise ProblemError(
                    f"line {line} has {cell!r}, which may be {readings(cell)[mark]:g} or "
                    f"{readings(cell)[other]:g}. Pass decimal={mark!r} for the first, or "
                    f"decimal={other!r} for the second."
                )
            for doubt in doubts:
                doubt.values[doubt.row] = readings(doubt.cell)[other]

    def _weigh(self, found: dict[str, float], place: _Doubt) -> float:
        """The cell's value for now: one reading proves its mark, two that differ leave a doubt."""
        if len(found) == 1:
            ((mark, value),) = found.items()
            self._proven.add(mark)
            if _OTHER_MARK[mark] in place.cell:
                self._grouping.add(_OTHER_MARK[mark])
            return value
        mark = "," if abs(found[","]) < abs(found["."]) else "."
        if abs(found[mark]) < abs(found[_OTHER_MARK[mark]]):
            self._doubts[mark].append(place)
        return found[mark]

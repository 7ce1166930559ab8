"""Where, among a file's first rows, the names and the data of its table are."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from kfpde.errors import CapacityError, ProblemError
from kfpde.io.tables.numerals import NumberReader, is_number
from kfpde.io.tables.splitting import Row, commonest, filled_width

MAX_COLUMNS = 16_384
SAMPLE_ROWS = 400

_UNIT = re.compile(
    r"[(\[].*[)\]]|-?|%|units?|°[CFK]?|deg ?[CF]?|℃|[munkµμcMG]?(m|s|g|Pa|N|J|W|V|A|K|Hz|mol|L|bar)"
    r"(\^?-?[23²³])?|sec|min|h|rad|ppm|\w{1,4}([/*·^][-\w()²³]{1,6})+"
)
_REMEDY = "Pass header= with the number of the line of names, or header=False if there is none."


class Layout(NamedTuple):
    """The names ("" where there is none), and the line on which the data begin."""

    names: list[str]
    first_line: int


Regroup = Callable[[Row, int], list[str]]


def find_layout(
    rows: list[Row], header: int | bool | None, numbers: NumberReader, regroup: Regroup | None
) -> Layout:
    """`regroup(row, width)` splits a line of names anew, where spaces also occur within names."""
    names_line = 0 if isinstance(header, bool) or header is None else header
    finder = _Finder(rows, names_line, numbers, regroup)
    if names_line:
        named = next((row for row in rows if row.line == names_line), None)
        if named is None:
            raise ProblemError(f"line {names_line} is empty. {_REMEDY}")
        return finder.layout(named, names_line + 1)
    if header is True:
        return finder.below_first_row()
    return finder.headless() if header is False else finder.search()


class _Finder:
    """Learns the shape of the data from the later rows, and judges the earlier ones by it."""

    def __init__(
        self, rows: list[Row], after: int, numbers: NumberReader, regroup: Regroup | None
    ) -> None:
        self.rows, self.numbers, self.regroup = rows, numbers, regroup
        plain = [row for row in rows if not row.is_comment and row.line > after]
        if max((filled_width(row.cells) for row in plain), default=0) > MAX_COLUMNS:
            raise CapacityError(f"it has over {MAX_COLUMNS:,} columns. Save a row for each point.")
        with_numbers = [row for row in plain if any(map(is_number, row.cells))]
        if not with_numbers:
            seen = f" (line {plain[-1].line} holds {plain[-1].cells!r:.80})" if plain else ""
            raise ProblemError(
                f"it has no rows of numbers{seen}. Check the file, or pass delimiter= or header=."
            )
        later = with_numbers[(len(with_numbers) - 1) // 3 :]
        length = commonest(len(row.cells) for row in later)
        body = [row for row in with_numbers if len(row.cells) == length]
        self.width = max(filled_width(row.cells) for row in body)
        columns = zip(*(row.cells for row in body[len(body) // 2 :]), strict=True)
        self.numeric = [k for k, cells in enumerate(columns) if numbers.holds_numbers(cells)]
        self.numeric = self.numeric or [k for k, c in enumerate(body[-1].cells) if is_number(c)]
        # The first row without a gap or a flaw is data for certain.
        self.anchor = max(body, key=lambda row: sum(map(is_number, self._numeric_cells(row.cells))))
        self.above = [row for row in rows if row.line < self.anchor.line]

    def search(self) -> Layout:
        """Take the last row above the data that could name them; a comment only if none else."""
        named = [k for k, row in enumerate(self.above) if self._could_name(row)]
        written = [k for k in named if not self.above[k].is_comment]
        if not named:
            return self.headless(strict=True)
        k = (written or named)[-1]
        if self.above[k].is_comment:
            first_line = self.headless(strict=True).first_line
            before = [self.above[k] for k in named if self.above[k].line < first_line]
            if len(before) > 1 and self._is_units(before[-1]):
                before.pop()
            return self.layout(before[-1] if before else None, first_line)
        if k - 1 in written and self._is_units(self.above[k]):
            k -= 1
        for row in self.above[:k]:
            if not row.is_comment and is_number(row.cells[0]) and len(row.cells) >= self.width:
                raise ProblemError(
                    f"line {row.line} has numbers above the names on line {self.above[k].line}. "
                    + _REMEDY
                )
        has_units = k + 1 < len(self.above) and self._is_units(self.above[k + 1])
        return self.layout(self.above[k], self.above[k + has_units].line + 1)

    def below_first_row(self) -> Layout:
        first = next(row for row in self.rows if not row.is_comment)
        return self.layout(first, first.line + 1)

    def headless(self, strict: bool = False) -> Layout:
        """A layout without names. If `strict`, a row that may be names after all is refused."""
        first = self.anchor
        for row in reversed([row for row in self.above if not row.is_comment]):
            cells = self._numeric_cells(row.cells)
            has_text, fits = any(map(self._is_text, cells)), len(row.cells) >= self.width
            if has_text and any(map(is_number, cells)) and self._fits_exactly(row):
                if strict:
                    raise ProblemError(
                        f"line {row.line} mixes text and numbers, so it may be names or data. "
                        + _REMEDY
                    )
            elif has_text or not (fits or any(map(is_number, row.cells))):
                if strict and not self.regroup and sum(map(bool, row.cells)) > 1:
                    raise self._mismatch(row, row.cells)
                break
            first = row
        return self.layout(None, first.line)

    def layout(self, named: Row | None, first_line: int) -> Layout:
        if named is None:
            return Layout([""] * self.width, first_line)
        cells = self._names(named)
        width = max(self.width, filled_width(cells))
        if min(len(cells), len(self.anchor.cells)) < width:
            raise self._mismatch(named, cells)
        names = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells[:width]]
        return Layout(names, first_line)

    def _mismatch(self, named: Row, cells: list[str]) -> ProblemError:
        return ProblemError(
            f"line {named.line} has {sum(map(bool, cells))} names, but line {self.anchor.line} has "
            f"{len(self.anchor.cells)} values. If commas mark both decimals and columns, save the "
            f"file with semicolons. {_REMEDY}"
        )

    def _names(self, row: Row) -> list[str]:
        return self.regroup(row, self.width) if self.regroup else row.cells

    def _numeric_cells(self, cells: list[str]) -> list[str]:
        return [cells[k] for k in self.numeric if k < len(cells)]

    def _is_text(self, cell: str) -> bool:
        return not is_number(cell) and not self.numbers.is_missing(cell)

    def _fits_exactly(self, row: Row) -> bool:
        return filled_width(row.cells) <= self.width <= len(row.cells)

    def _could_name(self, row: Row) -> bool:
        names = self._names(row)
        cells = self._numeric_cells(names)
        if (row.is_comment or self.regroup) and filled_width(names) != self.width:
            return False
        if any(is_number(cell) or cell.startswith(("#DIV", "#VALUE", "#REF")) for cell in cells):
            return False
        words = sum(self._is_text(cell) and bool(cell.strip("-=*#%_")) for cell in cells)
        # A title fills one cell. A first column of row numbers may have no name.
        return words > 1 or words == len(self.numeric) or (words == 1 and not names[0])

    def _is_units(self, row: Row) -> bool:
        cells = self._numeric_cells(row.cells)
        dimensionless = set(row.cells) <= {"", "-"}
        has_text = any(map(self._is_text, cells))
        return (dimensionless or has_text) and all(map(_UNIT.fullmatch, cells))

"""Gathering a table's rows, block by block, into columns of numbers and of text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.io.tables.layout import Layout
from kfpde.io.tables.numerals import NumberReader, is_number
from kfpde.io.tables.splitting import Row, filled_width

NamedColumns = list[tuple[str, np.ndarray]]

_SUMMARY = re.compile(r"(grand )?(total|sum|summe|mean|average)s?:?", re.IGNORECASE)


class Options(NamedTuple):
    """The arguments of `read_table` that settle what a file leaves open."""

    delimiter: str | None
    decimal: str | None
    header: int | bool | None
    encoding: str | None
    sheet: str | int | None
    comments: tuple[str, ...]
    missing: tuple[str | float, ...]
    text: tuple[str | int, ...]


def text_column(cells: Iterable[str]) -> np.ndarray:
    return np.array([unicodedata.normalize("NFC", cell.strip()) for cell in cells], dtype=object)


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


class Columns:
    """`numeric[k]` says whether column k holds numbers, and is None until it has a value."""

    def __init__(self, layout: Layout, numbers: NumberReader, options: Options) -> None:
        self.numbers, self._names = numbers, layout.names
        self._labels: list[str | int] = [name or k for k, name in enumerate(layout.names)]
        self.numeric: list[bool | None] = [None] * len(layout.names)
        self._blocks: list[list[np.ndarray]] = [[] for _ in layout.names]
        self._footnote: Row | None = None
        self._last: Row | None = None
        for key in options.text:
            if key not in self._labels and key not in range(len(self._labels)):
                raise ProblemError(f"text= has {key!r}. Choose from: {self._labels}.")
            self.numeric[self._labels.index(key) if isinstance(key, str) else key] = False

    @property
    def is_open(self) -> bool:
        """Whether more data may follow, as they may not after a footnote."""
        return self._footnote is None

    def add_rows(self, rows: Sequence[Row]) -> None:
        data = [row for row in rows if not row.is_comment and self._is_data(row)]
        lines = [row.line for row in data]
        self._last = data[-1] if data else self._last
        for k, blocks in enumerate(self._blocks):
            cells = [row.cells[k] for row in data]
            if self.numeric[k] is None:
                self.numeric[k] = self.numbers.holds_numbers(cells)
                if self.numeric[k] is False:
                    blocks[:] = [text_column([""] * len(block)) for block in blocks]
            if self.numeric[k] is False:
                blocks.append(text_column(cells))
            else:
                blocks.append(self.numbers.read(cells, lines, self._labels[k]))
        if self.numeric[0] is False:
            self._refuse_commented_labels(rows)

    def add_arrays(self, arrays: Sequence[np.ndarray]) -> None:
        self._last = None
        for blocks, array in zip(self._blocks, arrays, strict=True):
            blocks.append(array)

    def finish(self) -> NamedColumns:
        """The columns, less those at either side that have neither name nor values."""
        self.numbers.settle()
        if self._last and is_summary(self._last.cells[0]):
            raise ProblemError(
                f"line {self._last.line}, {self._last.cells[0]!r}, seems to sum up the rows above. "
                "Delete it, or give it another label if it is data."
            )
        used = [k for k, name in enumerate(self._names) if name or self.numeric[k] is not None]
        columns = [np.concatenate(blocks) for blocks in self._blocks]
        if not used or not len(columns[0]):
            raise ProblemError("it has no rows below its names. Check the file and header=.")
        sentinels = self.numbers.sentinels
        for column in columns:
            if sentinels and column.dtype != object:
                column[np.isin(column, sentinels)] = np.nan
        return list(zip(self._names, columns, strict=True))[used[0] : used[-1] + 1]

    def _is_data(self, row: Row) -> bool:
        width, cells = len(self._names), row.cells
        if len(cells) == width and cells[-1] and self._footnote is None:
            return True
        if width > 1 and self._is_note(cells):
            self._footnote = self._footnote or row
            return False
        if self._footnote is None and filled_width(cells) <= width <= len(cells):
            return True
        row = self._footnote or row
        count = filled_width(row.cells)
        raise ProblemError(
            f"line {row.line} has {count} value{'s' * (count != 1)} where the table has {width}: "
            f"{row.cells!r:.80}. Correct the line, or start it with # to leave it out. If the "
            "columns are split wrongly, pass delimiter= or header=."
        )

    def _is_note(self, cells: list[str]) -> bool:
        """Words alone, such as "Source: survey", where a row of data would have numbers."""
        is_sentence = " " in cells[0] and filled_width(cells) == 1
        is_short = len(cells) != len(self._names) and not any(map(is_number, cells))
        return cells[0][:1].isalpha() and (is_sentence or is_short)

    def _refuse_commented_labels(self, rows: Sequence[Row]) -> None:
        numeric = [k for k, kind in enumerate(self.numeric) if kind]
        for line, cells, is_comment in rows:
            fits = is_comment and filled_width(cells) == len(self._names)
            if fits and all(is_number(cells[k]) for k in numeric):
                raise ProblemError(
                    f"line {line} may be a comment, or a row whose label starts like one. "
                    "Delete it, or pass comments=[] to read it as a row."
                )

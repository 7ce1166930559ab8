"""Splitting lines of text into cells, and telling which delimiter a file uses."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from kfpde.errors import ProblemError
from kfpde.io.tables.numerals import is_number

SPACES = " "

_LETTER = re.compile(r"[^\W\d]")
_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t]+)')
# A name runs on through its unit and COMSOL's parameters, as in "u (m/s) @ t=1, Re=100".
_NAME = re.compile(r"\S+(?:\s+(?:\([^)]*\)|\[[^\]]*\]))?(?:\s+@\s+(?:\S+[,:]\s+)*\S+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+(?=[,;\t]))")
_CLOSING_COMMENT = re.compile(r'(?<=\d)[ \t]+# [^"]*$')


class Row(NamedTuple):
    """The stripped cells of a line that is not empty; for a comment, those after its marker."""

    line: int
    cells: list[str]
    is_comment: bool = False


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def commonest(values: Iterable[int]) -> int:
    """The most frequent value; of equals, the first."""
    return Counter(values).most_common(1)[0][0]


def uncommented(line: str, markers: tuple[str, ...]) -> str | None:
    """What follows the marker, if the line is a comment."""
    start = line.lstrip(' "')
    if not start.startswith(markers) or _SPREADSHEET_ERROR.match(start):
        return None
    return start.lstrip("".join(markers)).lstrip(" ")


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a single line, however it is quoted."""
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def split_rows(
    lines: Sequence[str], start: int, stop: int, delimiter: str, markers: tuple[str, ...]
) -> tuple[list[Row], int]:
    """The rows in lines[start:stop], and where they end: a quoted cell may run on beyond."""
    rows = []
    while start < min(stop, len(lines)):
        line, number, length = lines[start], start + 1, 1
        if (comment := uncommented(line, markers)) is not None:
            rows.append(Row(number, split_line(comment, delimiter), is_comment=True))
        else:
            if "#" in line and "#" in markers:
                line = _CLOSING_COMMENT.sub("", line)
            if '"' in line and delimiter != SPACES:
                cells, length = _quoted_row(number, line, lines, delimiter)
            else:
                cells = split_line(line, delimiter)
            if any(cells):
                rows.append(Row(number, cells))
        start += length
    return rows, start


def _quoted_row(
    number: int, line: str, lines: Sequence[str], delimiter: str
) -> tuple[list[str], int]:
    """Its cells, and the number of lines that it takes."""

    def continued() -> Iterator[str]:
        yield line + "\n"
        for more in map(lines.__getitem__, range(number, len(lines))):
            # Otherwise two stray marks would swallow the rows between them.
            unquoted = more.partition('"')[0].split(delimiter)[: -1 if '"' in more else None]
            if more.count(delimiter) == line.count(delimiter) and any(map(is_number, unquoted)):
                break
            yield more + "\n"
        raise csv.Error

    reader = csv.reader(continued(), delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)], reader.line_num
    except csv.Error:
        raise ProblemError(
            f"line {number} opens a quotation mark that does not close its cell. Close or "
            "remove it."
        ) from None


def split_names(line: str, width: int) -> list[str]:
    """Names that spaces set apart, though they may hold spaces too."""
    words = split_line(line, SPACES)
    phrases = [re.split(r"\s{2,}|\t", line.strip()), _NAME.findall(line)]
    ways = [words, *phrases] if '"' in line else [*phrases, words]
    return next((names for names in ways if len(names) == width), words)


def find_delimiter(
    lines: Sequence[str], first_line: int, markers: tuple[str, ...], decimal: str | None
) -> str:
    """The delimiter under which the later of these lines hold the most digits in numbers."""
    with_digits = [
        line for line in lines if uncommented(line, markers) is None and re.search(r"\d", line)
    ]
    body = [_CLOSING_COMMENT.sub("", line) for line in with_digits[len(with_digits) // 2 :][-40:]]
    splits = {mark: [split_line(line, mark) for line in body] for mark in "\t;|," + SPACES}
    digits = {
        mark: _digits_in_numbers(rows)
        for mark, rows in splits.items()
        if mark != SPACES and _mostly_split(rows)
    }
    best = max(digits, key=digits.__getitem__, default=SPACES)
    if best == "\t" and _tabs_only_align(splits["\t"], splits[SPACES]):
        return SPACES
    if best == "," and all(is_number(w) for row in splits[SPACES] for w in row if "," in w):
        return _comma_or_spaces(lines, first_line, markers, decimal, splits)
    return best


def _digits_in_numbers(rows: list[list[str]]) -> int:
    return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))


def _mostly_split(rows: list[list[str]]) -> bool:
    return 2 * sum(len(row) > 1 for row in rows) >= max(len(rows), 1)


def _tabs_only_align(by_tabs: list[list[str]], by_spaces: list[list[str]]) -> bool:
    """Whether tabs are mere padding, like spaces, rather than one between each pair of cells."""
    if len(set(map(len, by_spaces))) > 1:
        return False
    crowded = (
        cell.split() for row in by_tabs for cell in row if " " in cell and not is_number(cell)
    )
    ragged = len({len(row) for row in by_tabs}) > 1 and all(row[-1] for row in by_tabs)
    return ragged or any(all(map(is_number, words)) for words in crowded)


def _comma_or_spaces(
    lines: Sequence[str],
    first_line: int,
    markers: tuple[str, ...],
    decimal: str | None,
    splits: dict[str, list[list[str]]],
) -> str:
    """Every comma could lie within a number, as in 1,5: the line of names has to tell."""
    if decimal:
        return SPACES if decimal == "," else ","
    above: list[str] = []
    for number, line in enumerate(lines, first_line):  # noqa: B007
        comment = uncommented(line, markers)
        if comment is None and any("," in w and is_number(w) for w in split_line(line, SPACES)):
            break
        if _LETTER.search(line):
            above.append(comment or line)
    widths = [len(row) for row in splits[","]]
    if above and len(split_line(above[-1], ",")) == commonest(widths):
        return ","
    if len(set(widths)) > 1 or any(len(row) > 1 for row in splits[SPACES]):
        return SPACES
    if any("." in row[0] for row in splits[SPACES]) or widths[0] > 2:
        return ","
    if above and uncommented(lines[number - first_line - 1], markers) is None:
        return SPACES
    raise ProblemError(
        f"line {number} has {line.strip()!r}, which may be two numbers or one with a decimal "
        "comma. Pass delimiter=',' for two, or decimal=',' for one."
    )

"""Reading a text table: regular blocks through NumPy, the others cell by cell."""

from __future__ import annotations

import re

from kfpde.errors import CapacityError
from kfpde.io.decoding import decode
from kfpde.io.tables.columns import Columns, NamedColumns, Options
from kfpde.io.tables.layout import SAMPLE_ROWS, find_layout
from kfpde.io.tables.numerals import NumberReader
from kfpde.io.tables.regular import read_regular
from kfpde.io.tables.splitting import (
    SPACES,
    Row,
    find_delimiter,
    split_names,
    split_rows,
    uncommented,
)

MAX_LINE_CHARACTERS = 2**20

_BLOCK_LINES = 4096
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[ ,;]*', re.IGNORECASE)


def read_delimited(data: bytes, options: Options) -> NamedColumns:
    lines = decode(data, options.encoding).split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_CHARACTERS:
        raise CapacityError(
            f"line {lines.index(longest) + 1} has over {MAX_LINE_CHARACTERS:,} characters. Save a "
            "row for each point."
        )
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):
        lines[0], options = "", options._replace(delimiter=options.delimiter or declared[1])
    columns = _gather(lines, options, may_assume_point=True)
    if columns.numbers.assumed_wrongly:
        columns = _gather(lines, options, may_assume_point=False)
    return columns.finish()


def _gather(lines: list[str], options: Options, may_assume_point: bool) -> Columns:
    markers, start = options.comments, max(int(options.header or 0) - 1, 0)
    end = _sample_end(lines, start, markers)
    delimiter = options.delimiter
    delimiter = delimiter or find_delimiter(lines[start:end], start + 1, markers, options.decimal)

    def regroup(row: Row, width: int) -> list[str]:
        line = lines[row.line - 1]
        return split_names(uncommented(line, markers) or line, width)

    # Semicolons come from countries where 1.234 may well be over a thousand.
    numbers = NumberReader(options.decimal, options.missing, may_assume_point and delimiter != ";")
    rows, end = split_rows(lines, start, end, delimiter, markers)
    layout = find_layout(rows, options.header, numbers, regroup if delimiter == SPACES else None)
    columns = Columns(layout, numbers, options)
    columns.add_rows([row for row in rows if row.line >= layout.first_line])
    while end < len(lines):
        start, end = end, end + _BLOCK_LINES
        if arrays := read_regular(lines[start:end], delimiter, markers, columns):
            columns.add_arrays(arrays)
        else:
            rows, end = split_rows(lines, start, end, delimiter, markers)
            columns.add_rows(rows)
    return columns


def _sample_end(lines: list[str], start: int, markers: tuple[str, ...]) -> int:
    """Where the lines end that the layout is judged by."""
    rows = characters = 0
    for end in range(start, len(lines)):
        # Long lines count for more, so that a wide table is not all read the slow way.
        if rows >= SAMPLE_ROWS or characters > max(2000 * SAMPLE_ROWS, 8 * len(lines[end])):
            return end
        if lines[end].strip(" \t,;") and uncommented(lines[end], markers) is None:
            rows, characters = rows + 1, characters + len(lines[end])
    return len(lines)

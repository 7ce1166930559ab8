"""Reading a text table: regular blocks by NumPy's reader, the others cell by cell."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from kfpde.errors import CapacityError
from kfpde.io._columns import Columns, NamedColumns, Options, text_column
from kfpde.io._decoding import decode
from kfpde.io._layout import SAMPLE_ROWS, Row, find_layout
from kfpde.io._numbers import NumberReader
from kfpde.io._splitting import (
    SPACES,
    find_delimiter,
    split_line,
    split_names,
    split_rows,
    uncommented,
)

MAX_LINE_CHARACTERS = 2**20

_BLOCK_CHARACTERS = 2**17
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)


def read_delimited(data: bytes, options: Options) -> NamedColumns:
    text, markers = decode(data, options.encoding), options.comments
    declared = _DECLARED_DELIMITER.match(text)
    blocks = _blocks(text[declared.end() - 1 :] if declared else text)
    lines = _opening_lines(blocks, options)
    skipped = max(int(options.header or 0) - 1, 0)
    end = _sample_end(lines, skipped, markers)
    sample = lines[skipped:end]
    delimiter = options.delimiter or (declared and declared[1])
    delimiter = delimiter or find_delimiter(sample, skipped + 1, markers, options.decimal)

    def regroup(row: Row, width: int) -> list[str]:
        line = lines[row.line - 1]
        return split_names(uncommented(line, markers) or line, width)

    numbers = NumberReader(options.decimal, options.missing)
    # Semicolons come from countries where 1.234 may well be over a thousand.
    numbers.point_is_default = delimiter != ";"
    rows = list(split_rows(sample, skipped + 1, delimiter, markers))
    layout = find_layout(rows, options.header, numbers, regroup if delimiter == SPACES else None)
    columns = Columns(layout, numbers, options)
    columns.add_rows([row for row in rows if row.line >= layout.first_line])

    def add(block: str, first_line: int) -> None:
        arrays = _read_regular(block, delimiter, markers, columns)
        if arrays is None:
            columns.add_rows(list(split_rows(block.split("\n"), first_line, delimiter, markers)))
        else:
            columns.add_arrays(arrays)

    add("\n".join(lines[end:]), end + 1)
    for first_line, block in blocks:
        add(block, first_line)
    return columns.finish()


def _blocks(text: str) -> Iterator[tuple[int, str]]:
    """Runs of whole rows, each with the number of its first line."""
    start, line = 0, 1
    while start < len(text):
        end = _line_end(text, start + _BLOCK_CHARACTERS)
        if text.find('"', start, end) >= 0 and text.count('"', start, end) % 2:
            closing = text.find('"', end, end + _BLOCK_CHARACTERS)
            end = end if closing < 0 else _line_end(text, closing)
        block = text[start:end]
        if len(block) > MAX_LINE_CHARACTERS:
            lengths = list(map(len, block.split("\n")))
            if max(lengths) > MAX_LINE_CHARACTERS:
                raise CapacityError(
                    f"line {line + int(np.argmax(lengths))} has over {MAX_LINE_CHARACTERS:,} "
                    "characters. Save a row for each point."
                )
        yield line, block
        start, line = end + 1, line + block.count("\n") + 1


def _line_end(text: str, position: int) -> int:
    end = text.find("\n", position, position + MAX_LINE_CHARACTERS + 1)
    return min(position + MAX_LINE_CHARACTERS + 1, len(text)) if end < 0 else end


def _opening_lines(blocks: Iterator[tuple[int, str]], options: Options) -> list[str]:
    lines: list[str] = []
    wanted = SAMPLE_ROWS + int(options.header or 0)
    for _, block in blocks:
        more = block.split("\n")
        lines += more
        # Long lines count for more, so that a wide table is not all read the slow way.
        wanted -= sum(1 + len(line) // 2000 for line in more if _has_cells(line, options.comments))
        if wanted <= 0:
            break
    return lines


def _has_cells(line: str, markers: tuple[str, ...]) -> bool:
    return bool(line.strip(" \t,;")) and uncommented(line, markers) is None


def _sample_end(lines: list[str], start: int, markers: tuple[str, ...]) -> int:
    rows = quotes = 0
    for end in range(start, len(lines)):
        if rows >= SAMPLE_ROWS and quotes % 2 == 0:
            return end
        if _has_cells(lines[end], markers):
            rows, quotes = rows + 1, quotes + lines[end].count('"')
    return len(lines)


def _read_regular(
    block: str, delimiter: str, markers: tuple[str, ...], columns: Columns
) -> list[np.ndarray] | None:
    """The block's columns, or None if anything in it needs a closer look."""
    mark, has_text = columns.numbers.mark, False in columns.numeric
    if not block.strip() or not columns.is_open or not any(columns.numeric):
        return None
    if has_text and any(marker in block for marker in markers):
        return None
    if mark != "." and "." in block and not (mark == "," and has_text):
        return None
    if mark == "," and not has_text:
        if delimiter == ",":
            return None
        block = block.replace(",", ".")
    arrays = _load(block, delimiter, columns, commas=mark == "," and has_text)
    if arrays is None and not has_text and delimiter != SPACES and '"' not in block:
        arrays = _load(_gaps_filled(block, delimiter), delimiter, columns, commas=False)
        # A row of bare delimiters is an empty row, not one of missing values.
        if arrays is not None and np.isnan(arrays).all(axis=0).any():
            return None
    return arrays


def _gaps_filled(block: str, delimiter: str) -> str:
    block = f"\n{block}\n"
    for before, after in (2 * delimiter, 2 * delimiter, "\n" + delimiter, delimiter + "\n"):
        block = block.replace(before + after, f"{before}nan{after}")
    return block.strip("\n")


def _load(block: str, delimiter: str, columns: Columns, commas: bool) -> list[np.ndarray] | None:
    lines = block.strip("\n").split("\n")
    spare = len(split_line(lines[0], delimiter)) - len(columns.numeric)
    kinds = [*columns.numeric, *[None] * spare]
    try:
        records = np.loadtxt(
            lines,
            dtype=[(str(k), float if kind else object) for k, kind in enumerate(kinds)],
            delimiter=None if delimiter == SPACES else delimiter,
            converters={k: _with_comma for k, kind in enumerate(kinds) if kind and commas},
            comments=None,
            quotechar='"',
            ndmin=1,
        )
    except ValueError:
        return None
    if '"' in block and (len(records) != len(lines) or lines[-1].count('"') % 2):
        return None
    arrays = []
    for k, kind in enumerate(kinds):
        cells = records[str(k)]
        if kind is None:
            if not set(cells) <= {"", "nan"}:
                return None
            cells = np.full(len(cells), np.nan)
        elif not kind and '"' in block and any(cell.lstrip().startswith('"') for cell in cells):
            return None
        arrays.append(text_column(cells) if kind is False else cells)
    return arrays[: len(columns.numeric)]


def _with_comma(cell: str) -> float:
    if "." in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))

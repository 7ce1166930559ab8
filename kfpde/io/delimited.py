"""Reading a text table: regular blocks by the compiled scanner, the others through `csv`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from itertools import chain

import numpy as np

from kfpde.errors import CapacityError
from kfpde.io.columns import Columns, NamedColumns, Options, is_summary
from kfpde.io.decoding import decode
from kfpde.io.layout import SAMPLE_ROWS, find_layout
from kfpde.io.numerals import NumberReader
from kfpde.io.scanner import Form, Scan, line_count, scan_ahead
from kfpde.io.splitting import SPACES, Row, find_delimiter, split_names, split_rows, uncommented

MAX_LINE_CHARACTERS = 2**20

_BLOCK_CHARACTERS = 2**18
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)


def read_delimited(data: bytes, options: Options) -> NamedColumns:
    text = decode(data, options.encoding)
    columns = _gather(text, options, may_assume_point=True)
    if columns.numbers.assumed_wrongly:
        columns = _gather(text, options, may_assume_point=False)
    return columns.finish()


def _gather(text: str, options: Options, may_assume_point: bool) -> Columns:
    markers = options.comments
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

    # Semicolons come from countries where 1.234 may well be over a thousand.
    point_is_default = may_assume_point and delimiter != ";"
    numbers = NumberReader(options.decimal, options.missing, point_is_default)
    rows = list(split_rows(sample, skipped + 1, delimiter, markers))
    layout = find_layout(rows, options.header, numbers, regroup if delimiter == SPACES else None)
    columns = Columns(layout, numbers, options)
    columns.add_rows([row for row in rows if row.line >= layout.first_line])

    # A short file is read before the scanner would have been compiled.
    may_scan = len(text) > _BLOCK_CHARACTERS and delimiter.isascii()

    def form() -> Form | None:
        if not (may_scan and columns.is_open and any(columns.numeric)):
            return None
        return Form(delimiter, numbers.mark, columns.may_be_numeric)

    remaining = chain([(end + 1, "\n".join(lines[end:]))], blocks)
    for first_line, block, scanned in scan_ahead(remaining, form):
        arrays = _read_regular(scanned, markers, columns) if scanned else None
        if arrays is None:
            columns.add_rows(list(split_rows(block.split("\n"), first_line, delimiter, markers)))
        else:
            numbers.note_scanned(block)
            columns.add_arrays(arrays)
    return columns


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
        start, line = end + 1, line + line_count(block)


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
    """Where the lines end that the layout is judged by: never within a quoted cell."""
    rows = quotes = 0
    for end in range(start, len(lines)):
        if rows >= SAMPLE_ROWS and quotes % 2 == 0:
            return end
        if _has_cells(lines[end], markers):
            rows, quotes = rows + 1, quotes + lines[end].count('"')
    return len(lines)


def _read_regular(
    scanned: Scan, markers: tuple[str, ...], columns: Columns
) -> list[np.ndarray] | None:
    """A scanned block's columns, or None if anything in it needs a closer look."""
    numbers, numeric = columns.numbers, columns.may_be_numeric
    values, words = scanned.values, unicodedata.normalize("NFC", scanned.words)
    if _may_hold_comment(words, markers):
        return None
    cells = np.fromiter(map(str.strip, words.split("\n")[:-1]), dtype=object)
    # The scanner gives one word for each NaN, in the same order.
    rows, owners = np.divmod(np.flatnonzero(np.isnan(values)), len(numeric))
    arrays = list(values.T)
    for k in np.flatnonzero(np.bincount(owners)):
        own = cells[owners == k]
        if not numeric[k]:
            arrays[k] = own
            continue
        known = {cell: numbers.without_doubt(cell) for cell in set(own)}
        if None in known.values():
            return None
        arrays[k][rows[owners == k]] = [known[cell] for cell in own]
    undecided = [k for k, kind in enumerate(columns.numeric) if kind is None]
    # A row without a number may be empty or a footnote, rather than one of missing values.
    numberless = len(numeric) in np.bincount(rows)
    if numberless or not np.isnan(values[:, undecided]).all() or is_summary(str(arrays[0][-1])):
        return None
    return arrays


def _may_hold_comment(words: str, markers: tuple[str, ...]) -> bool:
    # Looking for one character first is much the quicker.
    present = [marker for marker in markers if marker[0] in words]
    return any(f"\n{marker}" in f"\n{words}" or f" {marker} " in words for marker in present)

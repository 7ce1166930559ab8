"""Blocks of plain rows through `numpy.loadtxt`, which rounds each number as `float` does."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from kfpde.io.tables.columns import Columns, is_summary, text_column
from kfpde.io.tables.splitting import SPACES, split_line, uncommented

# NumPy knows only the decimal point, so a file with decimal commas has the two exchanged.
_EXCHANGED = str.maketrans(".,", ",.")
_OTHER_SPACE = re.compile(r"[^\S \t\n]")


def read_regular(
    lines: list[str], delimiter: str, markers: tuple[str, ...], columns: Columns
) -> list[np.ndarray] | None:
    """The block's columns, or None if anything in it needs a closer look."""
    lines = list(filter(str.strip, map(str.strip, lines) if delimiter == SPACES else lines))
    text, numbers, width = "\n".join(lines), columns.numbers, len(columns.numeric)
    if not (lines and columns.is_open and any(columns.numeric)) or text.count('"') % 2:
        return None
    if any(marker[0] in text for marker in markers) and _has_comment(lines, markers):
        return None
    if delimiter == SPACES and not text.isascii() and _OTHER_SPACE.search(text):
        return None
    if numbers.mark is None and "." in text:
        return None
    marks = _EXCHANGED if numbers.mark == "," else {}
    # Delimiters at the end of each line give further columns, which must be empty.
    kinds = columns.numeric + [False] * (len(split_line(lines[0], delimiter)) - width)
    plain = text.translate(marks).split("\n") if marks else lines
    arrays = _load(plain, delimiter.translate(marks), kinds, columns)
    if arrays is None or len(arrays[0]) != len(lines) or not _are_data(arrays, columns):
        return None
    for k, kind in enumerate(kinds):
        if kind is False:
            words = "\n".join(arrays[k]).translate(marks)
            if '"' in words or (k >= width and words.strip()):
                return None
            arrays[k] = text_column(words.split("\n"))
    if is_summary(str(arrays[0][-1])):
        return None
    numbers.note_assumed(text)
    return arrays[:width]


def _has_comment(lines: list[str], markers: tuple[str, ...]) -> bool:
    return any("# " in line or uncommented(line, markers) is not None for line in lines)


def _load(
    lines: list[str], delimiter: str, kinds: list[bool | None], columns: Columns
) -> list[np.ndarray] | None:
    def number_or_gap(cell: str) -> float:
        if columns.numbers.is_missing(cell.strip()):
            return math.nan
        return float(cell.replace("_", "?"))  # Python alone reads 1_000.

    dtype = np.dtype([("", object if kind is False else float) for kind in kinds])
    with_gaps: Any = {k: number_or_gap for k, kind in enumerate(kinds) if kind is not False}
    form: dict[str, Any] = {"delimiter": None if delimiter == SPACES else delimiter, "ndmin": 1}
    for converters in (None, with_gaps):
        with suppress(ValueError):
            rows = np.loadtxt(lines, dtype, None, converters=converters, quotechar='"', **form)
            return [rows[name] for name in dtype.names or ()]
    return None


def _are_data(arrays: list[np.ndarray], columns: Columns) -> bool:
    """A row without a number may be a footnote, and a column's first value decides its kind."""
    gaps = {k: np.isnan(arrays[k]) for k, kind in enumerate(columns.numeric) if kind is not False}
    undecided = (gaps[k].all() for k in gaps if columns.numeric[k] is None)
    return all(undecided) and not np.all(list(gaps.values()), axis=0).any()

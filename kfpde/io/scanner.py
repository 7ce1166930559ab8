"""A compiled pass over the regular rows of a long table, several times faster than `loadtxt`.

It converts plain decimal numbers, exactly as `float` does, and hands every other cell back as text.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import islice, starmap
from typing import Any, NamedTuple

import numpy as np
from numba import config, njit

_NEWLINE, _TAB, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE, _SMALL_E, _LARGE_E = b'\n\t "+-09eE'
_BLOCKS_AHEAD = 16
_MAX_POWER = 250
# Each power of ten as a float and what that leaves over.
_POWERS = np.array(
    [
        (float(power), float(power - Fraction(float(power))))
        for power in (Fraction(10) ** k for k in range(-_MAX_POWER, _MAX_POWER + 1))
    ]
)


class Form(NamedTuple):
    """How rows are written: the delimiter, the decimal mark, and which columns hold numbers."""

    delimiter: str
    mark: str | None
    numeric: list[bool]


class Scan(NamedTuple):
    """`values` is NaN where a cell is left as text; `words` holds those cells, row by row."""

    values: np.ndarray
    words: str


def scan_ahead(
    blocks: Iterator[tuple[int, str]], form: Callable[[], Form | None]
) -> Iterator[tuple[int, str, Scan | None]]:
    """Each numbered block with its scan, under the form that holds when its turn comes."""
    # Two threads keep up with the caller, who must go through the blocks in order.
    # `numba.get_num_threads` would start Numba's own threads, even for a short table.
    with ThreadPoolExecutor(min(2, vars(config)["NUMBA_NUM_THREADS"])) as pool:

        def start(line: int, block: str) -> tuple[int, str, Form | None, Any]:
            expected = form()
            return line, block, expected, expected and pool.submit(scan, block, *expected)

        started = starmap(start, blocks)
        waiting = deque(islice(started, _BLOCKS_AHEAD))
        while waiting:
            waiting.extend(islice(started, 1))
            line, block, expected, future = waiting.popleft()
            if (current := form()) is None:
                yield line, block, None
            else:
                yield line, block, future.result() if current == expected else scan(block, *current)


def scan(block: str, delimiter: str, mark: str | None, numeric: list[bool]) -> Scan | None:
    """None if a row has the wrong length or unusual quoting. Each word ends in a line break."""
    data = np.frombuffer(f"{block}\n".encode(), np.uint8)
    values = np.empty((min(line_count(block), len(data) // len(numeric) + 1), len(numeric)))
    words = np.empty(len(data), np.uint8)
    point = ord(mark) if mark else -1
    rows, length = _scan(data, ord(delimiter), point, np.array(numeric), values, words)
    return Scan(values[:rows], words[:length].tobytes().decode()) if rows > 0 else None


def line_count(block: str) -> int:
    # Several times quicker than `str.count`.
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == _NEWLINE)) + 1


def _cached_if_possible(function: Callable[..., Any]) -> Any:
    # The scan allocates nothing, so counting references (_nrt) would only cost time.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the installation nor the home folder can hold a cache.
        return njit(**options)(function)


@_cached_if_possible
def _scan(
    data: np.ndarray,
    delimiter: int,
    mark: int,
    numeric: np.ndarray,
    values: np.ndarray,
    words: np.ndarray,
) -> tuple[int, int]:
    """Fill `values` and `words`; give their numbers of rows (-1 if irregular) and of bytes."""
    at = row = column = length = 0
    while at < len(data):
        value, start, stop, at = _cell(data, at, delimiter, mark)
        if at < 0 or (column >= len(numeric) and start < stop):
            return -1, 0
        ends_row = data[at] == _NEWLINE
        at += ends_row or delimiter != _SPACE
        if ends_row and column == 0 and start == stop:
            continue
        if column < len(numeric):
            value = value if numeric[column] else np.nan
            values[row, column] = value
            if np.isnan(value):
                for k in range(start, stop):
                    words[length + k - start] = data[k]
                length += stop - start + 1
                words[length - 1] = _NEWLINE
        column += 1
        if ends_row:
            if column < len(numeric):
                return -1, 0
            row, column = row + 1, 0
    return row, length


@njit(inline="always")
def _cell(data: np.ndarray, at: int, delimiter: int, mark: int) -> tuple[float, int, int, int]:
    """A cell's value or NaN, its start and stop, and where what follows begins (-1 if in doubt)."""
    tab = _SPACE if delimiter == _TAB else _TAB
    while data[at] == _SPACE or data[at] == tab:
        at += 1
    quoted = data[at] == _QUOTE
    start = at = at + quoted
    closing = _QUOTE if quoted else delimiter
    also = _TAB if closing == _SPACE else closing
    value, end = _number(data, start, -1 if mark == closing else mark)
    at = end
    while data[at] != closing and data[at] != also and data[at] != _NEWLINE:
        at += 1
    if quoted and data[at] != _QUOTE:
        return np.nan, 0, 0, -1
    stop, at = at, at + quoted
    if data[at] != delimiter and data[at] != _NEWLINE and not (delimiter == _SPACE and not quoted):
        return np.nan, 0, 0, -1
    while delimiter == _SPACE and (data[at] == _SPACE or data[at] == _TAB):
        at += 1
    while stop > start and data[stop - 1] == _SPACE:
        stop -= 1
    return value if end == stop else np.nan, start, stop, at


@njit(inline="always")
def _number(data: np.ndarray, at: int, mark: int) -> tuple[float, int]:
    """The plain number that starts here, or NaN, and where it ends. The data end in a newline."""
    # Half of all numbers may be negative, so a branch on the sign would often be guessed wrong.
    sign = 1.0 - 2.0 * (data[at] == _MINUS)
    at += (data[at] == _MINUS) | (data[at] == _PLUS)
    # The number is (whole + rest) 10^power, where `rest` holds the digits that int64 cannot.
    whole = digits = power = fractional = 0
    rest, weight = 0.0, 1.0
    while True:
        digit = data[np.uint64(at)] - _ZERO  # An unsigned index needs no test for wrapping round.
        if 0 <= digit <= 9:
            digits += 1
            if whole < 10**17:
                whole, power = 10 * whole + digit, power - fractional
            else:
                weight /= 10
                rest, power = rest + weight * digit, power + 1 - fractional
        elif data[at] == mark and not fractional:
            fractional = 1
        else:
            break
        at += 1
    if data[at] == _SMALL_E or data[at] == _LARGE_E:
        direction, exponent = 1 - 2 * (data[at + 1] == _MINUS), 0
        at += 1 + ((data[at + 1] == _MINUS) | (data[at + 1] == _PLUS))
        digits *= _ZERO <= data[at] <= _NINE
        while _ZERO <= data[at] <= _NINE and exponent < 1000:
            exponent, at = 10 * exponent + (data[at] - _ZERO), at + 1
        power += direction * exponent
    if not digits or abs(power) > _MAX_POWER:
        return np.nan, at
    if whole < 2**53 and -22 <= power <= 0:  # Both are exact, so their quotient is rounded once.
        return sign * (whole / _POWERS[_MAX_POWER - power, 0]), at
    return sign * _rounded(whole, rest, power), at


@njit
def _rounded(whole: int, rest: float, power: int) -> float:
    """(whole + rest) 10^power by Dekker's double-length product; NaN if too near a tie to tell."""
    a, b = float(whole), _POWERS[_MAX_POWER + power, 0]
    a_low, b_low = (whole - int(a)) + rest, _POWERS[_MAX_POWER + power, 1]
    a_top, b_top = _top_half(a), _top_half(b)
    a_end, b_end = a - a_top, b - b_top
    product = a * b
    tail = (a_top * b_top - product) + a_top * b_end + a_end * b_top + a_end * b_end
    tail += a * b_low + a_low * b
    doubt = product * 2.0**-95
    below, above = product + (tail - doubt), product + (tail + doubt)
    return below if below == above else np.nan


@njit
def _top_half(value: float) -> float:
    spread = (2.0**27 + 1) * value
    return spread - (spread - value)

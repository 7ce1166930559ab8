"""Reading a table from a sheet of an .xlsx workbook, through openpyxl."""

from __future__ import annotations

import datetime
import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cache
from itertools import islice
from typing import Any

from kfpde.errors import CapacityError, Error, ProblemError, import_optional
from kfpde.io.tables.columns import Columns, NamedColumns, Options
from kfpde.io.tables.layout import SAMPLE_ROWS, find_layout
from kfpde.io.tables.numerals import NumberReader, StoredNumber, is_number
from kfpde.io.tables.splitting import Row, filled_width, uncommented

MAX_UNPACKED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000

_SHEET_ROWS = 2**20


def read_workbook(data: bytes, options: Options) -> NamedColumns:
    try:
        _check_package(data)
        rows = _read_rows(data, options)
    except Error:
        raise
    except Exception as error:  # A damaged package surfaces from openpyxl as nearly any type.
        raise ProblemError(
            f"it is damaged or cut off ({error}). Save it again as .xlsx or as CSV."
        ) from error
    skipped = int(options.header or 0)
    sample = [row for row in rows if row.line >= skipped][:SAMPLE_ROWS]
    numbers = NumberReader(options.decimal, options.missing)
    layout = find_layout(sample, options.header, numbers, None)
    columns = Columns(layout, numbers, options)
    columns.add_rows([row for row in rows if row.line >= layout.first_line])
    return columns.finish()


def _check_package(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as package:
        if "xl/workbook.xml" not in package.namelist():
            raise ProblemError("it is an archive, not an .xlsx workbook. Save it as .xlsx or CSV.")
        if sum(member.file_size for member in package.infolist()) > MAX_UNPACKED_BYTES:
            raise CapacityError(
                f"it unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Save the sheet as CSV."
            )


def _read_rows(data: bytes, options: Options) -> list[Row]:
    openpyxl = import_optional("openpyxl", "Reading an .xlsx file")
    with ExitStack() as stack:

        @cache
        def book(results: bool) -> Any:
            opened = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
            return stack.enter_context(closing(opened))

        sheet = _choose_sheet(book(results=True), options.sheet)
        values = list(_values(sheet))
        # Only a gap can hide a formula that was never calculated.
        if any(cell is None for row in values for cell in row):
            _refuse_uncalculated(book(results=False)[sheet.title], values)
    lines = [(line, [_text(cell) for cell in row]) for line, row in enumerate(values, 1)]
    width = max((filled_width(cells) for _, cells in lines), default=0)
    _check_cells(width * len(lines))
    rows = []
    for line, cells in lines:
        if any(cells):
            cells = (cells + [""] * width)[:width]
            comment = uncommented(cells[0], options.comments)
            rows.append(Row(line, [comment or cells[0], *cells[1:]], comment is not None))
    return rows


def _values(sheet: Any) -> Iterator[list[Any]]:
    # Some programs state a wrong extent, beyond which cells would be dropped.
    sheet.reset_dimensions()
    count = 0
    for row in islice(sheet.iter_rows(), _SHEET_ROWS):
        count += len(row)
        _check_cells(count)
        yield ["" if cell.value is None and cell.data_type != "n" else cell.value for cell in row]


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise CapacityError(f"the sheet spans over {MAX_CELLS:,} cells. Save it as CSV.")


def _refuse_uncalculated(formulas: Any, values: list[list[Any]]) -> None:
    for line, (written, results) in enumerate(zip(_values(formulas), values, strict=True), 1):
        for formula, result in zip(written, results, strict=True):
            if result is None and formula:
                raise ProblemError(
                    f"line {line} has the formula {formula!s:.40} without its result. Open the "
                    "workbook in a spreadsheet program and save it again."
                )


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted in range(len(sheets)):
            return book.worksheets[wanted]
        if wanted not in sheets:
            raise ProblemError(f"it has no sheet {wanted!r}. Choose from: {list(sheets)}.")
        return sheets[wanted]

    def rows_with_numbers(sheet: Any) -> int:
        opening = islice(_values(sheet), SAMPLE_ROWS)
        return sum(any(is_number(_text(cell)) for cell in row) for row in opening)

    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    counts = {title: rows_with_numbers(sheets[title]) for title in visible}
    tables = [title for title, count in counts.items() if count > 1]
    tables = tables or [title for title, count in counts.items() if count]
    if len(tables) > 1:
        raise ProblemError(f"the sheets {tables} all hold numbers. Pass sheet={tables[0]!r}, say.")
    return sheets[(tables or visible)[0]]


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()

"""`read_table`: tables from files as people save them."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from numbers import Integral

from kfpde.errors import CapacityError, ProblemError
from kfpde.io.files import PathLike, as_path, reading
from kfpde.io.tables.columns import NamedColumns, Options
from kfpde.io.tables.delimited import read_delimited
from kfpde.io.tables.table import Key, Table, several
from kfpde.io.tables.workbook import read_workbook

MAX_FILE_BYTES = 2**30

_ZIP_SIGNATURE = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x93NUMPY": "a NumPy array. Read it with numpy.load",
    b"%PDF": "a PDF file. Save the table as CSV",
}


def read_table(
    path: PathLike,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    comments: str | Sequence[str] = ("#", "%", "//", "```"),
    missing: str | float | Sequence[str | float] = (),
    text: Key | Sequence[Key] = (),
) -> Table:
    """Read a text table or an .xlsx sheet. Options are needed only where a file is ambiguous.

    Args:
        path: the file. A workbook needs openpyxl.
        delimiter: the character between columns; " " stands for any run of spaces and tabs.
        decimal: "." or ",", if nothing shows whether 1,234 is a fraction or over a thousand.
        header: the number of the line of names, from 1, or False if there is none.
        encoding: a code page such as "cp1251", for a file that is neither Unicode nor Western.
        sheet: the name of a workbook's sheet, or its position from 0.
        comments: what starts a line that is left out.
        missing: further words or numbers that stand for a missing value, such as -999.
        text: columns to keep as text though they look like numbers, by name or position.

    Examples:
        >>> from pathlib import Path
        >>> import kfpde as kf
        >>> _ = Path("probes.csv").write_text("x (m);T (K)\\n0,0;293,5\\n0,5;-999\\n")
        >>> kf.read_table("probes.csv", missing=-999)["T"].tolist()
        [293.5, nan]
    """
    source = as_path(path)
    markers = tuple(filter(None, several(comments)))
    options = Options(
        delimiter, decimal, header, encoding, sheet, markers, several(missing), several(text)
    )
    _check_options(options)
    with reading(source) as file:
        size = os.fstat(file.fileno()).st_size
        if size > MAX_FILE_BYTES:
            raise CapacityError(
                f"{source} has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}. Split or thin it."
            )
        data = file.read()
    try:
        return Table._of(_parse(data, options))
    except (ProblemError, CapacityError) as error:
        raise type(error)(f"Cannot read {source}: {error}") from error.__cause__


def _check_options(options: Options) -> None:
    delimiter, header = options.delimiter, options.header
    is_character = isinstance(delimiter, str) and re.fullmatch(r'[^\w"\r\n.+-]', delimiter)
    is_line = isinstance(header, Integral) and (header is False or header > 0)
    for name, is_valid, remedy in (
        ("delimiter", is_character, 'one character, such as "," or "\\t", or " " for any spaces'),
        ("decimal", options.decimal in (".", ","), '"." or ","'),
        ("header", is_line, "the number of the line of names, from 1, or False if there is none"),
        ("comments", all(isinstance(m, str) for m in options.comments), 'a list such as ["#"]'),
    ):
        if getattr(options, name) is not None and not is_valid:
            raise ProblemError(f"{name} is {getattr(options, name)!r}. Give {remedy}.")


def _parse(data: bytes, options: Options) -> NamedColumns:
    if not data or data.isspace():
        raise ProblemError("it is empty. Export the table again.")
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ProblemError(f"it is {description}.")
    if data.startswith(_ZIP_SIGNATURE):
        return read_workbook(data, options)
    return read_delimited(data, options)

"""From the bytes of a text table to its text, whatever the encoding and the line ends."""

from __future__ import annotations

import codecs
import io
import re

from kfpde.errors import ProblemError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")
_WESTERN_SIGNS = re.compile(r"[\xa0°µ²³±·×€£§‰–—‘’“”„«»…ºª]+|[À-ÿ]")
_WESTERN_LETTERS = re.compile(r"[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœŠšŽž’]{1,3}")
# COMSOL describes the model in the user's language, on lines that are never read.
_DESCRIPTION = re.compile(r"^[%#] ?\w+:.*(?=\n[%#])", re.MULTILINE)
_PROBE = 4096


def decode(data: bytes, encoding: str | None) -> str:
    """The text, with "\\n" for every line end."""
    encoding = encoding or marked_encoding(data) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, TypeError) as error:
        raise ProblemError(f'there is no encoding {encoding!r}. Try "cp1252".') from error
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ProblemError(
                f"line {line} is not valid {encoding}. Give the right encoding=, or save the file "
                "again as UTF-8."
            ) from error
        return _western(_DESCRIPTION.sub("", _tidy(data.decode("cp1252", "replace"))))
    return _tidy(text)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if there is one."""
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    # Digits in UTF-16 have a zero for every other byte.
    start = data[:_PROBE]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return None


def _tidy(text: str) -> str:
    if len(_CONTROL.findall(text[:_PROBE])) > 2 + min(len(text), _PROBE) // 50:
        raise ProblemError("it holds binary data, not a table. Save it as CSV or as .xlsx.")
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _western(text: str) -> str:
    """The text, if it reads as a Western language: nothing in a file names its code page."""
    for run in _BEYOND_ASCII.finditer(text):
        start, end = run.span()
        in_word = text[start - 1 : start].isalpha() or text[end : end + 1].isalpha()
        if _WESTERN_SIGNS.fullmatch(run[0]) or (in_word and _WESTERN_LETTERS.fullmatch(run[0])):
            continue
        line = text.count("\n", 0, start) + 1
        raise ProblemError(
            f"line {line} is neither UTF-8 nor Western Windows text: it would read "
            f'{run[0][:20]!r}. Name its code page, such as encoding="cp1250", "cp1251", "gbk" or '
            '"shift_jis", or save the file again as UTF-8.'
        )
    return text

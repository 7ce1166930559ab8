"""The saved-file format: a JSON header and plain arrays under one checksum, without pickle.

In order: the signature; the format version and the length of the index, as little-endian
integers of 4 and 8 bytes; the index, which is JSON (with NaN and Infinity) and holds the header
and each array's name, type and shape; the arrays, little-endian in C order; a CRC-32 of it all.
"""

from __future__ import annotations

import itertools
import json
import math
import os
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from kfpde.errors import CapacityError, ProblemError
from kfpde.io.files import PathLike, as_path, reading, replacing

FORMAT_VERSION = 2
MAX_HEADER_BYTES = 64 * 2**20
MAX_ARRAY_BYTES = 64 * 2**30

# As in PNG, the odd bytes reveal a transfer that treated the file as text.
_SIGNATURE = b"\x89kfpde\r\n\x1a\n"
_PREAMBLE = struct.Struct(f"<{len(_SIGNATURE)}sIQ")
_CHECKSUM = struct.Struct("<I")
_PORTABLE_TYPES = re.compile(r"\|[biu]1|<[iuf][248]|<c8|<c16|<U[1-9]\d{0,5}")

_Layout = list[tuple[str, np.dtype, tuple[int, ...]]]


@dataclass(frozen=True)
class Streamed:
    """An array that is never held whole. Its `pieces` follow each other along the first axis."""

    dtype: np.dtype
    shape: tuple[int, ...]
    pieces: Iterator[np.ndarray]


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write to exactly `path`. An earlier file there stays whole until the new one is."""
    stored = {name: _streamed(name, array) for name, array in arrays.items()}
    layout = [[name, array.dtype.str, array.shape] for name, array in stored.items()]
    try:
        index = json.dumps({"header": dict(header), "arrays": layout}, default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The header cannot be saved: {error}. Keep to numbers, text, lists and dicts."
        ) from error
    target = as_path(path)
    sizes = (each.dtype.itemsize * math.prod(each.shape) for each in stored.values())
    _check_limits(target, len(index), sum(sizes))
    preamble = _PREAMBLE.pack(_SIGNATURE, FORMAT_VERSION, len(index))
    data = (_bytes_of(piece) for each in stored.values() for piece in each.pieces)
    checksum = 0
    with replacing(target) as file:
        for piece in itertools.chain(map(memoryview, [preamble, index]), data):
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
        file.write(_CHECKSUM.pack(checksum))


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays that `write_archive` wrote; tuples come back as lists."""
    source = as_path(path)
    with reading(source) as file:
        size = os.fstat(file.fileno()).st_size
        preamble = file.read(_PREAMBLE.size)
        index_bytes = _index_length(source, preamble)
        if index_bytes > size - _PREAMBLE.size:
            raise _damaged(source, "it is cut off within its header")
        _check_limits(source, index_bytes, 0)
        index = file.read(index_bytes)
        header, layout = _parse_index(source, index)
        array_bytes = sum(dtype.itemsize * math.prod(shape) for _, dtype, shape in layout)
        expected = _PREAMBLE.size + index_bytes + array_bytes + _CHECKSUM.size
        if size != expected:
            fault = "cut off" if size < expected else "too long"
            raise _damaged(source, f"it is {fault}, with {size:,} bytes in place of {expected:,}")
        _check_limits(source, index_bytes, array_bytes)
        return header, _read_arrays(source, file, layout, zlib.crc32(preamble + index))


def _streamed(name: str, values: Any) -> Streamed:
    if isinstance(values, Streamed):
        dtype = values.dtype.newbyteorder("<")
        pieces = (each.astype(dtype, copy=False) for each in values.pieces)
        return Streamed(dtype, values.shape, pieces)
    array = _portable(name, values)
    return Streamed(array.dtype, array.shape, iter([array]))


def _portable(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    little_endian = array.dtype.str.replace(">", "<")
    if not isinstance(name, str) or not _PORTABLE_TYPES.fullmatch(little_endian):
        raise ProblemError(
            f"The array {name!r}, of type {array.dtype}, cannot be saved. Give arrays of numbers, "
            "booleans or text, named by strings."
        )
    return array.astype(array.dtype.newbyteorder("<"), copy=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return value.astype(float).tolist() if value.dtype.kind == "f" else value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.ravel().view(np.uint8).data


def _check_limits(path: Path, index_bytes: int, array_bytes: int) -> None:
    for part, size, limit, remedy in (
        ("header", index_bytes, MAX_HEADER_BYTES, "Keep long lists as arrays."),
        ("arrays", array_bytes, MAX_ARRAY_BYTES, "Solve on fewer points."),
    ):
        if size > limit:
            raise CapacityError(
                f"{path} needs {size:,} bytes for its {part}; the limit is {limit:,}. {remedy}"
            )


def _damaged(path: Path, cause: str) -> ProblemError:
    return ProblemError(f"{path} is damaged: {cause}. Copy it again, or save it anew.")


def _index_length(path: Path, preamble: bytes) -> int:
    if not _SIGNATURE.startswith(preamble[: len(_SIGNATURE)]):
        raise ProblemError(
            f"{path} is not a file that kfpde saved. Give one written by .save(); for tables use "
            "kf.read_table, and for meshes kf.read_mesh."
        )
    if len(preamble) < _PREAMBLE.size:
        raise _damaged(path, f"it is cut off after {len(preamble)} bytes")
    _, version, index_bytes = _PREAMBLE.unpack(preamble)
    if version > FORMAT_VERSION:
        raise ProblemError(
            f"{path} has the newer format {version}, and this kfpde reads formats up to "
            f"{FORMAT_VERSION}. Install a newer kfpde."
        )
    return index_bytes


def _parse_index(path: Path, index: bytes) -> tuple[dict[str, Any], _Layout]:
    try:
        content = json.loads(index)
        layout = []
        for name, dtype, shape in content["arrays"]:
            if not _PORTABLE_TYPES.fullmatch(dtype) or any(type(n) is not int for n in shape):
                raise ValueError(f"bad entry for {name}")
            # A view of one element lets NumPy check the shape without allocating it.
            view = np.broadcast_to(np.zeros((), dtype), shape)
            layout.append((str(name), view.dtype, view.shape))
        return dict(content["header"]), layout
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise _damaged(path, "its header cannot be read") from error


def _read_arrays(
    path: Path, file: BinaryIO, layout: _Layout, checksum: int
) -> dict[str, np.ndarray]:
    try:
        arrays = {name: np.empty(shape, dtype) for name, dtype, shape in layout}
    except MemoryError as error:
        raise CapacityError(f"{path} does not fit in memory. Use a larger machine.") from error
    for buffer in map(_bytes_of, arrays.values()):
        file.readinto(buffer)  # type: ignore[attr-defined]
        checksum = zlib.crc32(buffer, checksum)
    if file.read() != _CHECKSUM.pack(checksum):
        raise _damaged(path, "its checksum does not match its contents")
    return arrays

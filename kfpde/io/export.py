"""Fields written for other programs: CSV, and VTK's XML formats for ParaView."""

from __future__ import annotations

import base64
import csv
import io
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from kfpde.errors import CapacityError, ProblemError
from kfpde.geometry import Domain, Points, SpaceTime
from kfpde.geometry.checks import real_array
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.search import distinct_rows
from kfpde.io.files import PathLike, as_path, replacing
from kfpde.io.tessellation import cells_within

_DEFAULT_INSTANTS = 51
MAX_INSTANTS = 10_000

Evaluate = Callable[[np.ndarray], Mapping[str, np.ndarray]]

_ROWS_AT_ONCE = 50_000
# By the number of axes and of corners: line, triangle, quadrilateral, tetrahedron, hexahedron.
_CELL_TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}
_STORED_AS = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


class _Grid(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    directions: list[int]


def export(
    path: PathLike, domain: Domain, points: Points, evaluate: Evaluate, *, times: Any = None
) -> Path:
    """Write the fields that `evaluate(X)` gives by name, and return the file to open.

    A vector has a row for each point, and becomes a vector of VTK's or a column for each entry.
    ".csv" has a row for each point, and ".vtu" adds cells between the points. In space and time,
    ".vtu" and ".pvd" both give a series: name.pvd, which lists name_0000.vtu, name_0001.vtu, ...
    `times` is a list of instants or a count of evenly spaced ones; a CSV file takes it too.
    """
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".vtu", ".pvd"):
        raise ProblemError(f"Cannot tell the format of {target}. End it in .vtu, .pvd or .csv.")
    if suffix != ".csv" and len(domain.space_axes) > 3:
        raise ProblemError(f"VTK holds three space axes, not {domain.space_axes}. Export to .csv.")
    X = points.coordinates
    if isinstance(domain, SpaceTime):
        instants = _instants(domain, _DEFAULT_INSTANTS if times is None else times)
        if suffix != ".csv":
            index = target if suffix == ".pvd" else target.with_suffix(".pvd")
            _write_series(index, domain.space, _places(domain, X), instants, evaluate)
            return index
        if times is not None:
            places = _places(domain, X)
            X = np.concatenate([_at(places, time) for time in instants])
    elif times is not None or suffix == ".pvd":
        raise ProblemError(
            "times= and .pvd files are for a kf.SpaceTime domain. Export to .vtu or .csv, "
            "without times=."
        )
    with replacing(target) as file:
        if suffix == ".csv":
            _write_csv(file, domain.axes, X, _fields(evaluate, X))
        else:
            _write_vtu(file, _grid(domain, X), _fields(evaluate, X))
    return target


def _instants(domain: SpaceTime, times: Any) -> np.ndarray:
    start, end = domain.interval
    if (int(times) if isinstance(times, Integral) else np.size(times)) > MAX_INSTANTS:
        raise CapacityError(f"times asks for over {MAX_INSTANTS:,} instants. Ask for fewer.")
    if isinstance(times, Integral):
        if int(times) < 2:
            raise ProblemError(
                f"times={times} is a count, which must be 2 or more. For the one instant, "
                f"write times=[{times}]."
            )
        return np.linspace(start, end, int(times))
    instants, margin = np.unique(real_array(times, "times")), tolerance_of(domain.bounds)[-1]
    if not len(instants) or not start - margin <= instants[0] <= instants[-1] <= end + margin:
        raise ProblemError(f"times is {times!r:.60}. Give instants from {start:g} to {end:g}.")
    return np.clip(instants, start, end)


def _places(domain: SpaceTime, X: np.ndarray) -> np.ndarray:
    """The points' own places if they recur in time, else about as many as one instant has."""
    places = X[distinct_rows(X[:, :-1])[0], :-1]
    if 3 * len(places) <= len(X):
        return places
    count = domain.space.size or max(round(len(X) ** (1 - 1 / X.shape[1])), 200)
    return domain.space.sample(count).coordinates


def _at(places: np.ndarray, time: float) -> np.ndarray:
    return np.column_stack([places, np.full(len(places), time)])


def _fields(evaluate: Evaluate, X: np.ndarray) -> dict[str, np.ndarray]:
    fields = {name: real_array(values, repr(name)) for name, values in evaluate(X).items()}
    for name, values in fields.items():
        if _NOT_IN_XML.search(name):
            raise ProblemError(f"The name {name!r} holds a control character. Rename that field.")
        if values.shape[:1] != (len(X),):
            raise ProblemError(f"{name!r} has the shape {values.shape}. Give one value a point.")
    return fields


def _write_csv(
    file: BinaryIO, axes: tuple[str, ...], X: np.ndarray, fields: dict[str, np.ndarray]
) -> None:
    fields = {
        name + "".join(f"[{k}]" for k in index): values[(..., *index)]
        for name, values in fields.items()
        for index in np.ndindex(values.shape[1:])
    }
    # A spreadsheet runs a cell that starts like a formula, even in quotes, but not after a '.
    names = [f"'{name}" if _FORMULA.match(name) else name for name in (*axes, *fields)]
    quoting: Any = csv.QUOTE_MINIMAL if all(map(str.isidentifier, names)) else csv.QUOTE_ALL
    header = io.StringIO()
    csv.writer(header, quoting=quoting, lineterminator="\n").writerow(names)
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    file.write(header.getvalue().encode("ascii" if header.getvalue().isascii() else "utf-8-sig"))
    table = np.column_stack([X, *fields.values()])
    row = ",".join(["%r"] * len(names)) + "\n"
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[start : start + _ROWS_AT_ONCE]
        file.write((row * len(rows) % tuple(rows.ravel().tolist())).encode())


def _write_series(
    index: Path, space: Domain, places: np.ndarray, instants: np.ndarray, evaluate: Evaluate
) -> None:
    frames = [index.with_name(f"{index.stem}_{k:04}.vtu") for k in range(len(instants))]
    if _NOT_IN_XML.search(index.stem):
        raise ProblemError(f"A .pvd file cannot list the name {index.stem!r}. Choose another.")
    listing = "".join(
        f'<DataSet timestep="{time!r}" file={quoteattr(frame.name)}/>\n'
        for time, frame in zip(instants.tolist(), frames, strict=True)
    )
    with ExitStack() as together:
        # Begun first, the index takes its place last.
        with replacing(index, together) as file:
            file.write(_opening("Collection") + f"{listing}</Collection>\n</VTKFile>\n".encode())
        grid = _grid(space, places)
        for time, frame in zip(instants, frames, strict=True):
            with replacing(frame, together) as file:
                _write_vtu(file, grid, _fields(evaluate, _at(places, time)))


def _directions(axes: tuple[str, ...]) -> list[int]:
    """VTK's direction for each axis: x, y and z keep theirs, and others take the first free one."""
    names = [axis.lower() for axis in axes]
    own = {names.index(name): k for k, name in enumerate("xyz") if name in names}
    free = (k for k in range(3) if k not in own.values())
    return [own[axis] if axis in own else next(free) for axis in range(len(axes))]


def _grid(space: Domain, X: np.ndarray) -> _Grid:
    directions = _directions(space.axes)
    points = np.zeros((len(X), 3))
    points[:, directions] = X
    # Built in VTK's order of the axes, since exchanging two would turn the cells inside out.
    order = np.argsort(directions)
    cells = cells_within(X[:, order], lambda Y: space.contains(Y[:, np.argsort(order)]))
    return _Grid(points, cells, _CELL_TYPES[X.shape[1], cells.shape[1]], directions)


def _write_vtu(file: BinaryIO, grid: _Grid, fields: dict[str, np.ndarray]) -> None:
    X, cells, cell_type, directions = grid
    count, corners = cells.shape
    file.write(_opening("UnstructuredGrid"))
    file.write(f'<Piece NumberOfPoints="{len(X)}" NumberOfCells="{count}">\n<Points>\n'.encode())
    _write_array(file, "Points", "Float64", X)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", "Int64", cells.ravel())
    _write_array(file, "offsets", "Int64", corners * np.arange(1, count + 1))
    _write_array(file, "types", "UInt8", np.full(count, cell_type))
    scalars = [name for name, values in fields.items() if values.ndim == 1]
    vectors = [name for name, values in fields.items() if values.shape[1:] == (len(directions),)]
    first = {"Scalars": scalars, "Vectors": vectors}
    active = "".join(f" {kind}={quoteattr(names[0])}" for kind, names in first.items() if names)
    file.write(f"</Cells>\n<PointData{active}>\n".encode())
    for name, values in fields.items():
        if name in vectors:
            values = np.zeros(X.shape)
            values[:, directions] = fields[name]
        flat = values.reshape(len(X), -1) if values.ndim > 1 else values
        _write_array(file, name, "Float64", flat)
    file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _opening(kind: str) -> bytes:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="LittleEndian" header_type="UInt64">\n<{kind}>\n'
    ).encode()


def _write_array(file: BinaryIO, name: str, kind: str, values: np.ndarray) -> None:
    data = values.astype(_STORED_AS[kind], copy=False).tobytes()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    tag = f'<DataArray type="{kind}" Name={quoteattr(name)}{components} format="binary">'
    file.write(tag.encode())
    file.write(base64.b64encode(len(data).to_bytes(8, "little") + data))
    file.write(b"</DataArray>\n")

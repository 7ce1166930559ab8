"""Fields written for other programs: CSV, and VTK's XML formats for ParaView."""

from __future__ import annotations

import base64
import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping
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


class Grid(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    directions: list[int]

    @property
    def points_as_given(self) -> np.ndarray:
        return self.points[:, self.directions]


def export(
    path: PathLike, domain: Domain, points: Points, evaluate: Evaluate, *, times: Any = None
) -> Path:
    """Write the fields that `evaluate(X)` gives by name, and return the file to open.

    A vector has a row for each point, and becomes a vector of VTK's or a column for each entry.
    ".csv" has a row for each point, and ".vtu" adds cells between the points; ".pvtu" lists such
    pieces, name_0000.vtu and one more for each further rank. In space and time,
    ".vtu" and ".pvd" both give a series: name.pvd, which lists name_0000.vtu, name_0001.vtu, ...
    `times` is a list of instants or a count of evenly spaced ones; a CSV file takes it too.
    """
    target, X = checked_target(path, domain, times), points.coordinates
    suffix = target.suffix.lower()
    if isinstance(domain, SpaceTime):
        instants = _instants(domain, _DEFAULT_INSTANTS if times is None else times)
        if suffix != ".csv":
            index = target if suffix == ".pvd" else target.with_suffix(".pvd")
            _write_series(index, domain.space, _places(domain, X), instants, evaluate)
            return index
        if times is not None:
            places = _places(domain, X)
            X = np.concatenate([_at(places, time) for time in instants])
    if suffix == ".pvtu":
        with ExitStack() as together:
            grid = grid_of_points(domain, X)
            write_piece(target, 0, 1, grid, evaluated(evaluate, X), together, together)
        return target
    with replacing(target) as file:
        if suffix == ".csv":
            write_csv(file, domain.axes, [(X, evaluated(evaluate, X))])
        else:
            _write_vtu(file, grid_of_points(domain, X), evaluated(evaluate, X))
    return target


def checked_target(path: PathLike, domain: Domain, times: Any) -> Path:
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".vtu", ".pvtu", ".pvd"):
        raise ProblemError(f"Cannot tell the format of {target}. End it in .vtu, .pvd or .csv.")
    if suffix != ".csv" and len(domain.space_axes) > 3:
        raise ProblemError(f"VTK holds three space axes, not {domain.space_axes}. Export to .csv.")
    if not isinstance(domain, SpaceTime) and (times is not None or suffix == ".pvd"):
        raise ProblemError(
            "times= and .pvd files are for a kf.SpaceTime domain. Export to .vtu or .csv, "
            "without times=."
        )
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


def evaluated(evaluate: Evaluate, X: np.ndarray) -> dict[str, np.ndarray]:
    fields = {name: real_array(values, repr(name)) for name, values in evaluate(X).items()}
    for name, values in fields.items():
        if _NOT_IN_XML.search(name):
            raise ProblemError(f"The name {name!r} holds a control character. Rename that field.")
        if values.shape[:1] != (len(X),):
            raise ProblemError(f"{name!r} has the shape {values.shape}. Give one value a point.")
    return fields


def write_csv(
    file: BinaryIO, axes: tuple[str, ...], parts: Iterable[tuple[np.ndarray, dict[str, np.ndarray]]]
) -> None:
    """Each part is some points, and the fields there."""
    for number, (X, fields) in enumerate(parts):
        fields = {
            name + "".join(f"[{k}]" for k in index): values[(..., *index)]
            for name, values in fields.items()
            for index in np.ndindex(values.shape[1:])
        }
        if not number:
            _write_header(file, [*axes, *fields])
        table = np.column_stack([X, *fields.values()])
        row = ",".join(["%r"] * table.shape[1]) + "\n"
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = table[start : start + _ROWS_AT_ONCE]
            file.write((row * len(rows) % tuple(rows.ravel().tolist())).encode())


def _write_header(file: BinaryIO, names: list[str]) -> None:
    # A spreadsheet runs a cell that starts like a formula, even in quotes, but not after a '.
    names = [f"'{name}" if _FORMULA.match(name) else name for name in names]
    quoting: Any = csv.QUOTE_MINIMAL if all(map(str.isidentifier, names)) else csv.QUOTE_ALL
    header = io.StringIO()
    csv.writer(header, quoting=quoting, lineterminator="\n").writerow(names)
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    file.write(header.getvalue().encode("ascii" if header.getvalue().isascii() else "utf-8-sig"))


def write_piece(
    index: Path,
    number: int,
    count: int,
    grid: Grid,
    fields: dict[str, np.ndarray],
    piece_waits: ExitStack,
    index_waits: ExitStack,
) -> None:
    """One of `count` pieces, and with the first their index. Each waits for its stack to close."""
    pieces = _numbered(index, count)
    if number == 0:
        arrays = "".join(
            f'<PDataArray type="Float64" Name={quoteattr(name)}{_components(values)}/>\n'
            for name, values in _for_vtk(grid, fields).items()
        )
        listing = "".join(f"<Piece Source={quoteattr(each.name)}/>\n" for each in pieces)
        with replacing(index, index_waits) as file:
            file.write(_opening("PUnstructuredGrid"))
            file.write(f"<PPointData{_active(grid, fields)}>\n{arrays}</PPointData>\n".encode())
            file.write(b'<PPoints>\n<PDataArray type="Float64" NumberOfComponents="3"/>\n')
            file.write(f"</PPoints>\n{listing}</PUnstructuredGrid>\n</VTKFile>\n".encode())
    with replacing(pieces[number], piece_waits) as file:
        _write_vtu(file, grid, fields)


def _numbered(index: Path, count: int) -> list[Path]:
    if _NOT_IN_XML.search(index.stem):
        raise ProblemError(
            f"A {index.suffix} file cannot list the name {index.stem!r}. Choose another."
        )
    return [index.with_name(f"{index.stem}_{k:04}.vtu") for k in range(count)]


def _write_series(
    index: Path, space: Domain, places: np.ndarray, instants: np.ndarray, evaluate: Evaluate
) -> None:
    frames = _numbered(index, len(instants))
    listing = "".join(
        f'<DataSet timestep="{time!r}" file={quoteattr(frame.name)}/>\n'
        for time, frame in zip(instants.tolist(), frames, strict=True)
    )
    with ExitStack() as together:
        # Begun first, the index takes its place last.
        with replacing(index, together) as file:
            file.write(_opening("Collection") + f"{listing}</Collection>\n</VTKFile>\n".encode())
        grid = grid_of_points(space, places)
        for time, frame in zip(instants, frames, strict=True):
            with replacing(frame, together) as file:
                _write_vtu(file, grid, evaluated(evaluate, _at(places, time)))


def _directions(axes: tuple[str, ...]) -> list[int]:
    """VTK's direction for each axis: x, y and z keep theirs, and others take the first free one."""
    names = [axis.lower() for axis in axes]
    own = {names.index(name): k for k, name in enumerate("xyz") if name in names}
    free = (k for k in range(3) if k not in own.values())
    return [own[axis] if axis in own else next(free) for axis in range(len(axes))]


def grid_of_points(space: Domain, X: np.ndarray) -> Grid:
    directions = _directions(space.axes)
    points = np.zeros((len(X), 3))
    points[:, directions] = X
    # Built in VTK's order of the axes, since exchanging two would turn the cells inside out.
    order = np.argsort(directions)
    cells = cells_within(X[:, order], lambda Y: space.contains(Y[:, np.argsort(order)]))
    return Grid(points, cells, _CELL_TYPES[X.shape[1], cells.shape[1]], directions)


def _write_vtu(file: BinaryIO, grid: Grid, fields: dict[str, np.ndarray]) -> None:
    X, cells, cell_type, _ = grid
    count, corners = cells.shape
    file.write(_opening("UnstructuredGrid"))
    file.write(f'<Piece NumberOfPoints="{len(X)}" NumberOfCells="{count}">\n<Points>\n'.encode())
    _write_array(file, "Points", "Float64", X)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", "Int64", cells.ravel())
    _write_array(file, "offsets", "Int64", corners * np.arange(1, count + 1))
    _write_array(file, "types", "UInt8", np.full(count, cell_type))
    file.write(f"</Cells>\n<PointData{_active(grid, fields)}>\n".encode())
    for name, values in _for_vtk(grid, fields).items():
        _write_array(file, name, "Float64", values)
    file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _is_vector(grid: Grid, values: np.ndarray) -> bool:
    return values.shape[1:] == (len(grid.directions),)


def _active(grid: Grid, fields: dict[str, np.ndarray]) -> str:
    """The attributes that name the scalar and the vector to show first."""
    scalars = [name for name, values in fields.items() if values.ndim == 1]
    vectors = [name for name, values in fields.items() if _is_vector(grid, values)]
    first = {"Scalars": scalars, "Vectors": vectors}
    return "".join(f" {kind}={quoteattr(names[0])}" for kind, names in first.items() if names)


def _for_vtk(grid: Grid, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    arrays = {}
    for name, values in fields.items():
        if _is_vector(grid, values):
            values = np.zeros(grid.points.shape)
            values[:, grid.directions] = fields[name]
        arrays[name] = values.reshape(len(values), -1) if values.ndim > 1 else values
    return arrays


def _components(values: np.ndarray) -> str:
    return f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""


def _opening(kind: str) -> bytes:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="LittleEndian" header_type="UInt64">\n<{kind}>\n'
    ).encode()


def _write_array(file: BinaryIO, name: str, kind: str, values: np.ndarray) -> None:
    data = values.astype(_STORED_AS[kind], copy=False).tobytes()
    tag = f'<DataArray type="{kind}" Name={quoteattr(name)}{_components(values)} format="binary">'
    file.write(tag.encode())
    file.write(base64.b64encode(len(data).to_bytes(8, "little") + data))
    file.write(b"</DataArray>\n")

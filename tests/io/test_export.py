"""Exported files read back, through meshio and pandas, with the right cells, values and names."""

import csv
import math
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest

from kfpde.errors import CapacityError, ProblemError
from kfpde.geometry import Ball, Box, SpaceTime
from kfpde.io.export import export
from kfpde.io.tables import read_table

LINE, SQUARE, CUBE = Box(x=(0, 1)), Box(x=(0, 1), y=(0, 1)), Box(x=(0, 1), y=(0, 1), z=(0, 1))
HOLED = SQUARE - Ball((0.5, 0.5), 0.25)
HEAT = SpaceTime(LINE, t=(0, 2))
NAMES = ['a<b & "c">', "=1+1", "-2", "@SUM(A1)", "T, °C", "two\nlines"]


def fields_on(domain):
    def evaluate(X):
        assert domain.contains(X).all()
        return {"u": X.sum(axis=1), "v": np.exp(X[:, -1])}

    return evaluate


def named(X):
    return {name: X[:, 0] + k for k, name in enumerate(NAMES)}


def measure(mesh, dimension):
    (cells,) = mesh.cells
    spanning = {"quad": [1, 3], "hexahedron": [1, 3, 4]}.get(cells.type)
    corners = mesh.points[cells.data, :dimension]
    sizes = np.linalg.det(corners[:, spanning or slice(1, None)] - corners[:, :1])
    assert sizes.min() > 0
    return sizes.sum() / (1 if spanning else math.factorial(dimension))


@pytest.mark.parametrize(
    ("domain", "layout", "kind", "size", "tolerance"),
    [
        (LINE, "random", "line", 1, 1e-12),
        (LINE - Box(x=(0.3, 0.5), name="gap"), "uniform", "line", 0.8, 1e-12),
        (SQUARE, "grid", "quad", 1, 1e-12),
        (Box(x=(1e6, 2e6), y=(0, 1e-6)), "random", "triangle", 1, 1e-2),
        (HOLED, "uniform", "triangle", 1 - np.pi / 16, 1e-3),
        (SQUARE - Box(x=(0.5, 2), y=(0.5, 2), name="cut"), "uniform", "triangle", 0.75, 1e-9),
        (CUBE, "grid", "hexahedron", 1, 1e-12),
        (CUBE - Ball((0.5, 0.5, 0.5), 0.3), "uniform", "tetra", 1 - 0.036 * np.pi, 1e-2),
    ],
)
def test_cells_fill_the_domain_and_no_more(tmp_path, domain, layout, kind, size, tolerance):
    points, dimension = domain.sample(2000, layout), len(domain.axes)
    mesh = meshio.read(export(tmp_path / "u.vtu", domain, points, fields_on(domain)))
    assert mesh.cells[0].type == kind
    assert measure(mesh, dimension) == pytest.approx(size, abs=tolerance)
    np.testing.assert_array_equal(mesh.points[:, :dimension], points.coordinates)
    np.testing.assert_array_equal(mesh.point_data["u"], points.coordinates.sum(axis=1))


@pytest.mark.parametrize(
    ("domain", "layout", "area", "tolerance"),
    [
        (Ball((0, 0, 0), 1), "uniform", 4 * np.pi, 0.01),
        (Ball((0, 0, 0), 1), "grid", 4 * np.pi, 0.01),
        (CUBE, "uniform", 6, 1e-9),
        (CUBE - Ball((0.5, 0.5, 0.5), 0.3), "uniform", 6 + 0.36 * np.pi, 0.01),
        (CUBE - Box(x=(0.5, 2), y=(0.5, 2), z=(-1, 2), name="cut"), "uniform", 5.5, 1e-9),
    ],
)
def test_tetrahedra_meet_face_to_face(tmp_path, domain, layout, area, tolerance):
    points = domain.sample(3000, layout)
    mesh = meshio.read(export(tmp_path / "u.vtu", domain, points, fields_on(domain)))
    cells = np.sort(mesh.cells_dict["tetra"], axis=1)
    sides = np.concatenate([np.delete(cells, k, axis=1) for k in range(4)])
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    assert counts.max() == 2 and len(np.unique(cells)) == len(points)
    a, b, c = mesh.points[sides[counts == 1].T]
    surface = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert surface == pytest.approx(area, rel=tolerance)


@pytest.mark.parametrize("layout", ["grid", "random"])
@pytest.mark.parametrize(
    ("axes", "directions"),
    [
        ("xz", [0, 2]),
        ("yx", [1, 0]),
        ("rz", [0, 2]),
        ("ab", [0, 1]),
        ("z", [2]),
        ("zyx", [2, 1, 0]),
    ],
)
def test_axes_are_drawn_along_their_names(tmp_path, axes, directions, layout):
    domain = Box(**{axis: (0, k + 1) for k, axis in enumerate(axes)})
    points = domain.sample(300, layout)
    mesh = meshio.read(export(tmp_path / "u.vtu", domain, points, fields_on(domain)))
    np.testing.assert_array_equal(mesh.points[:, directions], points.coordinates)
    assert not np.delete(mesh.points, directions, axis=1).any()
    mesh.points = mesh.points[:, sorted(directions)]
    assert measure(mesh, len(axes)) == pytest.approx(math.factorial(len(axes)), rel=0.1)


@pytest.mark.parametrize(("name", "layout"), [("a&b.vtu", "uniform"), ("a&b.pvd", "random")])
def test_space_and_time_give_a_series(tmp_path, name, layout):
    domain = SpaceTime(HOLED, t=(0, 2))
    index = export(tmp_path / name, domain, domain.sample(4000, layout), fields_on(domain), times=3)
    assert index == tmp_path / "a&b.pvd"
    frames = ElementTree.parse(index).findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 1, 2]
    assert len(list(tmp_path.iterdir())) == 4
    for time, frame in enumerate(frames):
        mesh = meshio.read(tmp_path / frame.get("file"))
        np.testing.assert_allclose(mesh.point_data["u"], mesh.points.sum(axis=1) + time)
        assert measure(mesh, 2) == pytest.approx(1 - np.pi / 16, abs=0.015)


def test_csv_keeps_every_digit(tmp_path):
    points = HEAT.sample(100, "grid")
    table = read_table(export(tmp_path / "u.CSV", HEAT, points, fields_on(HEAT)))
    assert table.names == ("x", "t", "u", "v")
    np.testing.assert_array_equal(table[["x", "t"]], points.coordinates)
    np.testing.assert_array_equal(table["v"], np.exp(table["t"]))
    frame = pd.read_csv(export(tmp_path / "u.csv", HEAT, points, fields_on(HEAT), times=[2, 0.3]))
    assert frame["t"].tolist() == [0.3] * 10 + [2] * 10


def test_names_stay_text_without_meshio(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "meshio", None)
        for name in ("u.vtu", "u.csv"):
            export(tmp_path / name, SQUARE, SQUARE.sample(9, "grid"), named)
    assert list(meshio.read(tmp_path / "u.vtu").point_data) == NAMES
    with open(tmp_path / "u.csv", encoding="utf-8-sig", newline="") as file:
        header = next(csv.reader(file))
    assert header == ["x", "y", NAMES[0], "'=1+1", "'-2", "'@SUM(A1)", *NAMES[4:]]


@pytest.mark.parametrize("name", ["u.csv", "u.pvd"])
def test_a_failed_export_leaves_the_earlier_files(tmp_path, name):
    def failing(X):
        if X[:, -1].max() > 1:
            raise KeyboardInterrupt
        return named(X)

    export(tmp_path / name, HEAT, HEAT.sample(100), fields_on(HEAT), times=4)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        export(tmp_path / name, HEAT, HEAT.sample(100), failing, times=9)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "domain", "times", "message"),
    [
        ("u.png", SQUARE, None, "End it in .vtu, .pvd or .csv"),
        ("u.pvd", SQUARE, None, "for a kf.SpaceTime"),
        ("u.vtu", Box(a=(0, 1), b=(0, 1), c=(0, 1), d=(0, 1)), None, "Export to .csv"),
        ("u.pvd", HEAT, [1, 3], "from 0 to 2"),
        ("u.pvd", HEAT, [1, np.nan], "from 0 to 2"),
        ("u.pvd", HEAT, 1, r"write times=\[1\]"),
        ("u.pvd", HEAT, 10**12, "over 10,000 instants"),
        ("absent/u.pvd", HEAT, None, "create the folder"),
    ],
)
def test_refusals(tmp_path, name, domain, times, message):
    with pytest.raises((ProblemError, CapacityError), match=message):
        export(tmp_path / name, domain, domain.sample(100), fields_on(domain), times=times)
    assert not list(tmp_path.iterdir())

"""A column becomes a function of the axes, on a line, on a grid or scattered."""

import inspect

import numpy as np
import pytest

from kfpde.errors import ProblemError
from kfpde.io.tables import Table

LINE = Table({"x (m)": [2, 0, 1, 0.5, 1], "k": [5, 1, 2, np.nan, 2]})


def grid(count, function):
    x, y = np.random.default_rng(0).permutation(np.mgrid[:count, :count].reshape(2, -1).T).T
    x, y = x / (count - 1), y / (count - 1)
    return Table({"x": x, "y": y, "k": function(x, y)})


def test_it_is_called_by_the_names_of_its_axes():
    k = grid(3, lambda x, y: x + 10 * y).interpolate("k", over={"r": "x", "z": 1})
    assert list(inspect.signature(k).parameters) == ["r", "z"]
    np.testing.assert_allclose(k(z=np.array([0.1, 1.0]), r=np.array([0.3, 1.0])), [1.3, 11])
    np.testing.assert_allclose(k([[0.0], [1.0]], [0.0, 0.5]), [[0, 5], [1, 6]], atol=1e-14)


@pytest.mark.parametrize(("method", "order"), [("nearest", 1), ("linear", 2), ("cubic", 4)])
def test_convergence_on_a_grid(method, order):
    def exact(x, y):
        return np.exp(x) * np.sin(3 * y)

    X = np.random.default_rng(1).random((2, 2000))
    coarse, fine = (
        np.std(grid(n, exact).interpolate("k", ["x", "y"], method=method)(*X) - exact(*X))
        for n in (17, 33)
    )
    assert order - 0.2 < np.log2(coarse / fine) < order + 1


@pytest.mark.parametrize("dimension", [2, 3])
def test_scattered_data_reproduce_a_plane_in_any_units(dimension):
    rng, units = np.random.default_rng(2), np.array([1e-6, 1e7, 1])[:dimension]
    corners = np.indices([2] * dimension).reshape(dimension, -1).T
    X, axes = np.vstack([corners, rng.random((200, dimension))]), list("xyz"[:dimension])
    table = Table(dict(zip(axes, (X * units).T, strict=True)) | {"k": X.sum(axis=1)})
    asked = np.clip(rng.uniform(-0.2, 1.2, (300, dimension)), 0, 1)
    found = table.interpolate("k", axes)(*(asked * units).T)
    np.testing.assert_allclose(found, asked.sum(axis=1), atol=1e-9)


def test_beyond_the_data():
    np.testing.assert_allclose(LINE.interpolate("k", "x")(x=[0.5, 1.5, 2 + 1e-9]), [1.5, 3.5, 5])
    assert LINE.interpolate("k", "x", outside="nearest")([-1, 3]).tolist() == [1, 5]
    assert LINE.interpolate("k", "x", outside=0)([-1, 1]).tolist() == [0, 2]
    with pytest.raises(ProblemError, match=r"needed at \(3\).* x from 0 to 2"):
        LINE.interpolate("k", "x")([1, 3])


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 1, 1], [0, 1, 1], "rows 2 and 3 give k = 2 and 3 at the same place"),
        ([0, 1, 2], [0, 1, 2], "only on one line or plane"),
        ([0, 1, 2], [4, 4, 4], "only at y = 4"),
        ([0, 1, np.nan], [0, 1, 2], "row 3 .* not all finite"),
    ],
)
def test_unusable_places_are_refused(x, y, message):
    with pytest.raises(ProblemError, match=message):
        Table({"x": x, "y": y, "k": [1, 2, 3]}).interpolate("k", ["x", "y"])

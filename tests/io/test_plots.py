"""Pictures show the right values over the right region, under the user's names."""

import itertools
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from kfpde.errors import MissingPackageError, ProblemError
from kfpde.geometry import Ball, Box, Polygon, Regions, SpaceTime
from kfpde.io.plots import plot_field, plot_history, plot_points

SQUARE = Box(x=(0, 1), y=(0, 1))
HOLED = SQUARE - Ball((0.5, 0.5), 0.25, name="hole")
HOLLOW = Ball((0, 0, 0), 1) - Ball((0, 0, 0), 0.5, name="core")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def total_on(domain):
    def total(X):
        assert domain.contains(X).all()
        return X.sum(axis=1)

    return total


def filled_area(ax):
    rings = [ring for path in ax.collections[0].get_paths() for ring in path.to_polygons()]
    return sum(x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in map(np.transpose, rings)) / 2


def test_a_curve_has_its_band(ax):
    line = Box(depth=(1, 3))
    result = plot_field(line, total_on(line), "T", deviation=lambda X: X[:, 0] / 10, ax=ax, c="red")
    assert result is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[0].get_color()) == ("depth", "T", "red")
    np.testing.assert_array_equal(*ax.lines[0].get_data())
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx([1 - 0.196, 3 * 1.196], abs=1e-4)


def interface_lines(ax):
    marks = [each for each in ax.collections if each.get_label() == "_interfaces"]
    return np.array([line for each in marks for line in each.get_segments()])


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_thin_line_follows_an_interface(ax, shift):
    domain = Regions(matrix=SQUARE, fibre=Ball((0.5, 0.5), 0.25))
    moved = {"displacement": lambda X: np.full(X.shape, shift)} if shift else {}
    plot_field(domain, total_on(domain), "u", ax=ax, **moved)
    lines = interface_lines(ax)
    assert np.linalg.norm(lines - 0.5 - shift, axis=2) == pytest.approx(0.25, abs=1e-4)
    assert np.linalg.norm(np.diff(lines, axis=1), axis=2).sum() == pytest.approx(np.pi / 2, 1e-3)


def test_a_curve_marks_interfaces_but_not_holes(ax):
    plot_field(HOLED, total_on(HOLED), "u", at={"y": 0.5}, ax=ax)
    assert not len(interface_lines(ax))
    domain = Regions(plate=HOLED, strip=Box(x=(0.8503, 1), y=(0, 1)))
    plot_field(domain, total_on(domain), "u", at={"y": 0.5}, ax=ax)
    assert interface_lines(ax) == pytest.approx(np.array([[[0.8503, 0], [0.8503, 1]]]), abs=1e-5)


def test_a_curve_breaks_at_a_hole(ax):
    plot_field(HOLED, total_on(HOLED), "u", at={"x": 0.3}, ax=ax)
    y, u = ax.lines[0].get_data()
    drawn = np.isfinite(u)
    np.testing.assert_allclose(u[drawn], y[drawn] + 0.3)
    assert np.abs(y[drawn] - 0.5).min() == pytest.approx(0.15, abs=1e-5)
    assert (ax.get_xlabel(), ax.get_title()) == ("y", "u at x = 0.3")


@pytest.mark.parametrize(
    ("domain", "at", "texts", "area"),
    [
        (HOLED, None, ("x", "y", ""), 1 - np.pi / 16),
        (SpaceTime(Box(r=(0, 1e-3)), t=(0, 2e7)), None, ("r", "t", ""), 2e4),
        (SpaceTime(HOLED, t=(0, 3)), None, ("x", "y", "u at t = 1.5"), 1 - np.pi / 16),
        (SpaceTime(HOLED, t=(0, 3)), {"y": 0.5}, ("x", "t", "u at y = 0.5"), 1.5),
        (HOLLOW, {"x": 0.3}, ("y", "z", "u at x = 0.3"), 0.75 * np.pi),
    ],
)
def test_contours_fill_the_domain_and_no_more(ax, domain, at, texts, area):
    plot_field(domain, total_on(domain), "u", at=at, ax=ax)
    assert filled_area(ax) == pytest.approx(area, rel=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == texts
    assert ax.collections[0].colorbar.ax.get_ylabel() == "u"


@pytest.mark.parametrize("value", [0, -3])
def test_a_constant_fills_the_picture(ax, value):
    plot_field(SQUARE, lambda X: np.full(len(X), value), "u", ax=ax)
    assert filled_area(ax) == pytest.approx(1)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"t": 0}, "some of the axes x, y, z"),
        ({"z": 2}, "from -1 to 1"),
        ({"x": 0, "y": 0, "z": 0}, "Leave an axis free"),
        ({"x": 0.9, "y": 0.9}, "at x = 0.9, y = 0.9 misses the domain"),
    ],
)
def test_bad_slices_are_refused(ax, at, message):
    with pytest.raises(ProblemError, match=message):
        plot_field(HOLLOW, total_on(HOLLOW), "u", at=at, ax=ax)


def test_points_are_drawn_by_part(ax):
    points = HOLED.sample(500)
    drawn = {line.get_label(): line.get_xydata() for line in plot_points(points, ax).lines}
    assert set(drawn) == {"interior", "x_min", "x_max", "y_min", "y_max", "hole"}
    np.testing.assert_allclose(np.hypot(*(drawn["hole"] - 0.5).T), 0.25)
    assert len(np.unique(np.vstack(list(drawn.values())), axis=0)) == len(points)


def test_many_edges_share_their_polygons_name(ax):
    angles = np.linspace(0, 6, 20)
    plot_points(Polygon(np.column_stack([np.cos(angles), np.sin(angles)])).sample(300), ax)
    assert [line.get_label() for line in ax.lines] == ["interior", "polygon"]


def test_points_in_space_get_their_own_figure():
    pyplot.switch_backend("agg")
    ax = plot_points(HOLLOW.sample(600))
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)
    assert ax.get_zlabel() == "z"
    assert sum(len(line.get_data_3d()[2]) for line in ax.lines) == 600


def test_history_is_logarithmic(ax):
    plot_history({"residual": [1, 1e-3, 0], "_own": [5, 4, 4]}, ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [2, 1e-3], [3, np.nan]])
    assert ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["residual", "_own"]


def test_without_matplotlib_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingPackageError, match="pip install matplotlib"):
        plot_history({"residual": [1]})


def test_a_label_replaces_the_name_of_the_field():
    line = plot_field(Box(x=(0, 1)), lambda X: X[:, 0], "u", label="coarse")
    assert line.get_legend_handles_labels()[1] == ["coarse"]
    plane = plot_field(Box(x=(0, 1), y=(0, 1)), lambda X: X[:, 0], "u", label="T (K)")
    assert plane.figure.axes[1].get_ylabel() == "T (K)"


@pytest.mark.parametrize("height", [0.006, 0.021, 0.032, 0.06, 0.2])
def test_the_color_bar_fits_and_the_labels_stay_apart(height):
    pyplot.switch_backend("agg")
    ax = plot_field(Box(x=(-0.021, 0.021), y=(0, height)), lambda X: X[:, 0] / 70, "u")
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)
    bar = ax.collections[0].colorbar.ax
    assert bar.bbox.height <= 1.05 * ax.bbox.height
    for each in (ax, bar):
        low, high = each.get_xlim()
        shown = [text for text in each.get_xticklabels() if low <= text.get_position()[0] <= high]
        boxes = [text.get_window_extent() for text in shown]
        assert all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))


def test_an_axis_named_like_an_option_leaves_it_its_meaning(ax):
    plot_field(Box(alpha=(0, 1)), lambda X: X[:, 0], "u", ax=ax, alpha=0.5)
    assert ax.lines[0].get_alpha() == 0.5

"""Boxes, space-time, and the points that they give."""

import numpy as np
import pytest

from kfpde.errors import ProblemError
from kfpde.geometry import Ball, Box, SpaceTime, as_points


@pytest.mark.parametrize(("dimension", "n"), [(1, 50), (2, 21), (3, 7), (5, 4)])
def test_a_grid_of_a_power_is_exact(dimension, n):
    points = Box(**{f"x{k}": (0, 1) for k in range(dimension)}).sample(n**dimension, "grid")
    assert len(points) == n**dimension
    assert len(points.on("interior")) == (n - 2) ** dimension
    np.testing.assert_array_equal(np.unique(points.coordinates), np.linspace(0, 1, n))


def test_a_named_box_prefixes_its_faces():
    box = Box(x=(0, 1), y=(0, 2), name="slab")
    assert box.parts[:4] == ("boundary", "slab", "slab_x_min", "slab_x_max")
    assert set(box.sample(200).on("slab_y_max")[:, 1]) == {2}


def test_a_corner_has_the_normal_of_each_face():
    points = Box(x=(0, 1), y=(0, 1)).sample(25, "grid")
    assert points.select([24]).contacts.normal.tolist() == [[1, 0], [0, 1]]


def test_units_do_not_change_a_scaled_sample():
    metres = Box(x=(0, 2), y=(0, 1)).sample_scaled(500, [1, 1])
    mixed = Box(x=(0, 2000), y=(0, 1e-6)).sample_scaled(500, [1000, 1e-6])
    np.testing.assert_allclose(mixed.coordinates / [1000, 1e-6], metres.coordinates, atol=1e-14)


def test_a_spacing_wider_than_the_box_does_not_refine_the_rest():
    X = Box(x=(0, 1)).sample_graded(lambda X: np.where(X[:, 0] < 0.5, 0.01, 50), 1).coordinates
    assert 25 < len(X) < 70


def test_selection_keeps_contacts_in_the_order_given():
    points = Box(x=(0, 1)).sample(5, "grid").select([4, 2, 0])
    assert np.asarray(points).ravel().tolist() == [1, 0.5, 0]
    assert points.contacts.index.tolist() == [0, 2]
    assert points.contacts.normal.ravel().tolist() == [1, -1]


@pytest.mark.parametrize("space", [Box(x=(-1, 1)), Ball(0, 1)])
def test_time_counts_as_long_as_space_and_ends_in_the_interior(space):
    points = SpaceTime(space, t=(0, 1e4)).sample(400, "grid")
    assert len(points.on("initial")) == pytest.approx(20, abs=1)
    assert set(points.on("initial")[:, 1]) == {0}
    assert set(points.on("boundary")[:, 0]) == {-1, 1}
    assert points.on("interior")[:, 1].max() == 1e4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box(), "at least one axis"),
        (lambda: Box(x=(1, 0)), "the lower first"),
        (lambda: Box(x=(1e15, 1e15 + 1)), "origin nearer"),
        (lambda: Box(normal=(0, 1)), "reserved"),
        (lambda: Box(x=(0, 1), name="interior"), "reserved"),
        (lambda: Box(x=(0, 1)).sample(5).on("left"), "x_min, x_max"),
        (lambda: Box(x=(0, 1)).sample(5).select([7]), "below 5"),
        (lambda: SpaceTime(Box(x=(0, 1))), "one time axis"),
        (lambda: SpaceTime(Box(x=(0, 1)), x=(0, 1)), "another name"),
        (lambda: as_points(np.zeros((2, 5)), 2), "Transpose"),
        (lambda: as_points([[0, 0], [np.nan, 1]], 2), "row 1"),
        (lambda: as_points([[0, 0], [1]], 2), "equal length"),
    ],
)
def test_bad_boxes_and_points_are_refused(call, message):
    with pytest.raises(ProblemError, match=message):
        call()

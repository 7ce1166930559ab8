"""Point clouds: their own points, coarser picks of them, and the region they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from kfpde.errors import ProblemError
from kfpde.geometry import Ball, PointCloud, SpaceTime, domain_from_state

ANGLE = np.linspace(0, 2 * np.pi, 200, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLE), np.sin(ANGLE)]
RIM, NORMALS = np.vstack([CIRCLE, 0.4 * CIRCLE[::2]]), np.vstack([CIRCLE, -CIRCLE[::2]])
INNER = (Ball((0, 0), 0.99) - Ball((0, 0), 0.41)).sample_inside(5000)
PARTS = {"outer": range(200), "inner": np.arange(300) >= 200, "probe": [7]}
RING = PointCloud(INNER, RIM, 3 * NORMALS, PARTS)


def test_a_large_count_gives_the_cloud_itself():
    points = RING.sample(10**6)
    assert len(points) == RING.size == 5300
    np.testing.assert_array_equal(points.on("interior"), INNER)
    np.testing.assert_array_equal(points.on("inner"), RIM[200:])
    np.testing.assert_allclose(points.contacts.normal, NORMALS)


def test_labels_axes_and_missing_normals():
    cloud = PointCloud([0.2, 0.5], [0, 1], parts=["left", "right"], axes="s")
    assert (cloud.axes, cloud.parts) == (("s",), ("boundary", "left", "right"))
    assert np.isnan(cloud.sample(4).contacts.normal).all()
    assert cloud.contains([-0.1, 0, 0.9, 1.1]).tolist() == [False, True, True, False]


@pytest.mark.parametrize("layout", ["uniform", "random"])
@pytest.mark.parametrize("count", [400, 5299])
def test_a_coarse_sample_picks_distinct_points_of_the_cloud(layout, count):
    distance, index = KDTree(np.vstack([RIM, INNER])).query(RING.sample(count, layout).coordinates)
    assert distance.max() == 0 and len(set(index)) == len(index) == count


def test_a_coarse_sample_is_even_and_keeps_every_part():
    points = RING.sample_scaled(400, 1.0)
    assert 360 <= len(points) <= 400
    assert KDTree(points.coordinates).query(INNER)[0].max() < 0.11
    assert all(len(points.on(part)) for part in PARTS)


def test_a_graded_sample_is_dense_where_asked():
    X = RING.sample_graded(lambda X: np.where(X[:, 0] > 0, 0.05, 0.2), 1.0).coordinates
    assert 8 < (X[:, 0] > 0).sum() / (X[:, 0] < 0).sum() < 20


@pytest.mark.parametrize(("rim", "normals"), [(RIM, NORMALS), (RIM, None), (None, None)])
def test_the_region_is_right_to_within_the_spacing(rim, normals):
    X = np.random.default_rng(1).uniform(-1.2, 1.2, (20_000, 2))
    depth = 0.3 - np.abs(np.hypot(*X.T) - 0.7)
    inside = PointCloud(INNER, rim, normals).contains(X)
    assert inside[depth > 0.03 * (rim is None)].mean() > (0.995 if rim is None else 0.9999)
    assert not inside[depth < (-0.1 if rim is None else -0.02)].any()


def test_draws_stay_inside():
    radius = np.hypot(*RING.sample_inside(3000).T)
    assert radius.min() > 0.399 and radius.max() < 1.001


@pytest.mark.parametrize("layout", ["uniform", "random", "grid"])
def test_a_cloud_over_time(layout):
    domain = SpaceTime(RING, t=(0, 1))
    points = domain.sample(3000, layout)
    assert 2700 <= len(points) <= 3000 and domain.contains(points).all()
    np.testing.assert_allclose(np.hypot(*points.on("inner")[:, :2].T), 0.4)


def test_the_state_keeps_points_and_parts():
    points = domain_from_state(*RING.to_state()).sample(RING.size)
    np.testing.assert_array_equal(points.on("probe"), RIM[7:8])
    np.testing.assert_allclose(points.contacts.normal, NORMALS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], RIM), "empty"),
        ((INNER, RIM[:, :1]), r"boundary must have shape \(n, 2\)"),
        ((np.ma.masked_equal([[0.5, 0], [-999, 0]], -999), RIM), r"row 1 is \(nan, 0\)"),
        ((INNER, RIM, NORMALS[1:]), "one for each point"),
        ((INNER, RIM, 0 * NORMALS), "no direction"),
        ((INNER, RIM, None, {"far": [300]}), "'far' must be indices"),
        ((INNER, RIM, None, {"top": np.where(RIM[:, 1] > 0, 1, 0)}), "mask as booleans"),
        ((INNER, RIM, None, ["a"]), "a name for each"),
        ((INNER * [1, 0], RIM * [1, 0]), "y = 0"),
    ],
)
def test_bad_clouds_are_refused(arguments, message):
    with pytest.raises(ProblemError, match=message):
        PointCloud(*arguments)


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, ""])
def test_a_missing_label_names_no_part(missing):
    assert PointCloud([0.2, 0.5], [0, 1], parts=["left", missing]).parts == ("boundary", "left")

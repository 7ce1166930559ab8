"""The maximin order and the median splits, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import kfpde as kf
from kfpde.factor import maximin_order
from kfpde.factor.splitting import bounding_box, compact_groups, group_centers, partition

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


@st.composite
def clouds(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.integers(1, 300)), draw(st.integers(1, 4))
    scattered, tied = rng.random(shape), 1.0 * rng.integers(0, draw(st.integers(1, 12)), shape)
    clustered = tied + scattered * 10.0 ** rng.integers(-12, 0, (shape[0], 1))
    return (scattered, tied, clustered)[draw(st.integers(0, 2))]


@seeded
@given(clouds(), st.sampled_from([0.0, 0.02, 0.5]))
def test_each_point_is_the_farthest_from_those_before(cloud, share):
    earlier, points = np.split(cloud, [int(share * len(cloud))])
    order, lengths = maximin_order(points, earlier if share else None)
    assert sorted(order) == list(range(len(points)))
    distances, gaps = cdist(points, points), cdist(points, earlier).min(axis=1, initial=np.inf)
    chosen, farthest = [], []
    for point in order:
        chosen.append(gaps[point])
        farthest.append(gaps.max())
        gaps = np.minimum(gaps, distances[point])
    np.testing.assert_allclose(chosen, farthest, rtol=1e-13)
    np.testing.assert_allclose(lengths, farthest, rtol=1e-13)


def test_no_points_and_mismatched_axes():
    assert [len(each) for each in maximin_order(np.empty((0, 2)))] == [0, 0]
    with pytest.raises(kf.ProblemError, match="same columns"):
        maximin_order([[0, 1]], given=[[0, 1, 2]])


@seeded
@given(clouds(), st.floats(0, 0.99))
def test_partition_cuts_a_run_along_its_longest_axis(points, share):
    start, stop = len(points) // 5, len(points) - len(points) // 7
    run, box = points[start:stop], np.empty((2, points.shape[1]))
    axis = bounding_box(points, start, stop, box)
    np.testing.assert_array_equal(box, [run.min(axis=0), run.max(axis=0)])
    assert axis == np.argmax(np.ptp(run, axis=0))

    moved, index, cut = points.copy(), np.arange(len(points)), int(share * len(run))
    partition(moved, index, start, stop, start + cut, axis)
    np.testing.assert_array_equal(moved, points[index])
    assert sorted(index[start:stop]) == list(range(start, stop))
    assert sorted(moved[start : start + cut, axis]) == sorted(run[:, axis])[:cut]


@seeded
@given(clouds(), st.integers(1, 20), st.sampled_from([0.3, np.inf]))
def test_groups_are_small_and_narrow(points, size, width):
    index, bounds = compact_groups(points, size, width)
    groups = np.split(points[index], bounds[1:-1])
    assert sorted(index) == list(range(len(points)))
    assert all(len(each) <= size and np.ptp(each, axis=0).max() <= width for each in groups)
    assert width < np.inf or len(groups) == -(-len(points) // size)
    means = [each.mean(axis=0) for each in groups]
    np.testing.assert_allclose(group_centers(points, index, bounds), means)

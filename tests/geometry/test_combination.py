"""Set operations: names, corners, and faces that coincide."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from kfpde.errors import ProblemError
from kfpde.geometry import Ball, Box, SpaceTime, domain_from_state


def box(*ranges, name=None):
    return Box(name=name, **dict(zip("xyz", ranges, strict=False)))


def normals_at(points, place):
    index, _, normal = points.contacts
    return normal[np.linalg.norm(points.coordinates[index] - place, axis=1) < 1e-14]


def test_pieces_of_one_name_are_one_part():
    domain = box((0, 1), (0, 1)) - Ball((0.3, 0.5), 0.1, "hole") - Ball((0.7, 0.5), 0.1, "hole")
    X = domain.sample(2000).on("hole")
    assert (X[:, 0] < 0.5).sum() == (X[:, 0] > 0.5).sum() >= 25


def test_crossings_are_corners_with_both_normals():
    points = (Ball((0, 0), 5, "a") & Ball((6, 0), 5, "b")).sample(300)
    np.testing.assert_allclose(normals_at(points, (3, 4)), [[0.6, 0.8], [-0.6, 0.8]])


def test_three_faces_meet_in_an_exact_corner():
    domain = box((0, 1), (0, 1), (0, 1)) - Ball((0, 0, 0), 0.5)
    points = domain.sample(1000)
    expected = [[0, -1, 0], [0, 0, -1], [-1, 0, 0]]
    np.testing.assert_allclose(normals_at(points, (0.5, 0, 0)), expected, atol=1e-14)
    assert (points.on("ball")[:, 2] == 0).sum() >= 7


def test_bounds_shrink_to_what_is_left():
    cap = Ball((0, 0, -99), 100) & box((-1, 1), (-1, 1), (0, 5))
    np.testing.assert_allclose(cap.bounds, [[-1, -1, 0], [1, 1, 1]], atol=1e-12)
    assert "z_max" not in cap.parts
    assert len(cap.sample(1000).on("ball")) > 100


@pytest.mark.parametrize("rest", [[], [(0, 1)], [(0, 1), (0, 1)]])
def test_a_shared_face_vanishes_even_if_rounding_parts_it(rest):
    domain = box((0, 0.3), *rest, name="a") | box((0.1 + 0.2, 1), *rest, name="b")
    assert not {"a_x_max", "b_x_min"} & set(domain.parts)
    assert domain.contains([[0.3, *[0.5] * len(rest)]])[0]
    assert np.isin(domain.sample(600).on("boundary"), (0, 1)).any(axis=1).all()


@pytest.mark.parametrize("rest", [[], [(0, 1)]])
def test_a_flush_notch_leaves_no_skin(rest):
    domain = box((0, 1), (0, 1), *rest) - box((0.5, 1), (0.7, 1), *rest, name="cut")
    X = domain.sample(3000).coordinates
    assert not ((X[:, 0] > 0.5) & (X[:, 1] > 0.7)).any()
    assert [name for name in domain.parts if "cut_" in name] == ["cut_x_min", "cut_y_min"]
    places = [[x, y, *[0.5] * len(rest)] for x, y in [(0.8, 1), (1, 1), (0.5, 1), (0.5, 0.7)]]
    assert domain.contains(places).tolist() == [False, False, True, True]


def test_the_first_shape_names_a_face_that_two_have():
    points = (box((0, 2), (0, 1), name="a") | box((1, 3), (0, 1), name="b")).sample(300)
    assert points.on("a_y_min")[:, 0].max() == points.on("b_y_min")[:, 0].min() == 2


def test_an_inscribed_disc_leaves_four_cusps():
    domain = box((-1, 1), (-1, 1)) - Ball((0, 0), 1)
    assert len(normals_at(domain.sample(500), (1, 0))) == 2
    assert domain.contains([[1, 0]])[0]


def test_a_long_chain_is_saved_and_restored():
    domain = box((0, 1))
    for k in range(1100):
        domain -= Ball((k + 0.5) / 1100, 1e-4)
    assert domain_from_state(*domain.to_state()).contains([0.5 / 1100, 1 / 1100]).tolist() == [0, 1]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_on_a_coarse_lattice(dimension, seed):
    """Tenths make faces coincide and touch, and rounding blurs that they do."""
    rng = np.random.default_rng(seed)

    def block():
        return box(*np.sort([rng.choice(6, 2, replace=False) for _ in range(dimension)]) * 0.1)

    a, b, c = block(), block(), block()
    ball = Ball(rng.integers(1, 5, dimension) / 10, 0.2)
    X = rng.uniform(-0.2, 0.6, (5000, dimension))
    domain = (a | ball | b | Ball([0.7] * dimension, 0.1)) - c
    inside = (a.contains(X) | ball.contains(X) | b.contains(X)) & ~c.contains(X)
    points = domain.sample(600, "grid")
    np.testing.assert_array_equal(domain.contains(X), inside)
    assert domain.contains(points).all()
    assert KDTree(points.coordinates).query(points.coordinates, k=2)[0][:, 1].min() > 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ball((0, 0), 1) - Ball((0, 0), 2), "is empty"),
        (lambda: Ball((0, 0, 0), 1) - Ball((0, 0, 0), 1), "is empty"),
        (lambda: box((0, 1), (0, 1)) & box((1, 2), (0, 1)), "is empty"),
        (lambda: (box((0, 1)) - box((0, 0.5))) - box((0.5, 1)), "is empty"),
        (lambda: Box(r=(0, 1), z=(0, 1)) - Ball((0, 0), 1), "same axes"),
        (lambda: SpaceTime(box((0, 1)), t=(0, 1)) - Ball((0, 0), 1), "only then add time"),
        (lambda: box((0, 1)) - 1, "not 1"),
    ],
)
def test_bad_combinations_are_refused(call, message):
    with pytest.raises(ProblemError, match=message):
        call()

"""Balls and polygons; small holes and thin gaps."""

import numpy as np
import pytest

from kfpde.errors import ProblemError
from kfpde.geometry import Ball, Box, Polygon, SpaceTime

SQUARE = Box(x=(0, 1), y=(0, 1))
CUBE = Box(x=(0, 1), y=(0, 1), z=(0, 1))
ELL = [(0.1, 0.1), (0.3, 0.1), (0.3, 0.3), (0.7, 0.3), (0.7, 0.9), (0.1, 0.9)]


def flower(angle):
    return 1 + 0.3 * np.cos(5 * angle)


def flower_polygon():
    angle = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    return Polygon(flower(angle)[:, None] * np.c_[np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize("center", [(3,), (3, -1), (3, -1, 2)])
@pytest.mark.parametrize("layout", ["uniform", "random"])
def test_points_and_normals_of_a_ball_are_exact(center, layout):
    points = Ball(center, 0.7, "skin").sample(500, layout)
    offsets = points.coordinates[points.contacts.index] - center
    np.testing.assert_allclose(offsets, 0.7 * points.contacts.normal, atol=1e-14)
    assert len(points.on("skin")) == len(offsets) >= 2


def test_random_points_cover_a_sphere_evenly():
    heights = Ball((0, 0, 0), 1).sample(40_000, "random", 0.99).on("ball")[:, 2]
    np.testing.assert_allclose(np.histogram(heights, 8)[0], len(heights) / 8, rtol=0.05)


@pytest.mark.parametrize("vertices", [ELL, ELL[::-1], [*ELL, ELL[0]]])
def test_each_edge_of_a_polygon_ends_exactly_in_its_vertices(vertices):
    polygon = Polygon(vertices, "wall", axes=("r", "z"))
    points = polygon.sample(300)
    assert polygon.parts == ("boundary", "wall", *(f"wall_{k}" for k in range(6)))
    for k in range(6):
        assert {vertices[k], vertices[(k + 1) % 6]} <= set(map(tuple, points.on(f"wall_{k}")))
    index, _, normal = points.contacts
    assert normal[(points.coordinates[index] == (0.7, 0.9)).all(axis=1)].sum(0).tolist() == [1, 1]


def test_a_short_edge_in_a_straight_wall_keeps_its_ends():
    points = Polygon([(0, 0), (0.5, 0), (0.501, 0), (1, 0), (0, 1)]).sample(100)
    assert sorted(points.on("polygon_1")[:, 0]) == [0.5, 0.501]


def test_a_finely_drawn_outline_is_sampled_as_a_curve():
    points = flower_polygon().sample(500)
    assert len(points) == 500 and 80 < len(points.on("boundary")) < 130


@pytest.mark.parametrize("count", [2_000, 100_000])
def test_a_polygon_contains_what_its_formula_does(count):
    X = np.random.default_rng(0).uniform(-1.4, 1.4, (count, 2))
    depth = flower(np.arctan2(X[:, 1], X[:, 0])) - np.hypot(*X.T)
    clear = np.abs(depth) > 1e-5
    np.testing.assert_array_equal(flower_polygon().contains(X)[clear], depth[clear] > 0)


def test_points_in_line_with_vertices_are_placed_rightly():
    X = np.mgrid[0:11, 0:11].reshape(2, -1).T / 10
    assert Polygon(ELL).contains(X).sum() == 7 * 7 + 2 * 3


@pytest.mark.parametrize("radius", [0.05, 1e-3, 1e-6])
def test_a_small_hole_is_resolved_without_starving_the_rest(radius):
    domain = SQUARE - Ball((0.43, 0.51), radius, "hole")
    points = domain.sample(400)
    distance = np.linalg.norm(points.on("interior") - (0.43, 0.51), axis=1)
    assert 16 <= len(points.on("hole")) <= 20
    assert (distance < 3 * radius).sum() >= 12 and distance.min() > 1.15 * radius
    assert len(points.on("x_min")) >= 13
    assert domain.thin_gap(points, 1.0) is None


def test_a_small_cavity_is_resolved():
    domain = CUBE - Ball((0.4, 0.5, 0.6), 0.003, "pore")
    points = domain.sample(2000)
    assert 25 <= len(points.on("pore")) <= 120
    assert domain.thin_gap(points, 1.0) is None


def test_slits_are_found_and_keep_points_on_both_sides():
    flat = SQUARE - Box(x=(0.5, 2), y=(0.3, 0.3001), name="cut")
    solid = CUBE - Box(x=(0.5, 2), y=(0.3, 0.3001), z=(-1, 2), name="cut")
    for domain in (flat, solid, SpaceTime(flat, t=(0, 1))):
        points = domain.sample(1500)
        assert domain.thin_gap(points, 1.0)[1] == pytest.approx(0.30005)
        assert len(points.on("cut_y_min")) == len(points.on("cut_y_max")) > 15


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_gap_is_thin_only_until_the_points_resolve_it(dimension):
    domain = Ball([0, 0][:dimension], 1) | Ball([2.1, 0][:dimension], 1)
    assert domain.thin_gap(domain.sample(25**dimension), 1.0)[0] == pytest.approx(1.05, abs=0.01)
    assert domain.thin_gap(domain.sample(20_000), 1.0) is None


@pytest.mark.parametrize("domain", [Polygon(ELL), SQUARE - Box(x=(0.01, 2), y=(0.01, 2))])
def test_reentrant_corners_and_thin_walls_are_no_gaps(domain):
    assert domain.thin_gap(domain.sample(300), 1.0) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ball((0, 0), 0), "positive"),
        (lambda: Ball([[0, 0]], 1), "number for each axis"),
        (lambda: Ball((0, np.nan), 1), "finite"),
        (lambda: Ball((0, 0), 1, axes=("r",)), "2 different names"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself: its edges 0 and 2"),
        (lambda: Polygon([(0, 0), (2, 0), (2, 2), (1, 0), (0, 2)]), "touches itself"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "touches itself"),
        (lambda: Polygon([(0, 0), (1, 0), (2, 0)]), "empty"),
        (lambda: Polygon([(0, 0), (1, 1), (0, 0)]), "empty"),
        (lambda: Polygon(np.eye(3)), r"shape \(n, 2\)"),
    ],
)
def test_bad_shapes_are_refused(call, message):
    with pytest.raises(ProblemError, match=message):
        call()

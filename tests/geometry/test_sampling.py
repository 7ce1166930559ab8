"""What every kind of domain promises of its samples."""

import json
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

from kfpde.errors import CapacityError, ProblemError
from kfpde.geometry import Ball, Box, Mesh, PointCloud, Polygon, SpaceTime, domain_from_state

SQUARE = Box(x=(0, 1), y=(0, 1))
CUBE = Box(x=(0, 1), y=(0, 1), z=(0, 1))
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
# Each domain and its volume.
DOMAINS = {
    "interval": (Box(x=(2, 5)), 3),
    "square": (SQUARE, 1),
    "cube": (CUBE, 1),
    "rod": (Ball(1, 2), 4),
    "disc": (Ball((1, -2), 0.5), np.pi / 4),
    "ball": (Ball((0, 0, 1), 1), 4 * np.pi / 3),
    "ell": (Polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]), 3),
    "two rods": (Box(x=(0, 1)) - Ball(0.4, 0.1), 0.8),
    "plate": (SQUARE - Ball((0.4, 0.5), 0.2) - Ball((1, 0), 0.3, "bite"), 1 - np.pi / 16),
    "bitten cube": (CUBE - Ball((1, 1, 1), 0.6), 1 - 0.036 * np.pi),
    "tetrahedron": (Mesh(*TETRAHEDRON, {"slope": [3]}), 1 / 6),
    "slab": (SpaceTime(Box(x=(0, 1)), t=(0, 1)), 1),
    "cylinder": (SpaceTime(Ball((0, 0), 1), t=(0, 2)), 2 * np.pi),
}
every_domain = pytest.mark.parametrize("name", DOMAINS)


@cache
def uniform(name):
    return DOMAINS[name][0].sample(2000)


def spacings(X):
    return KDTree(X).query(X, k=2)[0][:, 1]


@every_domain
def test_layouts_meet_the_count_inside_the_domain(name):
    domain = DOMAINS[name][0]
    grid, random = domain.sample(2000, "grid"), domain.sample(2000, "random")
    assert len(uniform(name)) == len(random) == 2000
    assert 1800 <= len(grid) <= 2000
    for points in (uniform(name), grid, random):
        assert domain.contains(points).all()
        assert all(len(points.on(part)) for part in domain.parts)


@every_domain
def test_uniform_points_neither_crowd_nor_leave_gaps(name):
    domain, X = DOMAINS[name][0], uniform(name).coordinates
    spacing = np.median(spacings(X))
    assert spacings(X).min() > 0.35 * spacing
    assert KDTree(X).query(domain.sample_inside(5000))[0].max() < 1.25 * spacing
    boundary = domain.sample(10_000, "random", boundary_fraction=0.99).on("boundary")
    assert KDTree(boundary).query(uniform(name).on("interior"))[0].min() > 0.48 * spacing


@every_domain
def test_normals_are_outward_and_of_unit_length(name):
    domain, points = DOMAINS[name][0], uniform(name)
    index, piece, normal = points.contacts
    side = np.isin(piece, points.parts["boundary"])
    np.testing.assert_allclose(np.linalg.norm(normal[side], axis=1), 1)
    smooth = side & (np.bincount(index)[index] == 1)
    step = np.pad(1e-5 * normal[smooth], ((0, 0), (0, len(domain.axes) - normal.shape[1])))
    assert domain.contains(points.coordinates[index[smooth]] - step).all()
    assert not domain.contains(points.coordinates[index[smooth]] + step).any()


@every_domain
def test_contains_measures_the_volume(name):
    domain, volume = DOMAINS[name]
    X = np.random.default_rng(0).uniform(*domain.bounds, (40_000, len(domain.axes)))
    box = np.ptp(domain.bounds, axis=0).prod()
    assert box * domain.contains(X).mean() == pytest.approx(volume, rel=0.03)
    assert not domain.contains(domain.bounds + [[-1e-4], [1e-4]]).any()


@every_domain
def test_graded_points_follow_a_spacing_that_varies_ten_thousandfold(name):
    domain = DOMAINS[name][0]
    focus, widest = uniform(name).on("boundary")[0], np.ptp(domain.bounds, axis=0).max() / 8

    def spacing(X):
        return np.minimum(1e-4 * widest + 0.4 * np.linalg.norm(X - focus, axis=1), widest)

    X = domain.sample_graded(spacing, 1.0).coordinates
    ratio = spacings(X) / spacing(X)
    assert domain.contains(X).all()
    assert 0.5 < np.median(ratio) < 1.2
    assert ratio.min() > 0.1 and ratio.max() < 2.2
    assert spacings(X).min() < 2e-4 * widest


@every_domain
def test_scales_stretch_the_spacing(name):
    domain = DOMAINS[name][0]
    scales = np.array([1.0, 3.0, 2.0][: len(domain.axes)])
    points = domain.sample_scaled(2000, scales)
    assert 1700 <= len(points) <= 2000
    steps = KDTree(X := points.on("interior") / scales).query(X, k=2 * len(scales) + 1)[0][:, 1:]
    assert np.median(steps[:, -2] / steps[:, 0]) < 1.45


@every_domain
def test_the_state_rebuilds_the_same_domain(name):
    header, arrays = DOMAINS[name][0].to_state()
    points = domain_from_state(json.loads(json.dumps(header)), arrays).sample(2000)
    assert points.parts == uniform(name).parts
    np.testing.assert_array_equal(points.coordinates, uniform(name).coordinates)


@pytest.mark.parametrize("name", ["square", "plate", "ball", "cylinder"])
@pytest.mark.parametrize("layout", ["uniform", "random"])
def test_the_boundary_gets_its_fraction(name, layout):
    points = DOMAINS[name][0].sample(1000, layout, boundary_fraction=0.3)
    assert (len(points), len(points.on("interior"))) == (1000, 700)


@pytest.mark.parametrize("name", ["plate", "bitten cube"])
def test_a_tiny_count_still_gives_every_part(name):
    points = DOMAINS[name][0].sample(3)
    assert len(points) < 100
    assert all(len(points.on(part)) for part in points.parts)


def test_seeds_decide_random_points():
    domain = DOMAINS["plate"][0]
    first, again, other = (domain.sample(200, "random", seed=s).coordinates for s in (1, 1, 2))
    assert (first == again).all() and (first != other).mean() > 0.8


def test_a_million_points():
    domain, volume = DOMAINS["plate"]
    points = domain.sample_scaled(1_000_000, 1.0)
    assert 970_000 <= len(points) <= 1_000_000
    assert len(points.on("ball")) == pytest.approx(0.4 * np.pi * (1e6 / volume) ** 0.5, rel=0.03)


def test_a_lasting_singularity_is_graded_in_time_too():
    domain = SpaceTime(DOMAINS["ell"][0], t=(0, 1))
    X = domain.sample_graded(lambda X: np.minimum(1e-3 + 0.4 * np.hypot(*X.T[:2]), 0.3), 1.0)
    times = X.coordinates[(X.coordinates[:, :2] == 0).all(axis=1), 2]
    assert np.diff(np.sort(times)).max() < 1.5e-3


def test_a_moving_front_is_followed():
    def spacing(X):
        return np.minimum(0.004 + 0.4 * np.abs(X[:, 0] - X[:, 1] + 0.5), 0.2)

    X = SpaceTime(Ball(0, 1), t=(0, 1)).sample_graded(spacing, 1.0).coordinates
    front = np.linspace([-0.5, 0], [0.5, 1], 500)
    assert KDTree(X).query(front)[0].max() < 0.006
    assert len(X) < 4000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SQUARE.sample(0), "whole number"),
        (lambda: SQUARE.sample(10, "sobol"), "uniform, random, grid"),
        (lambda: SQUARE.sample(10, boundary_fraction=1.5), "from 0 to below 1"),
        (lambda: SQUARE.sample(10, "grid", 0.5), "Drop boundary_fraction"),
        (lambda: SQUARE.sample(10, seed=-1), "seed"),
        (lambda: SQUARE.sample_scaled(10, [1, 0]), "positive number"),
        (lambda: SQUARE.sample_graded(lambda X: X[:, 0] - 2, 1), "positive, finite"),
        (lambda: SQUARE.contains([0.5, 0.5]), "single point"),
        (lambda: domain_from_state({"kind": "torus"}, {}), "newer kfpde"),
        (lambda: domain_from_state({"kind": "ball"}, {}), "incomplete"),
        (lambda: SQUARE - PointCloud([[0, 0], [1, 1]], []), "Combine the shapes first"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


@pytest.mark.parametrize("name", ["square", "rod", "disc"])
def test_too_many_points_are_refused_before_they_are_made(name):
    with pytest.raises(CapacityError, match="fewer points"):
        DOMAINS[name][0].sample_graded(lambda X: 1e-9, 1.0)

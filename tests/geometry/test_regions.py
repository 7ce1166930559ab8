"""Points of a domain in regions conform to its interfaces."""

import numpy as np
import pytest

import kfpde as kf
from kfpde.geometry import domain_from_state
from kfpde.geometry.regions import regions_of
from kfpde.geometry.search import nearest

SQUARE, CUBE = kf.Box(x=(0, 1), y=(0, 1)), kf.Box(x=(0, 1), y=(0, 1), z=(0, 1))


def by_tests(*tests):
    """The number of the last test that each point passes, or -1 outside the unit cube."""

    def label(X):
        found = np.zeros(len(X), int)
        for number, test in enumerate(tests, 1):
            found[test(*X.T)] = number
        return np.where(((X > 0) & (X < 1)).all(axis=1), found, -1)

    return label


def within(radius, *center):
    return lambda *X: np.linalg.norm(np.transpose(X) - center, axis=1) < radius


CASES = {
    "rod": (
        {"a": kf.Box(x=(0, 1)), "b": kf.Box(x=(0.3, 0.32)), "c": kf.Box(x=(0.6, 1))},
        by_tests(lambda x: (x > 0.3) & (x < 0.32), lambda x: x > 0.6),
    ),
    "side by side": (
        {"a": kf.Box(x=(0, 1), y=(0, 0.4)), "b": kf.Box(x=(0, 1), y=(0.4, 1))},
        by_tests(lambda x, y: y > 0.4),
    ),
    "three at a point": (
        {"a": SQUARE, "b": kf.Box(x=(0, 1), y=(0.5, 1)), "c": kf.Box(x=(0.4, 1), y=(0, 0.5))},
        by_tests(lambda x, y: y > 0.5, lambda x, y: (x > 0.4) & (y < 0.5)),
    ),
    "nested": (
        {"a": SQUARE, "b": kf.Ball((0.5, 0.5), 0.4), "c": kf.Ball((0.5, 0.4), 0.1)},
        by_tests(within(0.4, 0.5, 0.5), within(0.1, 0.5, 0.4)),
    ),
    "solid": (
        {
            "a": CUBE,
            "b": kf.Box(x=(0, 1), y=(0, 1), z=(0.5, 1)),
            "c": kf.Ball((0.5, 0.5, 0.45), 0.3),
        },
        by_tests(lambda x, y, z: z > 0.5, within(0.3, 0.5, 0.5, 0.45)),
    ),
}
SAMPLERS = {
    "even": lambda domain: domain.sample(900),
    "random": lambda domain: domain.sample(900, "random"),
    "graded": lambda domain: domain.sample_graded(
        lambda X: 0.07 + 0.1 * X[:, 0], np.ones(len(domain.axes))
    ),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("case", CASES)
def test_each_contact_has_its_own_region_behind_it(case, sampler):
    shapes, label = CASES[case]
    domain = kf.Regions(**shapes)
    points = SAMPLERS[sampler](domain)
    X, (index, piece, normal) = points.coordinates, points.contacts
    assert nearest(X, X, 2)[0][:, 1].min() > 1e-7
    # Off the edges, a step to either side lands in the two regions that the piece parts.
    smooth = np.bincount(index)[index] == 1 + (domain.sides[piece, 1] >= 0)
    found = [label(X[index] + step * normal)[smooth] for step in (-1e-7, 1e-7)]
    assert np.array_equal(np.transpose(found), domain.sides[piece[smooth]])
    assert set(piece) == set(range(len(domain.sides)))
    # A point is a member of just the regions that come close to it, at edges too.
    around = np.random.default_rng(0).normal(size=(200, 1, X.shape[1]))
    near = label((X + 1e-8 * around).reshape(-1, X.shape[1])).reshape(200, -1)
    expected = [(near == number).any(axis=0) for number in range(len(shapes))]
    assert np.array_equal(domain.members(points), expected)


def test_the_outer_boundary_keeps_its_parts_through_time_and_saving():
    domain = kf.SpaceTime(kf.Regions(**CASES["three at a point"][0]), t=(0, 1))
    again = domain_from_state(*domain.to_state())
    points = again.sample(800)
    assert again.regions == ("a", "b", "c") and set(SQUARE.parts) < set(again.parts)
    assert np.array_equal(points.coordinates, domain.sample(800).coordinates)
    X = points.coordinates
    assert np.array_equal(points.on("y_max"), X[X[:, 1] == 1])
    assert np.array_equal(points.on("initial"), X[X[:, 2] == 0])
    assert np.array_equal(points.on("boundary"), X[np.isin(X[:, :2], (0, 1)).any(axis=1)])
    meeting = (X[:, :2] == (0.4, 0.5)).all(axis=1)
    assert meeting.any() and regions_of(again).members(points)[:, meeting].all()


def test_a_thin_region_is_no_slit():
    domain = kf.Regions(a=SQUARE, b=kf.Box(x=(0, 1), y=(0.5, 0.51)))
    assert domain.thin_gap(domain.sample(400), [1, 1]) is None


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: kf.Regions(), "no region"),
        (lambda: kf.Regions(SQUARE), "Name each region"),
        (lambda: kf.Regions(a=kf.Ball((0.5, 0.5), 0.2), b=SQUARE), "surrounding region first"),
        (lambda: kf.Regions(a=SQUARE, b=CUBE), "same axes"),
        (lambda: kf.Regions(a=kf.SpaceTime(SQUARE, t=(0, 1))), "Add time afterwards"),
        (lambda: kf.Regions(x_min=SQUARE), "both a region and a part"),
        (lambda: kf.Regions(a=SQUARE) - kf.Ball((0, 0), 0.2), "Combine the shapes first"),
        (lambda: kf.Regions(a=SQUARE).region("b"), "Choose from: a"),
    ],
)
def test_bad_regions_are_refused(make, words):
    with pytest.raises(kf.ProblemError, match=words):
        make()

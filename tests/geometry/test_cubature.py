"""Integrals over domains and their boundaries, against closed forms."""

import numpy as np
import pytest
from scipy.special import j1, sici

import kfpde as kf
from kfpde.geometry.cubature import integral
from kfpde.geometry.mesh import Mesh
from kfpde.geometry.normals import boundary_normals
from kfpde.geometry.patches import patches_of

PI = np.pi
SQUARE, CUBE = kf.Box(x=(0, 1), y=(0, 1)), kf.Box(x=(0, 1), y=(0, 1), z=(0, 1))
CORNER = Mesh(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
LENS = kf.Ball((0, 0), 1) & kf.Ball((1, 0), 1)
BITTEN = CUBE - kf.Ball((0, 0, 0), 0.5, name="bite")
PLATE = kf.Box(x=(0, 2), y=(0, 1)) - kf.Ball((1, 0.5), 0.3, name="hole")


def over(domain, function, parts=None, instant=None, budget=20_000):
    patches = patches_of(domain, parts, instant, 1000)

    def integrand(X, normal):
        return np.atleast_2d(function(X.T, normal.T) * np.ones(len(X)))

    total, trouble = integral(patches, integrand, domain.bounds, budget)
    assert trouble is None
    return total.squeeze()


@pytest.mark.parametrize(
    ("domain", "volume", "area"),
    [
        (kf.Box(x=(0, 3)), 3, 2),
        (kf.Box(x=(0, 3)) - kf.Ball(1, 0.5), 2, 4),
        (kf.Box(x=(0, 2), y=(1, 4)), 6, 10),
        (kf.Ball((1, 2), 2), 4 * PI, 4 * PI),
        (kf.Polygon([(0, 0), (4, 0), (4, 3)]), 6, 12),
        (PLATE, 2 - 0.09 * PI, 6 + 0.6 * PI),
        (SQUARE - kf.Ball((0.5, 0.5), 0.5), 1 - PI / 4, 4 + PI),
        (LENS, 2 * PI / 3 - np.sqrt(3) / 2, 4 * PI / 3),
        (kf.Regions(a=SQUARE, b=kf.Ball((1, 0.5), 0.2)), 1 + 0.02 * PI, 3.6 + 0.2 * PI),
        (kf.Ball((0, 1, 0), 1), 4 * PI / 3, 4 * PI),
        (CORNER, 1 / 6, 1.5 + np.sqrt(3) / 2),
        (BITTEN, 1 - PI / 48, 6 - PI / 16),
        (CUBE - kf.Box(x=(0.3, 1), y=(0.2, 0.6), z=(0, 1)), 0.72, 6.84),
        (kf.Ball((0, 0, 0), 1) | kf.Ball((1, 0, 0), 1), 9 * PI / 4, 6 * PI),
        (kf.Ball([0] * 4, 1), PI**2 / 2, 2 * PI**2),
        (kf.Ball([0] * 6, 1), PI**3 / 6, PI**3),
    ],
)
def test_volumes_areas_and_the_divergence_theorem(domain, volume, area):
    assert over(domain, lambda X, n: 1) == pytest.approx(volume, rel=1e-9)
    found = over(domain, lambda X, n: np.array([1 + 0 * X[0], (X * n).sum(axis=0)]), ["boundary"])
    assert found == pytest.approx([area, len(domain.axes) * volume], rel=1e-9)


def test_waves_on_a_plate_with_a_hole():
    exact = np.sin(40) / 20 - np.cos(20) * 2 * PI * 0.3 * j1(6) / 20
    assert over(PLATE, lambda X, n: np.cos(20 * X[0])) == pytest.approx(exact, abs=1e-11)


def test_a_smooth_function_in_a_solid():
    # An eighth of the ball takes an eighth of its integral, since the function is even.
    ball = 4 * PI * (np.sin(k := np.sqrt(27) / 2) - k * np.cos(k)) / 27**1.5
    found = over(BITTEN, lambda X, n: np.cos(3 * X).prod(axis=0))
    assert found == pytest.approx((np.sin(3) / 3) ** 3 - ball / 8, abs=1e-7)


def test_singular_and_broken_integrands():
    assert over(SQUARE, lambda X, n: X[0] ** -0.5, ["y_min"]) == pytest.approx(2, rel=1e-6)
    assert over(SQUARE, lambda X, n: 1 / np.hypot(*X)) == pytest.approx(2 * np.arcsinh(1), rel=1e-6)
    assert over(SQUARE, lambda X, n: X[0] < 0.3) == pytest.approx(0.3, rel=1e-4)


def test_time_is_one_more_dimension_or_an_instant():
    domain = kf.SpaceTime(PLATE, t=(0, 2))
    found = over(domain, lambda X, n: np.sinc(X[2] / PI), ["hole"])
    assert found == pytest.approx(0.6 * PI * sici(2)[0], rel=1e-12)
    assert over(domain, lambda X, n: X[2], None, 1.5) == pytest.approx(3 - 0.135 * PI, rel=1e-12)


def test_a_moment_in_six_dimensions():
    found = over(kf.Ball([0] * 6, 1), lambda X, n: X[0] ** 2, budget=120_000)
    assert found == pytest.approx(PI**3 / 48, rel=1e-3)


def test_normals_at_chosen_points():
    X = np.array([[1.18, 0.74], [0.0, 0.3], [0.3, 0.3]])
    np.testing.assert_allclose(boundary_normals(PLATE, X), [[-0.6, -0.8], [-1, 0], [0, 0]])

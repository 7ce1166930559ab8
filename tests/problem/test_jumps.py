"""Values that jump at a corner leave the solution right away from it."""

import numpy as np
import pytest

import kfpde as kf

ODD = np.pi * np.arange(1, 200, 2)


def test_a_quenched_rod_follows_its_fourier_series():
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.laplacian),
        kf.Dirichlet(303.0, on="initial"),
        kf.Dirichlet(293.0),
    ]
    u = kf.solve(kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1)), conditions))["u"]
    t = np.array([0.1, 0.2, 0.5])
    exact = 293 + np.exp(-np.outer(t, ODD**2)) @ (40 / ODD * np.sin(ODD / 2))
    np.testing.assert_allclose(u(np.column_stack([np.full(3, 0.5), t])), exact, atol=0.3)


@pytest.mark.parametrize("step", [1, -1])
def test_the_centre_of_a_plate_has_the_mean_of_its_sides_in_any_order(step):
    sides = [kf.Dirichlet(1.0, on="y_max"), kf.Dirichlet(0.0, on=["x_min", "x_max", "y_min"])]
    conditions = [kf.Equation(lambda u: u.laplacian), *sides[::step]]
    u = kf.solve(kf.Problem(kf.Box(x=(0, 1), y=(0, 1)), conditions))["u"]
    assert u([[0.5, 0.5]])[0] == pytest.approx(0.25, abs=2e-4)

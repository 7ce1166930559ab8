"""Local prediction against dense kriging."""

import numpy as np
import pytest

from kfpde.factor.prediction import LocalPredictor
from kfpde.kernels.functionals import Functionals
from tests.factor.twins import VALUE, grid, matern, relative_error, scattered, values_and_slopes


def kriged(covariance, known, data, asked):
    cross = covariance.matrix(asked, known)
    weights = np.linalg.solve(covariance.matrix(known), cross.T).T
    return weights @ data, covariance.variances(asked) - np.sum(weights * cross, axis=1)


def waves(points):
    """The values and slopes of two fields that repeat along x."""
    angle = 2 * np.pi * points[:, :1] + points[:, 1:] * [1, -2]
    return np.stack([np.sin(angle), 2 * np.pi * np.cos(angle)], axis=1).reshape(-1, 2)


@pytest.mark.parametrize("periods", [(0.0, 0.0), (1.0, 0.0)], ids=["open", "periodic"])
@pytest.mark.parametrize(("neighbors", "tolerance"), [(200, 1e-8), (30, 2e-2)])
def test_mean_and_variance_are_those_of_kriging(periods, neighbors, tolerance):
    covariance = matern(2, 0.2, periods, amplitude=2.0)
    known = values_and_slopes(grid(12) * [11 / 12, 1])
    asked, data = values_and_slopes(scattered(150)), waves(known.points)
    predictor = LocalPredictor(covariance, known, neighbors)
    mean, variance = kriged(covariance, known, data, asked)
    assert relative_error(predictor.mean(data, asked), mean) < tolerance
    assert relative_error(predictor.mean(data[:, 1], asked), mean[:, 1]) < tolerance
    np.testing.assert_allclose(predictor.variance(asked), variance, rtol=10 * tolerance)


def test_magnified_cells_stay_accurate_across_a_periodic_seam():
    known = values_and_slopes(grid(60) * [59 / 60, 1])
    predictor = LocalPredictor(matern(3, 1.0, (1.0, 0.0)), known, 30)
    points = scattered(100) * [0.1, 1] + [0.95, 0]
    found = predictor.mean(waves(known.points), Functionals.everywhere(points, [VALUE]))
    assert relative_error(found, waves(points)[::2]) < 1e-6


def test_an_answer_does_not_depend_on_what_else_is_asked():
    known, points = values_and_slopes(scattered(400)), scattered(200, seed=1)
    predictor, data = LocalPredictor(matern(2, 0.5), known, 20), waves(known.points)
    together = predictor.mean(data, values_and_slopes(points))
    assert relative_error(predictor.mean(data, values_and_slopes(points[:3])), together[:6]) < 1e-11

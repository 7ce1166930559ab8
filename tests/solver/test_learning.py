"""Learned kernels: what each choice of `learn` does, and passing the result back."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf

SQUARE = kf.Box(x=(0, 1), y=(0, 1))
X = SQUARE.sample_inside(250, seed=1)
TOO_SHORT = kf.Matern(3.5, {"x": 0.15, "y": 0.15})


def poisson(kernel, level=0.0):
    conditions = [
        kf.Equation(lambda x, y, u: u.laplacian + 8 * jnp.sin(3 * x) * jnp.exp(y)),
        kf.Dirichlet(lambda x, y: level + jnp.sin(3 * x) * jnp.exp(y)),
    ]
    return kf.Problem(SQUARE, conditions, {"u": kf.Field(kernel)})


def error(solution):
    return np.sqrt(np.mean((solution["u"](X) - np.sin(3 * X[:, 0]) * np.exp(X[:, 1])) ** 2))


@pytest.mark.parametrize("learn", ["likelihood", "cross-validation"])
def test_the_kernel_of_a_random_field_is_found(learn):
    r = np.sqrt(5) * np.linalg.norm((X[:, None] - X) / [0.15, 0.5], axis=-1)
    covariance = 9 * (1 + r + r**2 / 3) * np.exp(-r) + 1e-4 * np.eye(len(X))
    values = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(X))
    problem = kf.Problem(SQUARE, [kf.Observations(X, values, 0.01)])
    with pytest.warns(kf.AccuracyWarning, match="leave the solution uncertain"):
        kernel = kf.solve(problem, 300, learn=learn).kernels["u"]
    assert kernel.scale == pytest.approx({"x": 0.15, "y": 0.5}, rel=0.25)
    assert kernel.amplitude == pytest.approx(3, rel=0.5)


@pytest.mark.parametrize("learn", ["likelihood", "cross-validation", kf.Learning(spread=1.0)])
def test_learning_mends_a_poor_kernel(learn):
    assert error(kf.solve(poisson(TOO_SHORT), 250, learn=learn)) < 1e-3


@pytest.mark.parametrize("learn, change", [(None, 0), (False, 0), (kf.Learning(spread=0.01), 0.1)])
def test_a_given_kernel_is_kept_or_held_near(learn, change):
    with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
        solution = kf.solve(poisson(TOO_SHORT), 250, learn=learn)
    assert solution.kernels["u"].scale == pytest.approx(TOO_SHORT.scale, rel=change)
    assert error(solution) > 0.01


def test_without_learning_the_default_kernel_is_kept():
    kernel = kf.solve(poisson(None), 400, learn=False).kernels["u"]
    assert kernel == kf.Matern(3.5, {"x": 0.3, "y": 0.3})


def test_a_scale_free_prior_passed_back_gives_the_same_solution():
    first = kf.solve(poisson(None), 250)
    assert type(first.kernels["u"]) is kf.ScaleFree
    again = kf.solve(poisson(first.kernels["u"]), 250)
    np.testing.assert_allclose(again["u"](X), first["u"](X), rtol=0, atol=1e-10)
    assert again.error_estimate == pytest.approx(first.error_estimate)


@pytest.mark.parametrize("backend, level", [("dense", 0.0), ("sparse", 300.0)])
def test_kernels_passed_back_give_the_same_solution(backend, level):
    first = kf.solve(poisson(None, level), 250, backend=backend, learn="likelihood")
    assert type(first.kernels["u"]) is kf.Matern
    again = kf.solve(poisson(first.kernels["u"], level), 250, backend=backend)
    np.testing.assert_allclose(again["u"](X), first["u"](X), rtol=0, atol=1e-10)
    np.testing.assert_allclose(again["u"].std(X), first["u"].std(X), rtol=1e-6)

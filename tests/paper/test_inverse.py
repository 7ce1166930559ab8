"""Inverse problems, against Gaussian conditioning written out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares

import kfpde as kf

# So few data leave the fields uncertain, which the solver rightly warns of.
pytestmark = pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")

LINE, SCALE = kf.Box(x=(0, 1)), 0.3
POINTS = LINE.sample(41, "grid")
SITES = np.array([0.07, 0.21, 0.33, 0.46, 0.58, 0.71, 0.84, 0.93])
PROBES = np.linspace(0.01, 0.99, 37)
VALUES = np.sin(np.pi * SITES) + 0.02 * np.random.default_rng(0).normal(size=8)
PRIOR = kf.Field(kf.Matern(3.5, SCALE))
BACK_ENDS = {
    "dense": (kf.Dense(1e-14), 1e-8),
    "cg": (kf.Sparse(20), 1e-3),
    "direct": (kf.Sparse(20, "direct"), 1e-3),
}
each_back_end = pytest.mark.parametrize(("backend", "close"), BACK_ENDS.values(), ids=BACK_ENDS)


def matern(x, y, order=0):
    """An even derivative of the Matérn 7/2 kernel, which is p(r) exp(−r)."""
    rate, p = np.sqrt(7) / SCALE, Polynomial([1, 1, 2 / 5, 1 / 15])
    for _ in range(order):
        p = rate * (p.deriv() - p)
    r = rate * np.abs(x[:, None] - y)
    return p(r) * np.exp(-r)


def source_problem_mean(sites, weights, values, covariance):
    """The posterior means of u and a, where u'' + a = 0 inside and u = 0 at the ends."""
    # The equation also holds at the observed points.
    inner, valued = np.union1d(POINTS.on("interior"), sites), np.r_[0.0, 1.0, sites]
    mix = np.block([[np.eye(2), np.zeros((2, len(sites)))], [np.zeros((len(values), 2)), weights]])
    across = mix @ matern(valued, inner, 2)
    known = mix @ matern(valued, valued) @ mix.T + np.pad(covariance, (2, 0))
    gram = np.block([[matern(inner, inner, 4) + matern(inner, inner), across.T], [across, known]])
    alpha = np.linalg.solve(gram, np.r_[np.zeros(len(inner) + 2), values])
    u = np.hstack([matern(PROBES, inner, 2), matern(PROBES, valued) @ mix.T]) @ alpha
    return {"u": u, "a": matern(PROBES, inner) @ alpha[: len(inner)]}


_EACH = np.linspace(0.01, 0.08, 8)
_FULL = 0.03**2 * 0.7 ** np.abs(np.subtract.outer(range(8), range(8)))
_AVERAGES = (np.eye(8) + np.eye(8, k=1) + np.eye(8, k=2))[:6:2] / 3
_TWICE = np.r_[SITES, SITES[[2, 2, 5]]]
# The sites, the weights, the values, the noise as it is given, and its covariance.
DATA = {
    "one level": (SITES, None, VALUES, 0.02, 0.02**2 * np.eye(8)),
    "one for each": (SITES, None, VALUES, _EACH, np.diag(_EACH**2)),
    "covariance": (SITES, None, VALUES, _FULL, _FULL),
    "weighted": (SITES, _AVERAGES, _AVERAGES @ VALUES, 0.02, 0.02**2 * np.eye(3)),
    "repeated": (_TWICE, None, np.r_[VALUES, 0.8, 0.9, 0.75], 0.02, 0.02**2 * np.eye(11)),
}


@each_back_end
@pytest.mark.parametrize("kind", DATA)
def test_linear_problem_gives_the_gaussian_posterior_mean(kind, backend, close):
    sites, weights, values, noise, covariance = DATA[kind]
    conditions = [
        kf.Equation(lambda u, a: u.d("x", "x") + a.value),
        kf.Dirichlet(0.0, field="u"),
        kf.Observations(sites, values, noise, of="u", weights=weights),
    ]
    problem = kf.Problem(LINE, conditions, {"u": PRIOR, "a": PRIOR})
    solution = kf.solve(problem, POINTS, backend=backend)
    weights = np.eye(len(sites)) if weights is None else weights
    for name, mean in source_problem_mean(sites, weights, values, covariance).items():
        np.testing.assert_allclose(solution[name](PROBES), mean, 0, close * np.abs(mean).max())


@each_back_end
def test_nonlinear_observations_give_the_most_probable_field(backend, close):
    values, noise = np.exp(VALUES), 0.1
    data = kf.Observations(SITES, values, noise, of=lambda u: jnp.exp(u.value))
    problem = kf.Problem(LINE, [data], {"u": PRIOR})
    solution = kf.solve(problem, POINTS, backend=backend, tolerance=1e-10)

    root = np.linalg.cholesky(matern(SITES, SITES))
    white = least_squares(
        lambda w: np.r_[w, (np.exp(root @ w) - values) / noise], np.zeros(8), jac="cs", ftol=1e-15
    ).x
    expected = matern(PROBES, SITES) @ np.linalg.solve(root.T, white)
    np.testing.assert_allclose(solution["u"](PROBES), expected, atol=max(close, 1e-7))


@each_back_end
def test_mixing_independent_fields_gives_a_correlated_prior(backend, close):
    rho, noise, seen = 0.8, 0.02, SITES[:3] + 0.05

    def a(u, w):
        return rho * u + np.sqrt(1 - rho**2) * w

    conditions = [
        kf.Observations(SITES, VALUES, noise, of="u"),
        kf.Observations(seen, seen, noise, of=lambda u, w: a(u.value, w.value)),
    ]
    problem = kf.Problem(LINE, conditions, {"u": PRIOR, "w": PRIOR})
    solution = kf.solve(problem, POINTS, backend=backend)

    sites, is_a = np.r_[SITES, seen], np.arange(11) >= 8
    gram = np.where(is_a[:, None] == is_a, 1, rho) * matern(sites, sites) + noise**2 * np.eye(11)
    alpha = np.linalg.solve(gram, np.r_[VALUES, seen])
    expected = (np.where(is_a, 1, rho) * matern(PROBES, sites)) @ alpha
    np.testing.assert_allclose(
        a(solution["u"](PROBES), solution["w"](PROBES)), expected, atol=close
    )

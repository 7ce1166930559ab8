"""Kernel derivatives against automatic differentiation and closed forms."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

from kfpde.errors import ProblemError
from kfpde.kernels import Gaussian, Kernel, Matern
from kfpde.kernels.compiled import compiled
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.kernels.gram import exp_minus
from kfpde.kernels.kernel import bind
from kfpde.kernels.simd import LANES, load, store


class Wrapped(Kernel):
    """The same formula, but unknown to the compiled loops, so that JAX differentiates it."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x, y):
        return self.function(x, y)


def on_axes(kernel, dimension, periodic=()):
    return bind(kernel, "xyzt"[:dimension], [1.5] * dimension, periodic)


LAPLACIAN = (((2, 0), 1.0), ((0, 2), 1.0))


@pytest.mark.parametrize(
    ("kernel", "operators"),
    [
        (Matern(5.5, 0.7, 2.0), [derivative([0]), derivative([3])]),
        (Matern(2.5, {"x": 0.4, "y": 1.3}), [derivative([0, 1]), LAPLACIAN]),
        (Matern(3.5, 0.8), [derivative([0, 0, 0]), derivative([1, 0, 1])]),
        (Gaussian({"x": 0.5, "y": 0.9}, 0.3), [derivative([1, 0]), LAPLACIAN]),
    ],
)
def test_derivatives_agree_with_automatic_differentiation(kernel, operators):
    dimension = len(operators[0][0][0])
    rng = np.random.default_rng(0)
    left, right = (Functionals.everywhere(rng.random((n, dimension)), operators) for n in (5, 19))
    expected = on_axes(Wrapped(kernel), dimension).matrix(left, right)
    found = on_axes(kernel, dimension).matrix(left, right)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9 * np.abs(expected).max())


def test_a_periodic_axis_uses_the_chord():
    def chordal(x, y):
        chord = 1.5 / np.pi * jnp.sin(np.pi * (x[0] - y[0]) / 1.5)
        return Matern(3.5, 0.6)(jnp.array([chord, x[1]]), jnp.array([0.0, y[1]]))

    rng = np.random.default_rng(1)
    operators = [derivative([1, 0]), LAPLACIAN]
    left, right = (Functionals.everywhere(3 * rng.random((n, 2)), operators) for n in (4, 9))
    expected = on_axes(Wrapped(chordal), 2).matrix(left, right)
    found = on_axes(Matern(3.5, 0.6), 2, [0]).matrix(left, right)
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("nu", [0.5, 1.5, 4.5, 9.5])
def test_values_are_the_bessel_function(nu):
    r = np.linspace(0.01, 4, 40)
    value = [derivative([0])]
    origin, others = (Functionals.everywhere(x[:, None], value) for x in (np.zeros(1), r))
    z = math.sqrt(2 * nu) * r / 0.7
    expected = 9 * 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)
    found = on_axes(Matern(nu, 0.7, 3.0), 1).matrix(origin, others)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    with jax.enable_x64(True):
        assert float(Matern(nu, 0.7, 3.0)(0.0, r[5])) == pytest.approx(expected[5], rel=1e-12)


@pytest.mark.parametrize("nu", [4.5, 5.5])
@pytest.mark.parametrize("gap", [0.0, 1e-200, 1e-13])
def test_zero_distance_gives_the_spectral_moments(nu, gap):
    orders = [each for each in itertools.product(range(5), repeat=2) if sum(each) <= 4]
    operators = [derivative(each) for each in orders]
    here, there = (Functionals.everywhere(np.array([[x, 0.0]]), operators) for x in (0.0, gap))
    covariance = on_axes(Matern(nu, math.sqrt(2 * nu)), 2)
    # The spectral measure is a Student's t, whose moments are known.
    expected = [
        math.prod(math.prod(range(1, 2 * n, 2)) for n in each)
        / math.prod(2 * nu - 2 * k for k in range(1, sum(each) + 1))
        for each in orders
    ]
    np.testing.assert_allclose(np.diag(covariance.matrix(here, there)), expected, rtol=1e-10)
    np.testing.assert_allclose(covariance.variances(here), expected, rtol=1e-13)


@compiled
def decay_in_place(x):
    for start in range(0, len(x), LANES):
        store(x, start, exp_minus(load(x, start)))


def test_the_vector_exponential_matches_numpy():
    x = np.concatenate([[0.0], np.geomspace(1e-20, 700, 1021), [800.0, 1e300]])
    expected = np.exp(-x)
    decay_in_place(x)
    np.testing.assert_allclose(x, expected, rtol=4e-16)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(2, 1.0), "half-integer"),
        (lambda: Matern(2.5, -1.0), "scale is -1.0"),
        (lambda: Gaussian({"x": np.nan}), "scale of x"),
        (lambda: Gaussian(1.0, amplitude=0), "amplitude"),
        (lambda: on_axes(Matern(2.5, {"x": 1, "t": 1}), 2), "axes are x, y"),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: jnp.exp(-jnp.linalg.norm(x - y)), "squared distance"),
        (lambda x, y: np.exp(-np.sum((x - y) ** 2)), "jax.numpy"),
        (lambda x, y: x * y, "single number"),
    ],
)
def test_bad_kernels_of_the_users_own_are_named(function, message):
    slopes = Functionals.everywhere(np.eye(2), [derivative([1, 0])])
    with pytest.raises(ProblemError, match=message):
        on_axes(Wrapped(function), 2).matrix(slopes)

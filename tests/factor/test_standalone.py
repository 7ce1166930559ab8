"""The public factor against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

import kfpde as kf
from kfpde.factor import Measurement, sparse_cholesky
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, derivative
from tests.factor.twins import grid, kl_minimiser, relative_error, scattered

KERNEL = kf.Matern(2.5, {"x": 0.2, "y": 0.35}, amplitude=3.0)
POINTS = scattered(90)
WIND = np.linspace(-2, 3, 40)
TERMS = [
    (POINTS, {(0, 0): 1.0}),
    (POINTS[69:29:-1], {(2, 0): -0.1, (0, 2): -0.1, (1, 0): WIND, (0, 0): 2.0}),
    (scattered(15, seed=1), {(1, 1): 1.0}),
]
MEASUREMENTS = [Measurement(POINTS), Measurement(*TERMS[1]), Measurement(TERMS[2][0], (1, 1))]


def dense_covariance(nu, scales, amplitude, terms, nugget):
    """Θ, with every multi-index its own operator and no points merged."""
    indices = sorted({orders for _, each in terms for orders in each})
    weights = np.vstack(
        [
            np.column_stack([np.ones(len(points)) * each.get(orders, 0) for orders in indices])
            for points, each in terms
        ]
    )
    points, operators = np.vstack([each[0] for each in terms]), tuple(map(derivative, indices))
    functionals = Functionals(points, operators, np.arange(len(points)), sp.csr_array(weights))
    theta = RadialCovariance(int(nu), scales, amplitude, (0.0,) * len(scales)).matrix(functionals)
    return theta + nugget * np.diag(np.diag(theta))


@pytest.fixture(scope="module")
def theta():
    return dense_covariance(2.5, (0.2, 0.35), 3.0, TERMS, 1e-10)


@pytest.fixture(scope="module")
def factor():
    return sparse_cholesky(KERNEL, MEASUREMENTS, neighbors=8)


def test_with_every_neighbor_it_is_the_inverse_cholesky_factor(theta):
    factor = sparse_cholesky(KERNEL, MEASUREMENTS, neighbors=10**9)
    ordered = np.ix_(factor.order, factor.order)
    expected = np.linalg.inv(np.linalg.cholesky(theta[ordered])).T
    assert relative_error(factor.U.toarray()[ordered], expected) < 1e-8
    assert relative_error(factor.multiply(np.eye(len(factor))), theta) < 1e-11
    assert factor.logdet == pytest.approx(np.linalg.slogdet(theta)[1], abs=1e-7)


@pytest.mark.parametrize(
    ("nu", "orders"),
    [(0.5, (0,)), (4.5, (4,)), (4.5, (2, 2)), (1.5, (0, 1, 0)), (7.5, (1, 0, 2, 0, 0))],
)
def test_any_smoothness_and_dimension(nu, orders):
    points, scales = scattered(30, len(orders)), tuple(np.linspace(0.1, 0.6, len(orders)))
    factor = sparse_cholesky(kf.Matern(nu, scales), Measurement(points, orders), 30, nugget=1e-3)
    expected = dense_covariance(nu, scales, 1.0, [(points, {orders: 1})], 1e-3)
    assert relative_error(factor.multiply(np.eye(30)), expected) < 1e-11


def test_with_fewer_it_minimises_kl_on_its_pattern(theta, factor):
    found = factor.U.toarray()
    assert np.count_nonzero(found) < 0.3 * found.size
    assert relative_error(found, kl_minimiser(theta, found != 0)) < 1e-8


def test_kl_falls_as_neighbors_grow(theta):
    divergences = []
    for neighbors in 3, 10, 25, 60:
        factor = sparse_cholesky(KERNEL, MEASUREMENTS, neighbors)
        excess = np.trace(factor.solve(theta)) - len(theta)
        divergences.append((excess + factor.logdet - np.linalg.slogdet(theta)[1]) / 2)
    assert np.all(np.diff(np.log(divergences)) < -np.log(2))
    assert divergences[-1] < 0.01 * divergences[0]


def test_u_is_triangular_in_an_order_that_keeps_equal_points_together(factor):
    assert sorted(factor.order) == list(range(145))
    assert sp.tril(factor.U[factor.order][:, factor.order], -1).nnz == 0
    points = np.vstack([each.points for each in MEASUREMENTS])[factor.order]
    assert np.diff(points, axis=0).any(axis=1).sum() + 1 == 105
    assert repr(factor) == (
        "<Plain factor of 145 measurements at 105 points, 8 neighbors, nugget 1e-10>"
    )


@pytest.mark.parametrize("columns", [(), (1,), (5,), (16,), (35,)])
def test_products_agree_with_u_and_leave_their_input(factor, columns):
    x = np.random.default_rng(0).normal(size=(len(factor), *columns))
    before, precision = x.copy(), (factor.U @ factor.U.T).toarray()
    assert relative_error(factor.solve(x), precision @ x) < 1e-12
    assert relative_error(factor.multiply(x), np.linalg.solve(precision, x)) < 1e-8
    np.testing.assert_array_equal(x, before)


def test_samples_are_seeded_and_whitened_by_u(factor):
    white = factor.U.T @ factor.sample(4000, seed=1)
    assert np.abs(white @ white.T / 4000 - np.eye(len(factor))).max() < 0.09
    assert factor.sample().shape == (145,)
    np.testing.assert_array_equal(factor.sample(seed=2), factor.sample(seed=2))
    assert relative_error(factor.sample(seed=2), factor.sample(seed=3)) > 0.1


def test_bare_points_of_a_markov_process_are_factored_exactly():
    x = scattered(200, 1)[:, 0]
    factor = sparse_cholesky(kf.Matern(0.5, 0.3), x.tolist(), nugget=0)
    assert relative_error(factor.multiply(np.eye(200)), np.exp(-abs(x - x[:, None]) / 0.3)) < 1e-9


def test_one_point_and_empty_parts():
    factor = sparse_cholesky(KERNEL, [Measurement([]), Measurement([[1, 2]])], nugget=1)
    assert factor.multiply([1]) == pytest.approx([18])
    assert factor.solve(np.empty((1, 0))).shape == (1, 0)


def test_units_and_offsets_do_not_matter():
    near = sparse_cholesky(kf.Matern(2.5, 0.2), Measurement(POINTS, (1, 0)))
    far = sparse_cholesky(kf.Matern(2.5, 2e5, 1e6), Measurement(1e6 * POINTS + 1e8, (1, 0)))
    assert relative_error(far.U.toarray(), near.U.toarray()) < 1e-8


def test_the_stabilized_form_predicts_fine_points_better():
    points, errors = grid(60), []
    field = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])
    for stabilized in False, True:
        factor = sparse_cholesky(kf.Matern(3.5, 3.0), points, stabilized=stabilized)
        misses = factor.U.T @ field / factor.U.diagonal()
        errors.append(np.median(np.abs(misses)))
    assert errors[1] < 1e-8
    assert errors[1] < errors[0] / 100


class Doubled(kf.Matern):
    def __call__(self, x, y):
        return 2 * super().__call__(x, y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((kf.Gaussian(0.2), POINTS), "Gaussian.*Pass kf.Matern"),
        ((Doubled(2.5, 0.2), POINTS), "Doubled.*Pass kf.Matern"),
        ((KERNEL, Measurement(POINTS, (2, 1))), "too rough.*nu=3.5"),
        ((KERNEL, scattered(5, 3)), "2 scales for 3 axes"),
        ((KERNEL, []), "no measurements"),
        ((KERNEL, [[0, 1], [2]]), "rows of one length"),
        ((KERNEL, np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        ((KERNEL, [[0, 1], [np.nan, 1]]), "Point 1 is not finite"),
        ((KERNEL, [Measurement(POINTS), POINTS]), "Entry 1.*not a Measurement"),
        ((KERNEL, [Measurement(POINTS), Measurement([0.5])]), "1 and 2 axes"),
        ((KERNEL, Measurement(POINTS[:2], {(1, 0): [1, 0]})), "Measurement 1 has variance 0"),
        ((KERNEL, POINTS, 0), "neighbors is 0"),
        ((KERNEL, POINTS, 2.5), "whole number"),
        ((KERNEL, POINTS, 10, -1.0), "nugget is -1"),
        ((KERNEL, POINTS, 10, np.nan), "nugget is nan"),
        ((KERNEL, POINTS[[0, 1, 2, 1]], 10, 0), "nugget=0.*Raise the nugget"),
        ((kf.Matern(5.5, 50.0), POINTS, 30, 1e-17), "nugget=1e-17.*Raise the nugget"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(kf.ProblemError, match=message):
        sparse_cholesky(*arguments)


@pytest.mark.parametrize(
    ("orders", "message"),
    [
        ((1,), r"not a multi-index.*\(1, 0\)"),
        ((1, -1), "not a multi-index"),
        ("xy", "not a multi-index"),
        ((3, 2), "order 5"),
        ({}, "no terms"),
        ({(1, 0): [1, 2]}, "each of the 90 points"),
        ({(1, 0): np.inf}, "not finite"),
        ({(1, 0): 1j}, "real numbers"),
    ],
)
def test_bad_derivatives_are_explained(orders, message):
    with pytest.raises(kf.ProblemError, match=message):
        Measurement(POINTS, orders)


def test_bad_vectors_are_explained(factor):
    with pytest.raises(kf.ProblemError, match="145 measurements"):
        factor.solve(np.ones((3, 145)))
    with pytest.raises(kf.ProblemError, match=r"x\[144\] is not finite"):
        factor.multiply([0.0] * 144 + [np.nan])
    with pytest.raises(kf.ProblemError, match="count is -1"):
        factor.sample(-1)

"""The assembled blocks and the sweeps over them, against dense matrices."""

import numpy as np
import pytest

from kfpde.factor import blockwise
from kfpde.factor.prior import LARGE_VARIANCE, describe_prior
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.kernels.threads import sharing
from tests.factor.twins import (
    block_factor,
    block_support,
    grid,
    kl_minimiser,
    matern,
    members_of,
    parents_of,
    pattern_for,
    relative_error,
    scattered,
    values_and_slopes,
)


@pytest.fixture(scope="module", params=[(0.0, 0.0), (1.0, 0.0)], ids=["open", "periodic"])
def plain(request):
    """The covariance form, the precision form, and the U that both stand for."""
    covariance, measured = matern(2, 0.15, request.param), values_and_slopes(scattered(150))
    pattern, noise = pattern_for(covariance, measured, 9), np.linspace(1e-4, 1e-2, 300)
    forms = [
        block_factor(covariance, measured, pattern, noise=noise, precision=precision)
        for precision in (False, True)
    ]
    theta = (covariance.matrix(measured) + np.diag(noise))[np.ix_(forms[0].order, forms[0].order)]
    return *forms, kl_minimiser(theta, block_support(pattern, 2))


def test_blocks_hold_the_kl_minimiser(plain):
    _, precision, upper = plain
    assert relative_error(precision.transposed_root().toarray().T, upper) < 1e-9


@pytest.mark.parametrize("columns", [(), (3,), (32,)], ids=["vector", "few", "many"])
@pytest.mark.parametrize("mode", [PULL, PUSH, PRECISION], ids=["pull", "push", "precision"])
def test_each_sweep_is_its_matrix(plain, mode, columns):
    covariance, precision, upper = plain
    matrices = {
        PULL: np.linalg.inv(upper.T),
        PUSH: np.linalg.inv(upper),
        PRECISION: upper @ upper.T,
    }
    x = np.random.default_rng(0).normal(size=(len(upper), *columns))
    found = (precision if mode == PRECISION else covariance)._swept(x.copy(), [mode])
    assert relative_error(found, matrices[mode] @ x) < 1e-9


def stabilised_conditional(points, parents, neighbors):
    """Mean weights and covariance for ν = 5/2 and scale 1, given the first `parents` points."""
    measured = values_and_slopes(points)
    prior = describe_prior([matern(2, 1.0).radial], [measured.operators], 0.0, True, neighbors)
    offsets = np.sqrt(5) * (points - (points.min(axis=0) + points.max(axis=0)) / 2)
    g = prior.radii[0] / np.linalg.norm(offsets, axis=1).max()
    assert g > 1
    (x, y), basis, variances = g * offsets.T, [], []
    # Told of ten neighbours, the prior reproduces the quadratics, and no cubics.
    for a, b in (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2):
        slope = g * np.sqrt(5) * a * x ** max(a - 1, 0) * y**b
        basis.append(np.column_stack([x**a * y**b, slope]).ravel())
        variances.append(max(g ** (5 - 2 * (a + b)) - 1, LARGE_VARIANCE))
    local, basis = matern(2, 1 / g).matrix(measured), np.array(basis)
    saddle = np.block([[-np.diag(1 / np.array(variances)), basis], [basis.T, local]])
    n = len(basis) + 2 * parents
    weights = np.linalg.solve(saddle[:n, :n], saddle[:n, n:]).T
    return weights[:, len(basis) :], (saddle[n:, n:] - weights @ saddle[:n, n:]) / g**5


def test_the_stabilised_conditional_is_a_magnified_kernel_plus_polynomials():
    covariance, measured = matern(2, 1.0), values_and_slopes(1e-3 * grid(14))
    pattern = pattern_for(covariance, measured, 10)
    factor = block_factor(covariance, measured, pattern, magnify=True, precision=True)
    root = factor.transposed_root().toarray()
    for block in range(2, len(pattern.bounds) - 1):
        parents, own = parents_of(pattern, block), members_of(pattern, block)
        points = measured.points[pattern.order[np.append(parents, own)]]
        weights, variance = stabilised_conditional(points, len(parents), 10)
        columns, rows = ((2 * each[:, None] + [0, 1]).ravel() for each in (parents, own))
        lower = np.linalg.inv(root[np.ix_(rows, rows)])
        assert relative_error(-lower @ root[np.ix_(rows, columns)], weights) < 1e-5
        assert relative_error(lower @ lower.T, variance) < 1e-5


def test_anchors_keep_single_precision_exact_on_smooth_fields():
    covariance, measured = matern(3, 1.0), values_and_slopes(grid(40))
    pattern = pattern_for(covariance, measured, 30)
    single, double, precision = (
        block_factor(covariance, measured, pattern, magnify=True, **options)
        for options in ({"dtype": np.float32}, {}, {"precision": True})
    )
    x, y = measured.points.T
    field = np.column_stack([np.sin(x + y), np.cos(x + y)]).ravel()[double.order]
    exact = precision.transposed_root()
    innovations = exact @ field
    assert relative_error(double.colour(innovations.copy()), field) < 1e-6
    drawn = single.colour(innovations.copy())
    assert relative_error(drawn, field) < 1e-4
    misses = (exact @ drawn - innovations) / exact.diagonal()
    # Rounding the weights with no anchors misses each conditional mean by about 1e-8.
    assert np.median(np.abs(misses[::2])) < 1e-10
    assert single.nbytes < 0.65 * double.nbytes


def test_any_number_of_threads_gives_the_same_bits():
    covariance, measured = matern(2, 0.1), values_and_slopes(scattered(9000))
    x, results = np.random.default_rng(0).normal(size=(len(measured), 3)), []
    for threads in 1, 3:
        with sharing(lambda threads=threads: threads):
            pattern, products = pattern_for(covariance, measured, 20), []
            for precision in False, True:
                factor = block_factor(covariance, measured, pattern, True, precision=precision)
                assert factor.nbytes > blockwise._THREADED_BYTES
                products += [factor.apply(x[:, 0].copy()), factor.apply(x.copy())]
        results.append(np.column_stack(products))
    assert np.isfinite(results).all()
    np.testing.assert_array_equal(*results)

"""Dense, slow counterparts of the factor's parts, and the cases that the tests share."""

import numpy as np

from kfpde.factor.blockwise import BlockFactor
from kfpde.factor.pattern import build_pattern
from kfpde.factor.prior import describe_prior
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, derivative

VALUE, SLOPE = derivative((0, 0)), derivative((1, 0))


def scattered(count, dimension=2, seed=0):
    return np.random.default_rng(seed).random((count, dimension))


def grid(side, dimension=2):
    axes = np.meshgrid(*[np.linspace(0, 1, side)] * dimension)
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def matern(smoothness, scale, periods=(0.0, 0.0), amplitude=1.0):
    return RadialCovariance(smoothness, (scale, scale), amplitude, periods)


def values_and_slopes(points):
    return Functionals.everywhere(points, [VALUE, SLOPE])


def pattern_for(covariance, functionals, neighbors):
    return build_pattern(covariance.embed(functionals.points, functionals.points[0]), neighbors)


def block_factor(covariance, functionals, pattern, magnify=False, dtype=np.float64, **options):
    operators = [functionals.operators]
    prior = describe_prior([covariance.radial], operators, 0.0, magnify, pattern.neighbors)
    where = functionals.points, functionals.owner
    return BlockFactor(prior, pattern, *where, [functionals.weights], dtype=dtype, **options)


def parents_of(pattern, block):
    return pattern.parents[pattern.parent_bounds[block] : pattern.parent_bounds[block + 1]]


def members_of(pattern, block):
    return np.arange(pattern.bounds[block], pattern.bounds[block + 1])


def block_support(pattern, per_point):
    """Where the upper triangular U may be nonzero."""
    support = np.zeros((len(pattern.order),) * 2)
    for block in range(len(pattern.bounds) - 1):
        own = members_of(pattern, block)
        support[np.ix_(np.append(parents_of(pattern, block), own), own)] = 1
    return np.triu(np.kron(support, np.ones((per_point, per_point)))) > 0


def kl_minimiser(theta, support):
    """Column by column, Θ_ss⁻¹ e / √(eᵀ Θ_ss⁻¹ e), where e picks the diagonal entry."""
    factor = np.zeros(theta.shape)
    for column in range(len(theta)):
        rows = np.flatnonzero(support[:, column])
        solved = np.linalg.solve(theta[np.ix_(rows, rows)], 1.0 * (rows == column))
        factor[rows, column] = solved / np.sqrt(solved[rows == column])
    return factor


def relative_error(found, expected):
    assert found.shape == expected.shape
    return np.abs(found - expected).max() / np.abs(expected).max()

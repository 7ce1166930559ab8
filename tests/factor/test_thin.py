"""Lattices with few lines along an axis, or with very unequal steps."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from kfpde.factor.pattern import build_pattern
from tests.factor.twins import members_of, parents_of


def nodes(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def exact(x, y):
    return jnp.sin(3 * x + 0.3) * jnp.cos(2 * y)


@pytest.mark.parametrize(("lines", "scale"), [(4, 0.1), (5, 0.1), (9, 0.3)])
def test_a_strip_takes_few_iterations(lines, scale):
    points = nodes(500, lines) / 499
    on_edge = ((points == 0) | (points == points.max(axis=0))).any(axis=1)
    problem = kf.Problem(
        kf.PointCloud(points[~on_edge], points[on_edge]),
        [kf.Equation(lambda x, y, u: u.laplacian + 13 * exact(x, y)), kf.Dirichlet(exact)],
        {"u": kf.Field(kf.Matern(3.5, scale))},
    )
    solution, between = kf.solve(problem, backend="sparse"), points[~on_edge] + 0.5 / 499
    assert solution.history[0].cg_iterations < 140
    np.testing.assert_allclose(solution["u"](between), exact(*between.T), atol=2e-6)


@pytest.mark.parametrize("step", [1e-3, 1e-10, 1e-30])
@pytest.mark.parametrize("shape", [(300, 4), (30, 6, 6), (20, 4, 4, 4)])
def test_very_short_steps_leave_each_block_its_nearest_point(shape, step):
    points = nodes(*shape) * ([1] + [step] * (len(shape) - 1))
    pattern = build_pattern(points, 40)
    assert sorted(pattern.order) == list(range(len(points)))
    placed = points[pattern.order]
    for block in range(1, len(pattern.bounds) - 1):
        first = members_of(pattern, block)[0]
        distances = np.linalg.norm(placed[:first] - placed[first], axis=1)
        assert distances[parents_of(pattern, block)].min() < 1.01 * distances.min()

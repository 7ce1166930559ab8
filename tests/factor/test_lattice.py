"""On a lattice the work is shared, and the results are those without sharing."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import Measured
from kfpde.factor import blockwise, prediction
from kfpde.factor.assembly import allocate
from kfpde.factor.conditional import Source
from kfpde.factor.congruence import Groups, originals
from kfpde.factor.lattice import find_lattice, in_steps
from kfpde.factor.levels import lattice_levels
from kfpde.factor.pattern import build_pattern
from kfpde.factor.single import PRECISION, PULL, PUSH
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.threads import sharing
from tests.factor.twins import (
    VALUE,
    block_factor,
    grid,
    matern,
    members_of,
    parents_of,
    pattern_for,
    relative_error,
    scattered,
    values_and_slopes,
)


def disc(side):
    """Nodes inside a circle, and points on it that are not nodes."""
    nodes, angle = 2 * grid(side) - 1, np.linspace(0, 2 * np.pi, 3 * side, endpoint=False)
    inside = nodes[np.linalg.norm(nodes, axis=1) < 1 - 1 / side]
    return np.vstack([inside, np.column_stack([np.cos(angle), np.sin(angle)])])


def keep(points, where):
    return points[where(*points.T)]


LATTICES = {
    "square": grid(75),
    "shuffled": np.random.default_rng(0).permutation(grid(66)),
    "far from the origin": grid(66) + [1e4, -3],
    "stretched": grid(70) * [1, 3.3],
    "strip": keep(grid(400), lambda x, y: y < 0.02),
    "disc": disc(80),
    "slit": keep(grid(70), lambda x, y: (x < 0.5) | (abs(y - 0.5) > 0.03)),
    "with gaps": grid(70)[np.random.default_rng(0).random(4900) < 0.8],
    "with a cluster": np.vstack([grid(60), 0.4 + 0.01 * scattered(800)]),
    "cube": grid(17, 3),
    "four axes": grid(8, 4),
}


def test_the_steps_and_the_nodes_are_found():
    points = disc(61) * [3, 0.5] + 7
    lattice = find_lattice(points)
    np.testing.assert_allclose(lattice.steps, [0.1, 1 / 60], rtol=1e-12)
    assert lattice.is_node[:-183].all() and lattice.is_node[-183:].sum() < 5
    steps = in_steps(points, lattice)
    np.testing.assert_array_equal(steps[:-183], lattice.nodes.T[:-183])
    np.testing.assert_allclose(lattice.origin + steps * lattice.steps, points, rtol=1e-15)


def test_a_point_beside_its_node_is_not_moved():
    points = grid(40)
    points[500] += 1e-12
    assert np.flatnonzero((in_steps(points, find_lattice(points)) % 1).any(axis=1)) == [500]


@pytest.mark.parametrize(
    "points", [scattered(3000), grid(60) ** 2, grid(3000, 1), grid(3000, 1) * [1, 0]]
)
def test_other_points_have_no_lattice(points):
    assert find_lattice(points) is None


@pytest.mark.parametrize("name", LATTICES)
def test_each_level_is_spread_out_and_leaves_no_gap(name):
    points, placed = LATTICES[name], []
    for level in lattice_levels(points, find_lattice(points), points[:0], 20):
        placed += list(level.members)
        tree = KDTree(points[placed])
        assert tree.query(points[level.members], [2])[0].min() > 0.5 * level.spacing
        assert tree.query(points)[0].max() < 1.8 * level.spacing
    assert sorted(placed) == list(range(len(points)))


@pytest.mark.parametrize("name", LATTICES)
def test_translated_parents_are_the_nearest_earlier_points(name):
    pattern = build_pattern(LATTICES[name], 20)
    placed, ratios = LATTICES[name][pattern.order], []
    for block in range(1, len(pattern.bounds) - 1):
        parents, own = parents_of(pattern, block), members_of(pattern, block)
        assert np.all(np.diff(np.append(np.sort(parents), own)) > 0)
        seen, nearest = (
            np.sort(np.linalg.norm(placed[each] - placed[own[0]], axis=1))[:7]
            for each in (parents, slice(own[0]))
        )
        ratios.append(np.max(seen / nearest))
    assert np.mean(np.array(ratios) < 1.002) > 0.99 and max(ratios) < 1.5


def test_groups_are_congruent_only_if_all_their_numbers_agree():
    points = np.arange(14.0)[:, None] * [1, 2]
    weights, noise, first = np.ones((15, 1)), np.zeros(15), np.append(np.arange(14), 15)
    points[5, 1] += 1e-14
    weights[6], noise[9] = 1 + 1e-15, 1e-300
    # Each group is a parent and one point of its own. The last point has two functionals.
    for order in np.arange(7), np.array([0, 5, 1, 2, 3, 4, 6]):
        groups = Groups((2 * order[:, None] + [0, 1]).ravel(), 2 * np.arange(8), np.zeros(8, int))
        found = order[originals(Source(points, first, weights, noise), groups)]
        assert dict(zip(order, found, strict=True)) == {0: 0, 1: 0, 2: 2, 3: 3, 4: 4, 5: 0, 6: 6}


@pytest.mark.parametrize("name", ["square", "disc"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shared_blocks_give_the_products_of_separate_ones(monkeypatch, name, dtype):
    points = {"square": grid(150), "disc": disc(170)}[name]
    covariance, measured = matern(2, 0.5), values_and_slopes(points)
    pattern = pattern_for(covariance, measured, 10)
    x = np.random.default_rng(0).normal(size=len(measured))
    for modes in [PULL, PUSH], [PRECISION]:
        options = {"magnify": True, "dtype": dtype, "precision": modes == [PRECISION]}
        shared = block_factor(covariance, measured, pattern, **options)
        with monkeypatch.context() as patch:
            patch.setattr(blockwise, "originals", lambda _, g: np.arange(len(g.bounds) - 1))
            separate = block_factor(covariance, measured, pattern, **options)
        assert len(shared.distinct) < 0.6 * len(separate.distinct)
        assert np.diff(shared._forward.bounds).max() == 16
        for mode in modes:
            expected = separate._swept(x.copy(), [mode])
            assert relative_error(shared._swept(x.copy(), [mode]), expected) < 1e-13
            both = shared._swept(np.column_stack([x, x]), [mode])
            assert relative_error(both[:, 1], expected) < 1e-13


@pytest.mark.parametrize("points", [grid(43), scattered(1800)], ids=["grid", "random"])
def test_the_leading_levels_are_a_factor_by_themselves(points):
    covariance, measured = matern(2, 0.1), values_and_slopes(points)
    factor = block_factor(covariance, measured, pattern_for(covariance, measured, 10))
    leading, x = factor.leading, np.zeros(len(measured))
    assert len(x) / 30 < len(leading) <= len(x) / 11
    x[leading] = np.random.default_rng(0).normal(size=len(leading))
    part, whole = factor.apply_leading(x[leading]), factor.apply(x)
    assert relative_error(part, whole[leading]) < 1e-13
    assert relative_error(factor.extend(part), whole) < 1e-13


def test_counting_in_steps_leaves_the_factor_as_it_is(monkeypatch):
    covariance, measured = matern(1, 0.1, (2.05, 0.0)), values_and_slopes(grid(41) * [2, 0.7] + 3)
    pattern = pattern_for(covariance, measured, 10)
    counted = block_factor(covariance, measured, pattern, precision=True).transposed_root()
    monkeypatch.setattr(blockwise, "find_lattice", lambda points: None)
    plain = block_factor(covariance, measured, pattern, precision=True).transposed_root()
    assert abs(counted - plain).max() < 1e-8 * abs(plain).max()


def test_threads_give_the_same_bits_from_shared_blocks():
    covariance, measured = matern(2, 0.1), values_and_slopes(grid(150))
    x, results = np.random.default_rng(0).normal(size=len(measured)), []
    factor = block_factor(covariance, measured, pattern_for(covariance, measured, 20), True)
    for threads in 1, 3:
        with sharing(lambda threads=threads: threads):
            results.append(factor.apply(x.copy()))
    assert factor.swept_bytes > blockwise._THREADED_BYTES and np.isfinite(results).all()
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("name", ["square", "shuffled", "disc"])
def test_shared_cells_predict_what_separate_ones_do(name):
    known, asked = values_and_slopes(LATTICES[name]), values_and_slopes(0.7 * scattered(5000))
    angle = known.points @ [3, 2]
    data = np.column_stack([np.sin(angle), 3 * np.cos(angle)]).ravel()
    shared = prediction.LocalPredictor(matern(3, 1.0), known, 20)
    together = shared.mean(data, asked)
    assert relative_error(together[::2], np.sin(asked.points @ [3, 2])) < 1e-7
    assert shared.mean(data, Functionals.everywhere(asked.points[:1], [VALUE])) == together[0]
    # The same cells, each factored by itself and in the points' own coordinates.
    separate = prediction.LocalPredictor(matern(3, 1.0), known, 20)
    separate._lattice, separate._points = None, known.points
    assert relative_error(together, separate.mean(data, asked)) < 1e-9


def test_a_fine_lattice_extends_polynomials_better(monkeypatch):
    points, covariance = grid(120), matern(3, 1.0)
    known = Functionals.everywhere(points, [VALUE])
    x = points[:, :1] - 0.5

    def errors():
        prior = FactoredPrior({"u": Measured(covariance, known)}, np.ones(len(x)), {"u": 24})
        exact = np.hstack([x**4, x**6])
        found = prior.restored(prior.extend(exact[prior.order[prior.leading]]))
        return np.sqrt(
            np.mean((found - exact)[np.abs(points - 0.5).max(axis=1) < 0.4] ** 2, axis=0)
        )

    usual = errors()
    monkeypatch.setattr("kfpde.backends.factored._FINE", 100)
    assert (errors() < [0.1, 0.7] * usual).all()


def test_each_block_has_a_column_for_each_functional_of_its_parents():
    pattern = build_pattern(scattered(500), 10)
    counts = np.random.default_rng(0).integers(1, 4, 500)
    blocks = np.arange(len(pattern.bounds) - 1)
    bounds = allocate(pattern, np.append(0, np.cumsum(counts)), blocks, 3, float).column_bounds
    assert np.diff(bounds).tolist() == [3 + counts[parents_of(pattern, b)].sum() for b in blocks]

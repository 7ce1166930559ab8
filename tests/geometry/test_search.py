"""The spatial searches against brute force."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from kfpde.geometry.search import coincident, components, overlaps, thin


def test_overlaps_finds_every_pair():
    rng = np.random.default_rng(0)
    low, other = rng.random((900, 2)), rng.random((700, 2))
    found = sorted(zip(*overlaps(low, low + 0.03, other, other + 0.03), strict=True))
    np.testing.assert_array_equal(found, np.argwhere(cdist(low, other, "chebyshev") <= 0.03))


def test_thinning_keeps_its_distance_and_leaves_no_room():
    X = np.random.default_rng(0).random((3000, 2))
    kept = X[thin(X, np.full(len(X), 0.08), X[:0])]
    assert pdist(kept).min() >= 0.08 > cdist(X, kept).min(axis=1).max()


def test_coincident_points_share_a_label():
    first, label = coincident(np.array([[0.3, 1], [0, 1], [0.1 + 0.2, 1]]), 1e-12)
    assert (first.tolist(), label.tolist()) == ([0, 1], [0, 1, 0])


def test_components_follow_chains():
    assert components(6, np.array([5, 3, 1]), np.array([3, 0, 2])).tolist() == [0, 1, 1, 0, 2, 0]

"""Solutions and Schur complements against dense LAPACK, by each library."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from benchmarks.speed.whitening import whitening_matrix
from kfpde.cholesky import analyse

LIBRARIES = ["native", *["cholmod"] * (importlib.util.find_spec("sksparse") is not None)]
pytestmark = pytest.mark.parametrize("library", LIBRARIES)


def example(count=300, dimension=2, neighbors=8, most=4):
    """Graded points, some of which own nothing."""
    rng = np.random.default_rng(count)
    points = rng.random((count, dimension)) ** 3
    return whitening_matrix(points, rng.integers(0, most + 1, count), neighbors)


def assert_agrees(factor, A, C=None, shift=0.0):
    N = (A.T @ A).toarray()
    scale = np.sqrt(N.diagonal())[:, None]
    dense = cho_factor(N + shift * np.diag(N.diagonal()))
    B = scale * np.random.default_rng(0).normal(size=(len(N), 3))
    expected = cho_solve(dense, B)
    assert abs(scale * (factor.solve(B) - expected)).max() < 1e-11
    assert abs(scale[:, 0] * (factor.solve(B[:, 1]) - expected[:, 1])).max() < 1e-11
    if C is not None:
        expected = C @ cho_solve(dense, C.T.toarray())
        assert abs(factor.schur - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize(
    "count, dimension, neighbors, most",
    [
        (3, 2, 8, 4),
        (700, 1, 5, 2),
        (700, 2, 12, 3),
        (120, 2, 20, 15),
        (500, 3, 20, 3),
        (300, 4, 9, 2),
    ],
)
def test_shuffled_and_badly_scaled_columns(library, count, dimension, neighbors, most):
    A, owner, points = example(count, dimension, neighbors, most)
    rng = np.random.default_rng(1)
    order, scales = (
        rng.permutation(len(owner)),
        sp.diags_array(10 ** rng.uniform(-9, 9, len(owner))),
    )
    A = A[:, order] @ scales
    C = (
        sp.csr_array(rng.normal(size=(7, len(owner))) * (rng.random((7, len(owner))) < 0.2))
        @ scales
    )
    analysis = analyse(A, owner[order], points, library)
    assert_agrees(analysis.factor(A), A)
    assert_agrees(analysis.factor(A, C, shift=0.25), A, C, 0.25)

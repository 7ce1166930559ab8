"""The dense loops against LAPACK."""

import numpy as np
import pytest

from kfpde.factor.elimination import back_substitute, eliminate, forward_substitute
from kfpde.kernels.simd import padded_zeros
from tests.factor.twins import relative_error


def padded(matrix):
    out = padded_zeros(*matrix.shape)
    out[:, : matrix.shape[1]] = matrix
    return out


def random_upper(size, width):
    rng = np.random.default_rng(size)
    return np.triu(rng.normal(size=(size, width))) / np.sqrt(size) + 4 * np.eye(size, width)


@pytest.mark.parametrize(
    "edges", [(0, 0, 0, 4), (0, 20, 20, 36), (0, 12, 20, 28), (0, 44, 56, 56), (0, 68, 72, 100)]
)
@pytest.mark.parametrize("carried", [0, 21])
def test_eliminate_recovers_a_signed_cholesky_factor(edges, carried):
    size, width = edges[3], edges[3] + carried
    upper, signs = random_upper(size, width), np.repeat([1, -1, 1], np.diff(edges))
    matrix, pivots = padded(np.triu(upper[:, :size].T * signs @ upper)), padded_zeros(2, size)
    assert eliminate(matrix, edges, width, pivots) == 0
    assert relative_error(np.triu(matrix[:, :width]), upper) < 1e-13
    assert relative_error(pivots[0, :size], 1 / np.diag(upper)) < 1e-13


def test_eliminate_leaves_out_a_repeated_row_and_ignores_padding():
    upper = random_upper(6, 6)
    theta = np.zeros((8, 8))
    theta[:7, :7] = (upper.T @ upper)[np.ix_(*[[0, 1, 2, 1, 3, 4, 5]] * 2)]
    matrix, kept = padded(theta), [0, 1, 2, 4, 5, 6]
    assert eliminate(matrix, (0, 8, 8, 8), 8, padded_zeros(2, 8)) == 1
    assert relative_error(np.triu(matrix[np.ix_(kept, kept)]), upper) < 1e-14
    assert not matrix[3, 3:8].any()


@pytest.mark.parametrize(("size", "width"), [(4, 1), (28, 16), (60, 37)])
def test_back_substitute_solves(size, width):
    upper, right = random_upper(size, size), np.random.default_rng(0).normal(size=(size, width))
    columns = padded(right)
    back_substitute(padded(upper), 1 / np.diag(upper), size, columns, width)
    assert relative_error(columns[:, :width], np.linalg.solve(upper, right)) < 1e-14


@pytest.mark.parametrize("edges", [(0, 4, 4, 4), (0, 12, 20, 20), (0, 44, 56, 72)])
@pytest.mark.parametrize("width", [1, 21])
def test_forward_substitute_solves_with_the_signs(edges, width):
    size, signs = edges[3], np.repeat([1, -1, 1], np.diff(edges))
    upper, right = random_upper(size, size), np.random.default_rng(0).normal(size=(size, width))
    columns = padded(right)
    forward_substitute(padded(upper), edges, 1 / np.diag(upper), columns, width)
    assert relative_error(columns[:, :width], np.linalg.solve(upper.T * signs, right)) < 1e-14

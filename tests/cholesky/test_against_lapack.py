"""Solutions and Schur complements against dense LAPACK, by each library."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from benchmarks.speed.whitening import whitening_matrix
from kfpde.cholesky import analyse, dissection, fronts, multifrontal
from kfpde.errors import ProblemError
from kfpde.kernels.threads import sharing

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


def test_a_plan_serves_other_values_and_entries_that_were_missing(library):
    A, owner, points = example()
    sparser = A.multiply(abs(A) > 0.05).tocsr()
    assert sparser.nnz < 0.9 * A.nnz
    assert_agrees(analyse(A, owner, points, library).factor(sparser), sparser)
    assert_agrees(analyse(sparser, owner, points, library).factor(A), A)
    taller = sp.vstack([A, A[::-7]], format="csr")
    assert_agrees(analyse(A, owner, points, library).factor(taller), taller)


def test_separate_pieces_coincident_points_and_empty_rows(library):
    A, owner, points = example(150)
    A = sp.vstack([sp.block_diag([A, A]), sp.csr_array((2, 2 * len(owner)))], format="csr")
    owner, points = np.append(owner, owner + len(points)), np.vstack([points, points])
    C = sp.vstack([A[[0, 200, -1]], sp.csr_array(np.ones((1, len(owner))))], format="csr")
    assert_agrees(analyse(A, owner, points, library).factor(A, C), A, C)


def test_no_unknowns_and_no_right_sides(library):
    A, owner, points = example(30)
    assert analyse(A, owner, points, library).factor(A).solve(A[:, :0].toarray()).size == 0
    factor = analyse(A[:, :0], owner[:0], points, library).factor(A[:, :0], A[:2, :0])
    assert factor.solve(np.zeros((0, 3))).shape == (0, 3)
    assert factor.schur.tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_column_that_is_void_gives_no_factor(library, entry):
    A, owner, points = example(60)
    A.data[A.indices == 5] = entry
    assert analyse(A, owner, points, library).factor(A) is None


def test_a_singular_matrix_needs_a_shift(library):
    A = sp.csr_array([[1.0, 1.0, 0.0], [0.0, 0.0, 2.0]])
    analysis = analyse(A, np.arange(3), np.arange(3.0)[:, None], library)
    assert analysis.factor(A) is None
    assert_agrees(analysis.factor(A, shift=0.01), A, shift=0.01)


def test_a_small_pivot_above_rounding_is_kept(library):
    A = sp.csr_array([[1.0, 1.0], [0.0, 2.0**-22]])
    factor = analyse(A, np.arange(2), np.arange(2.0)[:, None], library).factor(A)
    assert factor.solve(np.array([0.0, 2.0**-44])) == pytest.approx([-1, 1], rel=0.02)


def test_wrong_shapes_are_refused(library):
    A, owner, points = example(30)
    analysis = analyse(A, owner, points, library)
    with pytest.raises(ProblemError, match=f"{len(owner)} rows"):
        analysis.factor(A).solve(np.ones(1))
    with pytest.raises(ValueError, match="analysed columns"):
        analysis.factor(A, A[:2, 1:])
    with pytest.raises(ProblemError, match="'native', 'cholmod'"):
        analyse(A, owner, points, library.upper())


def test_threads_change_no_bit(library, monkeypatch):
    """With small tasks, this has many subtrees, and a trunk whose fronts go in several strips."""
    monkeypatch.setattr(fronts, "LEAST_TASK", 0)
    monkeypatch.setattr(multifrontal, "STRIP", 16)
    monkeypatch.setattr(dissection, "THREADED", 50)
    A, owner, points = example(900, neighbors=10, most=3)
    C, results = A[::200], []
    for threads in 1, 3:
        with sharing(lambda threads=threads: threads):
            factor = analyse(A, owner, points, library).factor(A, C)
        results.append([factor.solve(np.ones(len(owner))).tolist(), factor.schur.tolist()])
    assert results[0] == results[1]
    assert_agrees(factor, A, C)

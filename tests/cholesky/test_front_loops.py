"""The compiled loops of the factorisation, each against the same step in plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from benchmarks.speed.whitening import whitening_matrix
from kfpde.cholesky import analyse
from kfpde.cholesky.assembly import add_cliques, clear, column_squares, extend_add
from kfpde.cholesky.blas import routines
from kfpde.cholesky.cliques import Lists
from kfpde.cholesky.elimination import divide_rows, factor_pivots, update_columns
from kfpde.cholesky.substitution import _backward, _forward

# A front's pivots, and its other rows.
K, U = 4, 7


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def stored(front):
    return front[:, :K].flatten("F"), front[K:, K:].flatten("F")


def lower_triangle(panel, update):
    front = np.zeros((K + U, K + U))
    front[:, :K], front[K:, K:] = panel.reshape(K, K + U).T, update.reshape(U, U).T
    return np.tril(front)


def test_clearing_some_columns():
    update, expected = np.ones(U * U), np.ones((U, U))
    clear(update, U, 2, 5)
    expected[:, 2:5] -= np.tril(expected)[:, 2:5]
    assert update.tolist() == expected.flatten("F").tolist()


def test_a_child_is_added_in_its_places(rng):
    front, child = rng.normal(size=(K + U, K + U)), rng.normal(size=(5, 5))
    places, arrays = np.array([1, 3, 4, 8, 10], np.int32), stored(front)
    for strip in (0, 3), (3, 5):
        extend_add(child.flatten("F"), places, *arrays, K, U, *strip)
    front[np.ix_(places, places)] += child
    assert (lower_triangle(*arrays) == np.tril(front)).all()


def test_cliques_add_the_products_of_their_rows(rng):
    first, position = np.array([0, 3, 4, 8, K + U]), rng.permutation(K + U)
    owner = np.searchsorted(first, position, "right") - 1
    runs, cliques = np.array([0, 2, 5]), Lists(np.array([0, 2, 5]), np.int32([0, 2, 1, 2, 3]))
    reads = np.array([np.isin(owner, cliques.at(i)) for i in (0, 0, 1, 1, 1)])
    A = sp.csr_array(reads * rng.normal(size=reads.shape))
    rows, squares = (*Lists.of(A), A.data), np.zeros(K + U)
    assert column_squares(*rows, runs, *cliques, owner, np.full(4, -1), squares)
    assert squares == pytest.approx((A.T @ A).diagonal(), rel=1e-14)
    assert not column_squares(*rows, np.array([0, 3, 5]), *cliques, owner, np.full(4, -1), squares)

    front, place = rng.normal(size=(K + U, K + U)), np.arange(K + U, dtype=np.int32)
    scratch = *np.empty((2, K + U), np.int32), *np.empty((2, (K + U) ** 2))
    arrays, matrix = stored(front), (runs, *cliques, first, *rows, position)
    add_cliques(routines(), np.int32([0, 1]), *matrix, place, *scratch, *arrays, K, U)
    front[np.ix_(position, position)] += (A.T @ A).toarray()
    assert lower_triangle(*arrays) == pytest.approx(np.tril(front), abs=1e-14)


def test_a_front_is_eliminated_in_strips(rng):
    front = np.cov(rng.normal(size=(K + U, 40)))
    (panel, update), diagonal, info = stored(front), front.diagonal()[:K].copy(), np.zeros(1, "i8")
    assert factor_pivots(routines(), panel, U, diagonal, 0.5, info)
    for strip in (0, 3), (3, U):
        divide_rows(routines(), panel, K, U, *strip)
    for strip in (0, 3), (3, U):
        update_columns(routines(), panel, update, K, U, *strip)
    front[:K, :K] += 0.5 * np.diag(diagonal)
    L = np.linalg.cholesky(front)
    L[K:, K:] = np.tril(L[K:, K:] @ L[K:, K:].T)
    assert lower_triangle(panel, update) == pytest.approx(L, abs=1e-14)


@pytest.mark.parametrize("pivot, is_sound", [(1e-15, True), (1e-16, False), (-1.0, False)])
def test_a_pivot_is_judged_against_its_diagonal_entry(pivot, is_sound):
    panel, info = np.array([1e6 * pivot]), np.zeros(1, "i8")
    assert factor_pivots(routines(), panel, 0, np.array([1e6]), 0.0, info) == is_sound


@pytest.mark.parametrize("columns", [1, 3])
def test_the_two_substitutions(rng, columns):
    A, owner, points = whitening_matrix(rng.random((250, 2)), 2, 6)
    factor = analyse(A, owner, points).factor(A, A[:3])
    fronts, order = factor._fronts, np.argsort(factor._position)
    L = np.linalg.cholesky((A.T @ A).toarray()[np.ix_(order, order)])
    arguments = fronts.first, *fronts.below, fronts.inner, fronts.panels, factor._panels
    assert len(fronts.parent) > 3
    for loop, transposed in (_forward, "N"), (_backward, "T"):
        x = rng.normal(size=(len(owner), columns))
        expected = solve_triangular(L, x, transposed, lower=True)
        loop(routines(), *arguments, x.ravel(), columns, np.empty(x.size))
        assert abs(x - expected).max() < 1e-13

"""What saves conjugate gradients iterations must leave their result as it is."""

import numpy as np
import pytest
import scipy.sparse as sp

from kfpde.backends import coarse_rows, row_factor
from kfpde.backends.interface import BOUNDARY, INTERIOR, Measured, RowPlaces, Rows, Unmonitored
from kfpde.backends.krylov import Approximation, ConjugateGradients, System
from kfpde.backends.recycling import Recycled
from kfpde.backends.sparse import SparseBackend
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE
from tests.factor.twins import VALUE, grid, matern, relative_error

LAPLACIAN = (((2, 0), 1.0), ((0, 2), 1.0))
# The last line of this grid lies between those of its coarse levels.
X = grid(134)
ON_BOUNDARY = (X % 1 == 0).any(axis=1)
PLACES = RowPlaces(np.arange(len(X)), np.where(ON_BOUNDARY, BOUNDARY, INTERIOR))


def exact(functionals):
    x, y = functionals.points[functionals.owner].T
    return np.sin(2 * x) * np.cos(3 * y) * (functionals.weights @ np.array([1.0, -13.0]))


@pytest.fixture(scope="module")
def backend():
    measured = Functionals.everywhere(X, [VALUE, LAPLACIAN])
    return SparseBackend({"u": Measured(matern(3, 0.3), measured)}, {"u": 24})


def solved(backend, reaction):
    """The system of Δu − reaction · u with given boundary values, and its step."""
    weights = np.where(ON_BOUNDARY[:, None], [1.0, 0.0], np.column_stack([-reaction, X[:, 0] ** 0]))
    entries = weights.ravel(), np.arange(weights.size), 2 * np.arange(len(X) + 1)
    rows = Rows(sp.csr_array(entries), sp.csr_array((len(X), len(X))), *PLACES)
    system = backend._iterative(rows, Unmonitored())
    targets = rows.jacobian @ exact(backend.fields["u"].functionals)[:, None]
    return system, targets, system.solve(targets, 1e-10)


def test_solving_for_the_coarse_rows_gives_the_same_values_sooner(backend, monkeypatch):
    system, targets, step = solved(backend, 0 * X[:, 0])
    monkeypatch.setattr(coarse_rows, "_FEWEST", np.inf)
    plain = solved(backend, 0 * X[:, 0])[2]
    assert relative_error(step.values[::2], plain.values[::2]) < 2e-10
    assert step.energy == pytest.approx(plain.energy, rel=1e-8)
    assert step.iterations < 0.75 * plain.iterations
    # A smooth change of the targets needs next to nothing but the coarse rows.
    again = system.solve(targets * (1 + 1e-6), 1e-10, step)
    assert relative_error(again.values[::2], (1 + 1e-6) * plain.values[::2]) < 2e-10
    assert again.iterations < 0.2 * plain.iterations


def test_a_guess_from_few_points_is_evaluated_on_the_coarse_levels_only(backend):
    asked, wanted = [], exact(backend.fields["u"].functionals)

    def guess(name, functionals):
        asked.append(len(functionals))
        return exact(functionals)

    extended = backend.guessed(guess, 500, PLACES, Unmonitored())
    assert relative_error(extended[::2], wanted[::2]) < 1e-5
    assert np.array_equal(backend.guessed(guess, 5000, PLACES, Unmonitored()), wanted)
    assert asked[0] < asked[1] / 11


def test_nearly_equal_blocks_share_a_matrix_where_that_does_no_harm(backend, monkeypatch):
    reaction = 1 + X[:, 0] * X[:, 1] + 5 * (X[:, 0] > 0.43)
    own_system, _, own = solved(backend, reaction)
    monkeypatch.setattr(row_factor, "_WORTH_SHARING", 1)
    system, _, step = solved(backend, reaction)
    assert system._local.counts[0] < 0.8 * own_system._local.counts[0]
    assert relative_error(step.values[::2], own.values[::2]) < 2e-10
    assert step.iterations < 1.3 * own.iterations


def test_recycled_directions_spare_finding_small_eigenvalues_again():
    spectrum = np.append(np.geomspace(1e-7, 1e-2, 15), np.linspace(0.3, 3, 2000))[:, None]
    system = System(lambda d: (spectrum * d, 2 * d), np.copy, 1000, lambda text: None)

    def iterations(seed, recycled):
        wanted = np.random.default_rng(seed).normal(size=spectrum.shape) / np.sqrt(spectrum)
        targets = spectrum * wanted
        start = Approximation(0 * wanted, 0 * wanted, targets.copy())
        run = ConjugateGradients(system, start, np.sum(targets**2, axis=0), recycled)
        run.until(1e-11)
        assert relative_error(start.solution, wanted) < 1e-8
        assert relative_error(start.companion, 2 * wanted) < 1e-8
        return run.iterations

    plain, recycled = iterations(0, None), Recycled(len(spectrum), ALONE)
    first, second = iterations(0, recycled), iterations(1, recycled)
    assert first < plain and second < 0.3 * plain
    spectrum *= np.random.default_rng(2).uniform(0.8, 1.2, spectrum.shape)
    recycled.renew(lambda directions: 3 * directions, lambda x: spectrum * x, np.copy)
    assert iterations(3, recycled) < 0.3 * plain

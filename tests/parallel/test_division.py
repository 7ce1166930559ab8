"""What ranks divide is what one process has whole. Threads stand in for them; tests/mpi has MPI."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import kfpde as kf
from kfpde.backends.factored import FactoredPrior
from kfpde.backends.interface import Measured
from kfpde.factor.divided import copy_runs, factor_of, runs_of
from kfpde.factor.divided_order import shared_order
from kfpde.factor.divided_pattern import DividedPattern, pattern_of
from kfpde.factor.divided_prediction import DividedPredictor
from kfpde.factor.ordering import maximin_order
from kfpde.factor.prediction import LocalPredictor
from kfpde.factor.prior import describe_prior
from kfpde.geometry.territory import territory_of
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.kernels.ranks import ALONE, Ranks

SQUARE = kf.Box(x=(0, 1), y=(0, 1))
DOMAINS = {
    "square": (SQUARE, 20_000),
    "strip": (kf.Box(x=(0, 1), y=(0, 0.004)), 5000),
    "notch and pinhole": (SQUARE - kf.Ball((1, 1), 0.5) - kf.Ball((0.2, 0.2), 0.003), 9000),
    "thin ring": (kf.Ball((0, 0), 1) - kf.Ball((0, 0), 0.975), 3000),
    "bar": (kf.Box(x=(0, 8), y=(0, 1), z=(0, 1)), 5000),
}
OFF_A_LATTICE = {
    "random": SQUARE.sample(20_000, "random").coordinates,
    "crowded in a corner": SQUARE.sample(8000, "random").coordinates ** 2,
    "round a periodic axis": SQUARE.sample_scaled(10_000, [1, 1]).on("interior"),
    "random in a bar": DOMAINS["bar"][0].sample(7000, "random").coordinates,
    "a patch in a lattice": SQUARE.sample_graded(
        lambda X: np.where(np.hypot(*(X - 0.4).T) < 0.2, 0.0037, 0.0075), 1.0
    ).coordinates,
}


class Threads(Ranks):
    def __init__(self, rank, board, barrier):
        self.rank, self.size, self._board, self._barrier = rank, len(board), board, barrier

    def gather(self, value):
        self._board[self.rank] = value
        self._barrier.wait()
        values = list(self._board)
        self._barrier.wait()
        return values

    def exchange(self, parcels):
        sent = enumerate(self.gather(parcels))
        return {rank: each[self.rank] for rank, each in sent if self.rank in each}

    def swap(self, sent, received):
        came = self.exchange(sent)
        assert came.keys() == received.keys()
        for rank, values in came.items():
            received[rank][...] = values


@pytest.fixture(autouse=True)
def unlocked(monkeypatch):
    """Python 3.11 lets only one thread at a time into a cached property, of whichever object."""
    of_prior = FactoredPrior.patterns, FactoredPrior.factors, FactoredPrior.order
    of_prior += (FactoredPrior._is_fine_lattice,)
    for each in DividedPattern.phases, DividedPattern.workers, *of_prior:
        monkeypatch.setattr(each, "lock", nullcontext(), raising=False)


def on_ranks(size, task):
    board, barrier = [None] * size, threading.Barrier(size, timeout=300)

    def run(rank):
        try:
            return task(Threads(rank, board, barrier))
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


def share(name, ranks):
    if (X := OFF_A_LATTICE.get(name)) is not None:
        return X[territory_of(X, np.ones(X.shape[1]), ranks).holds(X)]
    (domain, count), scales = DOMAINS[name], np.ones(len(DOMAINS[name][0].axes))
    if ranks.size == 1:
        return domain.sample_scaled(count, scales).coordinates
    territory = territory_of(domain.sample_inside(5000), scales, ranks)
    X = domain._sample_share(count, scales, 0, territory).coordinates
    return X[territory.holds(X)]


def products(name, ranks):
    """The points, and at each Θ x, Θ of its coarse part, and Θ⁻¹ x; and a prediction from x."""
    X = share(name, ranks)
    periods = float("periodic" in name), *[0.0] * (X.shape[1] - 1)
    kernel = RadialCovariance(2, (0.05,) * X.shape[1], 1.0, periods)
    known = Functionals.everywhere(X, [derivative((0,) * X.shape[1])])
    # So rough a vector tells any two patterns apart.
    x, table = np.sin(1e4 * X @ np.arange(1, X.shape[1] + 1)), [X]
    prior = describe_prior([kernel.radial], [known.operators], 1e-10, True)
    pattern = pattern_of(kernel.embed(X, 0 * X[0]), 20, None, 0.25, ranks)
    for precision in False, True:
        factor = factor_of(prior, pattern, X, known.owner, [known.weights], precision=precision)
        table.append(factor.apply(x[factor.order])[np.argsort(factor.order)])
        if not precision:
            coarse = factor.apply_leading(x[factor.order[factor.leading]])
            table.append(factor.extend(coarse)[np.argsort(factor.order)])
    domain = DOMAINS.get(name, DOMAINS["bar" if X.shape[1] == 3 else "square"])[0]
    asked = Functionals.everywhere(domain.sample_inside(500), known.operators)
    if ranks.size == 1:
        return np.column_stack(table), LocalPredictor(kernel, known, 20).mean(x, asked)
    return np.column_stack(table), DividedPredictor(kernel, known, 20, ranks).mean(x, asked)


def assert_alike(name, size):
    whole, predicted = products(name, ALONE)
    tables, predictions = zip(*on_ranks(size, lambda ranks: products(name, ranks)), strict=True)
    assert max(map(len, tables)) < 1.2 * len(whole) / size
    one, many = (each[np.lexsort(each[:, :-3].T)] for each in (whole, np.vstack(tables)))
    assert np.array_equal(many[:, :-3], one[:, :-3])
    assert (np.abs(many - one).max(axis=0) <= 1e-10 * np.abs(one).max(axis=0)).all()
    assert np.abs(np.array(predictions) - predicted).max() < 1e-10


@pytest.mark.parametrize(("name", "size"), [*zip(DOMAINS, [5, 2, 3, 4, 3], strict=True)])
def test_points_factors_and_predictions_do_not_depend_on_the_ranks(name, size):
    assert_alike(name, size)


@pytest.mark.parametrize(("name", "size"), [*zip(OFF_A_LATTICE, [4, 3, 3, 2, 3], strict=True)])
def test_nor_do_they_off_a_lattice(name, size):
    assert_alike(name, size)


@pytest.mark.parametrize("name", ["square", "notch and pinhole", "bar"])
def test_ranks_place_the_graded_points_of_one_process(name):
    domain = DOMAINS[name][0]
    scales = np.ones(len(domain.axes))

    def spacing(X):
        return np.clip(0.05 * np.linalg.norm(X - 0.5, axis=1), 0.002, 0.01) * 8 ** (X.shape[1] - 2)

    def placed(ranks):
        territory = territory_of(whole.coordinates, scales, ranks)
        own = domain._graded_share(spacing, scales, 0, territory)
        made = domain._sample_graded(spacing, scales, np.random.default_rng(0), territory)
        return own.total, len(made.on("interior")), own.whole()

    whole = domain.sample_graded(spacing, scales)
    totals, made, joined = zip(*on_ranks(4, placed), strict=True)
    assert totals == (len(whole),) * 4 and max(made) < 0.4 * len(whole)
    for part in "interior", "boundary":
        one, many = (np.unique(each.on(part), axis=0) for each in (whole, joined[1]))
        assert np.array_equal(one, many)


def test_ranks_find_the_maximin_order_together():
    X = OFF_A_LATTICE["crowded in a corner"]

    def lengths(ranks):
        own = share("crowded in a corner", ranks)
        order, found = shared_order(own, X[:1] - 1, ranks)
        return np.column_stack([found, own[order]])

    found = np.vstack(on_ranks(5, lengths))
    expected = maximin_order(X, X[:1] - 1)[1]
    assert np.abs(np.sort(found[:, 0])[::-1] - expected).max() < 1e-3
    one = lengths(ALONE)
    assert np.array_equal(found[np.argsort(-found[:, 0], kind="stable"), 1:], one[:, 1:])


def test_copying_runs_is_indexing_by_their_mask():
    rng = np.random.default_rng(0)
    mask, spread = rng.random(200) < 0.7, rng.random(200)
    packed, again = np.zeros(mask.sum()), np.zeros(200)
    copy_runs(runs_of(mask), packed, spread, True)
    copy_runs(runs_of(mask), packed, again, False)
    assert np.array_equal(packed, spread[mask])
    assert np.array_equal(again, spread * mask)


def test_smooth_draws_do_not_depend_on_the_ranks():
    def drawn(ranks):
        X = share("square", ranks)
        known = Functionals.everywhere(X, [derivative((0, 0))])
        fields = {"u": Measured(RadialCovariance(2, (0.3, 0.3), 1.0, (0.0, 0.0)), known)}
        prior = FactoredPrior(fields, np.ones(len(X)), {"u": 20}, ranks)
        return np.column_stack([prior.smooth_draw(64, np.random.default_rng(0)), X])

    one, three = drawn(ALONE), np.vstack(on_ranks(3, drawn))
    one, three = (each[np.lexsort(each[:, 1:].T), 0] for each in (one, three))
    assert one.std() > 0.2
    assert np.abs(three - one).max() < 1e-8


def test_a_halo_that_is_too_thin_is_widened(monkeypatch, caplog):
    monkeypatch.setattr("kfpde.factor.divided_pattern._DEPTH", 2.0)
    with caplog.at_level("DEBUG", "kfpde.ranks"):
        assert_alike("notch and pinhole", 3)
    assert caplog.records


def test_a_rank_holds_little_more_than_its_share():
    def held(ranks):
        X = share("square", ranks)
        return len(pattern_of(X, 20, None, 0.25, ranks).local.order)

    assert max(on_ranks(4, held)) < 0.4 * DOMAINS["square"][1]


def test_mpi4py_is_needed_only_with_a_communicator(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
    problem = kf.Problem(kf.Box(x=(0, 1)), conditions)
    assert kf.solve(problem, 40)["u"]([0.5]) == pytest.approx(1, abs=1e-4)
    with pytest.raises(kf.MissingPackageError, match="pip install mpi4py"):
        kf.solve(problem, 40, comm=object())

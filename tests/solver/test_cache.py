"""Solves that share a cache, or a process."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kfpde as kf
from kfpde.factor.blockwise import BlockFactor

SQUARE = kf.Box(x=(0, 1), y=(0, 1))
X = SQUARE.sample_inside(100)


def wave(k, size=1.0, cubic=0.0, kernel=None):
    def exact(x, y):
        return size * np.sin(k * x + y)

    conditions = [
        kf.Equation(lambda u, g: u.laplacian + (k**2 + 1) * g + cubic * (g**3 - u.value**3)),
        kf.Dirichlet(lambda g: g),
    ]
    return kf.Problem(SQUARE, conditions, {"u": kf.Field(kernel)}, {"g": exact})


def error(solution, k, size=1.0):
    return np.abs(solution["u"](X) / size - np.sin(k * X[:, 0] + X[:, 1])).max()


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_cache_keeps_the_kernels_and_changes_no_result(backend):
    cache = kf.Cache()
    first = kf.solve(wave(2), 300, backend=backend, cache=cache)
    second = kf.solve(wave(3), 300, backend=backend, cache=cache)
    assert second.kernels == first.kernels and "learning" not in str(second)
    alone = kf.solve(wave(3, kernel=first.kernels["u"]), 300, backend=backend)
    np.testing.assert_allclose(second["u"](X), alone["u"](X), atol=1e-9)
    assert error(first, 2) < 1e-3 and error(second, 3) < 1e-3


def test_a_cache_builds_the_factors_once(monkeypatch):
    cache, built, build = kf.Cache(), [], BlockFactor.__init__
    kf.solve(wave(2), 300, backend="sparse", cache=cache)
    monkeypatch.setattr(BlockFactor, "__init__", lambda *a, **k: built.append(build(*a, **k)))
    assert error(kf.solve(wave(2, size=5.0), 300, backend="sparse", cache=cache), 2, 5.0) < 1e-3
    assert len(built) == 0


def test_a_cache_follows_a_change_of_points():
    cache = kf.Cache()
    errors = [error(kf.solve(wave(2), M, backend="sparse", cache=cache), 2) for M in (200, 800)]
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_two_threads_give_what_they_give_alone(backend):
    def work(k):
        u = kf.solve(wave(k, cubic=1.0), 200, backend=backend)["u"]
        return u(X), u.std(X)

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(work, [2, 3]))
    np.testing.assert_array_equal(together, [work(2), work(3)])

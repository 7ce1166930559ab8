"""Loops compile where nothing can be written, and threads stop when interrupted."""

import threading

import pytest
from numba import njit
from numba.core.caching import CacheImpl

from kfpde.kernels.compiled import _compiler, in_threads
from kfpde.kernels.threads import sharing


def doubled(x):
    return 2 * x


def test_a_loop_compiles_with_no_place_for_its_cache(monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="cannot cache"):
        njit(cache=True)(doubled)
    assert _compiler(cache=True)(doubled)(21) == 42


def test_an_interruption_drops_the_chunks_that_have_not_started():
    started = []

    def task(start, stop):
        started.append(start)
        if start == 0:
            raise KeyboardInterrupt
        threading.Event().wait(0.5)

    with sharing(lambda: 2), pytest.raises(KeyboardInterrupt):
        in_threads(task, 100, 1)
    assert len(started) <= 5

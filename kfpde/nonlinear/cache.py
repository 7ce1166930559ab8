"""What later solves on the same points can take over from earlier ones."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from kfpde.backends.interface import Backend, Measured, same_matrix
from kfpde.errors import ProblemError
from kfpde.kernels.covariance import Covariance, RadialCovariance

# A solve's final points, and the coarser sets before them.
_KEPT = 4


class Cache:
    """Pass one to several calls of `kf.solve`, to solve an equation for many right-hand sides.

    Later solves keep the kernels that the first one learned, and wherever their points and
    measurements are the same, its order and its factors. They stay in memory while the cache lives.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u, f: u.laplacian + f), kf.Dirichlet(0.0)]
        >>> cache = kf.Cache()
        >>> for load in 8.0, 16.0:
        ...     problem = kf.Problem(kf.Box(x=(0, 1)), conditions, given={"f": load})
        ...     print(kf.solve(problem, 40, cache=cache)["u"]([0.5]).round(3))
        [1.]
        [2.]
    """

    def __init__(self) -> None:
        self._store, self._lock = Store(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process starts with an empty one."""
        return Cache, ()


@contextmanager
def opened(cache: Cache | None) -> Iterator[Store | None]:
    """The cache's contents, for one solve at a time."""
    if cache is None:
        yield None
    elif not isinstance(cache, Cache):
        raise ProblemError(f"cache is {cache!r}. Give a kf.Cache(), or leave it out.")
    else:
        with cache._lock:
            yield cache._store


class Store:
    """Back ends with their factors, and the kernels that were learned last."""

    def __init__(self) -> None:
        self._backends: list[tuple[Any, Backend]] = []
        self._learned: tuple[Any, Mapping[str, Covariance]] | None = None

    def shared_backend(self, fresh: Backend) -> Backend:
        """An earlier back end that is the same as this one but for a shift, or else this one."""
        key = type(fresh), fresh.settings()
        for earlier_key, earlier in self._backends:
            if earlier_key == key and _same_fields(earlier.fields, fresh.fields):
                return earlier
        # One of about this size has been superseded, and two may not fit in memory.
        others = [each for each in self._backends if not 0.5 < each[1].size / fresh.size < 2]
        self._backends = [*others[1 - _KEPT :], (key, fresh)]
        return fresh

    def recall_kernels(self, key: Any) -> Mapping[str, Covariance] | None:
        return self._learned[1] if self._learned and self._learned[0] == key else None

    def keep_kernels(self, key: Any, kernels: Mapping[str, Covariance]) -> None:
        self._learned = key, kernels


def _same_fields(left: Mapping[str, Measured], right: Mapping[str, Measured]) -> bool:
    return list(left) == list(right) and all(map(_same_field, left.values(), right.values()))


def _same_field(left: Measured, right: Measured) -> bool:
    a, b = left.functionals, right.functionals
    if not isinstance(left.covariance, RadialCovariance) or left.covariance != right.covariance:
        return False
    if a.operators != b.operators or a.points.shape != b.points.shape:
        return False
    rounding = 8 * np.spacing(
        np.maximum(np.abs(a.points).max(axis=0), np.abs(b.points).max(axis=0))
    )
    return (
        np.array_equal(a.owner, b.owner)
        and same_matrix(a.weights, b.weights)
        and bool((np.abs((a.points - a.points[0]) - (b.points - b.points[0])) <= rounding).all())
    )

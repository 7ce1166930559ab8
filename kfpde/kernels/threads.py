"""How many threads may run, and how BLAS and OpenMP are kept to that number."""

from __future__ import annotations

import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from threadpoolctl import ThreadpoolController

from kfpde.kernels.forks import is_forked

_this_thread = threading.local()


def thread_count() -> int:
    """The threads that the caller may use: all cores, unless the user or a CPU quota says less."""
    if share := getattr(_this_thread, "share", None):
        return int(share())
    return int(min(_users_limit(), cpu_quota()))


@contextmanager
def sharing(share: Callable[[], int]) -> Iterator[None]:
    """Give this thread share() threads, because others are at work beside it."""
    before, _this_thread.share = getattr(_this_thread, "share", None), share
    try:
        yield
    finally:
        _this_thread.share = before


def _users_limit() -> int:
    """Numba's setting where the user has made one, and otherwise OpenMP's."""
    count = default = vars(numba.config)["NUMBA_NUM_THREADS"]
    # Asking would start Numba's own threads. Until they run, set_num_threads was not called.
    with suppress(ValueError):
        numba.threading_layer()
        count = numba.get_num_threads()
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if count == default and "NUMBA_NUM_THREADS" not in os.environ and outermost.isdecimal():
        return min(count, int(outermost) or count)
    return count


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that a container grants, rounded up; infinite outside one.

    Numba, OpenBLAS and OpenMP count the cores that they may run on, which a quota does not change.
    """
    names = [line.split(":", 2)[-1].lstrip("/") for line in _lines(root / "proc/self/cgroup")]
    quota = math.inf
    for group in {each for name in ["", *names] for each in (Path(name), *Path(name).parents)}:
        new, old = root / "sys/fs/cgroup" / group, root / "sys/fs/cgroup/cpu" / group
        for files in ([new / "cpu.max"], [old / "cpu.cfs_quota_us", old / "cpu.cfs_period_us"]):
            words = [word for file in files for line in _lines(file) for word in line.split()]
            # No limit is "max" in version 2 of control groups, and -1 in version 1.
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                quota = min(quota, math.ceil(int(words[0]) / int(words[1])))
    return quota


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


@functools.lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Searching is slow, so it is repeated only after an import, which may load a library."""
    return ThreadpoolController()


def _libraries(kind: str) -> list[Any]:
    return [each for each in _controller(len(sys.modules)).lib_controllers if each.user_api == kind]


class _BlasLimits:
    """BLAS's thread count belongs to the process, so the lowest of overlapping limits holds."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._original: dict[str, tuple[Any, int]] = {}
        if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that is held.
            release = self._lock.release
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=release, after_in_child=release
            )

    @contextmanager
    def held(self, limit: int) -> Iterator[None]:
        with self._lock:
            for library in _libraries("blas"):
                self._original.setdefault(library.filepath, (library, library.num_threads or 1))
            self._limits.append(limit)
            self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(limit)
                self._apply()
                if not self._limits:
                    self._original.clear()

    def _apply(self) -> None:
        for library, original in self._original.values():
            if library.num_threads != (wanted := min([original, *self._limits])):
                library.set_num_threads(wanted)


_blas = _BlasLimits()


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS to one thread: its own would fight ours, and reorder its sums."""
    return _blas.held(1)


def limited_blas() -> AbstractContextManager[None]:
    """Keep BLAS to `thread_count()`. A lower limit of its own stays."""
    return _blas.held(thread_count())


@contextmanager
def limited_openmp(is_serial: bool = False) -> Iterator[None]:
    """Keep OpenMP to `thread_count()`. Its setting belongs to the calling thread alone."""
    # After a fork, GNU OpenMP would wait for the parent's threads.
    limit = 1 if is_serial or is_forked() else thread_count()
    counts = [(library, library.num_threads or 1) for library in _libraries("openmp")]
    lowered = [(library, count) for library, count in counts if count > limit]
    try:
        for library, _ in lowered:
            library.set_num_threads(limit)
        yield
    finally:
        for library, count in lowered:
            library.set_num_threads(count)

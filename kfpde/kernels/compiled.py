"""How loops are compiled and spread over threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba import extending

from kfpde.kernels.cache_key import cache_key
from kfpde.kernels.threads import serial_blas as serial_blas
from kfpde.kernels.threads import sharing, thread_count

T = TypeVar("T")


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    # No loop allocates, so reference counting (_nrt) would only cost time, compiling included.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)

    def decorate(function: Callable[..., Any]) -> Any:
        if options.get("cache"):
            # Numba checks only the function's own file, but names its cache files after this.
            function.__qualname__ += "_" + cache_key(Path(function.__code__.co_filename))
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # Neither the installation nor the home folder can hold a cache.
            options["cache"] = False
            return numba.njit(**options)(function)

    return decorate


# A loop that Python calls, and one that only other loops call.
compiled = _compiler(cache=True)
compiled_part = _compiler(no_cpython_wrapper=True, forceinline=True)
# An instruction of our own. Its callers leave out the first argument, which mypy cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def in_threads(task: Callable[[int, int], T], count: int, chunk: int) -> list[T]:
    """Run task(start, stop) over range(count), in chunks that do not depend on the threads."""
    starts = range(0, count, chunk)
    if len(starts) <= 1 or (threads := thread_count()) == 1:
        return [task(start, min(start + chunk, count)) for start in starts]

    def run_chunk(start: int) -> T:
        with sharing(lambda: max(threads // len(starts), 1)):
            return task(start, min(start + chunk, count))

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run_chunk, starts))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C waits for the running chunks only.


def beside(other: Callable[[], object], own: Callable[[], T]) -> T:
    """Run two serial tasks at once, and return the second's result. Ctrl-C abandons the first."""
    if (threads := thread_count()) == 1:
        other()
        return own()
    finished: Future[object] = Future()
    own_finished = threading.Event()

    def run_other() -> None:
        try:
            with sharing(lambda: threads if own_finished.is_set() else threads // 2):
                finished.set_result(other())
        except Exception as error:
            finished.set_exception(error)

    threading.Thread(target=run_other, daemon=True).start()
    with sharing(lambda: threads if finished.done() else threads - threads // 2):
        result = own()
    own_finished.set()
    finished.result()
    return result

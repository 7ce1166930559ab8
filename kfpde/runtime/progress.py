"""Time and memory by phase of a solve."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import NamedTuple

from kfpde.errors import ProblemError
from kfpde.runtime.display import Display, choose_display

_log = logging.getLogger("kfpde")


class Phase(NamedTuple):
    """The time booked to a phase, and the process's peak resident memory at its end."""

    seconds: float
    peak_bytes: int


if sys.platform == "win32":
    import ctypes

    class _MemoryCounters(ctypes.Structure):
        _fields_ = [
            ("size", ctypes.c_uint32),
            ("page_faults", ctypes.c_uint32),
            ("peak_working_set", ctypes.c_size_t),
            ("others", ctypes.c_size_t * 7),
        ]

    def peak_memory() -> int:
        """The most bytes that this process has held in memory so far."""
        counters, this_process = _MemoryCounters(), ctypes.c_void_p(-1)
        ctypes.windll.kernel32.K32GetProcessMemoryInfo(
            this_process, ctypes.byref(counters), ctypes.sizeof(counters)
        )
        return counters.peak_working_set

else:
    import resource

    def peak_memory() -> int:
        """The most bytes that this process has held in memory so far."""
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Progress:
    """Books time to named phases, and shows the running one.

    `enabled=True` always writes to stderr and `False` never writes. `None` shows a status line in
    a terminal or a notebook once the work has taken a few seconds, and nothing in a pipe. All
    ranks but one are muted.
    """

    def __init__(self, enabled: bool | None = None, is_muted: bool = False) -> None:
        if enabled not in (True, False, None):
            raise ProblemError(f"progress is {enabled!r}. Give True, False or None (automatic).")
        self.phases: dict[str, Phase] = {}
        self._enabled = False if is_muted else enabled
        self._accounts: list[tuple[str, bool]] = []
        self._booked_until = perf_counter()
        self._name = self._detail = ""
        self._display: Display | None = None

    def __enter__(self) -> Progress:
        self._display = choose_display(self._enabled)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._display is not None:
            self._display.close()
            self._display = None

    @contextmanager
    def phase(self, name: str, absorb: bool = False) -> Iterator[None]:
        """Book the time inside to `name`; that of inner phases too, only if `absorb` is set."""
        self._book()
        absorbed = bool(self._accounts) and self._accounts[-1][1]
        self._accounts.append(self._accounts[-1] if absorbed else (name, absorb))
        outer, started = (self._name, self._detail), self._booked_until
        self._show(f"{self._accounts[-1][0]}, {name}" if absorbed else name, "")
        try:
            yield
        finally:
            self._book()
            self._accounts.pop()
            _log.debug("%s took %.3f s", self._name, self._booked_until - started)
            self._show(*outer, news=False)

    def update(self, text: str) -> None:
        """Set the detail beside the name of the running phase."""
        _log.debug("%s: %s", self._name, text)
        self._show(self._name, text)

    def _book(self) -> None:
        now = perf_counter()
        if self._accounts:
            name = self._accounts[-1][0]
            before = self.phases[name].seconds if name in self.phases else 0.0
            self.phases[name] = Phase(before + now - self._booked_until, peak_memory())
        self._booked_until = now

    def _show(self, name: str, detail: str, news: bool = True) -> None:
        self._name, self._detail = name, detail
        if self._display is not None:
            self._display.show(name, detail, news)

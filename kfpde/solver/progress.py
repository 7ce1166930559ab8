"""Time and memory by phase of a solve, and the status line that shows a long one."""

from __future__ import annotations

import logging
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import NamedTuple, TextIO

from kfpde.errors import ProblemError

QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.2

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
    a terminal or a notebook once the work has taken `QUIET_SECONDS`, and nothing in a pipe.
    """

    def __init__(self, enabled: bool | None = None) -> None:
        if enabled not in (True, False, None):
            raise ProblemError(f"progress is {enabled!r}. Give True, False or None (automatic).")
        self.phases: dict[str, Phase] = {}
        self._enabled = enabled
        self._accounts: list[tuple[str, bool]] = []
        self._booked_until = perf_counter()
        self._name = self._detail = ""
        self._display: _StatusLine | _Transcript | None = None

    def __enter__(self) -> Progress:
        self._display = _choose_display(self._enabled)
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


def _choose_display(enabled: bool | None) -> _StatusLine | _Transcript | None:
    if sys.stderr is None or (enabled is not None and not enabled):
        return None
    notebook = _in_notebook()
    if not notebook and not _is_terminal(sys.stderr):
        return _Transcript(sys.stderr) if enabled else None
    if enabled:
        return _StatusLine(sys.stderr, 0.0)
    # A notebook paints stderr in the colour of errors.
    return _StatusLine(sys.stdout if notebook else sys.stderr, QUIET_SECONDS)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_terminal(stream: TextIO) -> bool:
    try:
        return stream.isatty()
    except (AttributeError, ValueError):
        return False


def _describe(seconds: float, name: str, detail: str) -> str:
    return f"kfpde {seconds:6.1f} s  " + ": ".join(filter(None, (name, detail)))


def _write(stream: TextIO, text: str) -> None:
    # A closed stream must not cost the user the solve.
    with suppress(OSError, ValueError):
        stream.write(text)
        stream.flush()


class _Transcript:
    """A line for each phase and at most one detail a second, for logs and pipes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._start, self._last_detail = stream, perf_counter(), -1.0

    def show(self, name: str, detail: str, news: bool) -> None:
        elapsed = perf_counter() - self._start
        if news and (not detail or elapsed >= self._last_detail + 1):
            self._last_detail = elapsed if detail else -1.0
            _write(self._stream, _describe(elapsed, name, detail) + "\n")

    def close(self) -> None:
        self.show("finished", "", news=True)


class _StatusLine:
    """One line, redrawn in place and wiped at the end."""

    def __init__(self, stream: TextIO, quiet_seconds: float) -> None:
        self._stream, self._start = stream, perf_counter()
        self._due = self._start + quiet_seconds
        self._status, self._width = ("", ""), 0
        self._drawing, self._closed = threading.Lock(), threading.Event()
        # The clock has to run during a long call that reports nothing.
        self._ticker = threading.Thread(target=self._tick, name="kfpde progress", daemon=True)
        self._ticker.start()

    def show(self, name: str, detail: str, news: bool) -> None:
        self._status = name, detail
        # Compiled code may keep the ticker waiting, so a new phase is drawn before it starts.
        if perf_counter() >= self._due or (news and not detail and self._width):
            self._draw()

    def close(self) -> None:
        self._closed.set()
        self._ticker.join()
        if self._width:
            _write(self._stream, "\r" + " " * self._width + "\r")

    def _tick(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            if perf_counter() >= self._due:
                self._draw()

    def _draw(self) -> None:
        with self._drawing:
            now = perf_counter()
            line = _describe(now - self._start, *self._status)
            line = line[: shutil.get_terminal_size().columns - 1]
            _write(self._stream, "\r" + line.ljust(self._width))
            self._due, self._width = now + _REDRAW_SECONDS, len(line)

"""The status of a long solve, as one line in a terminal or a notebook, or as lines in a log."""

from __future__ import annotations

import shutil
import sys
import threading
from contextlib import suppress
from time import perf_counter
from typing import Protocol, TextIO

QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.2


class Display(Protocol):
    def show(self, name: str, detail: str, news: bool) -> None:
        """`news` is false on the return to a phase that was shown before."""

    def close(self) -> None: ...


def choose_display(enabled: bool | None) -> Display | None:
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

"""Booking of time to phases, and when the status line shows."""

import io
import logging
import sys
import threading
import time
import types

import pytest

from kfpde.errors import ProblemError
from kfpde.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    for module in ("display", "progress"):
        monkeypatch.setattr(f"kfpde.runtime.{module}.perf_counter", lambda: clock.now)
    return clock


def work(enabled, clock, seconds):
    with Progress(enabled) as progress, progress.phase("factor"):
        clock.now += seconds
        progress.update("level 3")


def seconds_of(progress):
    return {name: phase.seconds for name, phase in progress.phases.items()}


def test_time_goes_to_the_innermost_phase_and_adds_up(clock):
    with Progress(False) as progress, progress.phase("outer"):
        clock.now += 1
        for _ in range(2):
            with progress.phase("inner"):
                clock.now += 10
        clock.now += 2
    assert seconds_of(progress) == {"outer": 3, "inner": 20}
    assert 1e7 < progress.phases["inner"].peak_bytes < 1e12


def test_an_absorbing_phase_takes_everything_inside(clock):
    with Progress(False) as progress:
        with progress.phase("coarse", absorb=True), progress.phase("a"), progress.phase("b", True):
            clock.now += 5
        with pytest.raises(KeyError), progress.phase("a"):
            clock.now += 1
            raise KeyError
    assert seconds_of(progress) == {"coarse": 5, "a": 1}


@pytest.mark.parametrize(
    ("enabled", "stream", "seconds", "shown"),
    [
        (None, Terminal, 1, False),
        (None, Terminal, 3, True),
        (None, io.StringIO, 60, False),
        (True, io.StringIO, 0, True),
        (True, Terminal, 1, True),
        (False, Terminal, 60, False),
    ],
)
def test_when_it_shows(monkeypatch, clock, enabled, stream, seconds, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    work(enabled, clock, seconds)
    text = sys.stderr.getvalue()
    assert "factor: level 3" in text if shown else text == ""
    assert ("\r" in text) == (shown and stream is Terminal)
    assert "kfpde progress" not in [thread.name for thread in threading.enumerate()]


def test_a_notebook_gets_the_line_on_stdout(monkeypatch, clock, capsys):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    work(None, clock, 3)
    assert "3.0 s  factor: level 3" in capsys.readouterr().out


def test_a_silent_long_phase_still_shows(monkeypatch, clock):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with Progress() as progress, progress.phase("factor"):
        clock.now = 7
        deadline = time.monotonic() + 10
        while not sys.stderr.getvalue() and time.monotonic() < deadline:
            time.sleep(0.02)
        assert "7.0 s  factor" in sys.stderr.getvalue()


def test_details_are_logged(caplog, clock):
    with caplog.at_level(logging.DEBUG, "kfpde"):
        work(False, clock, 2)
    assert caplog.messages == ["factor: level 3", "factor took 2.000 s"]


def test_other_settings_are_refused():
    with pytest.raises(ProblemError, match="True, False or None"):
        Progress("yes")

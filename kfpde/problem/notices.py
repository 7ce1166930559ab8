"""Warnings about a statement, shown at the user's own line."""

from __future__ import annotations

import inspect
import warnings

from kfpde.errors import AccuracyWarning

# The package, and the decorators through which it calls itself.
_PASSED_OVER = ("kfpde", "functools", "contextlib")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


class Notices:
    """One warning on each subject, however many sets of points a solve goes through."""

    def __init__(self, *, is_muted: bool = False) -> None:
        self._subjects, self._is_muted = set[str](), is_muted

    def give(self, subject: str, message: str | None) -> None:
        if message is not None and subject not in self._subjects and not self._is_muted:
            self._subjects.add(subject)
            warn(message)

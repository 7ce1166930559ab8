"""What kfpde raises and warns with. Every message names the cause and the remedy."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Any


class Error(Exception):
    """The base of every error that kfpde raises."""


class ProblemError(Error, ValueError):
    """Something was stated wrongly: a domain, a condition, an option or a file."""


class ConvergenceError(Error):
    """The solve failed. `solution` is the last iterate, or None if there was none."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class CapacityError(Error):
    """The work will not fit in this machine's memory, or passes a stated limit."""


class MissingPackageError(Error, ImportError):
    """An optional package is needed and is not installed."""


class AccuracyWarning(UserWarning):
    """The result may be less accurate than it looks."""


def import_optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingPackageError(
            f"{purpose} needs {package}, which is not installed. Run: pip install {package}"
        ) from error

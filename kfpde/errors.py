"""What kfpde raises and warns with. Every message names the cause and the remedy."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Any


class Error(Exception):
    """The base of every error that kfpde raises.

    Examples:
        >>> import kfpde as kf
        >>> try:
        ...     kf.Box(x=(1, 0))
        ... except kf.Error as error:
        ...     print(type(error).__name__)
        ProblemError
    """


class ProblemError(Error, ValueError):
    """Something was stated wrongly: a domain, a condition, an option or a file.

    Examples:
        >>> import kfpde as kf
        >>> try:
        ...     kf.Box(x=(0, 1)).sample(10, layout="spiral")
        ... except kf.ProblemError as error:
        ...     print(error)
        There is no layout 'spiral'. Choose from: uniform, random, grid.
    """


class ConvergenceError(Error):
    """The solve failed.

    Args:
        message: the cause and the remedy.
        solution: the last iterate, or None if there was none. It is kept as `.solution`.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian - u.value**3), kf.Dirichlet(5.0)]
        >>> try:
        ...     kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), points=40, max_steps=1)
        ... except kf.ConvergenceError as error:
        ...     print(error.solution.converged)
        False
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class CapacityError(Error):
    """The work will not fit in this machine's memory, or passes a stated limit.

    Examples:
        >>> import kfpde as kf
        >>> try:
        ...     kf.Box(x=(0, 1)).sample(10**15)
        ... except kf.CapacityError:
        ...     print("too many points")
        too many points
    """


class MissingPackageError(Error, ImportError):
    """An optional package is needed and is not installed. The message says how to install it.

    Examples:
        >>> import kfpde as kf
        >>> issubclass(kf.MissingPackageError, ImportError)
        True
    """


class AccuracyWarning(UserWarning):
    """The result may be less accurate than it looks. It can be made an error.

    Examples:
        >>> import warnings
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 1), kf.Dirichlet(0.0)]
        >>> with warnings.catch_warnings(action="error", category=kf.AccuracyWarning):
        ...     solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), points=40)
    """


def import_optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingPackageError(
            f"{purpose} needs {package}, which is not installed. Run: pip install {package}"
        ) from error

"""Showing the right form of a call whose arguments do not fit."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from kfpde.errors import ProblemError

Function = TypeVar("Function", bound=Callable[..., Any])


class CallError(ProblemError, TypeError):
    """Arguments that do not fit a signature, for which Python itself raises a TypeError."""


def usage(remedy: str) -> Callable[[Function], Function]:
    """A decorator that adds the remedy to Python's complaint, and keeps the signature."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            try:
                return function(*args, **kwargs)
            except TypeError:
                try:
                    inspect.signature(function).bind(*args, **kwargs)
                except TypeError as misfit:
                    raise CallError(f"The call does not fit: {misfit}. {remedy}") from None
                raise

        return cast(Function, checked)

    return decorate

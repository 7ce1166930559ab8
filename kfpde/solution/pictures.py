"""Pictures of what is not a field: a user's function of the solution, and its error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.search import nearest
from kfpde.io.plots import plot_field
from kfpde.solution.fields import Fields
from kfpde.solution.record import ErrorMap
from kfpde.solution.unknowns import SolvedField

# The probes that an error is averaged over.
_SMOOTHED = 6


def plot_function(
    domain: Domain,
    evaluate: Callable[..., np.ndarray],
    function: Callable[..., Any],
    ax: Any,
    options: dict[str, Any],
) -> Any:
    def values(X: np.ndarray) -> np.ndarray:
        found = evaluate(function, X, outside=np.nan)
        if found.ndim > 1 or np.iscomplexobj(found):
            raise ProblemError(
                "The function to plot must give one real number. Take a component, as in "
                "lambda u: stress(u)[0, 0], or a norm."
            )
        return found

    name = getattr(function, "__name__", "")
    return plot_field(domain, values, name if name.isidentifier() else "value", ax=ax, **options)


def plot_error(
    fields: Fields,
    found: ErrorMap | None,
    name: str,
    parts: Sequence[str],
    ax: Any,
    options: dict[str, Any],
) -> Any:
    """Of the field `name`, which has these scalar parts."""

    def size(X: np.ndarray) -> np.ndarray:
        if found is None:
            return np.linalg.norm([SolvedField(fields, each).std(X) for each in parts], axis=0)
        lengths = np.ptp(fields.domain.bounds, axis=0)
        near = nearest(found.X / lengths, X / lengths, _SMOOTHED)[1]
        squares = np.sum([found.errors[each] ** 2 for each in parts], axis=0)
        return np.sqrt(squares[near].mean(axis=1))

    domain = fields.domain_of(parts[0])
    return plot_field(domain, size, f"estimated error of {name}", ax=ax, **options)

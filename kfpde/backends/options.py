"""The back ends as users name them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kfpde.errors import ProblemError
from kfpde.kernels.kernel import positive_number


def _nugget(value: Any) -> float:
    return (
        0.0 if isinstance(value, numbers.Real) and value == 0 else positive_number(value, "nugget")
    )


@dataclass(frozen=True)
class Dense:
    """The exact back end, for a few thousand points and any kernel.

    `nugget` is η, or a dict of them by field. If `adaptive`, each measurement's variance grows by
    η times that of its kind, and otherwise by η in the user's units. With no nugget the smallest
    that works is used, and the report names it.
    """

    nugget: float | Mapping[str, float] | None = None
    adaptive: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.nugget, Mapping):
            checked = {name: _nugget(value) for name, value in self.nugget.items()}
            object.__setattr__(self, "nugget", checked)
        elif self.nugget is not None:
            object.__setattr__(self, "nugget", _nugget(self.nugget))
        if self.adaptive not in (True, False):
            raise ProblemError(f"adaptive is {self.adaptive!r}. Give True or False.")


@dataclass(frozen=True)
class Sparse:
    """The sparse back end, for up to millions of points, and scale-free or Matérn kernels.

    Each point is conditioned on its `neighbors` nearest earlier ones; by default as many as suit
    the dimension and the kernel. `solver` is "cg" for conjugate gradients, "direct" for a sparse
    factorisation, "cholmod" for that of scikit-sparse, or "auto" for whichever should cost less.
    """

    neighbors: int | None = None
    solver: str = "auto"

    def __post_init__(self) -> None:
        if self.neighbors is not None:
            object.__setattr__(self, "neighbors", whole_number(self.neighbors, "neighbors"))
        if self.solver not in ("auto", "cg", "direct", "cholmod"):
            raise ProblemError(
                f'There is no solver {self.solver!r}. Choose "auto", "cg", "direct" or "cholmod".'
            )

    @property
    def is_direct(self) -> bool:
        return self.solver in ("direct", "cholmod")


def whole_number(value: Any, what: str, least: int = 1) -> int:
    """The value as an int, or an error if it is not a whole number of at least `least`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not value >= least or value % 1 != 0:
        raise ProblemError(f"{what} is {value!r}. Give a whole number of at least {least}.")
    return int(value)

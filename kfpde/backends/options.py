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

    Args:
        nugget: η, or a dict of them by field. By default the smallest that works, which the
            report names.
        adaptive: if true, each measurement's variance grows by η times that of its kind, and
            otherwise by η in your units.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
        >>> backend = kf.Dense(nugget=1e-12)
        >>> solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), 40, backend=backend)
        >>> solution["u"]([0.5]).round(3).tolist()
        [1.0]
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

    Args:
        neighbors: how many of the nearest earlier points each point is conditioned on. By default
            as many as suit the dimension and the kernel.
        solver: "cg" for conjugate gradients, "direct" for a sparse factorisation, "cholmod" for
            that of scikit-sparse, or "auto" for whichever should cost less.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
        >>> backend = kf.Sparse(solver="direct")
        >>> solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), 40, backend=backend)
        >>> solution["u"]([0.5]).round(3).tolist()
        [1.0]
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

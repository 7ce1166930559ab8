"""The type of `solution[name]`, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np


class _Deviations(Protocol):
    def __call__(
        self, X: Any, *, outside: float | None = None, region: str | None = None
    ) -> np.ndarray:
        """The posterior standard deviation at the points X."""


if TYPE_CHECKING:

    class Deviation(float, _Deviations):
        """`.std` is a number for a parameter, and a method for a field."""


class Solved(Protocol):
    """All that a field, a vector or a parameter offers, since a name does not say which it is."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    real: Solved
    imag: Solved
    value: float
    std: Deviation

    def __call__(
        self, X: Any, *, outside: complex | None = None, region: str | None = None
    ) -> np.ndarray:
        """A field's values at the points X, with a row for each."""

    def __getitem__(self, k: int) -> Solved:
        """A vector's component."""

    def __float__(self) -> float:
        """A parameter's value."""

    def d(self, *axes: str) -> Solved:
        """The partial derivative along these axes."""

    def interpolation_std(
        self, X: Any, *, outside: float | None = None, region: str | None = None
    ) -> np.ndarray:
        """The standard deviation that would be left if every measurement were known."""

    def sample(self, X: Any, count: int = 1, *, seed: int = 0) -> np.ndarray:
        """Draws from the posterior, with a row for each."""

    def plot(
        self,
        ax: Any = None,
        *,
        at: Mapping[str, float] | None = None,
        std: bool = False,
        **style: Any,
    ) -> Any:
        """Draw the field, or with `std` its deviation, and return the matplotlib axes."""

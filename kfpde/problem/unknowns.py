"""What a problem solves for: fields and numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.kernels.kernel import Kernel, positive_number
from kfpde.problem._values import Value, finite_number, number_or_function, settle


@dataclass(frozen=True)
class Field:
    """An unknown function, with a Gaussian process as its prior.

    `mean` and `initial` (the first guess, by default the mean) are numbers, functions of the axes
    or fields of another solution. With `transform=G` the field is G(ξ): the kernel and the mean
    are ξ's, while `initial`, the equations and the solution see G(ξ). With `axes` it depends on
    those alone, as a material does in a transient problem, and is evaluated at points of those.
    """

    kernel: Kernel | None = None
    mean: Value = 0.0
    initial: Value | None = None
    transform: Callable[[Any], Any] | None = None
    axes: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None and not isinstance(self.kernel, Kernel):
            raise ProblemError(
                f"The kernel is {self.kernel!r}. Give one such as kf.Matern(3.5, scale=0.3), or an "
                "instance of a subclass of kf.Kernel."
            )
        if self.transform is not None and not callable(self.transform):
            raise ProblemError(f"transform is {self.transform!r}. Give a function such as jnp.exp.")
        settle(self, mean=number_or_function(self.mean, "A field's mean"))
        if self.initial is not None:
            settle(self, initial=number_or_function(self.initial, "A field's first guess"))
        if self.axes is not None:
            settle(self, axes=tuple(np.atleast_1d(self.axes).tolist()))


@dataclass(frozen=True)
class Parameter:
    """An unknown number. Its prior is flat, or with `std` normal about `initial`.

    If `positive`, the prior is on its logarithm; results are still in its own units.
    """

    initial: float
    positive: bool = False
    std: float | None = None

    def __post_init__(self) -> None:
        settle(self, initial=finite_number(self.initial, "A parameter's initial value"))
        if self.positive not in (True, False):
            raise ProblemError(f"positive is {self.positive!r}. Give True or False.")
        if self.positive and self.initial <= 0:
            raise ProblemError(
                f"A positive parameter starts at {self.initial:g}. Start above zero."
            )
        if self.std is not None:
            settle(self, std=positive_number(self.std, "A parameter's std"))

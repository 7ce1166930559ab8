"""What a problem solves for: fields and numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, cast

import numpy as np

from kfpde.errors import ProblemError
from kfpde.kernels.kernel import Kernel, positive_number
from kfpde.problem._values import MOST_ENTRIES, Value, finite_number, number_or_function, settle
from kfpde.problem.components import Form, form_of_value, split_value


@dataclass(frozen=True)
class Field:
    """An unknown function, with a Gaussian process as its prior.

    Args:
        kernel: the prior's covariance. By default the solver chooses, and only then, or with
            `kf.ScaleFree`, can it keep the equations' balances.
        mean: the prior's mean: a number, a function of the axes or a field of another solution.
        initial: the first guess, of the same kinds; by default the mean.
        transform: a function G, which makes the field G(ξ). The kernel and the mean are ξ's, while
            `initial`, the equations and the solution see G(ξ).
        shape: 2 makes it a vector of two components, each with a prior of its own. `mean` and
            `initial` may give one number for all, or an entry for each.
        complex: whether its values are complex.
        on: the regions of a `kf.Regions` that it lives in; by default all.
        axes: those that it depends on, as a material does in a transient problem; by default all.
            It is evaluated at points of these.

    Examples:
        >>> import kfpde as kf
        >>> import jax.numpy as jnp
        >>> flow = {"v": kf.Field(shape=2), "p": kf.Field()}
        >>> conductivity = kf.Field(transform=jnp.exp, axes=["x"])
    """

    kernel: Kernel | None = None
    mean: Value = 0.0
    initial: Value | None = None
    transform: Callable[[Any], Any] | None = None
    shape: int | tuple[int, ...] = ()
    complex: bool = False
    on: str | Sequence[str] | None = None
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
        settle(self, shape=_checked_shape(self.shape))
        if self.on is not None:
            settle(self, on=tuple(self.on) if isinstance(self.on, tuple | list) else (self.on,))
        if self.complex not in (True, False):
            raise ProblemError(f"complex is {self.complex!r}. Give True or False.")
        if self.complex and self.transform is not None:
            raise ProblemError("A complex field takes no transform. Apply it in the equations.")
        form_of(self).check(form_of_value(self.mean), "A field's mean")
        form_of(self).check(form_of_value(self.initial), "A field's first guess")


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    are_counts = all(isinstance(n, Integral) and n is not True and int(n) > 0 for n in sizes)
    if not are_counts or math.prod(sizes) > MOST_ENTRIES:
        raise ProblemError(
            f"shape is {shape!r}. Give the number of components, such as 2, or a tuple for a "
            f"matrix, with at most {MOST_ENTRIES} entries in all."
        )
    return tuple(map(int, sizes))


def form_of(field: Field) -> Form:
    return Form(cast(tuple[int, ...], field.shape), bool(field.complex))


def scalar_fields(fields: Mapping[str, Field]) -> dict[str, Field]:
    """The fields, with a vector or a complex one replaced by its real components."""
    scalars = {}
    for name, field in fields.items():
        form = form_of(field)
        means = split_value(field.mean, form, f"The mean of {name}")
        guesses = [None] * len(means)
        if field.initial is not None:
            guesses = split_value(field.initial, form, f"The first guess of {name}")
        for each, mean, initial in zip(form.names(name), means, guesses, strict=True):
            scalars[each] = replace(field, mean=mean, initial=initial, shape=(), complex=False)
    return scalars


@dataclass(frozen=True)
class Parameter:
    """An unknown number. Results are always in its own units.

    Args:
        initial: the first guess.
        positive: whether it must stay above zero. The prior is then on its logarithm.
        std: the deviation of a normal prior about `initial`; by default the prior is flat.

    Examples:
        >>> import kfpde as kf
        >>> unknowns = {"u": kf.Field(), "k": kf.Parameter(1.0, positive=True)}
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

"""Means, first guesses and transforms of fields, with their derivatives."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.kernels.chain_rule import chain_terms
from kfpde.kernels.functionals import MultiIndex
from kfpde.problem import tracing
from kfpde.problem._values import Value
from kfpde.problem.arguments import ByName, as_data, is_solved_field, is_tabulated
from kfpde.problem.programs import Batched
from kfpde.problem.unknowns import Field

# A constant, or the partial derivatives of a function at points of shape (n, axes).
Profile = float | Callable[[np.ndarray, MultiIndex], np.ndarray]
# The k-th derivative of G, entry by entry.
Transform = Callable[[np.ndarray, int], np.ndarray]


class Prior:
    """A field's transform, and the mean and first guess of the latent field under it.

    A `mean` takes the place of the field's own.
    """

    def __init__(
        self, name: str, field: Field, axes: tuple[str, ...], mean: Profile | None = None
    ) -> None:
        self.transform = None if field.transform is None else _transform(field.transform, name)
        self.constant_along = _ignored_axes(name, field, axes)
        self.mean = self.initial = mean or _profile(field.mean, axes, f"The mean of {name}")
        if field.initial is not None:
            self.initial = _profile(field.initial, axes, f"The first guess of {name}")
            if self.transform is not None:
                self.initial = _latent(self.initial, self.mean, self.transform, name)


def _ignored_axes(name: str, field: Field, axes: tuple[str, ...]) -> tuple[int, ...]:
    if (own := field.axes) is None:
        return ()
    if not own or list(own) != [axis for axis in axes if axis in own]:
        raise ProblemError(
            f"{name} has axes={list(own)}. Give one or more of {', '.join(axes)}, each once and in "
            "that order. An unknown number is a kf.Parameter."
        )
    for what, value in ("mean", field.mean), ("first guess", field.initial):
        if callable(value):
            as_data(value, own, f"The {what} of {name}")  # It refuses a function of other axes.
    return tuple(number for number, axis in enumerate(axes) if axis not in own)


def _derivatives(
    function: Callable[..., Any], count: int, source: Callable[..., Any], what: str
) -> Callable[[tuple[int, ...]], Batched]:
    """The derivative along any of `count` arguments. `source` is the user's own function."""
    closed = tracing.trace(function, count, what)
    if (outputs := len(closed.jaxpr.outvars)) != 1:
        raise ProblemError(f"{what} returns {outputs} numbers. Return one number.")
    tracing.warn_of_float32(closed, [source], what)
    return functools.cache(lambda along: Batched(closed, tracing.differentiated, along))


def _transform(function: Callable[[Any], Any], name: str) -> Transform:
    derivative = _derivatives(function, 1, function, f"The transform of {name}")
    return lambda xi, k: derivative((0,) * k)([np.ravel(xi)], np.size(xi)).reshape(np.shape(xi))


def _profile(value: Value, axes: tuple[str, ...], what: str) -> Profile:
    if not callable(value):
        return value
    evaluate = (_tabulated if is_tabulated(value) else _traced)(value, axes, what)

    def profile(X: np.ndarray, orders: MultiIndex) -> np.ndarray:
        along = tuple(axis for axis, times in enumerate(orders) for _ in range(times))
        values = evaluate(X, along)
        if not np.isfinite(values).all():
            by = "".join(f" by {axes[axis]}" for axis in along)
            subject = f"{what}, differentiated{by}," if along else what
            raise ProblemError(
                f"{subject} is not finite at {location(X[np.argmin(np.isfinite(values))])}. "
                "Give a function that is smooth on the whole domain."
            )
        return values

    return profile


def _traced(value: Any, axes: tuple[str, ...], what: str) -> Callable[..., np.ndarray]:
    function = ByName(value, axes, what)
    derivative = _derivatives(
        lambda *point: function(lambda axis: point[axes.index(axis)]), len(axes), value, what
    )
    return lambda X, along: derivative(along)(list(X.T), len(X))[0]


def _tabulated(value: Any, axes: tuple[str, ...], what: str) -> Callable[..., np.ndarray]:
    data = as_data(value, axes, what)

    def evaluate(X: np.ndarray, along: Sequence[int]) -> np.ndarray:
        names = [axes[axis] for axis in along]
        if not names:
            return data(X)
        if not set(names) <= set(value.axes):
            return np.zeros(len(X))
        if not is_solved_field(value):
            raise ProblemError(
                f"{what} is a table, and the conditions need its derivatives. Fit a field to the "
                "table with kf.Observations, and give that field instead."
            )
        return as_data(value.d(*names), axes, what)(X)

    return evaluate


def _at(profile: Profile, X: np.ndarray, orders: MultiIndex) -> np.ndarray:
    if callable(profile):
        return profile(X, orders)
    return np.full(len(X), 0.0 if any(orders) else profile)


def _latent(visible: Profile, mean: Profile, transform: Transform, name: str) -> Profile:
    """The ξ for which G(ξ) is the visible profile, on the branch nearest to the mean."""
    if not callable(visible) and not callable(mean):
        return float(_invert(transform, np.array([visible]), np.array([mean]), name)[0])

    def latent(X: np.ndarray, orders: MultiIndex) -> np.ndarray:
        value = (0,) * len(orders)
        xi = _invert(transform, _at(visible, X, value), _at(mean, X, value), name)
        outer = functools.cache(lambda k: transform(xi, k))

        @functools.cache
        def partial(orders: MultiIndex) -> np.ndarray:
            # Only one term of the chain rule holds this derivative of ξ; the rest hold lower ones.
            known = sum(
                count * outer(len(factors)) * math.prod(map(partial, factors))
                for count, factors in chain_terms(orders)
                if len(factors) > 1
            )
            return (_at(visible, X, orders) - known) / outer(1)

        return partial(orders) if any(orders) else xi

    return latent


@np.errstate(all="ignore")
def _invert(transform: Transform, target: np.ndarray, xi: np.ndarray, name: str) -> np.ndarray:
    """Newton's method in a trust region, which keeps an exponential from overflowing."""
    radius, miss = np.ones(len(xi)), transform(xi, 0) - target
    for _ in range(300):
        step = np.clip(np.nan_to_num(-miss / transform(xi, 1)), -radius, radius)
        if (np.abs(step) <= 1e-14 * (1 + np.abs(xi))).all():
            break
        trial = transform(xi + step, 0) - target
        better = np.abs(trial) <= np.abs(miss)
        xi, miss = np.where(better, xi + step, xi), np.where(better, trial, miss)
        radius = np.where(better, 2.0, 0.25) * np.abs(step)
    reached = np.abs(miss) < 1e-9 * (1 + np.abs(xi)) * np.abs(transform(xi, 1))
    if not reached.all():
        raise ProblemError(
            f"The first guess of {name} takes the value {target[np.argmin(reached)]:g}, which its "
            "transform does not reach with a nonzero slope. Give a guess well inside its range."
        )
    return xi

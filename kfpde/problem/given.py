"""An entry of `given`: its components, and their derivatives, at any points."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.kernels.functionals import MultiIndex
from kfpde.problem._values import MOST_ENTRIES
from kfpde.problem.arguments import ByName, Data, as_data, eagerly, is_solved_field, is_tabulated
from kfpde.problem.components import SCALAR, Form, form_of_value, split_value
from kfpde.problem.differences import differenced

# The points at which a function shows its shape. No vector is likely to have as many entries.
_TRIED = 11


@dataclass(frozen=True)
class Datum:
    """One real number that a condition needs of given data: a derivative of a component."""

    name: str
    component: int
    orders: MultiIndex


class Given:
    """A number, a NumPy function, a table, a solved field, or a tuple of these."""

    def __init__(self, value: Any, domain: Domain, what: str) -> None:
        self._value, self._domain, self.what = value, domain, what
        entries = enumerate(value if isinstance(value, tuple) else ())
        self._entries = [Given(each, domain, f"{what}[{k}]") for k, each in entries]
        if not self._entries:
            as_data(value, domain.axes, what)  # Its names are checked even if it is never used.

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.partial(0, (0,) * X.shape[1])(X)

    @cached_property
    def form(self) -> Form:
        if self._entries:
            forms = [each.form for each in self._entries]
            if len(shapes := {each.shape for each in forms}) > 1:
                raise ProblemError(
                    f"{self.what} has entries of the shapes {sorted(shapes)}. Give them one shape."
                )
            return Form((len(forms), *forms[0].shape), any(each.is_complex for each in forms))
        if callable(self._value) and not is_tabulated(self._value):
            # It may be defined only on the part that uses it. Any real fault will show there.
            with contextlib.suppress(Exception):
                found = self._called(self._domain.sample_inside(_TRIED))
                shape = () if found.size == _TRIED else found.shape[1:]
                if found[0].size <= MOST_ENTRIES:
                    return Form(shape, found.dtype.kind == "c")
        return form_of_value(self._value)

    def varies_along(self, component: int, axis: int) -> bool:
        value, axes = self._components[component], self._domain.axes
        if not callable(value):
            return False
        names = value.axes if is_tabulated(value) else ByName(value, axes, self.what).names
        return axes[axis] in names

    def partial(self, component: int, orders: MultiIndex) -> Data:
        value, axes = self._components[component], self._domain.axes
        if not all(self.varies_along(component, axis) for axis in np.flatnonzero(orders).tolist()):
            return as_data(0.0, axes, self.what)
        if not any(orders):
            return as_data(value, axes, self.what)
        if is_solved_field(value):
            return as_data(value.d(*np.repeat(axes, orders).tolist()), axes, self.what)
        return differenced(as_data(value, axes, self.what), orders, self._domain)

    @cached_property
    def _components(self) -> list[Any]:
        """For each, a real number, table, solved field or NumPy function."""
        form, value = self.form, self._value
        if self._entries:
            return [part for each in self._entries for part in each._padded(form.is_complex)]
        if form == SCALAR or not callable(value) or is_tabulated(value):
            return split_value(value, form, self.what)
        return [self._component(k) for k in range(len(form.names("")))]

    def _padded(self, is_complex: bool) -> list[Any]:
        if is_complex and not self.form.is_complex:
            return [part for each in self._components for part in (each, 0.0)]
        return self._components

    def _component(self, k: int) -> Callable[..., np.ndarray]:
        def component(*args: Any, **kwargs: Any) -> np.ndarray:
            count = max(map(len, [*args, *kwargs.values()]), default=1)
            # With as many points as entries, rows could not be told from columns.
            padded = max(count, 1 + max(self.form.shape, default=0))
            result = self._value(
                *(np.resize(each, padded) for each in args),
                **{axis: np.resize(each, padded) for axis, each in kwargs.items()},
            )
            part = self.form.split(_by_point(result, padded))[k]
            return part[:count] if args or kwargs else part[0]

        component.__wrapped__ = self._value  # type: ignore[attr-defined]
        return component

    def _called(self, X: np.ndarray) -> np.ndarray:
        axes = self._domain.axes
        function = ByName(self._value, axes, self.what)
        with eagerly():
            result = function(lambda axis: X[:, axes.index(axis)].copy())
        return _by_point(result, len(X))


def _by_point(result: Any, count: int) -> np.ndarray:
    """A function's result with a row for each point, whether it has the points first or last."""
    if isinstance(result, tuple | list) and len(result) != count:
        return np.stack([_by_point(each, count) for each in result], axis=1)
    array = np.asarray(result)
    if count not in array.shape:
        return np.broadcast_to(array, (count, *array.shape))
    return array if len(array) == count else np.moveaxis(array, -1, 0)

"""An `on=` function, which is written for one point, asked about many."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.problem import tracing
from kfpde.problem.arguments import ByName, eagerly
from kfpde.problem.jets import Axes
from kfpde.problem.programs import Batched

# How many points of each verdict are asked again, one at a time.
_SPOT_CHECKS = 32
# What a function raises on arrays if it is written for numbers, and the other way round.
_WRONG_SHAPE = (TypeError, ValueError, IndexError)


class Selector:
    """Where an `on=` function is true.

    Handing it whole arrays is fastest, but a norm or a sum in it would then run over the points
    too. So JAX maps a function that uses JAX, and any other's verdicts are spot-checked. Only a
    function that neither way serves, such as one with a Python `if`, is called point by point.
    """

    def __init__(self, function: Callable[..., Any], axes: Axes, what: str) -> None:
        self._function, self._axes = ByName(function, [*axes.names, "normal"], what), axes
        self._mapped: Batched | None = None

    def __call__(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        if not len(X):
            return np.zeros(0, dtype=bool)
        with eagerly():
            if self._mapped is None and self._uses_jax(X[0], normal[0]):
                self._mapped = self._compiled()
            if self._mapped is not None:
                return self._mapped([*X.T, *normal.T], len(X))[0] > 0
            mask = self._on_arrays(X, normal)
            return self._one_by_one(X, normal) if mask is None else mask

    def nearby(self, X: np.ndarray, normal: np.ndarray, points: Points) -> np.ndarray:
        """The verdicts a hair to either side of X along each axis, a row for each step."""
        steps = np.diag([1e-6 * np.ptp(column) for column in points.coordinates.T])
        return np.array([self(X + step, normal) for step in (*steps, *-steps)])

    def _ask(self, coordinates: Any, normal: Any) -> Any:
        names = self._axes.names
        return self._function(
            lambda name: normal if name == "normal" else coordinates[names.index(name)]
        )

    def _uses_jax(self, point: np.ndarray, normal: np.ndarray) -> bool:
        jax = sys.modules.get("jax")
        with contextlib.suppress(*_WRONG_SHAPE):
            return jax is not None and isinstance(self._ask(point, normal), jax.Array)
        return False

    def _compiled(self) -> Batched | None:
        """None unless JAX can trace the function, and it gives one truth value."""
        import jax.numpy as jnp

        count = len(self._axes.names)

        def verdict(*inputs: Any) -> Any:
            answer = jnp.asarray(self._ask(inputs[:count], jnp.stack(inputs[count:])))
            return answer.astype(float) if answer.dtype == bool and not answer.ndim else None

        with contextlib.suppress(ProblemError):
            closed = tracing.trace(verdict, count + self._axes.space, self._function.what)
            return Batched(closed)
        return None

    def _on_arrays(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """None if the function fails on arrays, or answers otherwise than for single points."""
        try:
            mask = np.array(self._ask(X.T, normal.T))
        except _WRONG_SHAPE:
            return None
        if mask.shape != (len(X),) or mask.dtype != bool:
            return None
        groups = np.flatnonzero(mask), np.flatnonzero(~mask)
        rows = np.concatenate([each[:: len(each) // _SPOT_CHECKS + 1] for each in groups])
        # A function that takes nothing but arrays has no other answer.
        with contextlib.suppress(*_WRONG_SHAPE):
            if (self._one_by_one(X[rows], normal[rows]) != mask[rows]).any():
                return None
        return mask

    def _one_by_one(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        mask = np.array(list(map(self._ask, X, normal)))
        if mask.shape != (len(X),) or mask.dtype != bool:
            axis = self._axes.names[0]
            raise ProblemError(
                f"{self._function.what} does not return one truth value. Write a test, such as "
                f"lambda {axis}: {axis} < 0.5."
            )
        return mask

"""The covariances of a user's own kernel, differentiated by JAX."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.kernels.covariance import Covariance
from kfpde.kernels.forks import require_jax_threads
from kfpde.kernels.functionals import Functionals, MultiIndex, Operator

# JAX compiles once for each shape, so pairs of points go through in padded chunks.
_CHUNK = 16_384


def _differentiated(function: Callable[..., Any], argument: int, orders: MultiIndex) -> Any:
    import jax

    def along(inner: Callable[..., Any], axis: int) -> Callable[..., Any]:
        def derivative(x: Any, y: Any) -> Any:
            tangents = np.zeros((2, len(orders)))
            tangents[argument, axis] = 1.0
            return jax.jvp(inner, (x, y), tuple(tangents))[1]

        return derivative

    return functools.reduce(along, np.repeat(range(len(orders)), orders), function)


class AutodiffCovariance(Covariance):
    """`function(x, y)` of two points. `scales` only says how to space points."""

    def __init__(
        self,
        function: Callable[..., Any],
        scales: tuple[float, ...],
        periods: tuple[float, ...],
        constant_along: tuple[int, ...] = (),
    ) -> None:
        self.function, self.scales, self.periods = function, scales, periods
        self.constant_along = constant_along
        self._compiled: dict[tuple[Operator, Operator], Any] = {}

    def matrix(self, left: Functionals, right: Functionals | None = None) -> np.ndarray:
        right = left if right is None else right
        out = np.zeros((len(left), len(right)))
        for (a, i, u), (b, j, v) in itertools.product(_uses(left), _uses(right)):
            x, y = left.points[left.owner[i]], right.points[right.owner[j]]
            values = self._between(a, b, np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1)))
            out[np.ix_(i, j)] += u[:, None] * values.reshape(len(x), len(y)) * v
        return out

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def variances(self, functionals: Functionals) -> np.ndarray:
        out, weights = np.zeros(len(functionals)), functionals.weights.toarray().T
        points = functionals.points[functionals.owner]
        for (a, u), (b, v) in itertools.product(
            zip(functionals.operators, weights, strict=True), repeat=2
        ):
            both = np.flatnonzero(u * v)
            out[both] += u[both] * v[both] * self._between(a, b, points[both], points[both])
        return out

    def check(self, points: np.ndarray, axes: tuple[str, ...]) -> None:
        """Refuse a function that is not symmetric, or does not repeat along the periodic axes."""
        value: Operator = (((0,) * len(axes), 1.0),)
        others = np.roll(points, 1, axis=0)
        expected = self._between(value, value, points, others)
        allowed = 1e-9 * np.abs(self._between(value, value, points, points)).max()
        if np.abs(self._between(value, value, others, points) - expected).max() > allowed:
            raise ProblemError("A kernel must be symmetric: make k(x, y) equal k(y, x).")
        for axis, shift in zip(axes, np.diag(self.periods), strict=True):
            if (
                np.abs(self._between(value, value, points + shift, others) - expected).max()
                > allowed
            ):
                raise ProblemError(
                    f"The problem is periodic in {axis}, but {type(self.function).__name__} is "
                    "not. Make it repeat with the domain's length, or use kf.Matern or kf.Gaussian."
                )

    def _between(self, left: Operator, right: Operator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        import jax

        def pair(p: Any, q: Any) -> Any:
            return sum(
                a * b * _differentiated(_differentiated(self._scalar, 0, alpha), 1, beta)(p, q)
                for (alpha, a), (beta, b) in itertools.product(left, right)
            )

        require_jax_threads()
        function = self._compiled.setdefault((left, right), jax.jit(jax.vmap(pair)))
        out = np.empty(len(x))
        with jax.enable_x64(True):
            for start in range(0, len(x), _CHUNK):
                chosen = np.minimum(np.arange(start, start + _CHUNK), len(x) - 1)
                out[start : start + _CHUNK] = np.asarray(function(x[chosen], y[chosen]))[
                    : len(x) - start
                ]
        if not np.isfinite(out).all():
            bad = np.flatnonzero(~np.isfinite(out))[0]
            raise ProblemError(
                f"{type(self.function).__name__} or one of its derivatives is not finite between "
                f"{x[bad]} and {y[bad]}. A square root or a norm of x - y cannot be differentiated "
                "at zero: write the kernel in the squared distance, or use kf.Matern."
            )
        return out

    def _scalar(self, x: Any, y: Any) -> Any:
        import jax

        name = type(self.function).__name__
        if self.constant_along:
            x, y = x[self.varies], y[self.varies]
        try:
            value = jax.numpy.asarray(self.function(x, y), float)
        except jax.errors.JAXTypeError as error:
            raise ProblemError(
                f"{name} could not be differentiated. Write it with jax.numpy, and with jnp.where "
                "in place of `if`."
            ) from error
        if value.size != 1:
            raise ProblemError(f"{name} returns shape {value.shape}. Return a single number.")
        return value.reshape(())


def _uses(functionals: Functionals) -> list[tuple[Operator, np.ndarray, np.ndarray]]:
    """Each operator, the functionals that use it, and their weights on it."""
    pairs = zip(functionals.operators, functionals.weights.toarray().T, strict=True)
    return [(operator, np.flatnonzero(w), w[w != 0]) for operator, w in pairs if w.any()]

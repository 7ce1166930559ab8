"""The factor for people who bring their own points and measurements, in their order and units."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kfpde.errors import ProblemError
from kfpde.factor.blockwise import BlockFactor
from kfpde.factor.conditional import ROUNDING_NUGGET
from kfpde.factor.pattern import build_pattern, default_neighbors
from kfpde.factor.prior import describe_prior
from kfpde.kernels.covariance import RadialCovariance
from kfpde.kernels.functionals import Functionals, MultiIndex, Operator, order_of, point_array
from kfpde.kernels.kernel import Matern, is_radial, scales_on

_HIGHEST_ORDER = 4
# Far enough above rounding that even a singular block's pivots keep a few digits.
_PLAIN_NUGGET = 1e-10


class Measurement:
    """One linear functional of the field at each of some points; by default its value.

    Args:
        points: of shape (n, axes), or (n,) with one axis.
        derivative: a multi-index, which counts the derivatives along each axis, up to 4 in all; or
            a dict from multi-indices to coefficients, each a number or one for each point.

    Examples:
        >>> laplacians = Measurement([[0.0, 0.0], [0.5, 1.0]], {(2, 0): 1, (0, 2): 1})
    """

    def __init__(
        self,
        points: ArrayLike,
        derivative: Sequence[int] | Mapping[MultiIndex, ArrayLike] | None = None,
    ) -> None:
        self.points = point_array(_real(points, "The points"))
        count, dimension = self.points.shape
        derivative = (0,) * dimension if derivative is None else derivative
        terms = list(derivative.items()) if isinstance(derivative, Mapping) else [(derivative, 1)]
        if not terms:
            raise ProblemError("The derivative has no terms. Leave it out to measure the value.")
        self._terms = {
            _multi_index(orders, dimension): _coefficient(factor, orders, count)
            for orders, factor in terms
        }

    def __len__(self) -> int:
        return len(self.points)

    def _operators(self) -> Iterator[tuple[Operator, np.ndarray]]:
        """Weighted operators that sum to it. Magnifying a block needs each to be of one order."""
        constant = defaultdict(list)
        for orders, factor in sorted(self._terms.items()):
            if factor.ndim:
                yield ((orders, 1.0),), factor
            else:
                constant[sum(orders)].append((orders, float(factor)))
        for terms in constant.values():
            yield tuple(terms), np.ones(len(self))


class Factor:
    """A sparse approximation of the measurements' covariance Θ, made by `sparse_cholesky`.

    Entry i of every vector belongs to measurement i, counted through the list as it was given.
    `len` counts them. `neighbors`, `nugget` and `stabilized` are the settings that were used.

    Examples:
        >>> round(sparse_cholesky(Matern(0.5, scale=1.0), [0.0, 1.0]).logdet, 4)  # log(1 - 1/e²)
        -0.1454
    """

    def __init__(
        self,
        covariance: RadialCovariance,
        functionals: Functionals,
        neighbors: int,
        nugget: float,
        stabilized: bool,
    ) -> None:
        self.neighbors, self.nugget, self.stabilized = neighbors, nugget, stabilized
        self._deviations = _deviations(covariance, functionals)
        self._unit = unit = functionals.scaled(1 / self._deviations)
        self._pattern = build_pattern(covariance.embed(unit.points, unit.points[0]), neighbors)
        self._prior = describe_prior(
            [covariance.radial], [unit.operators], nugget, stabilized, neighbors
        )
        # One form is built now, so that a nugget that is too small is reported where it was given.
        self._precision = self._build(precision=True)

    def __len__(self) -> int:
        return len(self._unit)

    def __repr__(self) -> str:
        return (
            f"<{'Stabilized' if self.stabilized else 'Plain'} factor of {len(self):,} measurements "
            f"at {len(self._unit.points):,} points, {self.neighbors} neighbors, "
            f"nugget {self.nugget:g}>"
        )

    @property
    def order(self) -> np.ndarray:
        """The measurements from coarse to fine: `U[order][:, order]` is upper triangular."""
        return self._precision.order.copy()

    @property
    def U(self) -> sp.csc_array:
        """The factor in Θ⁻¹ ≈ U Uᵀ, as a new array. Column i conditions measurement i."""
        order, root = self._precision.order, self._precision.transposed_root().tocoo()
        rows, columns = order[root.col], order[root.row]
        return sp.csc_array((root.data / self._deviations[rows], (rows, columns)), shape=root.shape)

    @cached_property
    def logdet(self) -> float:
        """The logarithm of the determinant of the approximate Θ."""
        diagonal = self._precision.transposed_root().diagonal()
        return float(2 * (np.log(self._deviations).sum() - np.log(diagonal).sum()))

    def multiply(self, x: ArrayLike) -> np.ndarray:
        """Θ x, for a vector or the columns of a matrix."""
        return self._product(self._covariance, self._deviations, x)

    def solve(self, x: ArrayLike) -> np.ndarray:
        """Θ⁻¹ x, for a vector or the columns of a matrix."""
        return self._product(self._precision, 1 / self._deviations, x)

    def sample(
        self, count: int | None = None, seed: int | np.random.Generator | None = 0
    ) -> np.ndarray:
        """A draw of mean zero and covariance Θ, or `count` of them as the columns of a matrix."""
        shape = (len(self),) if count is None else (len(self), _positive_integer(count, "count"))
        noise = np.random.default_rng(seed).normal(size=shape)
        return self._restored(self._covariance.colour(noise), self._deviations)

    @cached_property
    def _covariance(self) -> BlockFactor:
        return self._build(precision=False)

    def _build(self, precision: bool) -> BlockFactor:
        unit = self._unit
        form = BlockFactor(
            self._prior,
            self._pattern,
            unit.points,
            unit.owner,
            [unit.weights],
            precision=precision,
            dtype=np.float64,
        )
        if form.lost and not self.stabilized:
            raise ProblemError(
                f"With nugget={self.nugget:g}, Θ is singular to rounding: some measurements repeat "
                "others, or lie too close together for so smooth a kernel. Raise the nugget "
                f"(the default is {_PLAIN_NUGGET:g}), or remove the repeats."
            )
        return form

    def _product(self, form: BlockFactor, scales: np.ndarray, x: ArrayLike) -> np.ndarray:
        array = _real(x, "x")
        if array.ndim not in (1, 2) or len(array) != len(self):
            raise ProblemError(
                f"x has shape {array.shape}, and there are {len(self)} measurements. "
                f"Pass a vector ({len(self)},) or a matrix ({len(self)}, columns)."
            )
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise ProblemError(f"x[{row}] is not finite. Correct it, or drop that measurement.")
        if not array.size:
            return array
        return self._restored(form.apply((array.T * scales).T[form.order]), scales)

    def _restored(self, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape)
        out[self._precision.order] = x
        return (out.T * scales).T


def sparse_cholesky(
    kernel: Matern,
    measurements: Measurement | Sequence[Measurement] | ArrayLike,
    neighbors: int | None = None,
    nugget: float | None = None,
    stabilized: bool = False,
) -> Factor:
    """The KL-optimal sparse factor of Θ + nugget · diag(Θ), where Θ is the kernel's covariance.

    Args:
        kernel: a `kf.Matern`. A dict of scales counts in its own order, and `level` is not used.
        measurements: a `Measurement`, a list of them, or bare points for the values there.
        neighbors: the least number of earlier points that each is conditioned on. Up to ν = 7/2
            the default is 10 on one axis, 30 on two and 64 on more; smoother kernels get more.
        nugget: by default 1e-10, or 1e-14 if `stabilized`. One that is too small is an error.
        stabilized: selects the solver's form. Its conditional means stay accurate on very fine
            points, but its Θ is not the kernel's.

    Examples:
        >>> factor = sparse_cholesky(Matern(0.5, scale=1.0), [0.0, 1.0])
        >>> factor.multiply([1.0, 0.0]).round(4).tolist()
        [1.0, 0.3679]
    """
    functionals = _functionals(_listed(measurements))
    covariance = _covariance_for(kernel, functionals)
    if neighbors is None:
        neighbors = default_neighbors(len(covariance.scales), covariance.smoothness)
    neighbors = min(_positive_integer(neighbors, "neighbors"), len(functionals.points))
    if nugget is None:
        nugget = ROUNDING_NUGGET if stabilized else _PLAIN_NUGGET
    if not isinstance(nugget, numbers.Real) or not 0 <= float(nugget) < math.inf:
        raise ProblemError(
            f"The nugget is {nugget!r}. Give a finite share of each measurement's variance, "
            f"zero or more, such as {_PLAIN_NUGGET:g}."
        )
    return Factor(covariance, functionals, neighbors, float(nugget), bool(stabilized))


def _real(values: Any, what: str) -> np.ndarray:
    """A copy in float64."""
    remedy = f"{what} must be real numbers. Pass an array of them, with rows of one length."
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ProblemError(remedy) from error
    raise ProblemError(remedy)


def _positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ProblemError(f"{name} is {value!r}. Give a whole number, 1 or more.")
    return int(value)


def _multi_index(orders: Any, dimension: int) -> MultiIndex:
    index = tuple(orders) if np.iterable(orders) else (orders,)
    if len(index) != dimension or not all(
        isinstance(each, numbers.Integral) and int(each) >= 0 for each in index
    ):
        raise ProblemError(
            f"The derivative {orders!r} is not a multi-index for points of shape (n, {dimension}). "
            f"Count the derivatives along each axis, as in {(1,) + (0,) * (dimension - 1)}."
        )
    if sum(index) > _HIGHEST_ORDER:
        raise ProblemError(
            f"The derivative {orders!r} has order {sum(index)}. Use {_HIGHEST_ORDER} at most."
        )
    return tuple(map(int, index))


def _coefficient(value: ArrayLike, orders: Any, count: int) -> np.ndarray:
    array = _real(value, f"The coefficients of {orders!r}")
    if array.shape not in ((), (count,)):
        raise ProblemError(
            f"The coefficient of {orders!r} has shape {array.shape}. "
            f"Give one number, or one for each of the {count} points."
        )
    if not np.isfinite(array).all():
        point = np.flatnonzero(~np.isfinite(array))[0]
        raise ProblemError(
            f"The coefficient of {orders!r} is not finite at point {point}. Correct it."
        )
    return array


def _listed(measurements: Any) -> list[Measurement]:
    """Those of the measurements that have any points."""
    listed = list(measurements) if isinstance(measurements, list | tuple) else [measurements]
    wrapped = [isinstance(each, Measurement) for each in listed]
    if not any(wrapped):
        listed = [Measurement(measurements)]
    elif not all(wrapped):
        raise ProblemError(
            f"Entry {wrapped.index(False)} of the list is not a Measurement. "
            "Write Measurement(points) for the values at those points."
        )
    listed = [each for each in listed if len(each)]
    if not listed:
        raise ProblemError("There are no measurements. Pass at least one point.")
    if len(dimensions := sorted({each.points.shape[1] for each in listed})) > 1:
        raise ProblemError(
            f"The measurements have points of {' and '.join(map(str, dimensions))} axes. "
            "Pass all points with the same columns."
        )
    return listed


def _functionals(measurements: Sequence[Measurement]) -> Functionals:
    operators: dict[Operator, int] = {}
    entries, count = [], 0
    for each in measurements:
        for operator, factors in each._operators():
            column = operators.setdefault(operator, len(operators))
            entries.append((factors, count + np.arange(len(each)), np.full(len(each), column)))
        count += len(each)
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    weights = sp.csr_array((data, (rows, columns)), shape=(count, len(operators)))
    points, owner = _distinct(np.vstack([each.points for each in measurements]))
    return Functionals(points, tuple(operators), owner, weights)


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and which of them each one is; np.unique is slow on rows."""
    ranking, owner = np.lexsort(points.T), np.empty(len(points), np.int64)
    ranked = points[ranking]
    new = np.append(True, (ranked[1:] != ranked[:-1]).any(axis=1))
    owner[ranking] = np.cumsum(new) - 1
    return ranked[new], owner


def _covariance_for(kernel: Matern, functionals: Functionals) -> RadialCovariance:
    if not isinstance(kernel, Matern) or not is_radial(kernel):
        raise ProblemError(
            f"The kernel is of type {type(kernel).__name__}, and the sparse factor is built from "
            "the Matérn formula only. Pass kf.Matern(nu, scale); a large nu is close to a Gaussian."
        )
    if (order := max(map(order_of, functionals.operators))) > kernel.nu:
        raise ProblemError(
            f"A Matérn kernel of nu={kernel.nu} is too rough for a derivative of order {order}, "
            f"whose variance would be infinite. Use nu={order + 0.5} or more."
        )
    dimension = functionals.points.shape[1]
    # Bare arrays have no names for their axes, so a dict's scales count in the dict's order.
    scale = tuple(kernel.scale.values()) if isinstance(kernel.scale, Mapping) else kernel.scale
    scales = scales_on(scale, [str(axis) for axis in range(dimension)])
    return RadialCovariance(int(kernel.nu), scales, kernel.amplitude, (0.0,) * dimension)


def _deviations(covariance: RadialCovariance, functionals: Functionals) -> np.ndarray:
    variances = covariance.variances(functionals)
    if len(bad := np.flatnonzero(~(np.isfinite(variances) & (variances > 0)))):
        raise ProblemError(
            f"Measurement {bad[0]} has variance {variances[bad[0]]:g}, so Θ has no inverse. "
            "Leave it out if its coefficients are all zero; otherwise use units nearer to one."
        )
    return np.sqrt(variances)

"""A kernel on particular axes: the covariances between functionals of its field."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from kfpde.kernels.compiled import in_threads
from kfpde.kernels.distortion import Spot, Warp, pulled_back, warped
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.gram import Placed, add_gram, scratch_for
from kfpde.kernels.simd import padded_zeros
from kfpde.kernels.tables import FREE_DEGREES_BEYOND, GAUSSIAN, Radial, tabulate


class Covariance(ABC):
    """What the back ends know of a kernel."""

    scales: tuple[float, ...]
    periods: tuple[float, ...]
    level: float = 0.0  # A constant that is added to the field's mean.
    spots: tuple[Spot, ...] = ()
    warps: tuple[Warp, ...] = ()
    constant_along: tuple[int, ...] = ()  # Axes that the field ignores. Their scales mean nothing.

    @property
    def varies(self) -> np.ndarray:
        """A mask of the axes that the field depends on."""
        return np.array([axis not in self.constant_along for axis in range(len(self.scales))])

    @abstractmethod
    def matrix(self, left: Functionals, right: Functionals | None = None) -> np.ndarray:
        """K(left, right), or K(left, left)."""

    @abstractmethod
    def variances(self, functionals: Functionals) -> np.ndarray:
        """The diagonal of K(functionals, functionals)."""

    def embed(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Coordinates whose distances are the kernel's, in scales: periodic axes become circles."""
        columns, offsets = [], (warped(points, self.warps) - origin) * self.varies
        for x, scale, period in zip(offsets.T, self.scales, self.periods, strict=True):
            if period:
                angle, radius = 2 * np.pi * x / period, period / (2 * np.pi * scale)
                columns += [radius * np.cos(angle), radius * np.sin(angle)]
            else:
                columns.append(x / scale)
        return np.column_stack(columns)


@dataclass(frozen=True)
class RadialCovariance(Covariance):
    """Matérn of ν = smoothness + 1/2, or Gaussian. A period of zero leaves an axis open.

    With `spots` or `warps` it is not stationary, and `radial` is the kernel beneath them.
    """

    smoothness: int
    scales: tuple[float, ...]
    amplitude: float
    periods: tuple[float, ...]
    level: float = field(default=0.0, compare=False)
    spots: tuple[Spot, ...] = ()
    warps: tuple[Warp, ...] = ()
    constant_along: tuple[int, ...] = ()

    def stationary(self) -> RadialCovariance:
        return replace(self, spots=(), warps=())

    def pulled_back(self, functionals: Functionals) -> Functionals:
        """The same functionals, as those of the stationary field."""
        return pulled_back(functionals, () if self.constant_along else self.spots, self.warps)

    @property
    def radial(self) -> Radial:
        root = 1.0 if self.smoothness == GAUSSIAN else math.sqrt(2 * self.smoothness + 1)
        units = tuple((root / np.array(self.scales) * self.varies).tolist())
        return Radial(self.smoothness, units, self.amplitude, self.periods)

    def matrix(self, left: Functionals, right: Functionals | None = None) -> np.ndarray:
        left = self.pulled_back(left)
        right = left if right is None else self.pulled_back(right)
        operators = tuple(dict.fromkeys(left.operators + right.operators))
        table = tabulate([self.radial], [operators])
        origin = right.points[0]
        rows = self._placed(left.over(operators), origin)
        columns = rows if right is left else self._placed(right.over(operators), origin)
        out = padded_zeros(len(left), len(right))

        def fill(start: int, stop: int) -> None:
            work = scratch_for(table)
            work.radii[:] = table.periods * table.units[0] / (2 * np.pi)
            add_gram(table, 0, rows, columns, (start, stop, 0, len(right), stop), out, work)

        in_threads(fill, len(left), max(1, 500_000 // max(len(right), 1)))
        return out[:, : len(right)]

    def variances(self, functionals: Functionals) -> np.ndarray:
        point, functionals = np.zeros((1, len(self.scales))), self.pulled_back(functionals)
        between = self.stationary().matrix(Functionals.everywhere(point, functionals.operators))
        weights = functionals.weights
        if weights.nnz == len(functionals) and (np.diff(weights.indptr) == 1).all():
            return weights.data**2 * np.diag(between)[weights.indices]
        return np.einsum("iq,iq->i", weights @ between, weights.toarray())

    def _placed(self, functionals: Functionals, origin: np.ndarray) -> Placed:
        count, dimension = len(functionals), len(self.scales)
        offsets = functionals.points[functionals.owner] - origin
        positions = padded_zeros(3 * dimension, count)
        positions[:dimension, :count] = (offsets * self.radial.units).T
        for axis in np.flatnonzero(self.periods):
            half_angles = np.pi * offsets[:, axis] / self.periods[axis]
            positions[dimension + axis, :count] = np.sin(half_angles)
            positions[2 * dimension + axis, :count] = np.cos(half_angles)
        weights = padded_zeros(len(functionals.operators), count)
        weights[:, :count] = functionals.weights.toarray().T
        return Placed(positions, weights)


@dataclass(frozen=True)
class ScaleFreeCovariance(RadialCovariance):
    """The limit of infinite scale: r^(2ν), with a flat prior on polynomials up to `degree`.

    It has no variances. Those that it inherits are of the Matérn kernel that looks the same from
    close by, and serve as units. `extra_degrees` raise the order, for smooth solutions.
    """

    extra_degrees: int = 0

    @property
    def radial(self) -> Radial:
        return super().radial._replace(is_scale_free=True, extra_degrees=self.extra_degrees)

    @property
    def degree(self) -> int:
        return self.smoothness + FREE_DEGREES_BEYOND + self.extra_degrees


def is_scale_free(covariance: Covariance) -> bool:
    return isinstance(covariance, ScaleFreeCovariance)


def radial(covariance: Covariance) -> RadialCovariance:
    """For callers that have already made sure of its kind."""
    assert isinstance(covariance, RadialCovariance)
    return covariance


def metric_of(covariances: list[Covariance]) -> Covariance:
    """One kernel whose distances suit all of these: its shape is their geometric mean."""
    first = covariances[0]
    if all(each.scales == first.scales and not each.constant_along for each in covariances):
        return first
    logs, varies = np.log([k.scales for k in covariances]), [k.varies for k in covariances]
    # A field of fewer axes has no say in the shape: its size would distort it.
    scales = np.exp(np.mean(logs[np.all(varies, axis=1)], axis=0))
    return RadialCovariance(1, tuple(scales), 1.0, first.periods)


def extra_degrees(covariance: Covariance) -> int:
    return covariance.extra_degrees if isinstance(covariance, ScaleFreeCovariance) else 0


def with_degrees(kernels: Mapping[str, Covariance], extra_degrees: int) -> dict[str, Covariance]:
    changed: dict[str, Covariance] = {}
    for name, kernel in kernels.items():
        assert isinstance(kernel, ScaleFreeCovariance)
        changed[name] = replace(kernel, extra_degrees=extra_degrees)
    return changed

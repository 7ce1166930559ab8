"""The measurements of a field: a basis, at each point, for what the conditions read there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.functionals import Functionals, Operator, derivative
from kfpde.problem.jets import LAPLACIAN, NORMAL, Axes, Derivative, derivative_order
from kfpde.problem.priors import Profile


class Need(NamedTuple):
    """A derivative that is read at these points, along these normals if it is NORMAL."""

    derivative: Derivative
    point: np.ndarray
    normal: np.ndarray


class Layout:
    """A field's part of z, which begins at `offset`.

    `has[d]` marks the points at which d is a measurement, and `position[d]` is its index in z.
    The value is measured at every point, or if `is_confined` wherever anything is read.
    """

    def __init__(
        self,
        X: np.ndarray,
        axes: Axes,
        needs: Sequence[Need],
        offset: int,
        is_confined: bool = False,
    ) -> None:
        self._X, self._axes = X, axes
        has: dict[Derivative, np.ndarray] = defaultdict(lambda: np.zeros(len(X), dtype=bool))
        has[axes.partial()][:] = not is_confined
        for need in needs:
            has[need.derivative][need.point] = has[axes.partial()][need.point] = True
        if LAPLACIAN in has:
            # Beside all its terms, a Laplacian would make the covariance singular.
            has[LAPLACIAN] &= ~np.all([has[second] for second in axes.pure(2)], axis=0)
        if NORMAL in has:
            self.normal = self._settle_normals(has, [n for n in needs if n.derivative == NORMAL])
        ranked = sorted(has, key=lambda each: (derivative_order(each), str(each)))
        self.has = {each: has[each] for each in ranked if has[each].any() or each == ranked[0]}
        # Ranks must all ask a known function for the same derivatives: it may be their solution.
        self.asked = list(self.has)
        self._counts = np.sum(list(self.has.values()), axis=0, dtype=np.int32)
        self.slice = slice(offset, offset + int(self._counts.sum()))
        cursor = np.cumsum(self._counts, dtype=np.int32) + np.int32(offset - 1) - self._counts
        self.position = {}
        for each, mask in self.has.items():
            # Where a measurement is absent this is its predecessor, and so still a valid index.
            self.position[each] = cursor = cursor + mask

    def _settle_normals(self, has: dict[Derivative, np.ndarray], needs: list[Need]) -> np.ndarray:
        """One normal derivative is a measurement; beside other slopes it is a sum of partials."""
        normal, gradient = np.zeros((len(self._X), self._axes.space)), self._axes.pure(1)
        for need in needs:
            normal[need.point] = need.normal
        has[NORMAL] &= ~np.any([has[first] for first in gradient], axis=0)
        for need in needs:
            differs = (np.abs(normal[need.point] - need.normal) > 1e-12).any(axis=1)
            has[NORMAL][need.point[differs]] = False
        for need in needs:
            for first, component in zip(gradient, need.normal.T, strict=True):
                has[first][need.point[~has[NORMAL][need.point] & (component != 0)]] = True
        return normal

    def terms(self, need: Need) -> dict[Derivative, np.ndarray | None]:
        """The weight of each measurement in the derivative, point by point; None stands for 1."""
        wanted, point = need.derivative, need.point
        if not isinstance(wanted, str):
            return {wanted: None} if wanted in self.has else {}
        own = self.has[wanted][point] if wanted in self.has else np.zeros(len(point), dtype=bool)
        if own.all() and wanted in self.has:
            return {wanted: None}
        terms: dict[Derivative, np.ndarray] = {wanted: own * 1.0}
        for axis, each in enumerate(self._axes.pure(1 if wanted == NORMAL else 2)):
            terms[each] = ~own * (need.normal[:, axis] if wanted == NORMAL else 1.0)
        return {each: weight for each, weight in terms.items() if each in self.has and weight.any()}

    def functionals(self) -> Functionals:
        """The measurements in the order of z. A normal derivative weights the partials."""
        gradient = self._axes.pure(1)
        plain = [each for each in self.has if each != NORMAL]
        plain += [first for first in gradient if NORMAL in self.has and first not in plain]
        owner = np.repeat(np.arange(len(self._X)), self._counts)
        kind = np.zeros(len(owner), dtype=np.int32)
        for number, each in enumerate(plain):
            if number and each in self.has:
                kind[self._rows(each)] = number
        single = Functionals.single(self._X, [self._operator(each) for each in plain], owner, kind)
        if NORMAL not in self.has:
            return single
        rows, normal = self._rows(NORMAL), self.normal[self.has[NORMAL]]
        columns = np.array([plain.index(first) for first in gradient], dtype=np.int32)
        single.weights.data[rows] = 0
        along = sp.csr_array(
            (normal.ravel(), (rows.repeat(len(columns)), np.tile(columns, len(rows)))),
            shape=single.weights.shape,
        )
        return Functionals(self._X, single.operators, owner, single.weights + along)

    def measure(self, profile: Profile) -> np.ndarray:
        """The measurements of a known function."""
        z = np.zeros(self.slice.stop - self.slice.start)
        if not callable(profile):
            z[self._rows(self._axes.partial())] = profile
            return z
        for each in self.asked:
            is_own = each in self.has
            X = self._X[self.has[each]] if is_own else self._X[-1:]
            orders = self._axes.pure(1) if each == NORMAL else [*dict(self._operator(each))]
            values = np.array([profile(X, along) for along in orders])
            if is_own:
                weights = self.normal[self.has[each]].T if each == NORMAL else 1.0
                z[self._rows(each)] = (weights * values).sum(axis=0)
        return z

    def _rows(self, measurement: Derivative) -> np.ndarray:
        return self.position[measurement][self.has[measurement]] - self.slice.start

    def _operator(self, measurement: Derivative) -> Operator:
        if isinstance(measurement, str):
            return tuple((second, 1.0) for second in self._axes.pure(2))
        return derivative(measurement)

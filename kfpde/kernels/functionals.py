"""Linear functionals of a field: combinations of its derivatives, each at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kfpde.errors import ProblemError

# How often a derivative is taken along each axis.
MultiIndex = tuple[int, ...]
# A sum of derivatives with constant coefficients, such as the Laplacian.
Operator = tuple[tuple[MultiIndex, float], ...]


def derivative(orders: Sequence[int]) -> Operator:
    """The operator that is one partial derivative."""
    return ((tuple(int(order) for order in orders), 1.0),)


def order_of(operator: Operator) -> int:
    """The operator's highest order of derivative."""
    return max(sum(orders) for orders, _ in operator)


def point_array(points: ArrayLike) -> np.ndarray:
    """Finite points of shape (n, axes); a flat array is n points on one axis."""
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The points are not numbers in an array (n, axes): {error}") from error
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ProblemError(f"The points have shape {array.shape}. Pass an array (n, axes).")
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise ProblemError(f"Point {row} is not finite: {array[row]}. Remove or correct it.")
    return np.ascontiguousarray(array)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of range(start, start + count) over the pairs."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


@dataclass(frozen=True)
class Functionals:
    """Functional i is the sum over q of weights[i, q] * operators[q], at points[owner[i]]."""

    points: np.ndarray
    operators: tuple[Operator, ...]
    owner: np.ndarray
    weights: sp.csr_array

    @classmethod
    def single(
        cls, points: np.ndarray, operators: Sequence[Operator], owner: np.ndarray, kind: np.ndarray
    ) -> Functionals:
        """Functional i is operators[kind[i]] alone."""
        count = len(owner)
        weights = sp.csr_array(
            (np.ones(count), kind.astype(np.int32), np.arange(count + 1, dtype=np.int32)),
            shape=(count, len(operators)),
        )
        return cls(points, tuple(operators), owner, weights)

    @classmethod
    def everywhere(cls, points: np.ndarray, operators: Sequence[Operator]) -> Functionals:
        """Every operator at every point, point by point."""
        owner = np.repeat(np.arange(len(points)), len(operators))
        return cls.single(points, operators, owner, np.tile(np.arange(len(operators)), len(points)))

    def __len__(self) -> int:
        return len(self.owner)

    def of_constant(self) -> np.ndarray:
        """What each functional makes of the field that is one everywhere."""
        return self.weights @ np.array(
            [sum(c for orders, c in each if not any(orders)) for each in self.operators], float
        )

    def take(self, rows: np.ndarray | slice) -> Functionals:
        return Functionals(self.points, self.operators, self.owner[rows], self.weights[rows])

    def support(self) -> np.ndarray:
        """A mask of the points that have a functional."""
        return np.bincount(self.owner, minlength=len(self.points)) > 0

    def compacted(self) -> Functionals:
        """The same functionals, without the points that have none."""
        if (is_used := self.support()).all():
            return self
        owner = (np.cumsum(is_used) - 1)[self.owner]
        return Functionals(self.points[is_used], self.operators, owner, self.weights)

    def scaled(self, factors: np.ndarray) -> Functionals:
        """Each functional times its factor."""
        weights = self.weights
        data = weights.data * np.repeat(factors, np.diff(weights.indptr))
        weights = sp.csr_array((data, weights.indices, weights.indptr), shape=weights.shape)
        return Functionals(self.points, self.operators, self.owner, weights)

    def combined(self, matrix: sp.csr_array, owner: np.ndarray) -> Functionals:
        """The rows of `matrix` as functionals. Row i must read only the point owner[i]."""
        return Functionals(self.points, self.operators, owner, matrix @ self.weights)

    def over(self, operators: Sequence[Operator]) -> Functionals:
        """The same functionals, weighted over a longer list of operators."""
        if tuple(operators) == self.operators:
            return self
        column = np.array([operators.index(operator) for operator in self.operators], np.int32)
        weights = sp.csr_array(
            (self.weights.data, column[self.weights.indices], self.weights.indptr),
            shape=(len(self), len(operators)),
        )
        return Functionals(self.points, tuple(operators), self.owner, weights)

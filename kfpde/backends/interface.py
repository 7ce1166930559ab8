"""What every back end offers. None of them knows the equation.

The vector z holds the measurements φ of each field in turn, about the prior mean, and Θ = K(φ, φ).
Given rows D z + e = b with noise e ~ N(0, Σ), the most probable z is Θ Dᵀ G⁻¹ b, G = D Θ Dᵀ + Σ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.covariance import Covariance
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE, Ranks

# The kinds of rows.
BOUNDARY, DATA, INTERIOR, BALANCE = range(4)


class Measured(NamedTuple):
    """A field's prior, and its measurements."""

    covariance: Covariance
    functionals: Functionals


def slices_of(fields: Mapping[str, Measured]) -> dict[str, slice]:
    """Where each field's measurements lie in z."""
    ends = np.cumsum([0, *(len(field.functionals) for field in fields.values())]).tolist()
    return dict(zip(fields, map(slice, ends, ends[1:]), strict=True))


class Rows(NamedTuple):
    """D and Σ. Row i reads only the point owner[i], or if that is −1, any number of points."""

    jacobian: sp.csr_array
    noise: sp.csr_array
    owner: np.ndarray
    kind: np.ndarray


class RowPlaces(NamedTuple):
    """What is known of the rows before there is anything to linearise about."""

    owner: np.ndarray
    kind: np.ndarray


# Any functionals of the named field, about its mean.
Guess = Callable[[str, Functionals], np.ndarray]


class Step(NamedTuple):
    """The most probable z, with a column for each right-hand side b."""

    values: np.ndarray
    coefficients: np.ndarray  # What `predict` takes.
    energy: np.ndarray  # bᵀ G⁻¹ b, between all pairs of columns.
    iterations: int = 0
    restart: Any = None  # What lets an iterative solver start a similar step from this one.


class LinearSystem(Protocol):
    def solve(self, targets: np.ndarray, tolerance: float, similar: Step | None = None) -> Step:
        """The step for each column of targets."""


class Posterior(Protocol):
    """The fields' distribution about their most probable values, given the rows."""

    def variance(self, name: str, asked: Functionals) -> np.ndarray: ...

    def draw(
        self, asked: Mapping[str, Functionals], count: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Joint draws, one in each column."""


class Monitor(Protocol):
    """Who is told how the work goes."""

    def phase(self, name: str) -> AbstractContextManager[None]: ...

    def update(self, text: str) -> None: ...


class Unmonitored:
    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        yield

    def update(self, text: str) -> None:
        """Nobody is listening."""


class Backend(ABC):
    """Θ for fixed points and kernels. Its large parts are built when they are first needed."""

    # Whether observations move the fields, or else only the parameters.
    heeds_data = True
    # Those among whom the points are divided. Each has its own part of z, and its own rows.
    ranks: Ranks = ALONE
    # Whether a step with the same rows as the last costs far less than one with new rows.
    reuses_systems = False

    def __init__(self, fields: Mapping[str, Measured]) -> None:
        self.fields = dict(fields)
        self.slices = slices_of(fields)
        self.size = sum(len(field.functionals) for field in fields.values())

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each measurement's prior standard deviation."""
        variances = [covariance.variances(each) for covariance, each in self.fields.values()]
        return np.sqrt(np.maximum(np.concatenate(variances), 0))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out the factors, which are large and can be built again."""
        return partial(type(self), **self.settings()), (self.fields,)

    def light(self, fields: Mapping[str, Measured]) -> Self:
        """The same back end for these fields, without its large parts."""
        light = type(self)(fields, **self.settings())
        light.ranks = self.ranks
        return light

    def guessed(self, guess: Guess, count: int, rows: RowPlaces, monitor: Monitor) -> np.ndarray:
        """z from the solution on `count` points, for a step on rows at these places."""
        return np.concatenate(
            [guess(name, field.functionals) for name, field in self.fields.items()]
        )

    def by_field(self, function: Callable[[str, slice], np.ndarray]) -> np.ndarray:
        """The results for each field and its slice of z, stacked."""
        parts = [function(name, where) for name, where in self.slices.items()]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @property
    @abstractmethod
    def description(self) -> str:
        """For the report: what ran, with its settings."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The arguments, beside the fields, that make this back end again."""

    @abstractmethod
    def linearize(self, rows: Rows, monitor: Monitor) -> LinearSystem: ...

    @abstractmethod
    def posterior(self, rows: Rows, rng: np.random.Generator) -> Posterior: ...

    @abstractmethod
    def coefficients_of(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the fields whose measurements are these."""

    @abstractmethod
    def predict(self, name: str, coefficients: np.ndarray, asked: Functionals) -> np.ndarray:
        """Any functionals of one field, from the coefficients of all."""

    @abstractmethod
    def interpolation_variance(self, name: str, asked: Functionals) -> np.ndarray:
        """The variance that would be left if all of z were known."""


def scaled_matrix(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """diag(rows) @ matrix @ diag(columns), with the same stored entries."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def totalled(parts: np.ndarray, owner: np.ndarray, ranks: Ranks) -> np.ndarray:
    """In place. Every rank has the rows of no single point, but only its own terms of them."""
    if ranks.size > 1 and len(wide := np.flatnonzero(owner < 0)):
        parts[wide] = ranks.sum(parts[wide])
    return parts


def row_deviations(rows: Rows, deviations: np.ndarray, ranks: Ranks = ALONE) -> np.ndarray:
    """The size of each row under the prior, as if its terms were independent."""
    jacobian = rows.jacobian
    squares = sp.csr_array((jacobian.data**2, jacobian.indices, jacobian.indptr), jacobian.shape)
    return np.sqrt(totalled(squares @ deviations**2, rows.owner, ranks) + rows.noise.diagonal())


def same_matrix(left: sp.csr_array, right: sp.csr_array) -> bool:
    parts = "indptr", "indices", "data"
    return all(np.array_equal(getattr(left, part), getattr(right, part)) for part in parts)

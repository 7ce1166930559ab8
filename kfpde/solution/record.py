"""What a solve leaves besides its fields: its steps, its costs and the parameters' estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Iteration(NamedTuple):
    """One Gauss–Newton step on the final points.

    `objective` is the least squared norm, misfit included, under the step's linearised
    conditions. `residual` is what is left of the conditions after it, relative to the solution.
    """

    objective: float
    residual: float
    step_length: float
    cg_iterations: int


class Parameters(NamedTuple):
    """Estimates as the solver holds them: a positive parameter by its logarithm."""

    names: tuple[str, ...]
    estimates: np.ndarray
    positive: np.ndarray
    determined: np.ndarray

    def in_own_units(self, estimates: np.ndarray) -> np.ndarray:
        """For estimates along the last axis."""
        return np.where(self.positive, np.exp(np.where(self.positive, estimates, 0)), estimates)


class Balance(NamedTuple):
    """The share of an equation's flux and source that is lost over the domain, and over patches."""

    label: str
    whole: float
    patches: float


class ErrorMap(NamedTuple):
    """Each field's estimated error at the places X, in its own units."""

    X: np.ndarray
    errors: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Record:
    """`phases` has each phase's seconds, and the process's peak bytes at its end.

    `error` is the estimate, if the solve has already worked it out.
    """

    converged: bool
    history: tuple[Iteration, ...]
    phases: Mapping[str, tuple[float, int]]
    notes: Sequence[str]
    balances: Sequence[Balance] = ()
    error: float | None = None

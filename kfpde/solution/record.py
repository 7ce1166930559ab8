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


@dataclass(frozen=True)
class Record:
    """`phases` has each phase's seconds, and the process's peak bytes at its end."""

    converged: bool
    history: tuple[Iteration, ...]
    phases: Mapping[str, tuple[float, int]]
    notes: Sequence[str]

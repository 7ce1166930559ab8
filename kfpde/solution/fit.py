"""The latent fields that one solve found, and their posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kfpde.backends.interface import Backend, Posterior, Rows
from kfpde.kernels.functionals import Functionals


@dataclass(frozen=True, eq=False)
class Fit:
    """Fields about the user's means, linearised in `rows` for their uncertainty.

    `responses` has the coefficients of the fields' derivative by each parameter. It and
    `parameter_root`, a square root of the parameters' covariance, make up their share.
    """

    backend: Backend
    coefficients: np.ndarray
    rows: Rows
    responses: np.ndarray
    parameter_root: np.ndarray
    seed: int

    @cached_property
    def _posterior(self) -> Posterior:
        return self.backend.posterior(self.rows, np.random.default_rng(self.seed))

    def mean(self, name: str, asked: Functionals) -> np.ndarray:
        values = self.backend.predict(name, self.coefficients, asked)
        level = self.backend.fields[name].covariance.level
        return values + level * asked.of_constant() if level else values

    def variance(self, name: str, asked: Functionals) -> np.ndarray:
        shifts = self._shifts(name, asked)
        return self._posterior.variance(name, asked) + np.sum(shifts**2, axis=1)

    def draw(
        self, asked: Mapping[str, Functionals], white: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Deviations from the mean, if the parameters deviate by parameter_root @ white."""
        draws = self._posterior.draw(asked, white.shape[1], rng)
        return {name: draws[name] + self._shifts(name, asked[name]) @ white for name in asked}

    def _shifts(self, name: str, asked: Functionals) -> np.ndarray:
        if not self.parameter_root.size:
            return np.zeros((len(asked), 0))
        return self.backend.predict(name, self.responses @ self.parameter_root, asked)

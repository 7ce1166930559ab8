"""The data and the boundary conditions by themselves, for a first fit without the equations."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from kfpde.problem import Collocation, Linearization


class _KnownValues:
    """A collocation without its interior equations, and with its parameters held fixed."""

    def __init__(self, whole: Collocation) -> None:
        self._whole, self._rows = whole, np.flatnonzero(~whole.is_interior)
        self.owner, self.condition = whole.owner[self._rows], whole.condition[self._rows]
        self.is_interior, self.is_data = whole.is_interior[self._rows], whole.is_data[self._rows]
        self.noise = whole.noise[self._rows][:, self._rows]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def initial_parameters(self) -> np.ndarray:
        return np.zeros(0)

    def linearize(self, z: np.ndarray, theta: np.ndarray) -> Linearization:
        residual, jacobian, by_parameter = self._whole.linearize(
            z, self._whole.initial_parameters()
        )
        return Linearization(
            residual[self._rows], jacobian[self._rows], by_parameter[self._rows, :0]
        )

    def describe_row(self, row: int) -> str:
        return self._whole.describe_row(self._rows[row])


def known_values(collocation: Collocation) -> Collocation | None:
    """The data and the boundary conditions alone, if there are both those and equations."""
    if collocation.is_interior.all() or not collocation.is_interior.any():
        return None
    return cast(Collocation, _KnownValues(collocation))

"""A problem with its reference solution, and how errors are measured."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

import kfpde as kf


class Case(NamedTuple):
    """`exact` maps a field's name to a NumPy function of the axes.

    `figures` maps a name to a function of the solution, and the number that it should give.
    `judged_on` is where errors are measured, if that is not the whole domain.
    """

    problem: kf.Problem
    exact: Mapping[str, Callable[..., np.ndarray]]
    figures: Mapping[str, tuple[Callable[[Any], float], float]] = MappingProxyType({})
    judged_on: kf.SpaceTime | None = None

    def probes(self, count: int = 4000) -> np.ndarray:
        """Random points, which are not collocation points."""
        return (self.judged_on or self.problem.domain).sample_inside(count, seed=12345)

    def error(self, solution, names=None, X=None, relative=False) -> float:
        """The RMS difference from the reference, over these fields together."""
        X = self.probes() if X is None else X
        names = list(self.exact) if names is None else names
        exact = np.array([self.exact[name](*X.T) for name in names])
        found = np.array([solution[name](X) for name in names])
        return rms(found - exact) / (rms(exact) if relative else 1)

    def relative_error(self, solution, names=None, X=None) -> float:
        return self.error(solution, names, X, relative=True)

    def variation_error(self, solution, names=None, X=None) -> float:
        """The error over the RMS of each reference about its own mean: an offset hides nothing."""
        X = self.probes() if X is None else X
        names = list(self.exact) if names is None else names
        exact = np.array([self.exact[name](*X.T) for name in names])
        return self.error(solution, names, X) / rms(exact - exact.mean(axis=1, keepdims=True))


def value_at(name: str, *point: float, offset: float = 0.0) -> Callable[[Any], float]:
    """The figure that is a field's value at a point, less an offset."""
    return lambda solution: float(solution[name](np.array([point], float))[0]) - offset


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def unit_square() -> kf.Box:
    return kf.Box(x=(0, 1), y=(0, 1))

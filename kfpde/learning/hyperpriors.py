"""Priors on the logarithms of kernels' scales and amplitudes, which have a row for each field."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np


class Penalty(NamedTuple):
    """A negative log density, with its gradient and its Hessian for each field."""

    cost: float
    slope: np.ndarray
    curvature: np.ndarray


class Hyperprior(Protocol):
    def __call__(self, logs: np.ndarray) -> Penalty: ...


class Normal(NamedTuple):
    """A precision of zero is flat."""

    center: np.ndarray
    precision: float

    def __call__(self, logs: np.ndarray) -> Penalty:
        offsets = logs - self.center
        curvature = np.tile(self.precision * np.eye(logs.shape[1]), (len(logs), 1, 1))
        return Penalty(self.precision * np.sum(offsets**2) / 2, self.precision * offsets, curvature)


class Cautious(NamedTuple):
    """For a field that data may hardly see: log-normal in its scale, half-Cauchy in its slope.

    The likelihood cannot tell a small amplitude from none, so its maximum is often at zero, with a
    band of no width. The half-Cauchy density of a logarithm vanishes there. The amplitude then
    rises until the data speak against it, or if they never do, to that of `center`.
    `shares` weighs the axes in a field's mean scale.
    """

    center: np.ndarray
    shares: np.ndarray

    def __call__(self, logs: np.ndarray) -> Penalty:
        of_scale = np.pad(self.shares, ((0, 0), (0, 1)))
        of_slope = np.eye(logs.shape[1])[-1] - of_scale
        scale, slope = (np.sum(x * (logs - self.center), axis=1) for x in (of_scale, of_slope))
        pull = np.tanh(slope)[:, None]
        return Penalty(
            np.sum(scale**2 / 2 + np.logaddexp(slope, -slope)),
            scale[:, None] * of_scale + pull * of_slope,
            np.einsum("fi,fj->fij", of_scale, of_scale)
            + np.einsum("fi,fj->fij", (1 - pull**2) * of_slope, of_slope),
        )

"""What a condition reads of a field G(ξ), in terms of the derivatives of ξ."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.kernels.chain_rule import chain_terms
from kfpde.problem.jets import LAPLACIAN, Axes, Derivative, Read


def _terms(derivative: Derivative, axes: Axes) -> Sequence[tuple[int, tuple[Derivative, ...]]]:
    """As `chain_terms`, also for ∂G/∂n = G′ ∂ξ/∂n and ΔG = G′ Δξ + G″ |∇ξ|²."""
    if not isinstance(derivative, str):
        return chain_terms(derivative)
    squares = [(1, (first, first)) for first in axes.pure(1) if derivative == LAPLACIAN]
    return [(1, (derivative,)), *squares]


def latent_reads(read: Read, axes: Axes) -> list[Read]:
    """ξ itself, and the derivatives of it that the read is made of."""
    factors = [factor for _, factors in _terms(read.derivative, axes) for factor in factors]
    return [Read(read.field, each) for each in dict.fromkeys([axes.partial(), *factors])]


def through_transform(
    read: Read, axes: Axes, latent: Mapping[Read, np.ndarray], outer: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, dict[Read, Any]]:
    """The read's value and its derivative by each latent read. `outer(k)` is G's k-th at ξ."""
    value: Any = 0.0
    slopes: dict[Read, Any] = dict.fromkeys(latent_reads(read, axes), 0.0)
    for count, factors in _terms(read.derivative, axes):
        reads = [Read(read.field, factor) for factor in factors]
        inner = [latent[each] for each in reads]
        product = count * math.prod(inner)
        value += outer(len(inner)) * product
        slopes[Read(read.field, axes.partial())] += outer(len(inner) + 1) * product
        for k, each in enumerate(reads):
            slopes[each] += count * outer(len(inner)) * math.prod(inner[:k] + inner[k + 1 :])
    return value, slopes

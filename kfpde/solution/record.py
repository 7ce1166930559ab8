"""How a solve went, and the report that says so."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kfpde.kernels import Gaussian, Kernel, Matern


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


def describe_kernel(kernel: Kernel) -> str:
    if type(kernel) not in (Matern, Gaussian):
        return type(kernel).__name__
    assert isinstance(kernel, Matern | Gaussian) and isinstance(kernel.scale, Mapping)
    family = f"Matérn {round(2 * kernel.nu)}/2" if isinstance(kernel, Matern) else "Gaussian"
    scales = ", ".join(f"{scale:.3g} in {axis}" for axis, scale in kernel.scale.items())
    level = f", about {kernel.level:.6g}" if kernel.level else ""
    return f"{family}, scale {scales}, amplitude {kernel.amplitude:.3g}{level}"


def record_lines(record: Record) -> list[tuple[str, str]]:
    """The report's labels and texts for the steps, the time and the notes."""
    steps = f"{len(record.history)} Gauss-Newton"
    if iterations := sum(step.cg_iterations for step in record.history):
        steps += f", {iterations} CG iterations"
    if record.history:
        steps += f", residual {record.history[-1].residual:.0e}"
    phases = record.phases.values()
    total = sum(seconds for seconds, _ in phases), max((peak for _, peak in phases), default=0)
    costs = {"time, memory": total} | {f"  {name}": cost for name, cost in record.phases.items()}
    return [
        ("steps", steps),
        *((name, f"{time:.2f} s, {peak / 1e9:.2f} GB") for name, (time, peak) in costs.items()),
        *(("note", note) for note in record.notes),
    ]

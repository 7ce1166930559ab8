"""Checks of a solve on several ranks: that they have one problem, and that it has work for all."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.nonlinear.backend_choice import undivided_part
from kfpde.nonlinear.context import SolveContext, count_of
from kfpde.problem.notices import Notices
from kfpde.solution.record import Iteration

# The points at which the conditions are compared; more, if so few miss one of them.
_TRIALS = 1000, 16_000
_ROUNDING = 1e-10
_FEWEST_FOR_A_RANK = 100


def check_agreement(context: SolveContext, points: int | Points | None, time: Any) -> None:
    """Functions cannot be compared, so their values are."""
    if (ranks := context.ranks).size == 1:
        return
    formulation, (header, arrays) = context.formulation, context.domain.to_state()
    kernels = [(name, field.kernel) for name, field in formulation.fields.items()]
    statement = {
        "domain": _digest(header, *arrays.values()),
        "points": _digest(points.coordinates if isinstance(points, Points) else points),
        "options": _digest(context.settings, time),
        "unknowns": _digest([(n, _numbers_of(k)) for n, k in kernels], formulation.parameters),
        "conditions": _digest(
            [(rule.number, rule.parts, rule.slack) for rule in formulation.rules]
        ),
    }
    first, *others = ranks.gather(statement)
    for rank, theirs in enumerate(others, 1):
        if parts := [name for name in first if first[name] != theirs[name]]:
            raise _different(rank, f"the {parts[0]}")
    (sums, sizes), *rest = ranks.gather(_trial(context))
    for rank, (their_sums, _) in enumerate(rest, 1):
        if len(numbers := np.flatnonzero(np.abs(their_sums - sums) > _ROUNDING * sizes)):
            label = next(rule.label for rule in formulation.rules if rule.number == numbers[0])
            raise _different(rank, f"the values of {label}")


def _different(rank: int, what: str) -> ProblemError:
    return ProblemError(
        f"Ranks 0 and {rank} were given different problems: they differ in {what}. With comm=, all "
        "ranks share one solve. Seed any random numbers alike, or leave out comm= to let each rank "
        "solve its own."
    )


def _digest(*parts: Any) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    return digest.digest()[:8]


def _numbers_of(kernel: Any) -> list[Any]:
    """A function's text has its address, which differs from process to process."""
    own = getattr(kernel, "__dict__", {}).values()
    return [type(kernel).__name__, *(each for each in own if " at 0x" not in repr(each))]


def _trial(context: SolveContext) -> tuple[np.ndarray, np.ndarray]:
    """For each condition, a random sum of its residuals at one state, and the size of its terms."""
    formulation = dataclasses.replace(context.formulation, notices=Notices(is_muted=True))
    domain, count = context.domain, 1 + max(rule.number for rule in formulation.rules)
    for size in _TRIALS:
        try:
            collocation = formulation.collocate(domain.sample(min(size, domain.size or size)))
        except ProblemError:  # If that is a real fault, the solve will name it.
            continue
        rng, number = np.random.default_rng(0), collocation.condition
        state = collocation.mean() + collocation.initial() + rng.uniform(0.5, 1, collocation.size)
        residual = collocation.linearize(state, collocation.initial_parameters()).residual
        terms = np.nan_to_num(residual, posinf=0, neginf=0) + np.sqrt(collocation.noise.diagonal())
        terms *= rng.uniform(0.5, 1, len(terms))
        return np.bincount(number, terms, count), np.bincount(number, np.abs(terms), count)
    return np.zeros(count), np.zeros(count)


def check_enough_points(context: SolveContext, points: int | Points | None) -> None:
    size, count = context.ranks.size, context.domain.size if points is None else count_of(points)
    if size > 1 and count and count < _FEWEST_FOR_A_RANK * size and not undivided_part(context):
        raise ProblemError(
            f"{size} ranks are more than {count:,} points can use. Give each rank thousands of "
            "points, start fewer ranks, or leave out comm=."
        )


def why_undivided(context: SolveContext, history: Sequence[Iteration]) -> str:
    """For the report of a solve that each rank made by itself."""
    if part := undivided_part(context):
        return f"a solve with {part} is not divided"
    if any(step.cg_iterations for step in history):
        return "its points were too few to divide"
    return 'only conjugate gradients are divided: backend=kf.Sparse(solver="cg")'

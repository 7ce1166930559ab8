"""How far the finest level is from the truth, by its distance from finer or coarser ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfpde.adapt.levels import Level, Probes
from kfpde.adapt.refinement import is_spread
from kfpde.adapt.thin_regions import errors_across
from kfpde.geometry.checks import location
from kfpde.geometry.regions import region_of, without_region
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.residual_indicator import SUSPECT
from kfpde.solution.record import ErrorMap

# The highest power of the spacing that the error is trusted to fall with: for smooth solutions,
# and at a Matérn kernel's spot on graded and on even points.
_SMOOTH_ORDER, _GRADED_ORDER, _EVEN_ORDER = 6.0, 3.5, 2.0
# The power of the mean spacing that a scale-free level's error usually falls with: on graded
# points, on even ones that share the error, and on even ones where it gathers at a few places.
_USUAL_GRADED, _USUAL_SPREAD, _USUAL_GATHERED = 5.0, 4.2, 2.5
# And the power that it usually falls with under Matérn kernels.
_MATERN_ORDER = 3.5
# The share of a high degree's order to trust, and a singularity's error over its innovations.
_TRUSTED_SHARE, _AT_A_SINGULARITY = 0.8, 8.0
# What a level of mixed degree usually gains at least, if its singular points are held.
_MIXED_GAIN = 8.0
_TRIMMED = 4
_WORTH_NAMING = 0.03
# A singularity that the prior does not allow for leaves at least this relative residual.
FAINT = SUSPECT / 4


class Estimate(NamedTuple):
    """The worst field's RMS error over its variation, and each field's own RMS error.

    `from_points` leaves out what the noise of the data adds, which more points would not lower.
    `where` is the error by place, and `cause` a sentence on any evidence beyond the levels' own.
    `field` names the worst one, where data may be to blame. It `is_measured` against a better
    solve, or else extrapolated.
    """

    relative: float
    from_points: float
    absolute: dict[str, float]
    where: ErrorMap | None = None
    cause: str = ""
    field: str = ""
    is_measured: bool = False

    def at_least(self, error: float, cause: str) -> Estimate:
        if error <= self.from_points:
            return self._replace(cause=cause) if error > _WORTH_NAMING else self
        factor = max(error / (self.relative + 1e-300), 1.0)
        absolute = {name: factor * each for name, each in self.absolute.items()}
        relative = max(self.relative, error)
        return self._replace(relative=relative, from_points=error, absolute=absolute, cause=cause)


def estimate_error(levels: Sequence[Level], finer: Level | None = None) -> Estimate:
    """The last level's distance from a `finer` one, or else extrapolated from the two before."""
    level = levels[-1]
    if finer is not None:
        estimate = from_finer(level, finer)
    # A scale-free posterior has no size to go by.
    elif level.course.failure or (len(levels) == 1 and level.structure is not None):
        return Estimate(math.inf, math.inf, {})
    else:
        estimate = _from_coarser(levels)
    estimate = estimate.at_least(
        stagnant_residual(levels),
        "More points do not lower what is left of the equations between them, so it may be larger.",
    )
    sizes = level.plan.probes.by_field(level.plan.probes.variations(level.values))
    for name, error in errors_across(level.plan.context, level.course.stages[0]).items():
        cause = f"The region {region_of(name)!r} is too thin to hold points."
        if error > estimate.from_points * sizes[name]:
            estimate = estimate.at_least(error / sizes[name], cause)
    if not len((unseen := level.unseen).places):
        return estimate
    cause = (
        f"The data of {unseen.label} vary near {location(unseen.places[0])}, between the points."
    )
    if finer is None:
        return estimate.at_least(unseen.error, cause)
    # What the finer solve has met is in the distance already.
    return estimate.at_least(min(unseen.error, max(finer.unseen.error, estimate.relative)), cause)


def from_finer(level: Level, finer: Level) -> Estimate:
    probes = finer.plan.probes
    if finer.structure is None:
        # Under the same kernels both err in the same way, and only the rest of the error shows.
        shared = (level.size / finer.size) ** (_MATERN_ORDER / probes.X.shape[1])
        return measured(level, probes, finer.values, 1 - shared)
    # If only one of them keeps its balances, their quadrature may be all that parts the two.
    both = (measured(level, probes, each) for each in (finer.values, finer.values_like(level)))
    nearer = min(both, key=lambda each: each.relative)
    return nearer.at_least(finer.mixture.doubt, "") if finer.mixture else nearer


def measured(level: Level, probes: Probes, better: np.ndarray, share: float = 1.0) -> Estimate:
    """Against better values. The variations are theirs, since a wild solution's hide its error."""
    is_own = probes is level.plan.probes
    gaps = (level.values if is_own else probes.values(level.plan.context, level.course)) - better
    errors = np.sqrt(np.mean(gaps**2, axis=1)) / share
    worst, where = (
        float(np.max(errors / probes.variations(better))),
        error_map(probes, gaps, errors),
    )
    return Estimate(worst, worst, probes.by_field(errors), where, is_measured=True)


def _from_coarser(levels: Sequence[Level]) -> Estimate:
    """With data, it adds what their noise leaves unknown."""
    finest, context, probes = levels[-1], levels[-1].plan.context, levels[-1].plan.probes
    errors = from_points = where = None
    if len(levels) > 1:
        errors = from_points = _extrapolated(levels[-3:])
        where = error_map(probes, finest.values - levels[-2].values_like(finest), errors)
    if errors is None or (context.formulation.has_data and finest.structure is None):
        unknown = finest.deviations
        errors, where = unknown if errors is None else np.hypot(errors, unknown), None
    sizes = probes.variations(finest.values)
    own = errors if from_points is None else from_points
    worst, worst_own = float(np.max(errors / sizes)), float(np.max(own / sizes))
    field = probes.worst_field(errors / sizes)
    return Estimate(worst, worst_own, probes.by_field(errors), where, field=field)


def left_by_data(level: Level) -> Estimate:
    """The part of the estimate that needs no coarser levels."""
    probes = level.plan.probes
    shares = level.deviations / probes.variations(level.values)
    absolute = probes.by_field(level.deviations)
    return Estimate(float(shares.max()), 0.0, absolute, field=probes.worst_field(shares))


def error_map(probes: Probes, differences: np.ndarray, errors: np.ndarray) -> ErrorMap:
    """Weighted differences at the probes, scaled to each field's RMS error."""
    factors = errors / (np.sqrt(np.mean(differences**2, axis=1)) + 1e-300)
    sizes = np.abs(differences) * factors[:, None] / np.where(probes.roots > 0, probes.roots, 1)
    return ErrorMap(probes.X, {without_region(n): sizes[row] for n, row in probes.rows.items()})


def _has_spots(level: Level) -> bool:
    return any(kernel.spots for kernel in level.plan.kernels.values())


def _highest_order(level: Level) -> float:
    if not _has_spots(level):
        return _SMOOTH_ORDER
    return _EVEN_ORDER if level.plan.context.settings.accuracy is None else _GRADED_ORDER


def _extrapolated(levels: Sequence[Level]) -> np.ndarray:
    finest, highest = levels[-1], _highest_order(levels[-1])
    steps = np.diff(np.log([level.size for level in levels])) / finest.plan.probes.X.shape[1]
    values = [level.values_like(finest) for level in levels]
    squares = np.diff(values, axis=0) ** 2
    if finest.keeps_balances:
        # A probe that falls right beside a singularity stands for far more room than it should.
        squares = np.minimum(squares, np.sort(squares)[..., -_TRIMMED, None])
    differences = np.sqrt(np.mean(squares, axis=2)) + 1e-300
    seen = np.log(differences[0] / differences[-1]) / steps[0] if len(steps) > 1 else None
    if finest.mixture:
        sizes = finest.plan.probes.variations(finest.values)
        gain = _MIXED_GAIN if finest.mixture.is_held else 1.0
        return np.maximum(differences[-1] / gain, sizes * finest.mixture.doubt)
    if finest.plan.extra_degrees and finest.structure and levels[-2].structure:
        sizes = finest.plan.probes.variations(finest.values)
        return sizes * high_degree_error(levels[-2], finest, differences[-1] / sizes)
    if finest.structure is not None:
        return differences[-1] / np.expm1(_scale_free_order(levels, seen) * steps[-1])
    is_aimed = finest.plan.context.settings.accuracy is not None
    order: float | np.ndarray = min(highest, 3)
    if seen is not None:
        order = np.clip(seen, 1, highest)
        if not is_aimed and (left := rms(finest.residuals)) > 0:
            # A coarsest solve that resolves nothing flattens the rate, but not the residual's.
            falling = math.log(max(rms(levels[-2].residuals) / left, 1)) / steps[-1]
            order = np.maximum(order, (order + min(falling, highest)) / 2)
        # Two solves may agree by chance.
        differences[-1] = np.maximum(differences[-1], differences[0] / np.exp(highest * steps[0]))
    gain = np.exp(order * steps[-1])
    # Assume half the observed gain where an accuracy is aimed at, to err on the safe side.
    trusted = (gain - 1) / (2 if is_aimed else 1)
    return differences[-1] / np.maximum(trusted, np.minimum(gain - 1, 1))


def high_degree_error(coarser: Level, finer: Level, change: np.ndarray | float) -> np.ndarray:
    """Relative, as the `change` between them is. It falls as the finest innovations do.

    A weak singularity may lie beneath a change that is mostly the smooth part's. It shows in the
    finer level's own innovations, so the error is never taken to be below those.
    """
    assert coarser.structure is not None and finer.structure is not None
    innovation = finer.structure.innovation
    # Against a lower degree, nothing says which of the two is the better.
    if not coarser.plan.extra_degrees:
        return np.maximum(change, innovation)
    gain, growth = coarser.structure.innovation / innovation, finer.size / coarser.size
    if gain < growth ** ((finer.plan.extra_degrees + 2) / finer.plan.probes.X.shape[1]):
        return np.maximum(change, _AT_A_SINGULARITY * innovation)
    return np.maximum(change / (gain**_TRUSTED_SHARE - 1), innovation)


def _scale_free_order(levels: Sequence[Level], seen: np.ndarray | None) -> float | np.ndarray:
    """Each level has its own roughness, so the order that is `seen` says little of the next."""
    level = levels[-1]
    assert level.structure is not None
    if not level.is_even:
        usual = _USUAL_GRADED
    elif is_spread(level.structure.indicator) or not level.structure.needs_balances:
        usual = _USUAL_SPREAD
    else:
        # A singularity's own order does hold from level to level.
        return _USUAL_GATHERED if seen is None else np.clip(seen, 1, _USUAL_SPREAD)
    return usual if seen is None else (3 * usual + np.clip(seen, 0, _SMOOTH_ORDER + 1)) / 4


def stagnant_residual(levels: Sequence[Level]) -> float:
    """The residual between the points, if more points do not lower it, or else zero.

    Without balance rows the levels may then agree on a wrong answer, about as far off as this.
    """
    finest, rules = levels[-1], levels[-1].plan.context.formulation.rules
    if len(levels) < 3 or finest.keeps_balances or _has_spots(finest):
        return 0.0
    if any(rule.is_interior and rule.slack for rule in rules) or rms(finest.residuals) < FAINT:
        return 0.0
    is_stagnant = np.median(finest.residuals) > 0.5 * np.median(levels[-3].residuals)
    return rms(finest.residuals) if is_stagnant else 0.0

"""One level whose degree is high where the solution is smooth, and the usual one elsewhere.

Each point takes the degree that predicts the solution there better. A solution hides its own
errors from both, so the level is solved a few times, and each pass learns from the one before.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kfpde.adapt.balanced_level import distance, neighbor_count, solver_of, worst_indicator
from kfpde.adapt.levels import Level, Mixture, Plan, Structure
from kfpde.adapt.refinement import FINEST
from kfpde.adapt.roughness import Roughness, averaged, inherited, learned
from kfpde.backends.direct import DirectSystem
from kfpde.backends.interface import Measured, slices_of
from kfpde.backends.mixed_degree import MixedDegreeBackend, raised_fields
from kfpde.backends.scale_free import Cloud, PointFactors, mean_by_point
from kfpde.factor.pointwise import among_all, pointwise_root
from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.kernels.compiled import serial_blas
from kfpde.kernels.covariance import radial
from kfpde.nonlinear.discrete_solution import DiscreteSolution, prior_mean, solve_with
from kfpde.nonlinear.slab_solutions import SlabSolutions

_PASSES, _AVERAGED = 3, 8
# Under the usual degree, a solution's innovations of a high degree are mostly its own error.
_BENEFIT_OF_DOUBT = 0.1
# Where the points are this many times closer than before, the last level says nothing of the
# solution. It is taken to be as rough as √r.
_UNSEEN, _UNSEEN_POWER = 2.5, 3.0
# The least conditional deviation of a value: over the last level's change, and over the field's
# variation. If the step is singular to rounding, it is raised by the third number.
_BELOW_CHANGE, _LEAST, _RAISED = 1e-6, 1e-12, 100.0
# A point is singular if its nearest miss it by this many times the median of the second number.
_SHARP, _AROUND = 20.0, 100
# The details that an indicator is the median of. One beside a singularity is the largest of half.
_DETAILS = 12


class _Choice(NamedTuple):
    """For one field, by its own points."""

    is_raised: np.ndarray
    roughness: np.ndarray


class _Degrees:
    """The factors of both degrees on one level's points."""

    def __init__(self, plan: Plan, fields: dict[str, Measured], extra_degrees: int) -> None:
        self._fields, self._extra_degrees, self._solver = fields, extra_degrees, solver_of(plan)
        self.neighbors = dict.fromkeys(fields, neighbor_count(plan, fields))
        self._more = dict.fromkeys(fields, neighbor_count(plan.with_degrees(extra_degrees), fields))
        self.high = PointFactors(raised_fields(fields, extra_degrees), self._more, False)
        self.usual = PointFactors(fields, self.neighbors, False, ordered_as=self.high)

    def chosen(
        self,
        name: str,
        values: np.ndarray,
        least: float,
        doubt: float = 1.0,
        before: Roughness | None = None,
    ) -> _Choice:
        """For a field with these values, which may be interpolated from the level `before`."""
        both, cloud = (self.usual, self.high), self.usual.clouds[name]
        found = [each.innovations(name, values) for each in both]
        usual, high = (np.fmax(averaged(cloud, w, _AVERAGED), w) + 1e-300 for w, _ in found)
        high = doubt * high
        deviations = [each.mean_deviations(name) for each in both]
        is_raised = high * deviations[1] < usual * deviations[0]
        if before is not None:
            spacing = before.spacing[nearest(before.embedded, cloud.embedded)[1][:, 0]]
            is_unseen = spacing > _UNSEEN * np.maximum(cloud.lengths, cloud.spacing)
            rough = inherited(before._replace(usual=0.0), cloud, _UNSEEN_POWER)
            usual, is_raised = np.maximum(usual, is_unseen * rough), is_raised & ~is_unseen
        floors = least / np.where(is_raised, found[1].deviation, found[0].deviation)
        return _Choice(is_raised, np.fmax(np.where(is_raised, high, usual), floors))

    def backend(self, choices: Mapping[str, _Choice]) -> MixedDegreeBackend:
        return MixedDegreeBackend(
            self._fields,
            self.neighbors,
            {name: each.roughness for name, each in choices.items()},
            {name: each.is_raised for name, each in choices.items()},
            self._extra_degrees,
            self._more,
            self._solver,
            factors=self.usual,
            high_factors=self.high,
        )


@serial_blas()
def solve_mixed(plan: Plan, coarser: Level, extra_degrees: int) -> Level | None:
    """None if a step is singular to rounding, or Gauss–Newton fails."""
    context, before, guess = plan.context, coarser.structure, coarser.course.stages[0]
    assert before is not None and isinstance(plan.points, Points)
    with context.monitor.phase("points"):
        collocation = context.formulation.collocate(plan.points)
    fields = {n: Measured(plan.kernels[n], each) for n, each in collocation.measurements.items()}
    sizes = plan.probes.variations(coarser.values)
    size_of, least = plan.probes.by_field(sizes), max(_BELOW_CHANGE * before.change, _LEAST)
    with context.monitor.phase("factor"):
        degrees = _Degrees(plan, fields, extra_degrees)
        z = guess.measured(collocation) - prior_mean(collocation, plan.kernels)
    is_sharp = coarser.is_mixed or coarser.plan.extra_degrees
    doubt, old, slices = 1.0 if is_sharp else _BENEFIT_OF_DOUBT, before.roughness, slices_of(fields)
    passes: list[np.ndarray] = []
    for _ in range(_PASSES + 2):
        with context.monitor.phase("factor"):
            choices = {
                n: degrees.chosen(n, z[slices[n]], least * size_of[n], doubt, old.get(n))
                for n in fields
            }
        backend = degrees.backend(choices)
        stage = solve_with(context, collocation, fields, backend, guess)
        if stage.failure:
            least *= _RAISED
            continue
        guess, z, doubt, old = stage, stage.values, 1.0, {}
        passes.append(plan.probes.values(context, SlabSolutions([stage], [])))
        if len(passes) == _PASSES:
            with context.monitor.phase("error estimates", absorb=True):
                structure = _structure(plan, degrees, backend, stage, passes, coarser)
            return Level(plan, SlabSolutions([stage], []), structure)
    return None


def _structure(
    plan: Plan,
    degrees: _Degrees,
    backend: MixedDegreeBackend,
    stage: DiscreteSolution,
    passes: list[np.ndarray],
    coarser: Level,
) -> Structure:
    """All but its mixture is as the usual degree sees it, so that such a level can follow."""
    factors, values = degrees.usual, passes[-1]
    size_of = plan.probes.by_field(sizes := plan.probes.variations(values))
    indicator, is_singular = np.zeros(len(factors.spacing)), np.zeros(len(factors.spacing), bool)
    whitened, details = {}, {}
    for name, cloud in factors.clouds.items():
        z = stage.values[backend.slices[name]]
        usual, high = (each.innovations(name, z) for each in (factors, degrees.high))
        whitened[name], details[name] = usual.whitened, np.prod(usual, axis=0) / size_of[name]
        own = np.where(backend.is_raised[name], np.prod(high, axis=0) / size_of[name], details[name])
        is_peak = _singular_points(backend.fields[name], cloud, z, degrees.neighbors[name])
        shares = _indicators(cloud, own, is_peak)
        is_singular[cloud.index] |= is_peak
        indicator[cloud.index] = np.maximum(indicator[cloud.index], shares)
    system = backend.system_for(stage.fit.rows, plan.context.monitor)
    assert isinstance(system, DirectSystem)
    return Structure(
        roughness=learned(factors.clouds, whitened, plan.probes.is_kin),
        spacing=factors.spacing,
        indicator=worst_indicator(factors, details),
        balanced=values,
        collocated=values,
        gap=0.0,
        change=distance(values, coarser.values, sizes),
        needs_balances=False,
        flops=system.analysis.flops,
        bytes=system.analysis.bytes,
        balances=(),
        innovation=0.0,
        mixture=Mixture(indicator, is_singular, distance(values, passes[-2], sizes)),
    )


def _singular_points(field: Measured, cloud: Cloud, z: np.ndarray, neighbors: int) -> np.ndarray:
    """Innovations would not do: they are large too wherever a point's parents reach that far."""
    near, measured = nearest(cloud.embedded, cloud.embedded, _AROUND)[1], field[1].compacted()
    pattern = among_all(near[:, 1 : neighbors + 1])
    matrix, functional = pointwise_root(radial(field.covariance), measured, pattern, 0)
    missed = np.sqrt(mean_by_point((matrix @ z) ** 2, measured.owner[functional], len(near)))
    return (missed >= missed[near].max(axis=1)) & (missed > _SHARP * np.median(missed[near], 1))


def _indicators(cloud: Cloud, details: np.ndarray, is_singular: np.ndarray) -> np.ndarray:
    """Details of a high degree scatter over several digits, so most places take their median."""
    finest = np.flatnonzero((cloud.lengths <= FINEST * cloud.spacing) & np.isfinite(details))
    if not len(finest):
        return np.zeros(len(details))
    near = finest[nearest(cloud.embedded[finest], cloud.embedded, _DETAILS)[1]]
    sizes = (details * np.sqrt(cloud.spacing))[near]
    return np.where(is_singular, sizes[:, : _DETAILS // 2].max(axis=1), np.median(sizes, axis=1))

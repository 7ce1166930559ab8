"""One level whose degree is high where the solution is smooth, and the usual one elsewhere.

Each point takes the degree that predicts the solution there better. A solution hides its own
errors from both, so the level is solved a few times, and each pass learns from the one before.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kfpde.adapt.balanced_level import distance, neighbor_count, solver_of
from kfpde.adapt.levels import Level, Plan, Structure
from kfpde.adapt.mixed_error import Pass, mixed_indicator, mixture_of
from kfpde.adapt.roughness import averaged, inherited, learned
from kfpde.adapt.singular_points import SingularityTest, self_similar_shares
from kfpde.backends.direct import DirectSystem
from kfpde.backends.interface import Measured, slices_of
from kfpde.backends.mixed_degree import MixedDegreeBackend, raised_fields
from kfpde.backends.scale_free import PointFactors
from kfpde.geometry import Points
from kfpde.geometry.search import nearest
from kfpde.kernels.compiled import serial_blas
from kfpde.nonlinear.discrete_solution import prior_mean, solve_with
from kfpde.nonlinear.slab_solutions import SlabSolutions

_PASSES, _MOST_FAILURES, _AVERAGED = 3, 2, 8
# A pass has gone astray if it moves this many times further than the passes and the level before.
_ASTRAY = 5.0
# Under the usual degree, a solution's innovations of a high degree are mostly its own error.
_BENEFIT_OF_DOUBT = 0.1
# Where the points are this many times closer than before, the last level says nothing of the
# solution. It is taken to be as rough as √r.
_UNSEEN, _UNSEEN_POWER = 2.5, 3.0
# The least conditional deviation of a value: over the last level's change, and over the field's
# variation. If the step is singular to rounding, it is raised by the third number.
_BELOW_CHANGE, _LEAST, _RAISED = 1e-6, 1e-12, 100.0

# One field's, by its own points: under the usual degree, and under the high one.
_Roughness = tuple[np.ndarray, np.ndarray]


class _Degrees:
    """The factors of both degrees on one level's points, and the choice between them."""

    def __init__(self, plan: Plan, fields: dict[str, Measured], extra_degrees: int) -> None:
        self._fields, self._extra_degrees, self._solver = fields, extra_degrees, solver_of(plan)
        count, self._slices = neighbor_count(plan, fields), slices_of(fields)
        self._neighbors = dict.fromkeys(fields, count)
        # That count is for two measurements at a point.
        most = neighbor_count(plan.with_degrees(extra_degrees), fields)
        share = max(2 * each.support().sum() / len(each) for _, each in fields.values())
        self._more = dict.fromkeys(fields, int(np.clip(round(share * most), count, most)))
        self.high = PointFactors(raised_fields(fields, extra_degrees), self._more, False)
        self.usual = PointFactors(fields, self._neighbors, False, ordered_as=self.high)
        self._tests = {n: SingularityTest(fields[n], self.usual.clouds[n], count) for n in fields}

    def singular_points(self, z: np.ndarray) -> np.ndarray:
        """A mask of all points. Where one field is singular, those that it meets are too."""
        mask = np.zeros(len(self.usual.spacing), bool)
        for name, test in self._tests.items():
            mask[self.usual.clouds[name].index] |= test(z[self._slices[name]])
        return mask

    def at_first(self, z: np.ndarray, coarser: Level) -> dict[str, _Roughness]:
        """From the z that a coarser level predicts."""
        assert coarser.structure is not None
        doubt = 1.0 if coarser.mixture or coarser.plan.extra_degrees else _BENEFIT_OF_DOUBT
        found = {}
        for name, old in coarser.structure.roughness.items():
            cloud, (usual, high) = self.usual.clouds[name], self._observed(name, z)
            spacing = old.spacing[nearest(old.embedded, cloud.embedded)[1][:, 0]]
            is_unseen = spacing > _UNSEEN * np.maximum(cloud.lengths, cloud.spacing)
            rough = is_unseen * inherited(old._replace(usual=0.0), cloud, _UNSEEN_POWER)
            found[name] = np.maximum(usual, rough), np.where(is_unseen, np.inf, doubt * high)
        return found

    def as_observed(self, z: np.ndarray) -> dict[str, _Roughness]:
        return {name: self._observed(name, z) for name in self._fields}

    def relearned(self, z: np.ndarray) -> dict[str, _Roughness]:
        """From a solution on these points, less what looks like a false source."""
        found, is_singular = {}, self.singular_points(z)
        for name, cloud in self.usual.clouds.items():
            own, observed = is_singular[cloud.index], self._observed(name, z)
            usual, high = (
                sizes * self_similar_shares(each.clouds[name], sizes * each.deviations(name), own)
                for each, sizes in zip(self._both, observed, strict=True)
            )
            found[name] = usual, high
        return found

    @property
    def _both(self) -> tuple[PointFactors, PointFactors]:
        return self.usual, self.high

    def _observed(self, name: str, z: np.ndarray) -> _Roughness:
        """No point's roughness is below its own innovation, which a stiff row would force away."""
        found = (each.innovations(name, z[self._slices[name]]).whitened for each in self._both)
        cloud = self.usual.clouds[name]
        usual, high = (np.fmax(averaged(cloud, own, _AVERAGED), own) + 1e-300 for own in found)
        return usual, high

    def backend(
        self, found: Mapping[str, _Roughness], least: Mapping[str, float]
    ) -> MixedDegreeBackend:
        """Each point has the degree that is surer there. No value is surer than the `least`."""
        roughness, is_raised = {}, {}
        for name, (usual, high) in found.items():
            spreads = [each.mean_deviations(name) for each in self._both]
            is_raised[name] = raised = high * spreads[1] < usual * spreads[0]
            deviations = np.where(raised, self.high.deviations(name), self.usual.deviations(name))
            roughness[name] = np.fmax(np.where(raised, high, usual), least[name] / deviations)
        degrees = is_raised, self._extra_degrees, self._more
        return MixedDegreeBackend(
            self._fields, self._neighbors, roughness, *degrees, self._solver, None, *self._both
        )


def solve_mixed(plan: Plan, coarser: Level, extra_degrees: int) -> Level | None:
    """None if a step is singular to rounding, or Gauss–Newton fails."""
    with serial_blas():
        return _solved(plan, coarser, extra_degrees)


def _solved(plan: Plan, coarser: Level, extra_degrees: int) -> Level | None:
    context, guess = plan.context, coarser.course.stages[0]
    assert coarser.structure is not None and isinstance(plan.points, Points)
    with context.monitor.phase("points"):
        collocation = context.formulation.collocate(plan.points)
    fields = {n: Measured(plan.kernels[n], each) for n, each in collocation.measurements.items()}
    with context.monitor.phase("factor"):
        degrees = _Degrees(plan, fields, extra_degrees)
        z = guess.measured(collocation) - prior_mean(collocation, plan.kernels)
        found = degrees.at_first(z, coarser)
    least = max(_BELOW_CHANGE * coarser.structure.change, _LEAST)
    sizes, values, passes = plan.probes.variations(coarser.values), coarser.values, 0
    learn, most = degrees.relearned, _ASTRAY * coarser.structure.change
    for _ in range(_PASSES + _MOST_FAILURES):
        with context.monitor.phase("factor"):
            backend = degrees.backend(found, plan.probes.by_field(least * sizes))
        if (stage := solve_with(context, collocation, fields, backend, guess)).failure:
            least *= _RAISED
            continue
        with context.monitor.phase("error estimates", absorb=True):
            new = plan.probes.values(context, course := SlabSolutions([stage], []))
            drift = distance(new, values, sizes)
            if passes and drift > most:  # It was real roughness, as of a face across a notch.
                learn, most = degrees.as_observed, np.inf
                found = learn(guess.values)
                continue
            if (passes := passes + 1) == _PASSES:
                last = Pass(backend, stage, new, drift)
                return Level(plan, course, _structure(plan, degrees, last, coarser))
            guess, values, most = stage, new, max(most, _ASTRAY * drift)
            found = learn(stage.values)
    return None


def _structure(plan: Plan, degrees: _Degrees, last: Pass, coarser: Level) -> Structure:
    """Its roughness is as the usual degree sees it."""
    factors, (backend, stage, values, _) = degrees.usual, last
    size_of = plan.probes.by_field(sizes := plan.probes.variations(values))
    whitened = {
        name: factors.innovations(name, stage.values[where]).whitened
        for name, where in backend.slices.items()
    }
    system = backend.system_for(stage.fit.rows, plan.context.monitor)
    assert isinstance(system, DirectSystem)
    is_singular = degrees.singular_points(stage.values)
    indicator = mixed_indicator(last, is_singular, size_of)
    return Structure(
        roughness=learned(factors.clouds, whitened, plan.probes.is_kin),
        spacing=factors.spacing,
        indicator=indicator,
        balanced=values,
        collocated=values,
        gap=0.0,
        change=distance(values, coarser.values, sizes),
        needs_balances=False,
        flops=system.analysis.flops,
        bytes=system.analysis.bytes,
        balances=(),
        innovation=0.0,
        mixture=mixture_of(last, system, indicator, is_singular, size_of, coarser.mixture),
    )

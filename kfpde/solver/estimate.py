"""How far a solution is from the truth: by coarser solves, and by residuals between the points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kfpde.backends.options import Sparse
from kfpde.backends.sparse import SparseBackend
from kfpde.errors import ProblemError
from kfpde.geometry import Points
from kfpde.kernels.distortion import warped
from kfpde.learning.rounds import KernelsAndGuess
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.gauss_newton import rms
from kfpde.nonlinear.residual_indicator import SUSPECT, Residuals, residuals_at, variation
from kfpde.nonlinear.spots import spots_of
from kfpde.runtime.progress import Progress
from kfpde.solution.fields import Fields
from kfpde.solver.density import fewer_points
from kfpde.solver.slabs import SlabSolutions, solve_course

# The highest power of the spacing that the error is trusted to fall with: for smooth solutions,
# and at a singularity on graded and on even points.
_SMOOTH_ORDER, _GRADED_ORDER, _EVEN_ORDER = 6.0, 3.5, 2.0
# A singularity that the prior does not allow for leaves at least this relative residual.
FAINT = SUSPECT / 4
# The error that the difference from a coarse solve must suggest, at second order, to be suspect.
_DRIFT = 0.02


class Estimate(NamedTuple):
    """The worst field's RMS error: over its RMS, and over its variation, which no offset hides."""

    relative: float
    of_variation: float


def _residuals(
    context: SolveContext, stage: DiscreteSolution, *, offsets: bool = True
) -> Residuals:
    return residuals_at(context, stage, stage.probes(context, 400), offsets=offsets)


def is_suspect(context: SolveContext, course: SlabSolutions, bar: float = SUSPECT) -> bool:
    """Whether the residual between the points is large, in the first slab or in the last."""
    ends = course.stages[:: max(1, len(course.stages) - 1)]
    residuals = (_residuals(context, each, offsets=False) for each in ends)
    return any(each.relative > bar / len(course.stages) for each in residuals)


def has_drifted(
    context: SolveContext, course: SlabSolutions, coarse: DiscreteSolution | None
) -> bool:
    """Whether the solution is far from a coarse one. Growing modes hide behind a small residual."""
    if coarse is None or context.formulation.has_data:
        return False
    if len(course.points()) > _DRIFT ** (-len(context.extents) / 2) * len(coarse.points):
        return False
    X, value = context.domain.sample_inside(300), (0,) * len(context.extents)
    fine, rough = course.fields(context), SlabSolutions([coarse], []).fields(context)
    pairs = ((fine.values(name, value, X), rough.values(name, value, X)) for name in context.shapes)
    gain = max(len(course.points()) / len(coarse.points), 1) ** (2 / len(context.extents))
    return any(rms(a - b) > _DRIFT * gain * variation(a) for a, b in pairs)


def estimate_error(
    context: SolveContext, course: SlabSolutions, request: int | Points, pilot: KernelsAndGuess
) -> Estimate:
    """Extrapolate from two coarser solves. With data, add what their noise leaves unknown."""
    probes = int(np.clip(len(course.points()), 2000, 20_000))
    return Ladder(context, pilot.kernels, probes).error(course, request, pilot)


def step_ratio(context: SolveContext) -> int:
    """A factor on the count of points that changes the error plainly."""
    return min(len(context.domain.axes), 3) + 1


class _Rung(NamedTuple):
    """One solve: its values at the probes, and its relative residuals between the points."""

    size: int
    values: np.ndarray
    residuals: np.ndarray


class Ladder:
    """Solves on ever more points, compared at the same probes."""

    def __init__(self, context: SolveContext, kernels: Kernels, probes: int) -> None:
        tolerance = None if context.settings.accuracy is None else context.settings.tolerance
        self._context = context.aside(tolerance=tolerance).but(monitor=Progress(False), store=None)
        # The probes crowd into thin layers as the points do, and count for less there.
        warps = next(iter(kernels.values())).warps
        self._X = warped(
            context.domain.sample_inside(probes, context.settings.seed + 1), warps, back=True
        )
        weights = math.prod((1 / w(self._X[:, w.axis], 1) for w in warps), start=np.ones(probes))
        self._roots = np.sqrt(weights / weights.mean())
        self._rungs: list[_Rung] = []

    def error(
        self,
        course: SlabSolutions,
        request: int | Points,
        pilot: KernelsAndGuess,
        points_for: Callable[[int], int | Points] | None = None,
    ) -> Estimate:
        """That of the finest solve so far. `points_for` spreads a smaller count in its way."""
        if course.failure:
            return Estimate(math.inf, math.inf)
        fields, points = course.fields(self._context), course.points()
        # The sparse back end can be far more accurate than the dense one: compare like with like.
        if self._context.settings.backend is None and isinstance(
            fields.fits[0].backend, SparseBackend
        ):
            self._context = self._context.aside(backend=Sparse())
        self._rungs = [rung for rung in self._rungs if rung.size < 0.8 * len(points)][-2:]
        self._rungs.append(self._rung(course))
        pilot = pilot if course.handovers else pilot._replace(guess=course.stages[0])
        # Far fewer points would lose a growing mode, and with it any likeness to this solve.
        ratio = 2 if self._context.growth else step_ratio(self._context)
        while len(self._rungs) < 3:
            count = max(self._rungs[0].size // ratio, 1)
            fewer: int | Points = points_for(count) if points_for else count
            if isinstance(request, Points) and not points_for:
                fewer = fewer_points(self._context, points, pilot.kernels, len(points) / count)
            if not self._descend(fewer, pilot):
                break
        is_even = isinstance(request, int) or points_for is None
        if spots_of(pilot.kernels):
            highest = _EVEN_ORDER if is_even else _GRADED_ORDER
            return self._relative(fields, self._extrapolated(highest))
        estimate = self._relative(fields, self._extrapolated(_SMOOTH_ORDER))
        stagnant = self._stagnant_residual()
        return Estimate(*(max(each, stagnant) for each in estimate))

    def _descend(self, request: int | Points, pilot: KernelsAndGuess) -> bool:
        try:
            coarse = solve_course(self._context, request, pilot)
        except ProblemError:  # So few points miss a condition.
            return False
        if len(coarse.stages) <= len(coarse.handovers) or (coarse.failure and self._rungs[1:]):
            return False
        if len(coarse.points()) > 0.8 * self._rungs[0].size:  # The shape allows no fewer.
            return False
        self._rungs.insert(0, self._rung(coarse))
        return True

    def _rung(self, course: SlabSolutions) -> _Rung:
        fields, value = course.fields(self._context), (0,) * self._X.shape[1]
        values = self._roots * [fields.values(name, value, self._X) for name in fields.shapes]
        left = _residuals(self._context, course.stages[0])
        return _Rung(len(course.points()), values, np.abs(left.values / left.terms))

    def _stagnant_residual(self) -> float:
        """The residual between the points, if more points do not lower it, or else zero.

        The solves may then agree on a wrong answer, whose error is about as large as this.
        """
        first, last = self._rungs[0].residuals, self._rungs[-1].residuals
        is_relaxed = any(
            rule.is_interior and rule.slack for rule in self._context.formulation.rules
        )
        if is_relaxed or len(self._rungs) < 3 or rms(last) < FAINT:
            return 0.0
        return rms(last) if np.median(last) > 0.5 * np.median(first) else 0.0

    def _extrapolated(self, highest: float) -> np.ndarray | None:
        if len(self._rungs) == 1:
            return None
        counts, values, residuals = zip(*self._rungs, strict=True)
        steps = np.diff(np.log(counts)) / self._X.shape[1]
        differences = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=2)) + 1e-300
        is_promised = self._context.settings.accuracy is not None
        order: float | np.ndarray = min(highest, 3)
        if len(steps) > 1:
            order = np.clip(np.log(differences[0] / differences[-1]) / steps[0], 1, highest)
            if not is_promised and (finest := rms(residuals[-1])) > 0:
                # A coarsest solve that resolves nothing flattens the rate, but not the residual's.
                falling = math.log(max(rms(residuals[-2]) / finest, 1)) / steps[-1]
                order = np.maximum(order, (order + min(falling, highest)) / 2)
            # Two solves may agree by chance.
            differences[-1] = np.maximum(
                differences[-1], differences[0] / np.exp(highest * steps[0])
            )
        gain = np.exp(order * steps[-1])
        # A rate measured on coarse points can flatter, so a promised accuracy trusts half the gain.
        trusted = (gain - 1) / (2 if is_promised else 1)
        return differences[-1] / np.maximum(trusted, np.minimum(gain - 1, 1))

    def _relative(self, fields: Fields, errors: np.ndarray | None) -> Estimate:
        """Without coarser solves, the posterior is all there is to go by."""
        worst, value = np.zeros(2), (0,) * self._X.shape[1]
        for k, (name, own) in enumerate(zip(fields.shapes, self._rungs[-1].values, strict=True)):
            error = 0.0 if errors is None else errors[k]
            if errors is None or self._context.formulation.has_data:
                variances = fields.variances(name, value, self._X[:1000]) * self._roots[:1000] ** 2
                error = math.sqrt(error**2 + variances.mean())
            sizes = np.array([rms(own), variation(own / self._roots, self._roots**2)])
            if len(fields.shapes) > 1:  # A field that should vanish is measured against its prior.
                kernel = fields.fits[0].backend.fields[name].covariance
                sizes = np.maximum(sizes, 0.01 * getattr(kernel, "amplitude", 0.0))
            # Noise in the data leaves even a constant uncertain, and more points do not help.
            from_points = error if errors is None else errors[k]
            if sizes.all():
                worst = np.fmax(worst, [error, from_points] / sizes)
        return Estimate(*worst.tolist())

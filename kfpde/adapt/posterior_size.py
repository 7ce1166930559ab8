"""How much of each field the observations leave unknown."""

from __future__ import annotations

import numpy as np

from kfpde.backends.dense import DenseBackend
from kfpde.backends.interface import DATA
from kfpde.nonlinear.cascade import as_pilot, coarse_collocation, coarsest_count
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.discrete_solution import DiscreteSolution, solve_stage
from kfpde.nonlinear.slab_solutions import SlabSolutions
from kfpde.solution.joined import joined

_PLACES = 1000
# From this many points, the draws of a sparse posterior cost several times the solve.
_LARGE = 2500


def rms_deviations(
    context: SolveContext, course: SlabSolutions, kernels: Kernels, X: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """At the weighted probes. A large solve's follow from two coarse ones under these `kernels`.

    Those hold some of the observations each, and show at what rate more of them help.
    """

    def of(stages: SlabSolutions) -> np.ndarray:
        fields, value = joined(stages.fields(context)), (0,) * X.shape[1]
        variances = [fields.variances(name, value, X[:_PLACES]) for name in fields.shapes]
        return np.sqrt(np.mean(np.nan_to_num(variances) * roots[:, :_PLACES] ** 2, axis=1))

    stage, count = course.stages[0], coarsest_count(context)
    is_cheap = len(stage.points) < _LARGE or isinstance(stage.fit.backend, DenseBackend)
    if is_cheap or not context.formulation.has_data:
        return of(course)
    if (coarse := _solved(context, count, kernels, stage)) is None:
        return of(course)
    deviations, some = of(SlabSolutions([coarse], [])), _observed(coarse)
    if some == _observed(stage):
        return deviations
    if (coarser := _solved(context, count // 2, kernels, coarse)) is None:
        return of(course)
    gains = np.maximum(of(SlabSolutions([coarser], [])) / (deviations + 1e-300), 1)
    return deviations / gains ** np.log2(_observed(stage) / some)


def _solved(
    context: SolveContext, count: int, kernels: Kernels, guess: DiscreteSolution
) -> DiscreteSolution | None:
    if (collocation := coarse_collocation(context, count, kernels)) is None:
        return None
    stage = solve_stage(as_pilot(context), collocation, kernels, guess)
    return None if stage.failure else stage


def _observed(stage: DiscreteSolution) -> int:
    return int(np.count_nonzero(stage.fit.rows.kind == DATA))

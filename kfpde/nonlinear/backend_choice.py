"""The back end that suits the kernels and the number of points, and its memory."""

from __future__ import annotations

from collections.abc import Mapping

from kfpde.backends.dense import DenseBackend
from kfpde.backends.interface import Backend, Measured
from kfpde.backends.options import Dense, Sparse
from kfpde.backends.sparse import SparseBackend
from kfpde.factor.pattern import default_neighbors
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import is_matern, smoothness_of
from kfpde.runtime.capacity import (
    SizePerPoint,
    available_bytes,
    check_fits,
    dense_bytes,
    sparse_bytes,
)

# Up to these sizes the dense back end is about as quick, and exact.
_DENSE_ROWS, _DENSE_MEASUREMENTS = 2100, 9000
# The direct solver's time grows faster than its memory: this much takes a minute or so.
_LARGEST_DIRECT_BYTES = 4e9
# The fewest points that are divided among ranks: in all, and for each.
FEWEST_DIVIDED, _FEWEST_FOR_A_RANK = 2500, 400


def most_dense_points(context: SolveContext) -> int:
    """The count up to which "auto" is sure to choose the dense back end."""
    size = sum(context.load.measurements.values())
    room = min(_DENSE_ROWS / context.load.rows, _DENSE_MEASUREMENTS / size)
    return int(0.98 * room) - len(context.formulation.fixed_points)


def is_dense(
    context: SolveContext, kernels: Kernels, count: float, load: SizePerPoint | None = None
) -> bool:
    if context.settings.backend is not None:
        return isinstance(context.settings.backend, Dense)
    load = load or context.load
    small = (
        count * load.rows <= _DENSE_ROWS
        and count * sum(load.measurements.values()) <= _DENSE_MEASUREMENTS
    )
    return small or not all(map(is_matern, kernels.values()))


def _neighbors(context: SolveContext, kernels: Kernels, count: float) -> dict[str, int]:
    options, dimension = context.settings.backend, len(context.domain.axes)
    given = options.neighbors if isinstance(options, Sparse) else None
    return {
        n: given or default_neighbors(dimension, smoothness_of(k), count)
        for n, k in kernels.items()
    }


def is_direct(context: SolveContext) -> bool:
    """Whether the user asked for a sparse factorisation."""
    return isinstance(context.settings.backend, Sparse) and context.settings.backend.is_direct


def undivided_part(context: SolveContext) -> str | None:
    """What keeps this problem from being divided among ranks, at any size."""
    formulation, domain = context.formulation, context.domain
    parts = {
        "time": domain.time_axis,
        "observations": formulation.has_data,
        "unknown parameters": formulation.parameters,
        "regions": domain.regions,
        "point sources": formulation.bumps,
        "fields of fewer axes": formulation.has_partial_fields,
        "balance rows on a point cloud": context.balancing.laws and domain.size,
        "a single axis": len(domain.axes) == 1,
        "the dense back end": isinstance(context.settings.backend, Dense),
        "the direct solver": is_direct(context),
    }
    return next((name for name, is_present in parts.items() if is_present), None)


def is_divided(context: SolveContext, kernels: Kernels, count: float) -> bool:
    """Whether the ranks divide a level of so many points."""
    size = context.ranks.size
    if size == 1 or count < max(FEWEST_DIVIDED, _FEWEST_FOR_A_RANK * size):
        return False
    return not (undivided_part(context) or is_dense(context, kernels, count))


def bytes_needed(
    context: SolveContext, kernels: Kernels, count: float, load: SizePerPoint | None = None
) -> float:
    load = load or context.load
    if is_dense(context, kernels, count, load):
        return dense_bytes(load, count)
    neighbors = {
        name: min(each, int(count)) for name, each in _neighbors(context, kernels, count).items()
    }
    # No two blocks are alike under such kernels, and a periodic axis is no line of a lattice.
    if any(each.spots or each.warps or any(each.periods) for each in kernels.values()):
        load = load._replace(off_lattice=1.0)
    share = count / context.ranks.size if is_divided(context, kernels, count) else count
    return sparse_bytes(load, share, neighbors, is_direct(context))


def check_capacity(
    context: SolveContext, kernels: Kernels, count: int, load: SizePerPoint | None = None
) -> None:
    """With no load the points are yet to be placed, and are taken to be the most favourable."""
    load, remedy = load or context.load._replace(off_lattice=0.0), "Use fewer points."
    if dense := is_dense(context, kernels, count, load):
        remedy = 'Use fewer points, or Matérn kernels and backend="sparse".'
    elif is_direct(context):
        remedy = "Use fewer points, or solver='cg'."
    what = f"A {'dense' if dense else 'sparse'} solve on {count:,} points"
    check_fits(bytes_needed(context, kernels, count, load), what, remedy)


def divided_backend(context: SolveContext, fields: Mapping[str, Measured], count: int) -> Backend:
    """For this rank's measurements of `count` points in all. The ranks agree on the operators."""
    ranks, shared = context.ranks, {}
    for name, (covariance, own) in fields.items():
        lists = sorted(ranks.gather(own.operators), key=len, reverse=True)
        operators = tuple(dict.fromkeys(each for some in lists for each in some))
        shared[name] = Measured(ranks.gather(covariance)[0], own.over(operators))
    kernels = {name: each.covariance for name, each in shared.items()}
    return SparseBackend(shared, _neighbors(context, kernels, count), ranks=ranks)


def make_backend(
    context: SolveContext, fields: Mapping[str, Measured], count: int, load: SizePerPoint
) -> Backend:
    kernels, options = (
        {name: each.covariance for name, each in fields.items()},
        context.settings.backend,
    )
    if is_dense(context, kernels, count, load):
        options = options if isinstance(options, Dense) else Dense()
        nuggets = options.nugget
        if not isinstance(nuggets, Mapping):
            nuggets = {} if nuggets is None else dict.fromkeys(fields, nuggets)
        return DenseBackend(fields, nuggets, options.adaptive)
    neighbors = _neighbors(context, kernels, count)
    if isinstance(options, Sparse) and options.solver != "auto":
        return SparseBackend(fields, neighbors, options.solver)
    if context.formulation.has_partial_fields:
        return SparseBackend(fields, neighbors)
    room = min(_LARGEST_DIRECT_BYTES, available_bytes() / 2)
    return SparseBackend(
        fields, neighbors, may_turn=sparse_bytes(load, count, neighbors, True) < room
    )

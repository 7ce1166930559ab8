"""The kernels to start from, and the back end that suits them and the number of points."""

from __future__ import annotations

from collections.abc import Mapping

from kfpde.backends.dense import DenseBackend
from kfpde.backends.interface import Backend, Measured
from kfpde.backends.options import Dense, Sparse
from kfpde.backends.sparse import SparseBackend
from kfpde.errors import ProblemError
from kfpde.factor.pattern import default_neighbors
from kfpde.kernels import Matern
from kfpde.kernels.autodiff import AutodiffCovariance
from kfpde.kernels.covariance import Covariance, RadialCovariance
from kfpde.kernels.kernel import bind
from kfpde.kernels.tables import GAUSSIAN
from kfpde.solver.capacity import Load, available_bytes, check_fits, dense_bytes, sparse_bytes
from kfpde.solver.run import Kernels, Run

# A scale of this share of the domain is safe, whatever the solution.
SAFE_SCALE = 0.3
# Up to these sizes the dense back end is about as quick, and exact.
_DENSE_ROWS, _DENSE_MEASUREMENTS = 2100, 9000
# The direct solver's time grows faster than its memory: this much takes a minute or so.
_LARGEST_DIRECT_BYTES = 4e9


def is_matern(covariance: Covariance) -> bool:
    return isinstance(covariance, RadialCovariance) and covariance.smoothness != GAUSSIAN


def smoothness_of(covariance: Covariance) -> int:
    assert isinstance(covariance, RadialCovariance)
    return covariance.smoothness


def starting_kernels(run: Run) -> dict[str, Covariance]:
    """The user's kernels, checked against the problem and the back end, or else the default."""
    formulation, axes, kernels = run.formulation, run.domain.axes, {}
    for name, field in formulation.fields.items():
        order = formulation.orders[name]
        kernel = field.kernel or Matern(max(order, 1) + 1.5, tuple(SAFE_SCALE * run.extents))
        kernels[name] = covariance = bind(kernel, axes, list(run.extents), formulation.periodic)
        if isinstance(covariance, AutodiffCovariance):
            covariance.check(run.domain.sample_inside(8), axes)
        if is_matern(covariance) and smoothness_of(covariance) < order:
            raise ProblemError(
                f"The kernel of {name} is too rough: with nu = {smoothness_of(covariance) + 0.5} "
                f"the field has no derivatives of order {order}, which the conditions take. Use "
                f"nu = {order + 1.5}, or at least {order + 0.5}."
            )
        if isinstance(run.settings.backend, Sparse) and not is_matern(covariance):
            raise ProblemError(
                f"The sparse back end needs a Matérn kernel, and {name} has a "
                f"{type(kernel).__name__}. It relies on near points screening off far ones, which "
                'they do only for a field of finite smoothness. Use kf.Matern, or backend="dense".'
            )
    nugget = run.settings.backend.nugget if isinstance(run.settings.backend, Dense) else None
    if isinstance(nugget, Mapping) and (unknown := set(nugget) - set(kernels)):
        raise ProblemError(
            f"There is a nugget for {min(map(repr, unknown))}, which is no field. Choose from: "
            f"{', '.join(kernels)}."
        )
    return kernels


def most_dense_points(run: Run) -> int:
    """The count up to which "auto" is sure to choose the dense back end."""
    size = sum(run.load.measurements.values())
    room = min(_DENSE_ROWS / run.load.rows, _DENSE_MEASUREMENTS / size)
    return int(0.98 * room) - len(run.formulation.fixed_points)


def is_dense(run: Run, kernels: Kernels, count: float, load: Load | None = None) -> bool:
    if run.settings.backend is not None:
        return isinstance(run.settings.backend, Dense)
    load = load or run.load
    small = (
        count * load.rows <= _DENSE_ROWS
        and count * sum(load.measurements.values()) <= _DENSE_MEASUREMENTS
    )
    return small or not all(map(is_matern, kernels.values()))


def _neighbors(run: Run, kernels: Kernels, count: float) -> dict[str, int]:
    options, dimension = run.settings.backend, len(run.domain.axes)
    given = options.neighbors if isinstance(options, Sparse) else None
    return {
        n: given or default_neighbors(dimension, smoothness_of(k), count)
        for n, k in kernels.items()
    }


def _is_direct(run: Run) -> bool:
    return isinstance(run.settings.backend, Sparse) and run.settings.backend.solver == "direct"


def bytes_needed(run: Run, kernels: Kernels, count: float, load: Load | None = None) -> float:
    load = load or run.load
    if is_dense(run, kernels, count, load):
        return dense_bytes(load, count)
    neighbors = {
        name: min(each, int(count)) for name, each in _neighbors(run, kernels, count).items()
    }
    # No two blocks are alike under such kernels, and a periodic axis is no line of a lattice.
    if any(each.spots or each.warps or any(each.periods) for each in kernels.values()):
        load = load._replace(off_lattice=1.0)
    return sparse_bytes(load, count, neighbors, _is_direct(run))


def check_capacity(run: Run, kernels: Kernels, count: int, load: Load | None = None) -> None:
    """With no load the points are yet to be placed, and are taken to be the most favourable."""
    load, remedy = load or run.load._replace(off_lattice=0.0), "Use fewer points."
    if dense := is_dense(run, kernels, count, load):
        remedy = 'Use fewer points, or Matérn kernels and backend="sparse".'
    elif _is_direct(run):
        remedy = "Use fewer points, or solver='cg'."
    what = f"A {'dense' if dense else 'sparse'} solve on {count:,} points"
    check_fits(bytes_needed(run, kernels, count, load), what, remedy)


def make_backend(run: Run, fields: Mapping[str, Measured], count: int, load: Load) -> Backend:
    kernels, options = (
        {name: each.covariance for name, each in fields.items()},
        run.settings.backend,
    )
    if is_dense(run, kernels, count, load):
        options = options if isinstance(options, Dense) else Dense()
        nuggets = options.nugget
        if not isinstance(nuggets, Mapping):
            nuggets = {} if nuggets is None else dict.fromkeys(fields, nuggets)
        return DenseBackend(fields, nuggets, options.adaptive)
    neighbors = _neighbors(run, kernels, count)
    if isinstance(options, Sparse):
        return SparseBackend(fields, neighbors, options.solver)
    room = min(_LARGEST_DIRECT_BYTES, available_bytes() / 2)
    return SparseBackend(
        fields, neighbors, may_turn=sparse_bytes(load, count, neighbors, True) < room
    )

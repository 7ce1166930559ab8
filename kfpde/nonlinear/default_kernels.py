"""The kernels to start from."""

from __future__ import annotations

from collections.abc import Mapping

from kfpde.backends.options import Dense, Sparse
from kfpde.errors import ProblemError
from kfpde.kernels import Matern
from kfpde.kernels.autodiff import AutodiffCovariance
from kfpde.kernels.covariance import Covariance, RadialCovariance
from kfpde.kernels.kernel import bind
from kfpde.kernels.tables import GAUSSIAN
from kfpde.nonlinear.context import SolveContext

# A scale of this share of the domain is safe, whatever the solution.
SAFE_SCALE = 0.3


def is_matern(covariance: Covariance) -> bool:
    return isinstance(covariance, RadialCovariance) and covariance.smoothness != GAUSSIAN


def smoothness_of(covariance: Covariance) -> int:
    assert isinstance(covariance, RadialCovariance)
    return covariance.smoothness


def default_kernels(context: SolveContext) -> dict[str, Covariance]:
    """Those of a problem that names none."""
    orders, extents = context.formulation.orders, list(context.extents)
    return {
        name: bind(_default(context, order), context.domain.axes, extents, ())
        for name, order in orders.items()
    }


def _default(context: SolveContext, order: int, ignored: tuple[int, ...] = ()) -> Matern:
    scales = [SAFE_SCALE * each for axis, each in enumerate(context.extents) if axis not in ignored]
    return Matern(max(order, 1) + 1.5, tuple(scales))


def starting_kernels(context: SolveContext) -> dict[str, Covariance]:
    """The user's kernels, checked against the problem and the back end, or else the default."""
    formulation, axes, kernels = context.formulation, context.domain.axes, {}
    for name, field in formulation.fields.items():
        order, ignored = formulation.orders[name], formulation.model.priors[name].constant_along
        kernel = field.kernel or _default(context, order, ignored)
        covariance = bind(kernel, axes, list(context.extents), formulation.periodic, ignored)
        kernels[name] = covariance
        if isinstance(covariance, AutodiffCovariance):
            covariance.check(context.domain.sample_inside(8), axes)
        if is_matern(covariance) and smoothness_of(covariance) < order:
            raise ProblemError(
                f"The kernel of {name} is too rough: with nu = {smoothness_of(covariance) + 0.5} "
                f"the field has no derivatives of order {order}, which the conditions take. Use "
                f"nu = {order + 1.5}, or at least {order + 0.5}."
            )
        if isinstance(context.settings.backend, Sparse) and not is_matern(covariance):
            raise ProblemError(
                f"The sparse back end needs a Matérn kernel, and {name} has a "
                f"{type(kernel).__name__}. It relies on near points screening off far ones, which "
                'they do only for a field of finite smoothness. Use kf.Matern, or backend="dense".'
            )
    backend = context.settings.backend
    if isinstance(backend, Sparse) and backend.is_direct and formulation.has_partial_fields:
        raise ProblemError(
            "The direct solver cannot take a field of some axes alone, which ties distant points "
            'together. Use backend="sparse" or backend="dense".'
        )
    nugget = (
        context.settings.backend.nugget if isinstance(context.settings.backend, Dense) else None
    )
    if isinstance(nugget, Mapping) and (unknown := set(nugget) - set(kernels)):
        raise ProblemError(
            f"There is a nugget for {min(map(repr, unknown))}, which is no field. Choose from: "
            f"{', '.join(kernels)}."
        )
    return kernels

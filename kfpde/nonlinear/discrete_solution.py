"""The solve on one set of points, from the user's first guess or from an earlier solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kfpde.backends.interface import Backend, Measured
from kfpde.backends.sparse import SparseBackend
from kfpde.discretize.balanced_collocation import BalancedCollocation
from kfpde.factor.pattern import default_neighbors
from kfpde.geometry import Points
from kfpde.kernels.covariance import is_scale_free
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.nonlinear.backend_choice import check_capacity, divided_backend, make_backend
from kfpde.nonlinear.context import Kernels, SolveContext
from kfpde.nonlinear.default_kernels import smoothness_of
from kfpde.nonlinear.gauss_newton import GaussNewton, Iterate, Outcome
from kfpde.nonlinear.identifiability import solve_and_judge
from kfpde.nonlinear.known_values import known_values
from kfpde.nonlinear.linear_step import parameter_prior, row_places
from kfpde.nonlinear.misfit import Contradiction, contradictions
from kfpde.nonlinear.reactions import with_reactions
from kfpde.nonlinear.spots import focused
from kfpde.problem import Collocation
from kfpde.runtime.capacity import SizePerPoint, off_lattice
from kfpde.solution.fit import Fit
from kfpde.solution.record import Iteration, Parameters

_FITTING_STEPS = 6
# The points of the whole domain reach at least this share of its time, and a slab's do not.
_WHOLE_SPAN = 0.9


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """`values` is z about the mean, and `targets` the right-hand side of the fit's rows.

    If `ranks` divide it, those and the `points` are this rank's, of `size` points in all.
    """

    points: Points
    size: int
    fit: Fit
    parameters: Parameters
    values: np.ndarray
    targets: np.ndarray
    history: list[Iteration]
    failure: str | None
    is_linear: bool
    ran_out_of_steps: bool
    by_misfit: bool
    contradictions: Sequence[Contradiction] = ()

    @property
    def kernels(self) -> Kernels:
        return {name: field.covariance for name, field in self.fit.backend.fields.items()}

    @property
    def ranks(self) -> Ranks:
        return self.fit.backend.ranks

    def all_points(self) -> Points:
        """Those of all ranks. Only for a solve that is small, or whose points were given."""
        first, *others = self.ranks.gather(self.points)
        return first.joined(*others) if others else first

    def with_whole_boundary(self) -> Points:
        """This rank's points, and the other ranks' on the boundary."""
        if self.ranks.size == 1:
            return self.points
        first, *others = self.ranks.gather(self.points.select(self.points._on_boundary()))
        return first.joined(*others)._with_interior(self.points.on("interior"))

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last instant of its points."""
        times = self.points.coordinates[:, -1]
        return float(times.min()), float(times.max())

    def field_values(self, name: str) -> np.ndarray:
        """The latent field at the points, about its mean and level."""
        backend = self.fit.backend
        is_value = backend.fields[name].functionals.of_constant() != 0
        return self.values[backend.slices[name]][is_value]

    def measured(self, collocation: Collocation) -> np.ndarray:
        """The z of another collocation, as this solve predicts it."""
        parts = [self.fit.mean(name, each) for name, each in collocation.measurements.items()]
        return collocation.mean() + np.concatenate(parts)

    def probes(self, context: SolveContext, count: int, seed: int = 0) -> np.ndarray:
        """Points inside the domain, and within this slab if it is one."""
        X = context.domain.sample_inside(count, seed)
        if context.formulation.can_march and np.ptp(self.span) < _WHOLE_SPAN * context.extents[-1]:
            X[:, -1] = np.interp(X[:, -1], context.domain.bounds[:, -1], self.span)
        return X


def prior_mean(collocation: Collocation, kernels: Kernels) -> np.ndarray:
    return collocation.mean() + _levels(collocation, kernels)


def _levels(collocation: Collocation, kernels: Kernels) -> np.ndarray:
    parts = collocation.measurements.items()
    return np.concatenate([kernels[name].level * each.of_constant() for name, each in parts])


def solve_stage(
    context: SolveContext,
    collocation: Collocation,
    kernels: Kernels,
    guess: DiscreteSolution | None = None,
    ranks: Ranks = ALONE,
) -> DiscreteSolution:
    """`ranks` are those that each have a share of the collocation."""
    kernels = focused(context, kernels, collocation.points, ranks)
    fields = {
        name: Measured(kernels[name], each) for name, each in collocation.measurements.items()
    }
    with ranks.together():  # A caller that goes on after an error must do so on all ranks.
        if ranks.size > 1:
            backend = divided_backend(context, fields, int(ranks.sum(len(collocation.points))))
            fields = backend.fields
        else:
            backend = _backend(context, collocation, fields)
        stage = solve_with(context, collocation, fields, backend, guess)
        return balanced_at_walls(context, stage, collocation, backend)


def balanced_at_walls(
    context: SolveContext, stage: DiscreteSolution, collocation: Collocation, backend: Backend
) -> DiscreteSolution:
    """The stage that this back end has just solved, with each reaction equal to its load."""
    if stage.failure or context.is_aside or not isinstance(backend, SparseBackend):
        return stage
    if not isinstance(collocation, BalancedCollocation):
        return stage
    plain, system = collocation.plain, backend.linearize(stage.fit.rows, context.monitor)
    about = prior_mean(plain, stage.kernels), plain.parameters_at(stage.parameters.estimates)
    with context.monitor.phase("balances", absorb=True):
        fit = with_reactions(context, collocation, stage.fit, *about, system)
    return replace(stage, fit=fit, values=fit.coefficients)


def solve_with(
    context: SolveContext,
    collocation: Collocation,
    fields: dict[str, Measured],
    backend: Backend,
    guess: DiscreteSolution | None,
) -> DiscreteSolution:
    """Gauss–Newton on a back end for these fields."""
    kernels = {name: field.covariance for name, field in fields.items()}
    mean, theta = prior_mean(collocation, kernels), collocation.initial_parameters()
    parameters = context.formulation.parameters if len(theta) else {}
    prior = parameter_prior(parameters.values(), theta)
    prior = prior._replace(by_misfit=bool(len(theta) and guess and guess.by_misfit))
    loop = GaussNewton(context, collocation, backend, mean, prior)
    # A linear problem takes one step from anywhere, and evaluating the guess is not cheap.
    if guess is not None and guess.is_linear and not len(theta):
        guess = None
    start = None if guess is None else _iterate_from(context, loop, kernels, guess)
    if start is None or not loop.is_finite(start):
        start = _first_iterate(context, loop, mean)
    outcome, determined = solve_and_judge(loop, start)

    now = outcome.iterate
    return DiscreteSolution(
        points=collocation.points,
        size=int(backend.ranks.sum(len(collocation.points))),
        fit=_fit(outcome, backend, fields, context.settings.seed),
        parameters=Parameters(tuple(parameters), now.theta, prior.positive, determined),
        values=now.values,
        targets=now.targets(outcome.rows)[:, 0],
        history=outcome.history,
        failure=outcome.failure,
        is_linear=outcome.is_linear,
        ran_out_of_steps=outcome.ran_out_of_steps,
        by_misfit=loop.prior.by_misfit and bool(determined.all()),
        contradictions=contradictions(context.formulation, collocation, now.at.residual),
    )


def _backend(
    context: SolveContext, collocation: Collocation, fields: dict[str, Measured]
) -> Backend:
    """A cached one, or else a new one that is known to fit in memory."""
    count = len(collocation.points)
    kernels = {name: field.covariance for name, field in fields.items()}
    sizes = {name: len(field.functionals) / count for name, field in fields.items()}
    X = collocation.points.coordinates
    load = SizePerPoint(sizes, len(collocation.owner) / count, X.shape[1], off_lattice(X))
    fresh = make_backend(context, fields, count, load)
    backend = fresh if context.store is None else context.store.shared_backend(fresh)
    if backend is fresh:
        check_capacity(context, kernels, count, load)
    return backend


def _iterate_from(
    context: SolveContext, loop: GaussNewton, kernels: Kernels, guess: DiscreteSolution
) -> Iterate:
    collocation = loop.collocation
    with context.monitor.phase("first guess"):
        fit = _local_fit(guess) if isinstance(loop.backend, SparseBackend) else guess.fit

        def about_level(name: str, asked: Functionals) -> np.ndarray:
            return fit.mean(name, asked) - kernels[name].level * asked.of_constant()

        places = row_places(collocation)
        values = loop.backend.guessed(about_level, guess.size, places, context.monitor)
    theta = collocation.initial_parameters()
    if len(guess.parameters.estimates) == len(theta):
        theta = guess.parameters.estimates
    return loop.iterate_at(values, theta, np.zeros(len(collocation.owner)))


def _local_fit(stage: DiscreteSolution) -> Fit:
    """The fit, evaluated from a few near points: enough for a guess, and several times quicker."""
    fields, dimension = stage.fit.backend.fields, len(stage.points.axes)
    if any(is_scale_free(field.covariance) for field in fields.values()):
        return stage.fit
    share = 0.6 if dimension > 1 else 1.0
    neighbors = {
        name: round(share * default_neighbors(dimension, smoothness_of(field.covariance)))
        for name, field in fields.items()
    }
    backend = SparseBackend(fields, neighbors, ranks=stage.ranks)
    return replace(stage.fit, backend=backend, coefficients=stage.values)


def _first_iterate(context: SolveContext, loop: GaussNewton, mean: np.ndarray) -> Iterate:
    """The user's guess. Where that is a poor place to linearise, a fit to the known values."""
    collocation, backend = loop.collocation, loop.backend
    theta, errors = collocation.initial_parameters(), np.zeros(len(collocation.owner))
    start = loop.iterate_at(collocation.initial() - mean, theta, errors)
    open_fields = [
        name for name, field in context.formulation.fields.items() if field.initial is None
    ]
    # At the mean, the fields often do not yet depend on the unknowns that the data are to find.
    has_hidden = len(theta) > 0 or (context.formulation.has_data and len(backend.fields) > 1)
    if not open_fields or (not (has_hidden and backend.heeds_data) and loop.is_finite(start)):
        return start
    # A rank may have no known value at all. Divided solves have coarse ones to start from.
    if backend.ranks.size > 1 or (known := known_values(collocation)) is None:
        return start
    aside = context.aside(max_steps=_FITTING_STEPS, tolerance=1e-3)
    fitting = GaussNewton(aside, known, backend, mean, parameter_prior([], theta[:0]))
    first = fitting.iterate_at(start.values, theta[:0], np.zeros(len(known.owner)))
    if not first.finite_rows.all():
        return start
    fitted, values = fitting.solve(first).iterate.values, start.values.copy()
    for name in open_fields:
        values[backend.slices[name]] = fitted[backend.slices[name]]
    better = loop.iterate_at(values, theta, errors)
    return better if better.finite_rows.all() else start


def _fit(outcome: Outcome, backend: Backend, fields: dict[str, Measured], seed: int) -> Fit:
    proposal, now = outcome.proposal, outcome.iterate
    if proposal is None:
        count = len(now.theta)
        responses, root = np.zeros((backend.size, count)), np.zeros((count, 0))
    else:
        responses, root = -proposal.step.coefficients[:, 1:], proposal.root
    if proposal is not None and now.values is proposal.values:
        coefficients = proposal.coefficients
    else:
        coefficients = backend.coefficients_of(now.values) if now.values.any() else now.values
    # Without the large parts, and on these fields' own points: a cached back end's may be shifted.
    return Fit(backend.light(fields), coefficients, outcome.rows, responses, root, seed)

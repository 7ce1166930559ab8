"""The solve on one set of points, from the user's first guess or from an earlier solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from kfpde.backends.interface import Backend, Measured
from kfpde.backends.sparse import SparseBackend
from kfpde.factor.pattern import default_neighbors
from kfpde.geometry import Points
from kfpde.problem import Collocation, Linearization
from kfpde.solution.fit import Fit
from kfpde.solution.record import Iteration, Parameters
from kfpde.solver.capacity import Load
from kfpde.solver.choices import check_capacity, make_backend, smoothness_of
from kfpde.solver.density import focused
from kfpde.solver.gauss_newton import GaussNewton, Iterate, Outcome
from kfpde.solver.identifiability import solve_and_judge
from kfpde.solver.linear_step import parameter_prior
from kfpde.solver.run import Kernels, Run

_FITTING_STEPS = 6


@dataclass(frozen=True, eq=False)
class Stage:
    """`values` is z about the mean, and `targets` the right-hand side of the fit's rows."""

    points: Points
    fit: Fit
    parameters: Parameters
    values: np.ndarray
    targets: np.ndarray
    history: list[Iteration]
    failure: str | None
    is_linear: bool
    by_misfit: bool = False

    @property
    def kernels(self) -> Kernels:
        return {name: field.covariance for name, field in self.fit.backend.fields.items()}

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last instant of its points."""
        times = self.points.coordinates[:, -1]
        return float(times.min()), float(times.max())

    def measured(self, collocation: Collocation) -> np.ndarray:
        """The z of another collocation, as this solve predicts it."""
        parts = [self.fit.mean(name, each) for name, each in collocation.measurements.items()]
        return collocation.mean() + np.concatenate(parts)

    def probes(self, run: Run, count: int, seed: int = 0) -> np.ndarray:
        """Points inside the domain, and within this slab if it is one."""
        X = run.domain.sample_inside(count, seed)
        if run.formulation.can_march and np.ptp(self.span) < 0.9 * run.extents[-1]:
            X[:, -1] = np.interp(X[:, -1], run.domain.bounds[:, -1], self.span)
        return X


class KnownValues:
    """A collocation without its interior equations, and with its parameters held fixed."""

    def __init__(self, whole: Collocation) -> None:
        self._whole, self._rows = whole, np.flatnonzero(~whole.is_interior)
        for name in ("owner", "is_interior", "is_data", "condition"):
            setattr(self, name, getattr(whole, name)[self._rows])
        self.noise = whole.noise[self._rows][:, self._rows]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def initial_parameters(self) -> np.ndarray:
        return np.zeros(0)

    def linearize(self, z: np.ndarray, theta: np.ndarray) -> Linearization:
        residual, jacobian, by_parameter = self._whole.linearize(
            z, self._whole.initial_parameters()
        )
        return Linearization(
            residual[self._rows], jacobian[self._rows], by_parameter[self._rows, :0]
        )

    def describe_row(self, row: int) -> str:
        return self._whole.describe_row(self._rows[row])


def known_values(collocation: Collocation) -> Collocation | None:
    """The data and the boundary conditions alone, if there are both those and equations."""
    if collocation.is_interior.all() or not collocation.is_interior.any():
        return None
    return cast(Collocation, KnownValues(collocation))


def prior_mean(collocation: Collocation, kernels: Kernels) -> np.ndarray:
    return collocation.mean() + _levels(collocation, kernels)


def _levels(collocation: Collocation, kernels: Kernels) -> np.ndarray:
    parts = collocation.measurements.items()
    return np.concatenate([kernels[name].level * each.of_constant() for name, each in parts])


def solve_stage(
    run: Run, collocation: Collocation, kernels: Kernels, guess: Stage | None = None
) -> Stage:
    count, kernels = len(collocation.points), focused(run, kernels, collocation.points)
    fields = {
        name: Measured(kernels[name], each) for name, each in collocation.measurements.items()
    }
    sizes = {name: len(field.functionals) / count for name, field in fields.items()}
    load = Load(sizes, len(collocation.owner) / count, len(run.domain.axes))
    backend = fresh = make_backend(run, fields, count, load)
    if run.store is not None:
        backend = run.store.shared_backend(fresh)
    if backend is fresh:
        check_capacity(run, kernels, count, load)
    mean, theta = prior_mean(collocation, kernels), collocation.initial_parameters()
    parameters = run.formulation.parameters if len(theta) else {}
    prior = parameter_prior(parameters.values(), theta)
    prior = prior._replace(by_misfit=bool(len(theta) and guess and guess.by_misfit))
    loop, errors = (
        GaussNewton(run, collocation, backend, mean, prior),
        np.zeros(len(collocation.owner)),
    )
    start = None
    if guess is not None:
        with run.monitor.phase("first guess"):
            fit = _local_fit(guess) if isinstance(backend, SparseBackend) else guess.fit
            values = np.concatenate([fit.mean(n, f.functionals) for n, f in fields.items()])
            values -= _levels(collocation, kernels)
        estimates = guess.parameters.estimates
        start = loop.iterate_at(
            values, estimates if len(estimates) == len(theta) else theta, errors
        )
    if start is None or not start.finite_rows.all():
        start = _first_iterate(run, collocation, backend, mean, loop)
    outcome, determined = solve_and_judge(loop, start)

    now = outcome.iterate
    return Stage(
        points=collocation.points,
        fit=_fit(outcome, backend, type(backend)(fields, **backend.settings()), run.settings.seed),
        parameters=Parameters(tuple(parameters), now.theta, prior.positive, determined),
        values=now.values,
        targets=outcome.rows.jacobian @ now.values - now.at.residual,
        history=outcome.history,
        failure=outcome.failure,
        is_linear=outcome.is_linear,
        by_misfit=loop.prior.by_misfit and bool(determined.all()),
    )


def _local_fit(stage: Stage) -> Fit:
    """The fit, evaluated from a few near points: enough for a guess, and several times quicker."""
    fields, dimension = stage.fit.backend.fields, len(stage.points.axes)
    share = 0.6 if dimension > 1 else 1.0
    neighbors = {
        name: round(share * default_neighbors(dimension, smoothness_of(field.covariance)))
        for name, field in fields.items()
    }
    return replace(stage.fit, backend=SparseBackend(fields, neighbors), coefficients=stage.values)


def _first_iterate(
    run: Run, collocation: Collocation, backend: Backend, mean: np.ndarray, loop: GaussNewton
) -> Iterate:
    """The user's guess. Where that is a poor place to linearise, a fit to the known values."""
    theta, errors = collocation.initial_parameters(), np.zeros(len(collocation.owner))
    start = loop.iterate_at(collocation.initial() - mean, theta, errors)
    open_fields = [name for name, field in run.formulation.fields.items() if field.initial is None]
    # At the mean, the fields often do not yet depend on the unknowns that the data are to find.
    has_hidden = len(theta) > 0 or (run.formulation.has_data and len(backend.fields) > 1)
    if not open_fields or (not has_hidden and start.finite_rows.all()):
        return start
    if (known := known_values(collocation)) is None:
        return start
    aside = run.aside(max_steps=_FITTING_STEPS, tolerance=1e-3)
    fitting = GaussNewton(aside, known, backend, mean, parameter_prior([], theta[:0]))
    first = fitting.iterate_at(start.values, theta[:0], np.zeros(len(known.owner)))
    if not first.finite_rows.all():
        return start
    fitted, values = fitting.solve(first).iterate.values, start.values.copy()
    for name in open_fields:
        values[backend.slices[name]] = fitted[backend.slices[name]]
    better = loop.iterate_at(values, theta, errors)
    return better if better.finite_rows.all() else start


def _fit(outcome: Outcome, working: Backend, light: Backend, seed: int) -> Fit:
    proposal, now = outcome.proposal, outcome.iterate
    if proposal is None:
        count = len(now.theta)
        responses, root = np.zeros((working.size, count)), np.zeros((count, 0))
    else:
        responses, root = -proposal.step.coefficients[:, 1:], proposal.root
    if proposal is not None and now.values is proposal.values:
        coefficients = proposal.coefficients
    else:
        coefficients = working.coefficients_of(now.values) if now.values.any() else now.values
    return Fit(light, coefficients, outcome.rows, responses, root, seed)

"""The object that `solve` and `load` return."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Points
from kfpde.io.animation import animate_field
from kfpde.io.files import PathLike
from kfpde.io.plots import plot_history, plot_instant, plot_points
from kfpde.kernels import Kernel
from kfpde.kernels.kernel import unbind
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.kernels.threads import limited_blas
from kfpde.problem.components import forms_of
from kfpde.problem.region_checks import checked_data
from kfpde.solution import pictures, saving
from kfpde.solution.arrays import assembled, by_form
from kfpde.solution.evaluation import Quantity
from kfpde.solution.exporting import checked_columns, columns_at, export_together
from kfpde.solution.fields import Fields
from kfpde.solution.joined import JoinedFields, joined
from kfpde.solution.projected import on_own_axes
from kfpde.solution.queries import inside_only, parameter_noise
from kfpde.solution.record import ErrorMap, Iteration, Parameters, Record
from kfpde.solution.regional import RegionalQuantity, checked_sides
from kfpde.solution.report import Report, describe_kernel, record_lines
from kfpde.solution.solved import Solved
from kfpde.solution.stepped import SteppedFields
from kfpde.solution.unknowns import SolvedField, SolvedParameter


class Solution:
    """What `kf.solve` returns. `solution["u"]` is a field, and `solution["k"]` a parameter.

    Iterating gives the unknowns' names, and printing gives a report.

    Attributes:
        domain: the problem's domain.
        points: the `kf.Points` that were used. Where ranks divide them, this rank's.
        converged: false only for the solution inside a `kf.ConvergenceError`.
        history: each Gauss–Newton step on the final points, with its `objective`, `residual`,
            `step_length` and `cg_iterations`, in which those on a part of the rows count in part.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 12), kf.Dirichlet(0.0)]
        >>> solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), points=40)
        >>> print(f"{solution.integrate(lambda u: u.value):.3f}")
        1.000
    """

    def __init__(
        self,
        fields: Fields,
        parameters: Parameters,
        points: Points,
        record: Record,
        estimate_error: Callable[[], float],
        given: Mapping[str, Any] | None = None,
        locate_error: Callable[[], ErrorMap | None] | None = None,
    ) -> None:
        self._solved, fields = fields, joined(fields)
        self._forms, self._given = forms_of(fields.shapes), dict(given or {})
        self._fields, self._parameters, self._record = fields, parameters, record
        self._estimate_error, self._locate_error = estimate_error, locate_error
        self.points = points
        self.domain: Domain = fields.domain
        self.converged = record.converged
        self.history: list[Iteration] = list(record.history)
        self._size = len(points), sum(fit.backend.size for fit in fields.fits)
        self._ranks, self._sharing = ALONE, ""

    def _share(self, ranks: Ranks, why_undivided: str) -> None:
        """Make the methods collective."""
        self._ranks, self._size = (
            ranks,
            tuple(self._fields.ranks.sum(np.array(self._size)).tolist()),
        )
        self._sharing = f"{ranks.size}, which divide the points"
        if self._fields.ranks.size == 1:
            self._sharing = f"{ranks.size}, each of which solved it all: {why_undivided}"

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._ranks.together(), limited_blas():
            yield

    def __iter__(self) -> Iterator[str]:
        return iter([*self._forms, *self._parameters.names])

    def __getitem__(self, name: str) -> Solved:
        return self._unknown(name)

    def _unknown(self, name: str) -> Any:
        if name in self._forms and name not in self._fields.shapes:
            form = self._forms[name]
            return assembled(name, form, [self._unknown(each) for each in form.names(name)])
        if name in self._fields.shapes:
            return SolvedField(on_own_axes(self._fields, name), name)
        if name not in self._parameters.names:
            raise ProblemError(f"There is no unknown {name!r}. Choose from: {', '.join(self)}.")
        k, parameters = self._parameters.names.index(name), self._parameters
        value = parameters.in_own_units(parameters.estimates)[k]
        return SolvedParameter(float(value), float(np.sqrt(self.parameter_covariance[k, k])))

    @property
    def parameter_covariance(self) -> np.ndarray:
        """In their own units, and in the order of the unknowns. Infinite where undetermined."""
        parameters = self._parameters
        slopes = np.where(parameters.positive, parameters.in_own_units(parameters.estimates), 1.0)
        root = slopes[:, None] * self._fields.parameter_root
        covariance, unknown = root @ root.T, np.flatnonzero(~parameters.determined)
        covariance[unknown] = covariance[:, unknown] = np.nan
        covariance[unknown, unknown] = np.inf
        return covariance

    @property
    def kernels(self) -> dict[str, Kernel]:
        """Each field's kernel, in the user's units and ready for `kf.Field`."""
        covariances = self._solved.covariances
        return {name: unbind(each, self.domain.axes) for name, each in covariances.items()}

    @cached_property
    def error_estimate(self) -> float:
        """The worst field's RMS error over its variation. It may first solve on other points."""
        with self._working():
            return self._estimate_error()

    def sample(self, X: Any, count: int = 1, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Joint posterior draws: (count, n) values of each field, (count,) of each parameter."""
        wanted = dict.fromkeys(self._fields.shapes, (0,) * len(self.domain.axes))
        with self._working():
            white, rng = parameter_noise(self._fields, count, seed)
            draws = self._fields.draws(wanted, inside_only(self._fields, X), white, rng)
        parameters = self._parameters
        drawn = parameters.estimates + (self._fields.parameter_root @ white).T
        drawn = np.where(parameters.determined, parameters.in_own_units(drawn), np.nan)
        return by_form(self._forms, draws) | dict(zip(parameters.names, drawn.T, strict=True))

    def evaluate(
        self,
        function: Callable[..., Any],
        X: Any,
        *,
        given: Mapping[str, Any] | None = None,
        region: str | None = None,
        outside: float | None = None,
    ) -> np.ndarray:
        """A function of the solution at the points X, with a row for each.

        It is written like a residual: `lambda u, k: -k * u.grad`. It sees the problem's given data,
        and any more in `given`. On an interface, `region` names the side. A point where it is not
        defined is an error, unless `outside` gives the value to put there.
        """
        with self._working():
            quantity = self._quantity(function, given, "The function to evaluate", region)
            return quantity.at(X) if outside is None else quantity.at_or(X, outside)

    def integrate(
        self,
        function: Callable[..., Any],
        on: str | Collection[str] = "interior",
        at: Mapping[str, float] | None = None,
        *,
        given: Mapping[str, Any] | None = None,
        between: tuple[str, str] | None = None,
    ) -> Any:
        """The integral of such a function over the domain, or over parts of its boundary.

        In space and time it runs over time too, unless `at={"t": 1.0}` picks an instant.
        `between=("a", "b")` integrates over where two regions touch, with a's fields and data, and
        a `normal` that points to b.
        """
        with self._working():
            side = None if between is None else checked_sides(self.domain, between, on)[0]
            quantity = self._quantity(function, given, "The function to integrate", side)
            if between is None:
                return quantity.integral(on, at, self._size[0])
            assert isinstance(quantity, RegionalQuantity)
            return quantity.integral_between(between, at, self._size[0])

    def _quantity(
        self, function: Callable[..., Any], given: Any, what: str, region: str | None = None
    ) -> Quantity:
        taken = {*self, *self.domain.axes, "normal"}
        if given is not None and (not isinstance(given, Mapping) or taken & set(given)):
            raise ProblemError(
                f"given is {given!r:.80}. Give a dict, by names other than those of the axes and "
                "the unknowns."
            )
        more = {k: checked_data(v, self.domain, f"given[{k!r}]") for k, v in (given or {}).items()}
        parameters = {name: self[name].value for name in self._parameters.names}
        fields = self._fields if region is None else self._fields.from_side(region, confined=True)
        if isinstance(fields, JoinedFields):
            return RegionalQuantity(function, fields, parameters, self._given | more, what)
        return Quantity(function, fields, parameters, self._given | more, what)

    def _to_plot(self, field: Any) -> str:
        name = next(iter(self)) if field is None else field
        if name not in (*self._forms, *self._fields.shapes):
            names = ", ".join(self._forms)
            raise ProblemError(
                f"There is no field {name!r} to plot. Choose from: {names}. Axes go in ax=."
            )
        return name

    def plot(
        self, field: str | Callable[..., Any] | None = None, ax: Any = None, **options: Any
    ) -> Any:
        """Draw a field, by default the first, or a function like those of `evaluate`.

        The options are those of `solution["u"].plot`. A function must give one real number.
        """
        if callable(field):
            return pictures.plot_function(self.domain, self.evaluate, field, ax, options)
        return self[self._to_plot(field)].plot(ax, **options)

    def plot_error(self, field: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw where the error of a field, by default the first, is estimated to be.

        That is its distance from another solve, scaled to `error_estimate`. A solution that has
        none, such as one that was loaded, shows its `.std`. `at` fixes axes, for a slice.
        """
        name = self._to_plot(field)
        parts = self._forms[name].names(name) if name in self._forms else [name]
        with self._working():
            found = self._locate_error() if self._locate_error else None
        return pictures.plot_error(self._fields, found, name, parts, ax, options)

    def animate(self, field: str | None = None, ax: Any = None, **options: Any) -> Any:
        """A field through time, by default the first, as a matplotlib `FuncAnimation`.

        A vector or a complex field shows its magnitude.

        Args:
            field: its name.
            ax: the matplotlib axes to draw in.
            **options: `times` is the instants or their number, and `at` fixes axes of space, for
                a slice. Others go to matplotlib.

        Examples:
            >>> import kfpde as kf
            >>> heat = kf.Equation(lambda u: u.d("t") - u.laplacian)
            >>> conditions = [heat, kf.Dirichlet(1.0, on="initial"), kf.Dirichlet(0.0)]
            >>> rod = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 0.2))
            >>> solution = kf.solve(kf.Problem(rod, conditions), accuracy=1e-2)
            >>> solution.animate(times=3).save("cooling.gif", writer="pillow")
        """
        name = self._to_plot(field)
        if name in self._fields.shapes:
            return animate_field(self._fields.domain_of(name), self[name], name, ax=ax, **options)

        def size(X: np.ndarray) -> np.ndarray:
            return np.linalg.norm(self[name](X).reshape(len(X), -1), axis=1)

        domain = self._fields.domain_of(self._forms[name].names(name)[0])
        return animate_field(domain, size, f"|{name}|", ax=ax, **options)

    def plot_points(self, ax: Any = None, *, at: Mapping[str, float] | None = None) -> Any:
        """Draw the collocation points, coloured by part.

        `at={"t": 1.0}` picks an instant of time steps; off a line, the default is the last.
        """
        is_stepped = isinstance(self._solved, SteppedFields) and len(self.domain.axes) > 1
        if at is not None and not is_stepped:
            raise ProblemError("at= picks an instant of time steps in space. Leave it out here.")
        if at is not None or (is_stepped and len(self.domain.axes) > 2):
            return plot_instant(self.points, at, ax)
        return plot_points(self.points, ax)

    def plot_history(self, ax: Any = None) -> Any:
        """Draw the objective and the residual, step by step, or the length of each time step."""
        if isinstance(self._solved, SteppedFields):
            return plot_history({"time step": np.diff(self._solved.trajectory.clocks).tolist()}, ax)
        names = "objective", "residual"
        return plot_history({k: [getattr(step, k) for step in self.history] for k in names}, ax)

    def export(
        self,
        path: PathLike,
        *,
        std: bool = False,
        times: Any = None,
        also: Mapping[str, Callable[..., Any]] | None = None,
    ) -> Path:
        """Write the fields, and with `std` their deviations, to a .vtu, .pvd or .csv file.

        `also={"stress": stress}` adds functions like those of `evaluate`. In space and time, VTK
        output is a series; `times` is its instants or their number. Of a solution that ranks
        divide, it is a .pvtu file with a piece for each. It returns the path.
        """
        with self._working():
            functions = checked_columns(also, [*self, *self.domain.axes]).items()
            more = {name: self._quantity(f, None, f"also[{name!r}]") for name, f in functions}
            evaluate = partial(columns_at, self._fields, std, more)
            return export_together(path, self._fields, self.points, evaluate, times, self._ranks)

    def save(self, path: PathLike) -> None:
        """Write a file that `kf.load` opens. An earlier file stays whole until this one is."""
        with self._working():
            saving.check_savable(self._solved)
            parts = self._solved, self._parameters, self.points, self._record, self.error_estimate
            saving.write(path, saving.Contents(*parts, self._given), self._ranks)

    def _report(self) -> Report:
        fits, parameters = self._fields.fits, self._parameters.names
        size = "M = {:,}, N = {:,} measurements".format(*self._size)
        if len(fits) > 1:
            size += f", in {len(fits)} time slabs"
        lines = [
            ("points", size),
            ("back end", "; ".join(dict.fromkeys(fit.backend.description for fit in fits))),
            *((f"kernel of {name}", describe_kernel(k)) for name, k in self.kernels.items()),
            *((name, f"{self[name].value:.6g} ± {self[name].std:.2g}") for name in parameters),
        ]
        if isinstance(self._solved, SteppedFields):
            lines = self._solved.summary()
        lines += [("ranks", self._sharing)] * bool(self._sharing)
        # An estimate that costs a solve is shown only once it has been asked for.
        if (error := vars(self).get("error_estimate", self._record.error)) is not None:
            lines.append(("error estimate", f"{error:.0e}, relative"))
        status = "converged" if self.converged else "NOT converged"
        title = f"Solution for {', '.join(self)} over {', '.join(self.domain.axes)}: {status}"
        return Report(title, lines + record_lines(self._record))

    def __getstate__(self) -> dict[str, Any]:
        """The estimate needs the compiled problem, so a pickle holds its value, as a file does."""
        estimate = partial(float, self.error_estimate)
        given = {name: saving.without_code(value) for name, value in self._given.items()}
        lost = {"_locate_error": None, "_ranks": ALONE}
        return vars(self) | lost | {"_estimate_error": estimate, "_given": given}

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

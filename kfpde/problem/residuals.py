"""A condition's residuals at a point, as functions of the derivatives that they read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.checks import location
from kfpde.geometry.regions import in_region
from kfpde.problem import calculus, tracing
from kfpde.problem.arguments import ByName, Data
from kfpde.problem.components import SCALAR, Form, whole_of
from kfpde.problem.dependence import dependence
from kfpde.problem.expansion import Calculus, Expansion, body_of
from kfpde.problem.expressions import inputs_of
from kfpde.problem.given import Datum, Given
from kfpde.problem.jets import NORMAL, Axes, Jet, Read
from kfpde.problem.programs import Batched, Function
from kfpde.problem.sources import Bump, Bumps, Source

# Gives an argument by its name, or a single input by its key.
Lookup = Callable[[Any], Any]
# For each residual, its derivative by each read or parameter that it depends on.
Slopes = list[dict[Read | str, np.ndarray]]


@dataclass(frozen=True)
class Scope:
    """The names that a user's function may ask for. The fields that it reads are `region`'s."""

    axes: Axes
    fields: Mapping[str, Form]
    parameters: tuple[str, ...]
    given: Mapping[str, Given]
    region: str | None = None
    bumps: Bumps | None = None

    @property
    def names(self) -> list[str]:
        return [*self.axes.names, *self.fields, *self.parameters, *self.given, "normal"]

    def form(self, name: str) -> Form:
        return self.given[name].form if name in self.given else self.fields.get(name, SCALAR)


class Residual(ABC):
    """`reads[j]` is what residual j depends on. `labels` names the rows of the known data.

    `strength_reads` are what multiplies any of its `sources`.
    """

    reads: list[list[Read]]
    labels: list[str]
    parameters: frozenset[str] = frozenset()
    needs_normal: bool
    sources: Mapping[Source, Bump] = MappingProxyType({})
    strength_reads: Sequence[Read] = ()

    @abstractmethod
    def known(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """All that does not depend on the unknowns, of shape (labels, points)."""

    @abstractmethod
    def evaluate(
        self, unknowns: Mapping[Read | str, Any], known: np.ndarray
    ) -> tuple[np.ndarray, Slopes]:
        """The residuals, of shape (residuals, points), and their derivatives."""


@dataclass(frozen=True)
class Coefficient:
    """A known function of the points and their normals."""

    label: str
    values: Callable[[np.ndarray, np.ndarray], Any]
    needs_normal: bool = False
    sources: tuple[tuple[Source, Bump], ...] = ()

    @classmethod
    def of(cls, label: str, data: Data) -> Coefficient:
        return cls(label, lambda X, normal: data(X))


class Linear(Residual):
    """Σ coefficient · read − value, which needs no JAX to evaluate."""

    def __init__(self, terms: Mapping[Read, Coefficient], value: Coefficient) -> None:
        self.reads = [list(terms)]
        self._coefficients = [*terms.values(), value]
        self.labels = [each.label for each in self._coefficients]
        self.sources = dict(pair for each in self._coefficients for pair in each.sources)
        self.needs_normal = any(each.needs_normal for each in self._coefficients) or any(
            read.derivative == NORMAL for read in terms
        )

    def known(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        known = np.array([each.values(X, normal) for each in self._coefficients], dtype=float)
        if len(empty := np.flatnonzero((known[:-1] == 0).all(axis=0))):
            raise ProblemError(
                f"{self.labels[0]} is zero at {location(X[empty[0]])}, and no other term is left "
                "there. Make a or b nonzero, or leave that place out with on=."
            )
        return known

    def evaluate(
        self, unknowns: Mapping[Read | str, Any], known: np.ndarray
    ) -> tuple[np.ndarray, Slopes]:
        slopes: dict[Read | str, np.ndarray] = dict(zip(self.reads[0], known[:-1], strict=True))
        total = sum(slope * unknowns[read] for read, slope in slopes.items()) - known[-1]
        return total[None], [slopes]


def _is_component(key: Any) -> bool:
    return isinstance(key, Datum) or (isinstance(key, Read) and whole_of(key.field) != key.field)


class Traced(Residual):
    """A body that looks its arguments up by name, differentiated by JAX.

    It has an `expansion` if it differentiates expressions, or reads vectors or complex numbers.
    """

    def __init__(
        self, body: Callable[[Lookup], Any], functions: Sequence[ByName], scope: Scope, what: str
    ) -> None:
        self.scope = scope
        self.what, self.expansion = what, None
        with calculus.over(scope.axes):
            keys = self._asked_for(body, what)
            closed = self._trace(body, keys)
        tracing.warn_of_float32(closed, [each.function for each in functions], what)
        if calculus.is_marked(closed.jaxpr) or any(map(_is_component, keys)):
            self.expansion = Expansion(closed, keys, Calculus(scope.axes, scope.given, what))
            keys = inputs_of(*self.expansion.residuals)
            closed = self._trace(body_of(self.expansion.residuals), keys)
            if calculus.is_marked(closed.jaxpr):
                calculus.refuse_nesting()
            strengths = self._in_region(inputs_of(*self.expansion.strengths))
            self.strength_reads = [key for key in strengths if isinstance(key, Read)]
        keys = self._in_region(keys)
        self.sources = {key: self._bump(key) for key in keys if isinstance(key, Source)}
        used: list[list[Any]] = [
            [keys[k] for k in np.flatnonzero(row)] for row in dependence(closed)
        ]
        self._varying = [[key for key in row if self._is_unknown(key)] for row in used]
        self.reads = [[key for key in row if isinstance(key, Read)] for row in used]
        self._inputs = list(dict.fromkeys(key for row in used for key in row))
        self._known = [key for key in self._inputs if not self._is_unknown(key)]
        self.labels = [self._label(key) for key in self._known]
        self.parameters = frozenset(scope.parameters).intersection(self._inputs)
        self.needs_normal = any(
            isinstance(key, int) or (isinstance(key, Read) and key.derivative == NORMAL)
            for key in self._inputs
        )
        number = {key: k for k, key in enumerate(self._inputs)}
        # No residual depends on a key outside `_inputs`, so any number serves for it.
        places = tuple(number.get(key, -1) for key in keys)
        varying = tuple(tuple(number[key] for key in row) for row in self._varying)
        self._batched = Batched(closed, _with_slopes, places, varying)

    def _in_region(self, keys: Sequence[Any]) -> list[Any]:
        region = self.scope.region
        return [
            key._replace(field=in_region(key.field, region)) if isinstance(key, Read) else key
            for key in keys
        ]

    def _bump(self, source: Source) -> Bump:
        if self.scope.bumps is None:
            raise ProblemError(
                f"{self.what} holds kf.delta, which belongs in a condition. For the value at its "
                "place, use solution.evaluate."
            )
        return self.scope.bumps[source]

    def _trace(self, body: Callable[[Lookup], Any], keys: Sequence[Hashable]) -> Any:
        def flat(*inputs: Any) -> Any:
            return body(self._lookup(dict(zip(keys, inputs, strict=True)).__getitem__))

        return tracing.trace(flat, len(keys), self.what)

    def _label(self, key: Any) -> str:
        given = self.scope.given
        if isinstance(key, Source):
            return str(key)
        if isinstance(key, Datum):
            return given[key.name].what + (", differentiated," if any(key.orders) else "")
        return given[key].what if key in given else f"The coordinate {key}"

    def _asked_for(self, body: Callable[[Lookup], Any], what: str) -> list[Hashable]:
        """The keys of the inputs that the body looks up, from a trace in which all are one."""
        asked: list[Hashable] = []

        def with_one_input(number: Any) -> Any:
            def record(key: Hashable) -> Any:
                asked.append(key)
                return number

            return body(self._lookup(record))

        tracing.trace(with_one_input, 1, what)
        return list(dict.fromkeys(asked))

    def _is_unknown(self, key: Hashable) -> bool:
        return isinstance(key, Read) or key in self.scope.parameters

    def _lookup(self, number: Callable[[Hashable], Any]) -> Lookup:
        """Inputs are keyed by a read, a datum, a name, or the number of the normal's component."""
        import jax.numpy as jnp

        scope, axes = self.scope, self.scope.axes

        def lookup(name: Any) -> Any:
            if name == "normal":
                return jnp.stack([number(axis) for axis in range(axes.space)])
            if name in scope.fields:
                return Jet(name, axes, number, scope.fields[name])
            if (form := scope.form(name)) == SCALAR:
                return number(name)
            components = range(len(form.names(name)))
            return form.joined([number(Datum(name, k, axes.partial())) for k in components], jnp)

        return lookup

    def known(self, X: np.ndarray, normal: np.ndarray) -> np.ndarray:
        scope, known = self.scope, np.empty((len(self._known), len(X)))
        for row, key in zip(known, self._known, strict=True):
            if isinstance(key, int):
                row[:] = normal[:, key]
            elif isinstance(key, Source):
                row[:] = self.sources[key](X)
            elif isinstance(key, Datum):
                row[:] = scope.given[key.name].partial(key.component, key.orders)(X)
            elif key in scope.given:
                row[:] = scope.given[key](X)
            else:
                row[:] = X[:, scope.axes.names.index(key)]
        return known

    def evaluate(
        self, unknowns: Mapping[Read | str, Any], known: np.ndarray
    ) -> tuple[np.ndarray, Slopes]:
        values = {**unknowns, **dict(zip(self._known, known, strict=True))}
        # A constant function needs one input all the same, to be mapped over.
        outputs = self._batched([values[key] for key in self._inputs] or [0.0], known.shape[1])
        residuals, slopes = outputs[: len(self.reads)], iter(outputs[len(self.reads) :])
        return residuals, [{key: next(slopes) for key in row} for row in self._varying]


def _with_slopes(
    function: Function, places: Sequence[int], varying: Sequence[Sequence[int]]
) -> Function:
    """The residuals, and then each one's slopes by the inputs that are `varying` in it.

    `places` gives the input that goes to each of the function's arguments.
    """
    import jax

    unknown = sorted({k for row in varying for k in row})

    def with_slopes(*inputs: Any) -> list[Any]:
        def varied(*values: Any) -> Any:
            moved = dict(zip(unknown, values, strict=True))
            return function(*(moved.get(k, inputs[k]) for k in places))

        at = [inputs[k] for k in unknown]
        if not at:
            return varied()
        # Forward mode, since in reverse a NaN leaks from the unused branch of a jnp.where.
        values, slopes = jax.vmap(
            lambda *tangents: jax.jvp(varied, at, list(tangents)), out_axes=(None, 0)
        )(*np.eye(len(at)))
        return values + [slopes[j][unknown.index(k)] for j, row in enumerate(varying) for k in row]

    return with_slopes

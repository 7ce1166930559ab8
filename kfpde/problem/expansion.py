"""A traced function with the chain rule applied: a real expression for each residual."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kfpde.errors import ProblemError
from kfpde.problem import calculus
from kfpde.problem.components import Form
from kfpde.problem.expressions import (
    ONE,
    ZERO,
    Complex,
    Expression,
    as_function,
    by_parts,
    chain_rule,
    inputs_of,
    parts,
    slope,
    substitute,
    total,
    variable,
)
from kfpde.problem.given import Datum, Given
from kfpde.problem.jets import LAPLACIAN, MAX_ORDER, NORMAL, Axes, Read
from kfpde.problem.scalarize import Handler, scalarize
from kfpde.problem.sources import Source

# A real flux, with an entry for each axis of space.
Vector = tuple[Expression, ...]


@dataclass(frozen=True)
class _Divergence:
    """An input that stands for the divergence of a flux, until that is written out."""

    flux: Vector


class DivergenceCall(NamedTuple):
    """One use of `kf.div`: the form of its result, and the flux of each component of that."""

    form: Form
    fluxes: tuple[Vector, ...]


class Calculus:
    """Derivatives of expressions, whose inputs are keyed as those of a traced residual."""

    def __init__(self, axes: Axes, given: Mapping[str, Given], what: str) -> None:
        self.axes, self._given, self._what = axes, given, what

    def partial(self, root: Expression, axis: int) -> Expression:
        return chain_rule(self.written_out(root), lambda key: self._rate(key, axis))

    def divergence(self, flux: Vector) -> Expression:
        return total(self.partial(each, axis) for axis, each in enumerate(flux))

    def written_out(self, root: Expression) -> Expression:
        marks = [key for key in inputs_of(root) if isinstance(key, _Divergence)]
        return substitute(root, {key: self.divergence(key.flux) for key in marks})

    def with_laplacians(self, root: Expression) -> Expression:
        """A Laplacian is one measurement, where its terms would be several."""
        for field in _fields_in(root) if self.axes.space > 1 else ():
            terms = [Read(field, each) for each in self.axes.pure(2)]
            slopes = {slope(root, each) for each in terms}
            if len(slopes) == 1 and ZERO not in slopes:
                laplacian = variable(Read(field, LAPLACIAN))
                root = substitute(root, dict.fromkeys(terms, ZERO) | {terms[0]: laplacian})
        return root

    def along_normal(self, flux: Vector) -> Expression:
        """F·n. A multiple of a gradient in F becomes ∂/∂n, which is one measurement."""
        terms = []
        for field in _fields_in(*flux):
            gradient = [Read(field, each) for each in self.axes.pure(1)]
            slopes = np.array([[slope(entry, each) for each in gradient] for entry in flux])
            factor = slopes[0, 0]
            is_multiple = all(
                each is (factor if i == j else ZERO) for (i, j), each in np.ndenumerate(slopes)
            )
            if is_multiple and not set(gradient) & set(inputs_of(factor)):
                terms.append(factor * variable(Read(field, NORMAL)))
                flux = tuple(substitute(each, dict.fromkeys(gradient, ZERO)) for each in flux)
        return total([*terms, *(each * variable(axis) for axis, each in enumerate(flux))])

    def check_orders(self, roots: Sequence[Expression]) -> None:
        for key in inputs_of(*roots):
            if isinstance(key, Read) and key.order > MAX_ORDER:
                raise ProblemError(
                    f"{self._what} comes to a derivative of {key.field} of order {key.order}, and "
                    f"{MAX_ORDER} is the most. Make a lower derivative a field of its own."
                )

    def strengths(self, root: Expression) -> list[Expression]:
        """What multiplies each source, in which the residual must be linear."""
        found = [slope(root, key) for key in inputs_of(root) if isinstance(key, Source)]
        if ZERO in found or any(isinstance(key, Source) for key in inputs_of(*found)):
            raise ProblemError(
                f"{self._what} has kf.delta inside a nonlinear term, where a point mass has no "
                "meaning. A residual must be linear in it: add strength * kf.delta(place)."
            )
        return found

    def _rate(self, key: Any, axis: int) -> Expression:
        axes = self.axes
        if isinstance(key, Read):
            return self._rate_of_read(key, axis)
        if isinstance(key, Source) and axis < axes.space:
            raise ProblemError(
                f"{self._what} differentiates kf.delta. Write a dipole or a couple as two opposite "
                "sources, a little apart."
            )
        if isinstance(key, int) and axis < axes.space:
            raise ProblemError(
                f"{self._what} differentiates the normal, or a derivative along it, in space. It "
                "exists only on the boundary: take the derivative first, as in kf.grad(f) @ normal."
            )
        if isinstance(key, str) and key in self._given:
            key = Datum(key, 0, axes.partial())
        if isinstance(key, Datum) and self._given[key.name].varies_along(key.component, axis):
            if sum(key.orders) == MAX_ORDER:
                raise ProblemError(
                    f"{self._what} differentiates {self._given[key.name].what} more than "
                    f"{MAX_ORDER} times. Give a derivative of it as an entry of its own."
                )
            return variable(Datum(key.name, key.component, self._raised(key.orders, axis)))
        return ONE if key == axes.names[axis] else ZERO

    def _rate_of_read(self, read: Read, axis: int) -> Expression:
        def raised(orders: Any) -> Expression:
            return variable(Read(read.field, self._raised(orders, axis)))

        if read.derivative == LAPLACIAN:
            return total(map(raised, self.axes.pure(2)))
        if read.derivative == NORMAL:
            self._rate(0, axis)
            return total(variable(k) * raised(each) for k, each in enumerate(self.axes.pure(1)))
        return raised(read.derivative)

    def _raised(self, orders: Sequence[int], axis: int) -> tuple[int, ...]:
        return tuple(map(operator.add, orders, self.axes.partial(axis)))


class Expansion:
    """`residuals` have every derivative taken. `calls` are the uses of `kf.div` that they hold."""

    def __init__(self, closed: Any, keys: Sequence[Any], rules: Calculus) -> None:
        self.calculus = rules
        self._calls: list[DivergenceCall] = []
        handlers: dict[str, Handler] = {
            calculus.PARTIAL: self._partial,
            calculus.DIVERGENCE: self._divergence,
            calculus.DELTA: lambda _, source: variable(source),
        }
        outputs = scalarize(closed, [variable(key) for key in keys], handlers)
        self._stated: list[Expression] = [each.item() for each in outputs]
        self.residuals = [rules.with_laplacians(rules.written_out(each)) for each in self._stated]
        rules.check_orders(self.residuals)
        self.strengths = [each for root in self.residuals for each in rules.strengths(root)]

    @property
    def calls(self) -> list[DivergenceCall]:
        standing = {key.flux for key in inputs_of(*self._stated) if isinstance(key, _Divergence)}
        return [each for each in dict.fromkeys(self._calls) if standing & set(each.fluxes)]

    def factors_of_fluxes(self, j: int) -> dict[Vector, Expression]:
        """The slope of residual j by the divergence of each flux that it holds."""
        fluxes = dict.fromkeys(flux for each in self._calls for flux in each.fluxes)
        factors = {flux: slope(self._stated[j], _Divergence(flux)) for flux in fluxes}
        return {flux: factor for flux, factor in factors.items() if factor is not ZERO}

    def divergence_form(self, j: int) -> tuple[Vector, Expression] | None:
        """F and s with residual j = div F + s, if it holds `kf.div` and is linear in that."""
        rules, stated, factors = self.calculus, self._stated[j], self.factors_of_fluxes(j)
        fluxes = [flux for each in self._calls for flux in each.fluxes]
        if not factors or any(isinstance(key, _Divergence) for key in inputs_of(*factors.values())):
            return None
        space = range(rules.axes.space)
        whole = tuple(total(c * flux[axis] for flux, c in factors.items()) for axis in space)
        rest = substitute(stated, {_Divergence(flux): ZERO for flux in fluxes})
        # c div F = div(c F) − ∇c · F
        rest -= total(rules.partial(c, k) * flux[k] for flux, c in factors.items() for k in space)
        return whole, rules.with_laplacians(rest)

    def _partial(self, entries: np.ndarray, axis: int) -> np.ndarray:
        partial = functools.partial(self.calculus.partial, axis=axis)
        return np.frompyfunc(lambda entry: by_parts(partial, entry), 1, 1)(entries)

    def _divergence(self, entries: np.ndarray) -> np.ndarray:
        form = Form(entries.shape[:-1], any(isinstance(each, Complex) for each in entries.flat))
        fluxes: list[Vector] = []
        for row in entries.reshape(-1, entries.shape[-1]):
            row = [Complex(each.real, each.imag) if form.is_complex else each for each in row]
            for flux in zip(*map(parts, row), strict=True):
                fluxes.append(tuple(map(self.calculus.written_out, flux)))
        self._calls.append(DivergenceCall(form, tuple(fluxes)))
        marks: list[Any] = [variable(_Divergence(flux)) for flux in fluxes]
        if form.is_complex:
            marks = list(map(Complex, marks[::2], marks[1::2]))
        return np.array(marks).reshape(form.shape)


def body_of(roots: Sequence[Expression]) -> Callable[[Callable[[Any], Any]], list[Any]]:
    """The expressions as the body of a traced residual, which looks up its inputs."""
    keys = inputs_of(*roots)
    function = as_function(roots, keys)
    return lambda lookup: function(*map(lookup, keys))


def _fields_in(*roots: Expression) -> list[str]:
    return list(dict.fromkeys(key.field for key in inputs_of(*roots) if isinstance(key, Read)))

"""Equations, boundary conditions, and the places where they hold."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from kfpde.errors import ProblemError
from kfpde.problem._values import Value, finite_number, number_or_function, settle, some_points


class At:
    """Single points anywhere in the domain, for `on=`.

    Args:
        points: a row for each, and a column for each axis.

    Examples:
        >>> import kfpde as kf
        >>> gauge = kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]), field="p")
    """

    def __init__(self, points: Any) -> None:
        self.points = some_points(points, "The points of kf.At")

    def __repr__(self) -> str:
        count = len(self.points)
        return f"At({self.points.tolist()})" if count <= 2 else f"At({count:,} points)"


Place = str | Collection[str] | Callable[..., Any] | At


def _settle_place(condition: Equation | _Prescribed | Robin) -> None:
    on = condition.on
    if not (isinstance(on, str | At) or callable(on)):
        on = tuple(on) if isinstance(on, Collection) else ()
        if not on or not all(isinstance(name, str) for name in on):
            raise ProblemError(
                f"on={condition.on!r} selects nothing. Give a part's name, a list of names, a "
                "function of the axes, or kf.At(points)."
            )
    settle(condition, on=on, slack=_checked_slack(condition.slack))


def _checked_slack(slack: Any) -> float:
    slack = finite_number(slack, "slack")
    if slack < 0:
        raise ProblemError(
            f"slack is {slack:g}. Give 0 for an exact condition, or more to relax it."
        )
    return slack


@dataclass(frozen=True)
class Equation:
    """residual = 0, inside the domain or as any condition on its boundary.

    Args:
        residual: a function for one point, in jax.numpy, that returns a number, an array or a tuple
            of them. It asks for axes, unknowns, given data and `normal` by parameter name.
        on: "interior", regions or parts of the boundary by name, a function of the axes that
            selects from the boundary, or `kf.At`.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> poisson = kf.Equation(lambda x, u: u.laplacian + x)
        >>> radiation = kf.Equation(lambda u: u.dn + u.value**4, on="x_max")
    """

    residual: Callable[..., Any]
    on: Place = "interior"
    slack: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.residual):
            raise ProblemError(
                f"An equation's residual is {self.residual!r}. Give a function, such as "
                "lambda u: u.laplacian + 1, or one function that returns a tuple."
            )
        _settle_place(self)


@dataclass(frozen=True)
class _Prescribed:
    value: Value
    on: Place = "boundary"
    field: str | None = None
    slack: float = 0.0

    def __post_init__(self) -> None:
        settle(self, value=number_or_function(self.value, f"The {type(self).__name__} value"))
        _settle_place(self)


class Dirichlet(_Prescribed):
    """u = value.

    Args:
        value: a number or a function. For a vector, an array or one value for all components.
        on: a part, a list of parts, a function of the axes that selects from the boundary, or
            `kf.At`.
        field: the name of the field, if there are several. "u[0]" names a component.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> inflow = kf.Dirichlet(lambda y: (y * (1 - y), 0.0), on="x_min", field="v")
    """


class Neumann(_Prescribed):
    """∂u/∂n = value, along the outward normal.

    Args:
        value: a number or a function.
        on: a part, a list of parts, a function of the axes that selects from the boundary, or
            `kf.At`.
        field: the name of the field, if there are several. "u[0]" names a component.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> insulated = kf.Neumann(0.0, on=["y_min", "y_max"])
    """


class Flux(_Prescribed):
    """F·n = value, where `kf.div(F)` stands in an equation and n is the outward normal.

    With `kf.div(k * u.grad)` it is the heat that flows in, and with a stress, the traction.

    Args:
        value: a number, an array or a function, which may read the fields.
        on: a part, a list of parts, or a function of the axes that selects from the boundary.
        field: among several uses of `kf.div`, the one whose F reads this field's gradient. "u[0]"
            picks one row of it.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> convection = kf.Flux(lambda T: 25 * (293 - T.value), on="x_max")
    """


@dataclass(frozen=True)
class Robin:
    """a u + b ∂u/∂n = value, along the outward normal.

    Args:
        a: the factor of the field, a number or a function.
        b: the factor of its slope, likewise.
        value: the right-hand side, likewise.
        on: a part, a list of parts, a function of the axes that selects from the boundary, or
            `kf.At`.
        field: the name of the field, if there are several. "u[0]" names a component.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> h, k, air = 25.0, 52.0, 293.0
        >>> convection = kf.Robin(h, k, h * air, on="x_max")
    """

    a: Value
    b: Value
    value: Value
    on: Place = "boundary"
    field: str | None = None
    slack: float = 0.0

    def __post_init__(self) -> None:
        for name in ("a", "b", "value"):
            settle(self, **{name: number_or_function(getattr(self, name), f"Robin's {name}")})
        if self.a == 0 and self.b == 0:
            raise ProblemError("Robin's a and b are both zero. Make one of them nonzero.")
        _settle_place(self)


@dataclass(frozen=True)
class Interface:
    """residual = 0 where the two regions `between` touch, in place of continuity.

    Each field and each entry of `given` arrives as a pair: that of the first region, and that of
    the second. `normal`, and with it `.dn` on both sides, points from the first to the second.

    Args:
        residual: a function that gives all the conditions of each field that it reads.
        between: the names of the two regions.
        slack: the residual's standard deviation; 0 makes it exact.

    Examples:
        >>> import kfpde as kf
        >>> def contact(u, k):
        ...     flux = k[0] * u[0].dn
        ...     return flux - k[1] * u[1].dn, u[1].value - u[0].value - 1e-4 * flux
        >>> joint = kf.Interface(contact, between=("steel", "copper"))
    """

    residual: Callable[..., Any]
    between: tuple[str, str]
    slack: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.residual):
            raise ProblemError(
                f"An interface's residual is {self.residual!r}. Give one function, which may "
                "return a tuple: lambda u: (u[0].value - u[1].value, u[0].dn - u[1].dn)."
            )
        names = tuple(self.between) if isinstance(self.between, tuple | list) else ()
        if len(names) != 2 or names[0] == names[1]:
            raise ProblemError(
                f'between is {self.between!r}. Name two different regions: between=("a", "b").'
            )
        settle(self, between=names, slack=_checked_slack(self.slack))


@dataclass(frozen=True)
class Periodic:
    """Every field repeats along an axis of a box, whose two faces are then no boundary.

    Args:
        axis: its name.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda x, u: u.laplacian - u.value + 1), kf.Periodic("x")]
        >>> ring = kf.Problem(kf.Box(x=(0, 1)), conditions)
    """

    axis: str

    def __post_init__(self) -> None:
        if not isinstance(self.axis, str):
            raise ProblemError(
                f'The periodic axis is {self.axis!r}. Give kf.Periodic("x") once for each axis.'
            )

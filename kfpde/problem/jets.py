"""The jet: how a user's function reads a field and its derivatives at one point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from kfpde.errors import ProblemError
from kfpde.kernels.functionals import MultiIndex
from kfpde.problem.components import SCALAR, Form

MAX_ORDER = 4
LAPLACIAN, NORMAL = "laplacian", "dn"

# A partial derivative, LAPLACIAN or NORMAL.
Derivative = MultiIndex | str


def derivative_order(derivative: Derivative) -> int:
    if isinstance(derivative, str):
        return 2 if derivative == LAPLACIAN else 1
    return sum(derivative)


class Read(NamedTuple):
    """One number that a condition needs of a field."""

    field: str
    derivative: Derivative

    @property
    def order(self) -> int:
        return derivative_order(self.derivative)


@dataclass(frozen=True)
class Axes:
    """The names of the axes, of which the first `space` are those of space."""

    names: tuple[str, ...]
    space: int

    def partial(self, *along: int) -> MultiIndex:
        return tuple(along.count(axis) for axis in range(len(self.names)))

    def numbers(self, axes: Sequence[Any], caller: str) -> list[int]:
        """The number of each of these axes, as a user names them."""
        names = self.names
        for axis in axes:
            if not isinstance(axis, str) or axis not in names:
                shown = repr(axis) if isinstance(axis, str | int) else "a value"
                raise ProblemError(
                    f"{caller} is given {shown}, which is not an axis. Choose from: "
                    f'{", ".join(names)}, in quotes and once for each order: "{names[0]}", '
                    f'"{names[0]}".'
                )
        return [names.index(axis) for axis in axes]

    def pure(self, order: int) -> list[MultiIndex]:
        """The derivative of this order along each axis of space."""
        return [self.partial(*[axis] * order) for axis in range(self.space)]

    def order_along(self, axis: int, derivative: Derivative) -> int:
        if isinstance(derivative, str):
            return derivative_order(derivative) if axis < self.space else 0
        return derivative[axis]

    def time_order(self, derivative: Derivative) -> int:
        return 0 if isinstance(derivative, str) else sum(derivative[self.space :])


class Jet:
    """A field at one point: `.value`, `.d("x", "t")`, `.grad`, `.hessian`, `.laplacian`, `.dn`.

    A vector's own axis comes first in each. It has `.div` too, and `u[0]` is a component's jet.
    """

    def __init__(
        self, name: str, axes: Axes, read: Callable[[Read], Any], form: Form = SCALAR
    ) -> None:
        self._name, self._axes, self._number, self._form = name, axes, read, form

    def __getitem__(self, k: int) -> Jet:
        if not self._form.shape or not isinstance(k, int):
            self._not_a_number()
        count = self._form.shape[0]
        if not -count <= k < count:
            raise IndexError(f"{self._name} has {count} components, so there is no number {k}")
        return Jet(f"{self._name}[{k % count}]", self._axes, self._number, self._form.entry)

    @property
    def value(self) -> Any:
        return self._partial()

    def d(self, *axes: str) -> Any:
        """The partial derivative along the named axes, one name for each order."""
        along = self._axes.numbers(axes, f"{self._name}.d()")
        if len(axes) > MAX_ORDER:
            raise ProblemError(
                f"{self._name}.d() is of order {len(axes)}, and {MAX_ORDER} is the most. "
                "Make a lower derivative a field of its own."
            )
        return self._partial(*along)

    @property
    def grad(self) -> Any:
        return _stack([self._partial(axis) for axis in range(self._axes.space)])

    @property
    def hessian(self) -> Any:
        space = range(self._axes.space)
        return _stack([_stack([self._partial(i, j) for j in space]) for i in space])

    @property
    def laplacian(self) -> Any:
        if self._axes.space == 1:
            return self._partial(0, 0)
        return self._read(LAPLACIAN)

    @property
    def dn(self) -> Any:
        """The derivative along the outward normal."""
        return self._read(NORMAL)

    @property
    def div(self) -> Any:
        space = self._axes.space
        if self._form.shape[-1:] != (space,):
            raise ProblemError(
                f"{self._name}.div needs a component for each of the {space} axes of space, but "
                f"{self._name} is {self._form}. Declare it as kf.Field(shape={space})."
            )
        return sum(self._partial(axis)[..., axis] for axis in range(space))

    def _partial(self, *along: int) -> Any:
        return self._read(self._axes.partial(*along))

    def _read(self, derivative: Derivative) -> Any:
        import jax.numpy as jnp

        names = self._form.names(self._name)
        return self._form.joined([self._number(Read(each, derivative)) for each in names], jnp)

    def _not_a_number(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ProblemError(
            f"{self._name} is a field, and is used as if it were a number. Write "
            f"{self._name}.value, or one of .d(axis), .grad, .hessian, .laplacian and .dn."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _not_a_number
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __abs__ = __lt__ = __gt__ = _not_a_number
    __float__ = __array__ = __call__ = __le__ = __ge__ = __matmul__ = __rmatmul__ = _not_a_number


def _stack(entries: Sequence[Any]) -> Any:
    import jax.numpy as jnp

    return jnp.stack(entries, axis=-1)

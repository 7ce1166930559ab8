"""Vectors and complex numbers as their real components, which are all that the solver sees.

The components of u are named "u[0]", "u[1]", or "u.real", "u.imag", or "u[0].real" and so on. No
name of the user's can look like these, so the names alone say what belongs together.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.problem.arguments import is_tabulated


@dataclass(frozen=True)
class Form:
    """The shape of a quantity at one point, and whether it is complex."""

    shape: tuple[int, ...] = ()
    is_complex: bool = False

    def __str__(self) -> str:
        kind = "complex" if self.is_complex else "real"
        return f"a {kind} array of shape {self.shape}" if self.shape else f"a {kind} number"

    @classmethod
    def of(cls, array: Any) -> Form:
        return cls(tuple(array.shape), array.dtype.kind == "c")

    @property
    def entry(self) -> Form:
        """The form that is left after one index."""
        return Form(self.shape[1:], self.is_complex)

    def names(self, name: str) -> list[str]:
        entries = [name + "".join(f"[{k}]" for k in index) for index in np.ndindex(self.shape)]
        endings = (".real", ".imag") if self.is_complex else ("",)
        return [entry + ending for entry in entries for ending in endings]

    def joined(self, components: Sequence[Any], xp: Any = np) -> Any:
        """From the components, in the order of `names`. The shape's axes come last."""
        if self.is_complex:
            pairs = zip(components[::2], components[1::2], strict=True)
            components = [real + 1j * imag for real, imag in pairs]
        if not self.shape:
            return components[0]
        stacked = xp.stack(components, axis=-1)
        return stacked.reshape(*stacked.shape[:-1], *self.shape)

    def split(self, array: Any) -> list[Any]:
        """The inverse of `joined`."""
        entries = [array[(..., *index)] for index in np.ndindex(self.shape)]
        return [part for z in entries for part in ((z.real, z.imag) if self.is_complex else (z,))]

    def check(self, found: Form, what: str) -> None:
        """Refuse a value that does not fit. One number serves every entry."""
        if found.is_complex and not self.is_complex:
            raise ProblemError(
                f"{what} is complex, but its field is real. Declare the field as "
                "kf.Field(complex=True), or give the real part."
            )
        if found.shape not in ((), self.shape):
            remedy = f"Give one number, or an array of shape {self.shape}."
            if not self.shape:
                remedy = (
                    "Give one number or a function of the axes. A vector is declared as "
                    "kf.Field(shape=...)."
                )
            raise ProblemError(f"{what} is an array of shape {found.shape}, for {self}. {remedy}")

    def fitted(self, value: Any, what: str) -> Any:
        """What a traced function returns, as an array of this shape."""
        import jax.numpy as jnp

        array = as_array(value, what)
        if array.size == 1:
            array = array.reshape(())
        self.check(Form.of(array), what)
        return jnp.broadcast_to(array, self.shape)


SCALAR = Form()


def as_array(value: Any, what: str) -> Any:
    """What a traced function returns, with any tuples stacked."""
    import jax.numpy as jnp

    if isinstance(value, tuple | list) and value:
        entries = [as_array(each, what) for each in value]
        if len(shapes := {each.shape for each in entries}) > 1:
            raise ProblemError(
                f"{what} has entries of the shapes {sorted(shapes)}. Give them all one shape."
            )
        return jnp.stack(entries)
    if value is None or isinstance(value, str | dict) or not np.size(value):
        raise ProblemError(f"{what} returns {value!r}. Return a number or an array.")
    return jnp.asarray(value)


def real_parts(result: Any) -> Any:
    """What a traced function returns, with each complex number as two real ones."""
    if isinstance(result, tuple | list):
        return [real_parts(each) for each in result]
    return Form.of(result).split(result) if np.iscomplexobj(result) else result


def whole_of(component: str) -> str:
    """The name of the vector or complex quantity that a component belongs to."""
    return re.sub(r"(\[\d+\])*(\.real|\.imag)?$", "", component)


def forms_of(components: Iterable[str]) -> dict[str, Form]:
    """The inverse of `Form.names`, for several quantities."""
    last = {whole_of(each): each.removeprefix(whole_of(each)) for each in components}
    return {
        name: Form(tuple(int(k) + 1 for k in re.findall(r"\[(\d+)\]", end)), end.endswith(".imag"))
        for name, end in last.items()
    }


def form_of_value(value: Any) -> Form:
    """As far as it is known without calling a function."""
    if isinstance(value, tuple):
        entries = [form_of_value(each) for each in value]
        shape = max((each.shape for each in entries), key=len)
        return Form((len(value), *shape), any(each.is_complex for each in entries))
    if is_tabulated(value):
        return getattr(value, "_form", SCALAR)
    return Form((), isinstance(value, complex))


def split_value(value: Any, form: Form, what: str) -> list[Any]:
    """A number, a table, a solved field or a traced function for each component."""
    found = form_of_value(value)
    form.check(found, what)
    if form == SCALAR:
        return [value]
    if callable(value) and not is_tabulated(value):
        return [_component(value, form, k, what) for k in range(len(form.names("")))]
    if form.shape:
        entries = [value[k] if found.shape else value for k in range(form.shape[0])]
        return [part for each in entries for part in split_value(each, form.entry, what)]
    return [value.real, value.imag] if found.is_complex else [value, 0.0]


def _component(function: Callable[..., Any], form: Form, k: int, what: str) -> Callable[..., Any]:
    def component(*args: Any, **kwargs: Any) -> Any:
        return form.split(form.fitted(function(*args, **kwargs), what))[k]

    # A jitted function takes only arrays, and is compiled with the rest anyway.
    function = inspect.unwrap(function) if hasattr(function, "lower") else function
    return functools.update_wrapper(component, function, updated=())

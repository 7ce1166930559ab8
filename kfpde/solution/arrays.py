"""A solved vector or complex field, put together from its real components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.io.plots import plot_field
from kfpde.io.vector_plots import KINDS, plot_vector
from kfpde.kernels.threads import limited_blas
from kfpde.problem.components import SCALAR, Form
from kfpde.solution.queries import inside_only, parameter_noise
from kfpde.solution.unknowns import SolvedField


def assembled(name: str, form: Form, components: Sequence[SolvedField]) -> Any:
    return components[0] if form == SCALAR else SolvedArray(name, form, components)


class SolvedArray:
    """A vector or a complex field. On n points its values have the shape (n, *shape).

    `u[0]`, `u.real` and `u.imag` are fields too.
    """

    def __init__(self, name: str, form: Form, components: Sequence[SolvedField]) -> None:
        self._name, self._form, self._components = name, form, list(components)
        self.axes, self.shape = components[0].axes, form.shape

    def __repr__(self) -> str:
        return f"SolvedArray({self._name} over {', '.join(self.axes)}; {self._form})"

    def __call__(self, X: Any, *, outside: complex | None = None, **where: Any) -> np.ndarray:
        fills: list[Any] = [outside] * len(self._components)
        if outside is not None:
            fills = self._form.split(np.full(self.shape, outside))
        pairs = zip(self._components, fills, strict=True)
        return self._form.joined([each(X, outside=fill, **where) for each, fill in pairs])

    def __getitem__(self, k: int) -> Any:
        count = self.shape[0] if self.shape else 0
        if not isinstance(k, int | np.integer) or not -count <= k < count:
            raise _NoComponent(
                f"{self._name} is {self._form}, and has no component {k!r}. "
                + (f"Give a number from 0 to {count - 1}." if count else "Use .real and .imag.")
            )
        k, size = k % count, len(self._components) // count
        own = self._components[k * size : (k + 1) * size]
        return assembled(f"{self._name}[{k}]", self._form.entry, own)

    @property
    def real(self) -> Any:
        if not self._form.is_complex:
            return self
        return assembled(f"{self._name}.real", Form(self.shape), self._components[::2])

    @property
    def imag(self) -> Any:
        if not self._form.is_complex:
            raise ProblemError(f"{self._name} is real. Declare it as kf.Field(complex=True).")
        return assembled(f"{self._name}.imag", Form(self.shape), self._components[1::2])

    def d(self, *axes: str) -> SolvedArray:
        """The partial derivative along these axes."""
        components = [each.d(*axes) for each in self._components]
        return SolvedArray("_".join([self._name, "".join(axes)]), self._form, components)

    def std(self, X: Any, **options: Any) -> np.ndarray:
        """The posterior standard deviation of each entry; of a complex one, the RMS distance."""
        return self._deviations([each.std(X, **options) for each in self._components], options)

    def interpolation_std(self, X: Any, **options: Any) -> np.ndarray:
        """The standard deviation that would be left if every measurement were known."""
        deviations = [each.interpolation_std(X, **options) for each in self._components]
        return self._deviations(deviations, options)

    def sample(self, X: Any, count: int = 1, *, seed: int = 0) -> np.ndarray:
        """Joint draws of all entries from the posterior, of shape (count, n, *shape)."""
        fields = self._components[0]._fields
        white, rng = parameter_noise(fields, count, seed)
        wanted = {each._name: each._orders for each in self._components}
        with limited_blas():
            draws = fields.draws(
                wanted, inside_only(fields, X, self._components[0]._name), white, rng
            )
        return self._form.joined([draws[name] for name in wanted])

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        at: Mapping[str, float] | None = None,
        std: bool = False,
        **style: Any,
    ) -> Any:
        """Draw the field, or with `std` its deviation, and return the matplotlib axes.

        A vector's `kind` is "arrows", "streamlines", "deformed" (magnified by `scale=`) or
        "magnitude". A complex field's is "modulus" or "phase". `at` fixes axes, for a slice.
        """
        domain, name = self._components[0]._fields.domain_of(self._components[0]._name), self._name
        kinds: Sequence[str] = KINDS
        if self._form.is_complex:
            kinds = ("modulus",) if self.shape else ("modulus", "phase")
        if kind is not None and kind not in kinds:
            raise ProblemError(f"{name} has no plot {kind!r}. Choose from: {', '.join(kinds)}.")
        if std:
            label, values = f"std of {name}", lambda X: _length(self.std(X))
        elif kind == "phase":
            label, values = f"phase of {name}", lambda X: np.angle(self(X))
        elif self._form.is_complex or len(self.shape) > 1:
            label, values = f"|{name}|", lambda X: _length(self(X))
        else:
            return plot_vector(domain, self, name, kind, at=at, ax=ax, **style)
        return plot_field(domain, values, label, at=at, ax=ax, **style)

    def _preferring(self, region: str) -> SolvedArray:
        components = [each._preferring(region) for each in self._components]
        return SolvedArray(self._name, self._form, components)

    def _deviations(self, deviations: list[np.ndarray], options: Mapping[str, Any]) -> np.ndarray:
        joined = self._form.joined(deviations)
        if not self._form.is_complex:
            return joined
        filled = (joined.real == options.get("outside")) & (joined.imag == joined.real)
        return np.where(filled, joined.real, np.abs(joined))


class _NoComponent(ProblemError, IndexError):
    """As an IndexError it ends a loop, so that `ux, uy = u` works."""


def _length(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def by_form(
    forms: Mapping[str, Form], components: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each field's values, from those of its real components."""
    return {
        name: form.joined([components[each] for each in form.names(name)])
        for name, form in forms.items()
    }

"""The fluxes that `kf.div` states: for `kf.Flux`, and as balance laws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from kfpde.errors import ProblemError
from kfpde.problem.components import whole_of
from kfpde.problem.expansion import Calculus, DivergenceCall, body_of
from kfpde.problem.expressions import inputs_of
from kfpde.problem.jets import Axes, Read
from kfpde.problem.residuals import Lookup, Residual, Traced


class DivergenceForm(NamedTuple):
    """A residual as div F + s. `flux` has a row for each axis of space, and `rest` has one."""

    flux: Traced
    rest: Traced


# Each is traced and compiled once, however many sets of points a solve goes through.
_FORMS: WeakKeyDictionary[Residual, dict[int, DivergenceForm]] = WeakKeyDictionary()


def divergence_forms(residual: Residual) -> dict[int, DivergenceForm]:
    """By their numbers, those of the residuals that hold `kf.div` and are linear in it."""
    if not isinstance(residual, Traced) or (expansion := residual.expansion) is None:
        return {}
    if residual in _FORMS:
        return _FORMS[residual]
    scope, what, forms = residual.scope, residual.what, {}
    for j in range(len(residual.reads)):
        if (found := expansion.divergence_form(j)) is not None:
            flux, rest = (Traced(body_of(each), [], scope, what) for each in (found[0], found[1:]))
            forms[j] = DivergenceForm(flux, rest)
    return _FORMS.setdefault(residual, forms)


def calls_in(residuals: Sequence[Residual]) -> list[DivergenceCall]:
    """The distinct uses of `kf.div` in these equations."""
    expansions = [each.expansion for each in residuals if isinstance(each, Traced)]
    return list(dict.fromkeys(call for each in expansions if each for call in each.calls))


def normal_flux(call: DivergenceCall, calculus: Calculus) -> Callable[[Lookup], list[Any]]:
    """A body that gives each real component of F·n."""
    return body_of([calculus.along_normal(flux) for flux in call.fluxes])


def chosen_call(
    calls: Sequence[DivergenceCall], field: str | None, axes: Axes, label: str
) -> DivergenceCall:
    """The use of `kf.div` that a `kf.Flux` for this field means."""
    by_hand = "or write the condition as a kf.Equation that asks for `normal`."
    if not calls:
        raise ProblemError(
            f"{label} prescribes F·n, but no equation holds kf.div(F) to say what F is. Write the "
            "equation as, for example, kf.div(k * u.grad), or use kf.Neumann for ∂u/∂n."
        )
    sloped = {call: _fields_read(call, axes, least_order=1) for call in calls}
    if field is None:
        fitting = [call for call in calls if sloped[call]] or list(calls)
    else:
        field = whole_of(field)
        fitting = [call for call in calls if field in sloped[call]]
        fitting = fitting or [call for call in calls if field in _fields_read(call, axes, 0)]
        # A drift reads the potential's gradient too, but is the only flux of its own field.
        for other in sorted({name for names in sloped.values() for name in names} - {field}):
            own = [call for call in calls if other in sloped[call]]
            if len(own) == 1 and len(fitting) > 1:
                fitting = [call for call in fitting if call not in own]
    if len(fitting) == 1:
        return fitting[0]
    names = sorted({name for call in fitting or calls for name in sloped[call]})
    if not fitting:
        raise ProblemError(
            f"{label} is for {field}, which no F in a kf.div(F) reads. Name a field whose gradient "
            f"is in a flux ({', '.join(names) or 'there is none'}), {by_hand}"
        )
    remedy = "Join the terms of one flux in one kf.div,"
    if field is None and len(names) > 1:
        remedy = f'Add field="{names[0]}" for the one that reads the gradient of {names[0]},'
    raise ProblemError(
        f"{label} could mean any of {len(fitting)} uses of kf.div. {remedy} {by_hand}"
    )


def _fields_read(call: DivergenceCall, axes: Axes, least_order: int) -> set[str]:
    keys = inputs_of(*(entry for flux in call.fluxes for entry in flux))
    return {
        whole_of(key.field)
        for key in keys
        if isinstance(key, Read) and key.order - axes.time_order(key.derivative) >= least_order
    }

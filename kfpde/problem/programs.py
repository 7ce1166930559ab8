"""Traced functions run over many points, and compiled once for each form that they take.

A user's function is read anew in every solve, since only calling it shows what its closures and
globals now hold. What is kept is compiled code, found by the operations that it does. The numbers
in them are its arguments, so other numbers need no other code, and none can go stale.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfpde.kernels.forks import require_jax_threads

# JAX compiles once for each shape, so points go through in padded chunks that fit the cache.
_CHUNK = 2048
_MOST_PROGRAMS = 256

Function = Callable[..., list[Any]]


@dataclass(frozen=True)
class _Form:
    """A jaxpr, which equals any other that differs only in its numbers."""

    operations: Hashable
    jaxpr: Any = field(compare=False)


class Batched:
    """A closed jaxpr from scalars to scalars, over any count of points.

    What is run is `derive(function, *details)`, which must depend on its arguments alone.
    """

    def __init__(
        self, closed: Any, derive: Callable[..., Function] | None = None, *details: Hashable
    ) -> None:
        import jax

        jaxpr = closed.jaxpr
        self._compiled = _compiled(_Form(_operations(jaxpr, _is_number), jaxpr), derive, details)
        atoms = [*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars]
        numbers = np.array([atom.val for atom in atoms if _is_number(atom)], float)
        # Copies, since the user may change an array while a solution still reads it.
        arrays = [each if isinstance(each, jax.Array) else np.array(each) for each in closed.consts]
        with jax.enable_x64(True):
            self._constants = jax.device_put([numbers, *arrays])

    def __call__(self, inputs: Sequence[Any], count: int) -> np.ndarray:
        """Shape (outputs, count). Each input is an array over the points, or one number."""
        import jax

        require_jax_threads()
        table = np.empty((max(math.ceil(count / _CHUNK), 1), len(inputs), _CHUNK))
        whole, rest = divmod(count, _CHUNK)
        for k, values in enumerate(inputs):
            if np.shape(values) != (count,):
                values = np.broadcast_to(values, count)
            table[:whole, k] = values[: whole * _CHUNK].reshape(whole, _CHUNK)
            # A real point pads the chunk, since a user's loop might not end on arbitrary numbers.
            table[whole:, k] = values[-1] if count else 1.0
            table[whole:, k, :rest] = values[whole * _CHUNK :]
        with jax.enable_x64(True), jax.debug_nans(False):
            chunks = [self._compiled(chunk, *self._constants) for chunk in table]
            return np.concatenate([np.asarray(chunk) for chunk in chunks], axis=1)[:, :count]


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _compiled(
    form: _Form, derive: Callable[..., Function] | None, details: tuple[Hashable, ...]
) -> Callable[..., Any]:
    import jax
    from jax.extend import core

    def run(chunk: Any, numbers: Any, *arrays: Any) -> Any:
        closed = core.ClosedJaxpr(_with_numbers(form.jaxpr, numbers), arrays)
        function = core.jaxpr_as_fun(closed)
        function = derive(function, *details) if derive else function
        return jax.numpy.stack(jax.vmap(function)(*chunk))

    return jax.jit(run)


def _is_number(atom: Any) -> bool:
    return hasattr(atom, "val") and atom.aval.shape == () and atom.aval.dtype == np.float64


def _with_numbers(jaxpr: Any, numbers: Any) -> Any:
    from jax.extend.core import Literal

    following = iter(numbers)

    def filled(atoms: Sequence[Any]) -> list[Any]:
        return [Literal(next(following), a.aval) if _is_number(a) else a for a in atoms]

    equations = [each.replace(invars=filled(each.invars)) for each in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=filled(jaxpr.outvars))


def _operations(jaxpr: Any, is_argument: Callable[[Any], bool]) -> Hashable:
    """All that a jaxpr does, with variables by number and arguments left open."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    made = (variable for each in jaxpr.eqns for variable in each.outvars)
    number = {id(variable): k for k, variable in enumerate([*inputs, *made])}

    def named(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (atom.aval, is_argument(atom) or _exactly(np.asarray(atom.val)))
            if hasattr(atom, "val")
            else number[id(atom)]
            for atom in atoms
        )

    steps = tuple(
        (each.primitive, named(each.invars), _exactly(tuple(each.params.items())))
        for each in jaxpr.eqns
    )
    return len(jaxpr.constvars), tuple(v.aval for v in inputs), steps, named(jaxpr.outvars)


def _exactly(value: Any) -> Any:
    """A key that equals another only if the values act alike. What is unknown equals nothing."""
    import jax
    from jax.extend import core

    if isinstance(value, tuple | list):
        return type(value), *map(_exactly, value)
    if isinstance(value, core.ClosedJaxpr):
        return _exactly(value.jaxpr), _exactly(value.consts)
    if isinstance(value, core.Jaxpr):
        return _operations(value, lambda atom: False)
    try:
        if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        hash(value)
    except TypeError:
        return object()
    # A rule of differentiation is a function, which is known by its identity.
    return type(value), value

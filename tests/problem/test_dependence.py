"""An equation is charged with the derivatives that it reads, however JAX spells the reading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.scipy.special import erf

from kfpde.problem import dependence as module
from kfpde.problem.dependence import dependence
from kfpde.problem.tracing import trace


def unpacked(m):
    (a, _), (_, d) = m
    return a + d


@jax.custom_vjp
def doubled(v):
    return 2 * v


doubled.defvjp(lambda v: (2 * v, None), lambda _, cotangent: (2 * cotangent,))

# Functions of the matrix [[a, b], [c, d]], and the entries that each of their results reads.
EXACT = {
    "unpacking": (unpacked, "ad"),
    "unstack": (lambda m: jnp.unstack(m, axis=1)[1], "b d"),
    "split": (lambda m: jnp.split(m.ravel(), [1, 3])[1], "b c"),
    "flip": (lambda m: m[::-1, ::-1][0], "d c"),
    "roll": (lambda m: jnp.roll(m.ravel(), 1), "d a b c"),
    "pad": (lambda m: jnp.pad(m[0], 1)[1:3], "a b"),
    "tile": (lambda m: jnp.tile(m[1], 2), "c d c d"),
    "copy": (lambda m: jnp.array(m, copy=True)[0, 1], "b"),
    "indices": (lambda m: m.ravel()[np.array([3, 0])], "d a"),
    "negative index": (lambda m: m[-1, -2], "c"),
    "set": (lambda m: m.at[0, 0].set(m[1, 1])[0], "d b"),
    "add": (lambda m: m.at[0, 1].add(m[1, 0])[0], "a bc"),
    "trace": (jnp.trace, "ad"),
    "diagonal": (jnp.diag, "a d"),
    "triangle": (lambda m: jnp.triu(m).sum(), "abd"),
    "running sum": (lambda m: jnp.cumsum(m.ravel()), "a ab abc abcd"),
    "constant matrix": (lambda m: m @ np.array([2.0, 3.0]), "ab cd"),
    "product": (lambda m: m[:, :1] @ m[:1], "a ab ac bc"),
    "batched product": (lambda m: jnp.einsum("ij,ij->j", m, m), "ac bd"),
    "special functions": (lambda m: jnp.arctan2(erf(m[0]), jnp.expm1(m[1])), "ac bd"),
    "steps": (lambda m: jnp.floor(m[0]) + (m[1] > 9), "ac bd"),
    "where": (lambda m: jnp.where(m[0] > 1e9, m[1], 0.0), "ac bd"),
    "clip": (lambda m: lax.clamp(0.0, m[0], m[1, 1]), "ad bd"),
    "stopped": (lambda m: lax.stop_gradient(m)[0], "a b"),
    "largest": (lambda m: m.max(axis=1) + m.argmin(axis=1), "ab cd"),
    "norm": (lambda m: jnp.linalg.norm(m, axis=0), "ac bd"),
    "branches": (lambda m: lax.cond(m[0, 0] > 1e9, lambda: m[1], lambda: 0 * m[1]), "ac ad"),
    "checkpoint": (lambda m: jax.checkpoint(jnp.sin)(m)[1], "c d"),
    "own derivative": (lambda m: doubled(m)[1], "c d"),
}
# Here a value decides what is read, so no entry may be left out.
WHOLE = {
    "sort": lambda m: jnp.sort(m.ravel())[0],
    "running maximum": lambda m: lax.cummax(m.ravel())[3],
    "computed index": lambda m: m.ravel()[m[0, 0].astype(int)],
    "loop": lambda m: lax.fori_loop(0, 3, lambda _, v: v + jnp.roll(v, 1), m.ravel())[0],
    "while": lambda m: lax.while_loop(lambda v: v[0] > 9, lambda v: jnp.roll(v, 1), m.ravel())[0],
    "solve": lambda m: jnp.linalg.solve(m, np.ones(2))[0],
}


def reads(function):
    closed = trace(lambda *entries: function(jnp.array(entries).reshape(2, 2)), 4, "It")
    return " ".join("".join(np.compress(row, list("abcd"))) for row in dependence(closed))


@pytest.mark.parametrize("name", EXACT)
def test_only_what_is_read_counts(name):
    function, expected = EXACT[name]
    assert reads(function) == expected


@pytest.mark.parametrize("name", WHOLE)
def test_all_that_may_be_read_counts(name):
    assert reads(WHOLE[name]) == "abcd"


@pytest.mark.parametrize("name", ["unpacking", "unstack", "trace", "constant matrix", "steps"])
def test_common_primitives_need_not_be_known_by_name(monkeypatch, name):
    monkeypatch.setattr(module, "_by_name", lambda *_: None)
    function, expected = EXACT[name]
    assert reads(function) == expected


@pytest.mark.parametrize(
    ("kind", "expected"), [("elementwise", "a"), ("linear", "d"), ("", "abcd")]
)
def test_a_primitive_that_jax_does_not_have_yet(kind, expected):
    new = Primitive("new")
    new.def_abstract_eval(lambda array: array)
    if kind == "elementwise":
        batching.defvectorized(new)
    elif kind == "linear":  # It reverses a vector.
        ad.deflinear2(new, lambda cotangent, _: [new.bind(cotangent)])
        batching.primitive_batchers[new] = lambda v, axes: (v[0][::-1], axes[0])
    assert reads(lambda m: new.bind(m.ravel())[0]) == expected


def test_nothing_is_printed(capsys):
    def talkative(m):
        jax.debug.print("{}", m)
        return m[0, 1]

    assert reads(talkative) == "b"
    assert capsys.readouterr().out == ""

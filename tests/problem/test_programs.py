"""Compiled code is kept between solves, and no number is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from kfpde.problem.programs import Batched
from kfpde.problem.tracing import differentiated, trace

X = np.linspace(0.1, 0.9, 5)
LOAD = 1.0


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **details):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def run(function, along=()):
    return Batched(trace(function, 1, "f"), differentiated, along)([X], len(X))[0]


def test_a_solve_sees_what_has_changed_and_compiles_nothing(compilations, monkeypatch):
    stiffness, weights, material = 2.0, np.array([1.5, 2.5]), {"end": 0.5}

    def equation(u):
        return kf.div(stiffness * u.grad) + LOAD * jnp.sum(weights)

    conditions = [
        kf.Equation(equation),
        kf.Equation(lambda u: u.value - material["end"], on="boundary"),
    ]
    problem = kf.Problem(kf.Box(x=(0, 1)), conditions)

    def check():
        exact = material["end"] + LOAD * weights.sum() / stiffness * X * (1 - X) / 2
        np.testing.assert_allclose(kf.solve(problem, 40)["u"](X), exact, rtol=1e-4)

    check()
    assert compilations
    compilations.clear()
    stiffness = 3.0
    check()
    weights[0] = 7.0
    check()
    monkeypatch.setitem(globals(), "LOAD", -5.0)
    material["end"] = 0.25
    check()
    assert not compilations


def _with_slope(slope):
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvps(lambda tangent, value, x: slope * tangent)
    return function


@pytest.mark.parametrize(
    ("family", "along", "exact"),
    [
        (lambda n: lambda x: x**n, (0,), lambda n: n * X ** (n - 1)),
        (lambda n: lambda x: x ** (n / 2), (0,), lambda n: n / 2 * X ** (n / 2 - 1)),
        (lambda n: lambda x: float(n), (), lambda n: n),
        (lambda n: lambda x: (x * np.arange(5.0))[n], (), lambda n: n * X),
        (lambda n: lambda x: jnp.sum(x * np.ones(n)), (), lambda n: n * X),
        (lambda n: jax.jit(lambda x: n * x), (), lambda n: n * X),
        (lambda n: jax.jit(lambda x: jnp.sum(np.full(2, n) * x)), (), lambda n: 2 * n * X),
        (
            lambda n: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: n * y, x),
            (),
            lambda n: n * n * X,
        ),
        (lambda n: lambda x: jax.lax.cond(x > 0, lambda: n * x, lambda: x), (), lambda n: n * X),
        (_with_slope, (0,), lambda n: n),
    ],
)
def test_functions_that_differ_in_one_number_are_told_apart(family, along, exact):
    for n in 2, 3:
        np.testing.assert_allclose(run(family(n), along), exact(n), rtol=1e-14)


def test_an_array_that_changes_later_does_not_reach_a_traced_function():
    weights = np.ones(3)
    batched = Batched(trace(lambda x: jnp.sum(weights * x), 1, "f"))
    weights[:] = 0
    np.testing.assert_allclose(batched([X], len(X))[0], 3 * X)

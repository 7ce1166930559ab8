"""Evolutions with growing modes, which one solve over the whole time would suppress."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kfpde as kf
from benchmarks.cases import engineering, paper
from benchmarks.cases.case import Case

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")


def fisher():
    def wave(x, t):
        return (1 + jnp.exp((x - 5 * t / 6**0.5) / 6**0.5)) ** -2

    conditions = [
        kf.Equation(lambda u: u.d("t") - u.d("x", "x") - u.value * (1 - u.value)),
        kf.Dirichlet(wave, on=["initial", "boundary"]),
    ]
    return Case(kf.Problem(kf.SpaceTime(kf.Box(x=(-10, 30)), t=(0, 10)), conditions), {"u": wave})


def logistic_curve(t):
    return 1 / (1 + 99 * np.exp(-t))


def sine_mode(gain, end, kernel=None):
    """The equation's own term grows at the rate `gain`, and the mode at one less."""
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.d("x", "x") - gain * u.value),
        kf.Dirichlet(lambda x: jnp.sin(x), on="initial"),
        kf.Dirichlet(0.0),
    ]
    domain = kf.SpaceTime(kf.Box(x=(0, np.pi)), t=(0, end))
    problem = kf.Problem(domain, conditions, {"u": kf.Field(kernel)})
    return Case(problem, {"u": lambda x, t: np.exp((gain - 1) * t) * np.sin(x)})


def test_a_front_runs_into_an_unstable_state():
    case = fisher()
    solution = kf.solve(case.problem, 5000)
    assert case.relative_error(solution) < 2e-3
    assert len(solution.points) <= 5000


def test_logistic_growth_beside_fast_diffusion():
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.d("x", "x") - u.value * (1 - u.value)),
        kf.Dirichlet(0.01, on="initial"),
        kf.Neumann(0.0),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 20)), conditions)
    case = Case(problem, {"u": lambda x, t: logistic_curve(t)})
    assert case.relative_error(kf.solve(problem, 5000)) < 1e-3


@pytest.mark.parametrize("start", ["t_min", kf.At([0.0]), lambda t: t < 1])
def test_logistic_growth_on_a_line(start, tmp_path):
    equation = kf.Equation(lambda u: u.d("t") - u.value * (1 - u.value))
    problem = kf.Problem(kf.Box(t=(0, 20)), [equation, kf.Dirichlet(0.01, on=start)])
    solution, t = kf.solve(problem), np.linspace(0, 20, 101)
    np.testing.assert_allclose(solution["u"](t), logistic_curve(t), atol=1e-5)
    assert sorted(solution.points.on("boundary").ravel()) == [0, 20]
    solution.save(tmp_path / "logistic.npz")
    np.testing.assert_allclose(kf.load(tmp_path / "logistic.npz")["u"](t), solution["u"](t))


def test_an_epidemic_grows_out_of_a_nearly_constant_field():
    def rates(healthy, ill):
        return -0.5 * healthy * ill, 0.5 * healthy * ill - 0.1 * ill

    def equations(u, v):
        du, dv = rates(u.value, v.value)
        return u.d("t") - du, v.d("t") - dv

    start = kf.Equation(lambda u, v: (u.value - 0.9999, v.value - 1e-4), on="t_min")
    fields = {"u": kf.Field(), "v": kf.Field()}
    solution = kf.solve(kf.Problem(kf.Box(t=(0, 60)), [kf.Equation(equations), start], fields), 800)
    t = np.linspace(0, 60, 61)
    exact = solve_ivp(lambda _, y: rates(*y), (0, 60), [0.9999, 1e-4], t_eval=t, rtol=1e-9, atol=0)
    np.testing.assert_allclose([solution["u"](t), solution["v"](t)], exact.y, atol=1e-3)


def test_a_condition_at_the_far_end_is_not_marched():
    conditions = [kf.Equation(lambda u: u.d("x", "x") - u.value), kf.Dirichlet(1.0)]
    solution = kf.solve(kf.Problem(kf.Box(x=(-8, 8)), conditions))
    assert "time slabs" not in str(solution)
    assert abs(solution["u"]([0.0])[0] * np.cosh(8) - 1) < 1e-2


def test_growth_of_second_order_in_time():
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") - u.d("x", "x") - 2 * u.value),
        kf.Equation(lambda x, u: (u.value - jnp.sin(x), u.d("t")), on="initial"),
        kf.Dirichlet(0.0),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, np.pi)), t=(0, 8)), conditions)
    case = Case(problem, {"u": lambda x, t: np.cosh(t) * np.sin(x)})
    assert case.relative_error(kf.solve(problem)) < 3e-3


def test_growth_that_the_boundary_feeds():
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.d("x", "x")),
        kf.Dirichlet(lambda x: jnp.cosh(x), on="initial"),
        kf.Neumann(0.0, on="x_min"),
        kf.Robin(-np.tanh(1), 1.0, 0.0, on="x_max"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 8)), conditions)
    case = Case(problem, {"u": lambda x, t: np.exp(t) * np.cosh(x)})
    assert case.relative_error(kf.solve(problem)) < 5e-3


def test_growth_with_a_given_kernel_and_given_points():
    case = sine_mode(2, 8, kf.Matern(3.5, 3.0))
    solution = kf.solve(case.problem, case.problem.domain.sample(2500, "grid"))
    assert case.relative_error(solution) < 3e-3


def test_a_cache_keeps_the_kernels_for_growth():
    case, cache = sine_mode(2, 6), kf.Cache()
    first, second = (kf.solve(case.problem, cache=cache) for _ in range(2))
    assert second.kernels == first.kernels
    assert case.relative_error(second) < 1e-3


def test_too_few_points_for_the_growth_warn():
    with pytest.warns(kf.AccuracyWarning) as caught:
        kf.solve(sine_mode(2, 60).problem, 400)
    assert "lost a growing mode" in str(caught[0].message)


def test_a_vibrating_beam_does_not_feign_growth():
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") + u.d("x", "x", "x", "x")),
        kf.Equation(lambda u: (u.value, u.d("x", "x")), on="boundary"),
        kf.Equation(lambda x, u: (u.value - jnp.sin(x), u.d("t")), on="initial"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, np.pi)), t=(0, 5)), conditions)
    assert "time slabs" not in str(kf.solve(problem, 900))


@pytest.mark.parametrize("make", [lambda: sine_mode(0.9, 20), engineering.string, paper.burgers])
def test_what_does_not_grow_stays_in_one_piece(make):
    assert "time slabs" not in str(kf.solve(make().problem, 3600))

"""Coefficients at any noise, and observations that contradict the equations or their noise."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases.case import rms, unit_square
from benchmarks.cases.inverse import faint

pytestmark = pytest.mark.filterwarnings("error")

LINE, X = kf.Box(x=(0, 1)), np.linspace(0.02, 0.98, 40)
ARCH, WHITE = X * (1 - X), np.random.default_rng(0).normal(size=40)
ENDS = kf.Dirichlet(0.0, field="u")
SOURCE = kf.Equation(lambda u, q: u.laplacian + 2 * q)


def solved(problem, points=None, **options):
    """The solution, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", kf.AccuracyWarning)
        solution = kf.solve(problem, points, **options)
    return solution, " ".join(str(each.message) for each in caught)


def fitted(values, noise, equation=SOURCE, **unknowns):
    conditions = [equation, ENDS, kf.Observations(X, values, noise, of="u")]
    return solved(kf.Problem(LINE, conditions, {"u": kf.Field()} | unknowns), 100)


@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-6, 1e-8])
@pytest.mark.parametrize("kernel", [None, kf.Matern(2.5, 0.5)], ids=["learned", "given"])
def test_a_faint_coefficient_lies_in_its_band_at_any_noise(kernel, noise):
    x, covered = np.linspace(0, 1, 101), []
    # One draw of the noise moves the whole coefficient, so coverage is a mean over draws.
    for seed in range(3):
        solution, said = solved(faint(noise, kernel, seed).problem, 400)
        missed, deviation = solution["q"](x) - x**2, solution["q"].std(x)
        covered.append(np.abs(missed) < 1.96 * deviation)
        assert len(solution.history) <= 15
        assert 0.1 < rms(missed) / rms(deviation) < 3
        if noise >= 1e-2:
            assert "leave the solution uncertain in q:" in said
        else:
            assert rms(missed) < 0.01 and not said
    assert np.mean(covered) >= 0.85


def test_a_coefficient_does_not_depend_on_its_units():
    def found(unit):
        equation = kf.Equation(lambda u, f: u.laplacian + unit * f.value)
        f = fitted(np.sin(np.pi * X) + 1e-3 * WHITE, 1e-3, equation, f=kf.Field())[0]["f"]
        return unit * f(X), unit * f.std(X)

    (mean, deviation), (other_mean, other_deviation) = found(1.0), found(1e7)
    assert np.abs((mean - other_mean) / deviation).max() < 0.1
    np.testing.assert_allclose(other_deviation, deviation, rtol=0.05)


@pytest.mark.parametrize("noise", [1e-7, 1e-10, 0.0])
def test_precise_data_give_a_precise_field_from_a_poor_first_parameter(noise):
    solution, said = fitted(ARCH + noise * WHITE, noise, q=kf.Parameter(0.5))
    assert np.abs(solution["u"](X) - ARCH).max() < 2e-7 and not said


def test_understated_noise_is_named_and_replaced_by_the_real_one():
    solution, said = fitted(ARCH + 0.01 * WHITE, 1e-7, q=kf.Parameter(0.5))
    value, squares = np.linalg.lstsq(ARCH[:, None], ARCH + 0.01 * WHITE)[:2]
    assert "contradict their stated noise" in said
    assert solution["q"].value == pytest.approx(value[0], abs=1e-4)
    assert solution["q"].std == pytest.approx(np.sqrt(squares[0] / 39 / (ARCH @ ARCH)), rel=0.15)


def test_understated_noise_does_not_bend_a_coefficient():
    equation = kf.Equation(lambda u, f: u.laplacian + f.value)
    solution, said = fitted(ARCH + 0.01 * WHITE, 1e-5, equation, f=kf.Field())
    assert "contradict their stated noise" in said
    assert np.abs(solution["u"](X) - ARCH).max() < 0.005 and rms(solution["f"](X) - 2) < 0.5


@pytest.mark.parametrize(
    "values, noise, message",
    [
        (ARCH + 0.1 + 1e-3 * WHITE, 1e-3, "contradict the equations:"),
        (2 * ARCH, 0.0, "contradict the equations:"),
        (ARCH + 1e-3 * WHITE + 0.05 * (np.arange(40) == 13), 1e-3, "the others: value 13 "),
    ],
    ids=["offset", "exact", "outlier"],
)
def test_wrong_values_are_named_and_the_equation_still_holds(values, noise, message):
    solution, said = fitted(values, noise, kf.Equation(lambda u: u.laplacian + 2))
    assert message in said
    np.testing.assert_allclose(solution["u"](X), ARCH, atol=1e-6)


def conductivity(noise, stated):
    """Of a balance law, whose fields do not bend to the data."""
    places = unit_square().sample_inside(40)
    values = np.sin(np.pi * places).prod(axis=1) + noise * WHITE

    def heat(x, y, u, k):
        return kf.div(k * u.grad) + 2 * jnp.pi**2 * jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y)

    conditions = [kf.Equation(heat), ENDS, kf.Observations(places, values, stated)]
    unknowns = {"u": kf.Field(), "k": kf.Parameter(0.5)}
    return solved(kf.Problem(unit_square(), conditions, unknowns), 600)


@pytest.mark.parametrize(
    "noise, message", [(1e-9, ""), (0.3, "The data leave the solution uncertain in u")]
)
def test_a_parameters_band_allows_for_the_points_and_for_the_noise(noise, message):
    solution, said = conductivity(noise, noise)
    assert said.split(":")[0] == message
    assert abs(solution["k"].value - 1) < 2 * solution["k"].std < max(noise, 2e-3)
    assert solution.error_estimate > solution["k"].std


def test_a_balance_law_names_understated_noise():
    solution, said = conductivity(1e-2, 1e-4)
    assert "contradict their stated noise" in said
    assert solution["k"].value == pytest.approx(1, abs=0.01)


def test_many_points_do_not_hide_what_the_data_leave_open():
    places = unit_square().sample_inside(40)
    values = np.sin(np.pi * places).prod(axis=1) + 0.05 * WHITE
    equation = kf.Equation(lambda u, f: u.laplacian + f.value)
    conditions = [equation, ENDS, kf.Observations(places, values, 0.05, of="u")]
    problem = kf.Problem(unit_square(), conditions, {"u": kf.Field(), "f": kf.Field()})
    assert "uncertain in f" in solved(problem, 2500)[1]

"""Unknown numbers: found where something determines them, and named where nothing does."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import kfpde as kf
from benchmarks.cases.inverse import decay, diffusivity, soliton
from kfpde import Dirichlet, Equation, Parameter

# Fifteen noisy values leave the field uncertain by several percent, which the solver rightly says.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The data leave the solution uncertain")

LINE = kf.Box(x=(0, 1))
X = np.linspace(0.05, 0.95, 15)
ARCH, NOISE = X * (1 - X), 0.01 * np.random.default_rng(0).normal(size=15)
SOURCE, ENDS = Equation(lambda u, q: u.laplacian + 2 * q), Dirichlet(0.0, field="u")
PRODUCT = Equation(lambda u, a, b: u.laplacian + 2 * a * b)
RATIO = Equation(lambda u, a, b: a * u.laplacian + 2 * b)
DATA = kf.Observations(X, ARCH + NOISE, 0.01, of="u")


def solve(conditions, backend="dense", **unknowns):
    problem = kf.Problem(LINE, conditions, {"u": kf.Field()} | unknowns)
    return kf.solve(problem, 60, backend=backend)


def least_squares(columns, values, covariance=None):
    """The estimates and their covariance."""
    design = np.column_stack(columns)
    weighted = np.linalg.solve(1e-4 * np.eye(15) if covariance is None else covariance, design)
    spread = np.linalg.inv(design.T @ weighted)
    return spread @ weighted.T @ values, spread


def assert_matches(solution, names, expected):
    estimates, covariance = expected
    found = [solution[name].value for name in names]
    assert np.abs((found - estimates) / np.sqrt(covariance.diagonal())).max() < 0.02
    np.testing.assert_allclose(solution.parameter_covariance, covariance, rtol=0.01)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_source_and_a_boundary_value_equal_least_squares(backend):
    values = ARCH + 0.5 + NOISE
    conditions = [SOURCE, Dirichlet(lambda c: c), kf.Observations(X, values, 0.01)]
    solution = solve(conditions, backend, q=Parameter(3.0, positive=True), c=Parameter(0.0))
    assert_matches(solution, "qc", least_squares([ARCH, X**0], values))


def test_a_sensors_gain_and_offset_equal_least_squares():
    values = 3 * ARCH + 1 + NOISE
    data = kf.Observations(X, values, 0.01, of=lambda u, g, c: g * u.value + c)
    conditions = [Equation(lambda u: u.laplacian + 2), ENDS, data]
    solution = solve(conditions, g=Parameter(1.0), c=Parameter(0.0))
    assert_matches(solution, "gc", least_squares([ARCH, X**0], values))


def test_correlated_noise_gives_generalised_least_squares():
    covariance = 1e-4 * np.exp(-np.abs(X[:, None] - X) / 0.2)
    solution = solve([SOURCE, ENDS, kf.Observations(X, ARCH + NOISE, covariance)], q=Parameter(0.0))
    assert_matches(solution, "q", least_squares([ARCH], ARCH + NOISE, covariance))


def test_data_of_pure_noise_still_determine_a_source():
    solution = solve([SOURCE, ENDS, kf.Observations(X, NOISE, 0.01)], q=Parameter(0.0))
    assert_matches(solution, "q", least_squares([ARCH], NOISE))


def test_a_prior_is_weighed_against_the_data():
    ((value,), ((variance,),)) = least_squares([ARCH], ARCH + NOISE)
    spread = 1 / (1 / variance + 0.02**-2)
    expected = spread * np.array([value / variance + 1.1 / 0.02**2]), np.array([[spread]])
    assert_matches(solve([SOURCE, ENDS, DATA], q=Parameter(1.1, std=0.02)), "q", expected)


def test_without_data_a_parameter_keeps_its_prior():
    equation = Equation(lambda u, k: k * u.laplacian + 1)
    k = solve([equation, ENDS], k=Parameter(2.0, positive=True, std=0.25))["k"]
    assert (k.value, k.std) == pytest.approx((2.0, 0.5))


def test_a_prior_on_one_factor_determines_the_other():
    b = solve([PRODUCT, ENDS, DATA], a=Parameter(0.5, std=0.05), b=Parameter(1.0))["b"]
    assert (b.value, b.std) == pytest.approx((2.0, 0.2), rel=0.02)


@pytest.mark.parametrize(
    "conditions, backend, expected",
    [
        ([SOURCE, kf.Neumann(-3.0, on="x_min")], "sparse", 3.0),
        (
            [Equation(lambda u, q: u.laplacian + q * u.value), Dirichlet(1.0, on=kf.At([[0.5]]))],
            "dense",
            np.pi**2,
        ),
    ],
)
def test_an_exact_extra_condition_determines_a_parameter(conditions, backend, expected):
    q = solve([*conditions, ENDS], backend, q=Parameter(5.0))["q"]
    assert abs(q.value - expected) < 3 * q.std < 3e-3 * expected


ONE, POSITIVE = Parameter(1.0), Parameter(1.0, positive=True)
UNDETERMINED = {
    "no data": ([SOURCE], {"q": ONE}),
    "no data for a coefficient": ([Equation(lambda u, k: k * u.laplacian + 1)], {"k": POSITIVE}),
    "product": ([PRODUCT, DATA], {"a": ONE, "b": POSITIVE}),
    "ratio": ([RATIO, DATA], {"a": POSITIVE, "b": Parameter(0.0)}),
    "blind spot": (
        [
            Equation(lambda x, u, a: u.laplacian + a * jnp.sin(2 * jnp.pi * x) + 2),
            kf.Observations([0.5], [0.25], 0.01),
        ],
        {"a": ONE},
    ),
    "factor of a field": (
        [Equation(lambda u, f, a: u.laplacian + a * f.value), DATA],
        {"a": ONE, "f": kf.Field(initial=1.0)},
    ),
}


@pytest.mark.parametrize("case", UNDETERMINED)
def test_undetermined_parameters_are_named_and_never_confident(case):
    conditions, unknowns = UNDETERMINED[case]
    names = [name for name, each in unknowns.items() if isinstance(each, Parameter)]
    with pytest.warns(kf.AccuracyWarning, match=f"do not determine {', '.join(names)}:"):
        solution = solve([*conditions, ENDS], **unknowns)
    assert all(solution[name].std == np.inf for name in names)
    assert np.isnan(solution.sample([0.5])[names[0]]).all()
    if DATA in conditions:
        np.testing.assert_allclose(solution["u"](X), ARCH, atol=0.015)


def test_a_product_leaves_other_parameters_determined():
    with pytest.warns(kf.AccuracyWarning, match="do not determine a, b:"):
        solution = solve([PRODUCT, Dirichlet(lambda c: c), DATA], "sparse", a=ONE, b=ONE, c=ONE)
    estimates, covariance = least_squares([ARCH, X**0], ARCH + NOISE)
    assert solution["c"].value == pytest.approx(estimates[1], abs=1e-4)
    assert solution["c"].std == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.01)


def test_soliton():
    solution = kf.solve(soliton().problem, 900)
    assert (solution["a"].value, solution["b"].value) == pytest.approx((6, 1), rel=0.02)


def test_decay():
    assert kf.solve(decay().problem)["k"].value == pytest.approx(1.9e-7, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_diffusivity_is_not_drawn_towards_a_smoother_field(seed):
    """The reference fits the closed form to the same data, so it shares their noise."""

    def heat(X, kappa):
        return np.sin(np.pi * X[:, 0]) * np.exp(-kappa * np.pi**2 * X[:, 1])

    problem = diffusivity(seed).problem
    data, kappa = problem.conditions[-1], kf.solve(problem, 400)["kappa"]
    (value,), ((variance,),) = curve_fit(
        heat, data.points, data.values, 0.1, np.full(30, 0.01), absolute_sigma=True
    )
    assert kappa.value == pytest.approx(value, abs=0.1 * kappa.std)
    assert kappa.std == pytest.approx(np.sqrt(variance), rel=0.03)

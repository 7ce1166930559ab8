"""Evolutions of many kinds, against references that owe nothing to the solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import kfpde as kf
from benchmarks import stepping
from benchmarks.cases import transient
from benchmarks.cases.case import Case, rms

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")

LINE = kf.Box(x=(0, 1))
AT_REST = kf.Equation(lambda u: u.d("t"), on="initial")


def evolution(space, end, residual, first, *others, **arguments):
    conditions = [kf.Equation(residual), kf.Dirichlet(first, on="initial"), *others]
    return kf.Problem(kf.SpaceTime(space, t=(0, end)), conditions, **arguments)


def check(case, accuracy=None):
    """The error is within what was asked for, and the estimate does not hide it."""
    solution = kf.solve(case.problem, accuracy=accuracy)
    error = max(case.variation_error(solution, [name], case.probes(1000)) for name in case.exact)
    assert error < (accuracy or 1e-3)
    assert error < 3 * solution.error_estimate
    return solution


@pytest.mark.parametrize(
    ("case", "accuracy"),
    [
        (transient.richards(), 1e-2),
        (transient.electrolyte(), 3e-3),
        (transient.robertson(1e7), 1e-3),
    ],
    ids=["a wetting front", "ions under a constraint", "stiff kinetics"],
)
def test_known_figures(case, accuracy):
    solution = kf.solve(case.problem, accuracy=accuracy)
    for measure, value in case.figures.values():
        assert measure(solution) == pytest.approx(value, rel=1e-3)


def test_an_option_runs_backwards_from_its_payoff():
    u = check(transient.option())["u"]
    assert u([[100, 0]])[0] == pytest.approx(10.4506, rel=1e-4)
    assert u.d("t")([[100, 0]])[0] == pytest.approx(-6.4140, rel=1e-3)


def test_a_layer_far_thinner_than_the_domain():
    case = transient.flash()
    solution = check(case, 1e-3)
    for measure, value in case.figures.values():
        assert measure(solution) == pytest.approx(value, rel=1e-3)


def test_a_complex_packet():
    def psi(x, t, lib=jnp):
        spread = 1 + 1j * t
        return lib.exp(-((x - 5 * t) ** 2) / (2 * spread) + 5j * x - 12.5j * t) / lib.sqrt(spread)

    statement = lambda u: 1j * u.d("t") + u.laplacian / 2, lambda x: psi(x, 0.0), kf.Dirichlet(0.0)
    problem = evolution(kf.Box(x=(-10, 15)), 1, *statement, unknowns={"u": kf.Field(complex=True)})
    solution, X = kf.solve(problem, accuracy=3e-3), problem.domain.sample_inside(500)
    np.testing.assert_allclose(solution["u"](X), psi(*X.T, np), atol=3e-3)
    norm = solution.integrate(lambda u: abs(u.value) ** 2, at={"t": 1.0})
    assert norm == pytest.approx(np.sqrt(np.pi), rel=1e-3)


def test_a_wave_between_walls_neither_grows_nor_fades():
    statement = lambda u: u.d("t", "t") - u.laplacian, lambda x: jnp.sin(np.pi * x)
    problem = evolution(LINE, 10, *statement, AT_REST, kf.Dirichlet(0.0))
    solution = check(Case(problem, {"u": lambda x, t: np.sin(np.pi * x) * np.cos(np.pi * t)}), 3e-3)
    energy = solution.integrate(lambda u: u.d("t") ** 2 + u.d("x") ** 2, on="final")
    assert energy == pytest.approx(np.pi**2 / 2, rel=3e-3)


def test_a_pulse_comes_in_and_leaves():
    def pulse(x, t, lib=jnp):
        return lib.exp(-100 * (x - t + 0.3) ** 2)

    inflow = kf.Dirichlet(lambda x, t: pulse(x, t), on="x_min")
    problem = evolution(LINE, 2, lambda u: u.d("t") + u.d("x"), lambda x: pulse(x, 0.0), inflow)
    check(Case(problem, {"u": lambda x, t: pulse(x, t, np)}), 1e-2)


def test_a_wall_that_is_switched_on_later():
    def exact(x, t):
        return special.erfc(x / np.sqrt(0.04 * np.maximum(t - 0.4, 1e-30)))

    wall = kf.Dirichlet(lambda x, t: jnp.where(t > 0.4, 1 - x, 0.0))
    problem = evolution(LINE, 1, lambda u: u.d("t") - 0.01 * u.laplacian, 0.0, wall)
    check(Case(problem, {"u": exact}), 1e-3)


@pytest.mark.parametrize(("slope", "end"), [(0, 100), (0.1, 1)])
def test_a_total_is_kept_while_the_points_change(slope, end):
    statement = (
        lambda u: u.d("t") - kf.div((0.01 + slope * u.value**2) * u.grad),
        lambda x: jnp.where(abs(x - 0.3) < 0.1, 1.0, 0.0),
    )
    solution = kf.solve(evolution(LINE, end, *statement, kf.Flux(0.0)), accuracy=1e-3)
    totals = [solution.integrate(lambda u: u.value, at={"t": t}) for t in (end / 100, end)]
    np.testing.assert_allclose(totals, 0.2, rtol=1e-4)


@pytest.mark.parametrize("across", [{}, {"y": (0, 0.05)}])
def test_two_materials_that_touch(across):
    k, c = {"steel": 15.0, "copper": 400.0}, {"steel": 3.9e6, "copper": 3.4e6}
    shared = 300 + 100 / (1 + np.sqrt(400 * 3.4 / (15 * 3.9)))

    def exact(x, *others):
        depth = abs(x) / np.sqrt(4 * np.where(x < 0, 15 / 3.9e6, 400 / 3.4e6) * others[-1])
        return shared + (np.where(x < 0, 400, 300) - shared) * special.erf(depth)

    rod = kf.Regions(steel=kf.Box(x=(-0.05, 0), **across), copper=kf.Box(x=(0, 0.2), **across))
    given = {"k": k, "c": c, "first": {"steel": 400.0, "copper": 300.0}}
    statement = lambda u, k, c: c * u.d("t") - kf.div(k * u.grad), lambda first: first
    problem = evolution(rod, 5, *statement, kf.Flux(0.0), given=given)
    solution = check(Case(problem, {"u": exact}), 2e-2 if across else 1e-3)
    wall = [[0.0, *[0.02] * len(across), 5.0]]
    slopes = [k[side] * solution["u"].d("x")(wall, region=side)[0] for side in k]
    flux = (shared - 400) * np.sqrt(15 * 3.9e6 / (5 * np.pi))
    np.testing.assert_allclose(slopes, flux, rtol=5e-2 if across else 1e-3)


def test_a_point_source_that_reaches_a_hundredth_of_the_line():
    def exact(x, t):
        gap = abs(x - 0.37) / np.sqrt(4 * t)
        return np.sqrt(t) * (np.exp(-(gap**2)) / np.sqrt(np.pi) - gap * special.erfc(gap))

    statement = lambda u: u.d("t") - u.laplacian - kf.delta(0.37), 0.0, kf.Dirichlet(0.0)
    u = kf.solve(evolution(LINE, 1e-4, *statement), accuracy=1e-3)["u"]
    X = np.array([[0.371, 1e-4], [0.375, 2e-5], [0.35, 1e-4]])
    np.testing.assert_allclose(u(X), exact(*X.T), rtol=1e-3)
    np.testing.assert_allclose(u([[0.37, 1e-4]]), exact(0.37, 1e-4), rtol=3e-3)


def test_a_stream_function_takes_both_conditions():
    conditions = [
        kf.Equation(lambda w, s: (w.d("t") - w.laplacian, s.laplacian + w.value)),
        kf.Dirichlet(lambda x: -4 * np.pi**2 * jnp.cos(2 * np.pi * x), on="initial", field="w"),
        kf.Dirichlet(0.0, field="s"),
        kf.Neumann(0.0, field="s"),
    ]
    fields = {"w": kf.Field(), "s": kf.Field()}
    problem = kf.Problem(kf.SpaceTime(LINE, t=(0, 0.05)), conditions, fields)
    exact = {"s": lambda x, t: (1 - np.cos(2 * np.pi * x)) * np.exp(-4 * np.pi**2 * t)}
    check(Case(problem, exact), 1e-3)


def test_a_mode_that_grows_in_the_plane():
    square, mode = kf.Box(x=(0, np.pi), y=(0, np.pi)), lambda x, y: jnp.sin(x) * jnp.sin(y)
    problem = evolution(
        square, 8, lambda u: u.d("t") - u.laplacian - 3 * u.value, mode, kf.Dirichlet(0.0)
    )
    check(Case(problem, {"u": lambda x, y, t: np.exp(t) * np.sin(x) * np.sin(y)}))


def test_the_benchmarks_rival_is_of_second_order():
    case = transient.richards()
    fields = [stepping.by_bdf(case, stepping.richards_volumes, n, 1e-5)[1] for n in (40, 80, 160)]
    coarse, middle, fine = (each["h"](case.probes(500)) for each in fields)
    assert rms(coarse - middle) / rms(middle - fine) == pytest.approx(4, rel=0.3)
    assert fields[-1]["h"](np.array([[40 - 15.522, 360]]))[0] == pytest.approx(-40, abs=0.2)

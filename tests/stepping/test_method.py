"""The order of the steps, and the stability of the stencils, and the change of points."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import kfpde as kf
from benchmarks.cases import unsteady
from kfpde.geometry.lattice import tensor
from kfpde.problem import formulate
from kfpde.stepping.evolution import Evolution
from kfpde.stepping.radau import Allowance, Stepper
from kfpde.stepping.spacing import even_points
from kfpde.stepping.system import System
from kfpde.stepping.transfer import Transfer


@pytest.mark.parametrize(("stages", "counts"), [(3, (8, 16)), (5, (4, 8))])
def test_the_order_in_time(stages, counts):
    equation = kf.Equation(lambda t, u: u.d("t") - jnp.cos(t) * u.value)
    problem = kf.Problem(kf.Box(t=(0, 2)), [equation, kf.Dirichlet(1.0, on="t_min")])
    stepper = Stepper(System(Evolution(formulate(problem)), None), stages)

    def error(count):
        y, allowed = np.ones(1), Allowance(1e-13, np.ones(1), (0.0, 2.0))
        for clock in np.arange(count) * 2 / count:
            y = (
                y
                + stepper.attempt(y, np.zeros((1, stages)), clock, 2 / count, allowed).changes[
                    :, -1
                ]
            )
        return abs(y[0] - np.exp(np.sin(2)))

    assert np.log2(error(counts[0]) / error(counts[1])) == pytest.approx(2 * stages - 1, abs=0.5)


def growth_rates(problem, points=None):
    evolution = Evolution(formulate(problem))
    system = System(evolution, points or even_points(evolution, 1 / 40, 0))
    zero = np.zeros((system.size, 1))
    found = system.evaluate(zero, zero, system.known(np.zeros(1)))
    if evolution.flows:
        Stepper(system, 3)._damp(found, 0, zero)
    pattern, *entries = system.jacobians(found, 0)
    by_state, by_rate = (pattern.matrix(each).toarray() for each in entries)
    inverses = scipy.linalg.eigvals(np.linalg.solve(by_state + by_rate, by_rate))
    return 1 - 1 / inverses[abs(inverses) > 1e-8]


def test_no_wave_grows_at_the_ends_of_a_line():
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") - u.laplacian),
        kf.Equation(lambda u: (u.value, u.d("t")), on="initial"),
        kf.Dirichlet(0.0),
    ]
    rates = growth_rates(kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1)), conditions))
    assert abs(rates.real).max() < 1e-6
    assert abs(rates).min() == pytest.approx(np.pi, rel=1e-7)


def test_no_ripple_grows_on_points_graded_towards_an_insulated_curve():
    disc = kf.Ball((0, 0), 1)
    points = disc.sample_graded(lambda X: 0.04 + 0.2 * abs(1 - np.hypot(*X.T)), [1, 1])
    heat = kf.Equation(lambda u: u.d("t") - u.laplacian)
    conditions = [heat, kf.Dirichlet(0.0, on="initial"), kf.Neumann(0.0)]
    rates = np.sort(growth_rates(kf.Problem(kf.SpaceTime(disc, t=(0, 1)), conditions), points).real)
    # The constant, and then the square of the first zero of the slope of the Bessel function J₁.
    np.testing.assert_allclose(rates[-3:], [-3.38996, -3.38996, 0], atol=2e-3)


def test_no_ripple_grows_in_a_closed_flow():
    square = kf.Box(x=(0, 1), y=(0, 1))
    points = square.sample_graded(lambda X: 0.02 + 0.1 * np.hypot(*X.T).clip(0, 0.7), [1, 1])
    conditions = [kf.Dirichlet(0.0, on=["initial", "boundary"], field=name) for name in "uv"]
    gauge = kf.Dirichlet(0.0, on=kf.At([[0, 0, 0]]), field="p")
    rates = growth_rates(unsteady.flow(square, 1, 1.0, *conditions, gauge), points)
    # The least eigenvalue of Stokes flow in a square.
    assert rates.real.max() == pytest.approx(-52.3447, rel=5e-3)


@pytest.mark.parametrize(("across", "gain"), [({}, 1e-2), ({"y": (0, 1)}, 0.1)])
def test_fewer_points_take_over_the_same_total(across, gain):
    space = kf.Box(x=(0, 1), **across)
    heat = kf.Equation(lambda x, u: (1 + x) * u.d("t") - u.laplacian)
    conditions = [heat, kf.Dirichlet(0.0, on="initial"), kf.Neumann(0.0)]
    evolution = Evolution(formulate(kf.Problem(kf.SpaceTime(space, t=(0, 1)), conditions)))
    old, new = (System(evolution, even_points(evolution, each, 0)) for each in (1 / 40, 1 / 20))
    y = np.exp(-np.sum((old.nodes.X - 0.43) ** 2, axis=1) / 0.04**2)
    X = tensor([(np.arange(n) + 0.5) / n for n in ([80, 80] if across else [20_000])])

    def total(system, values):
        return (1 + X[:, 0]) @ (system.nodes.interpolation(X, np.zeros(len(X), int)) @ values)

    transfer, before = Transfer(old, new), total(old, y)
    plain = total(new, transfer.interpolated(y)[:, 0]) - before
    kept = total(new, transfer.conserved(y, 1 + old.X[:, :1].T)) - before
    assert abs(plain) > 1e-4 * before
    assert abs(kept) < gain * abs(plain)

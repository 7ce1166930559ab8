"""Wrong statements about regions and sources are refused before any solve."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases.case import unit_square
from benchmarks.cases.materials import CONDUCTION, two_layers
from kfpde.problem import formulate

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")

K = {"lower": 1.0, "upper": 10.0}
COLD = kf.Dirichlet(0.0)


def collocated(domain, conditions, unknowns=None, **given):
    formulation = formulate(kf.Problem(domain, conditions, unknowns, given))
    return formulation.collocate(domain.sample(150))


def joint(residual):
    return kf.Interface(residual, between=("lower", "upper"))


def in_layers(lower, upper):
    return [kf.Equation(lower, on="lower"), kf.Equation(upper, on="upper")]


@pytest.mark.parametrize(
    ("conditions", "k", "message"),
    [
        ([CONDUCTION], {"lower": 1.0}, "no entry for the region 'upper'"),
        ([CONDUCTION], K | {"middle": 2.0}, "no such region"),
        ([CONDUCTION, joint(lambda u: u[0].value - u[1].value)], K, "too few conditions"),
        ([CONDUCTION, joint(lambda u: (u[0].value, u[1].value, u[0].dn))], K, "too many"),
        ([CONDUCTION, joint(lambda u: u.value)], K, "is a pair"),
        ([kf.Equation(lambda u, k: k * u.laplacian)], K, "no kf.div"),
        (in_layers(lambda u: kf.div(u.grad), lambda u: kf.div(-u.grad)), K, "opposite signs"),
        (
            in_layers(lambda u: kf.div(u.grad) + kf.delta((0.5, 0.8)), lambda u: kf.div(u.grad)),
            K,
            "outside the region",
        ),
        ([kf.Equation(lambda u: kf.div(u.grad) + kf.delta((0.5, 0.5)))], K, "or an interface"),
    ],
)
def test_wrong_regions(conditions, k, message):
    with pytest.raises(kf.ProblemError, match=message):
        collocated(two_layers(), [*conditions, COLD], k=k)


def test_an_interface_between_regions_that_do_not_touch():
    balls = {"lower": kf.Ball((0.2, 0.2), 0.1), "upper": kf.Ball((0.8, 0.8), 0.1)}
    with pytest.raises(kf.ProblemError, match="do not touch"):
        kf.Problem(kf.Regions(rest=unit_square(), **balls), [joint(lambda u: u[0].value)])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u: kf.delta((0.5, 1.5)), "outside the domain"),
        (lambda u: kf.delta((0.5, 1.0)), "lies on a boundary"),
        (lambda u: kf.delta(0.5), "one finite number for each axis"),
        (lambda u: kf.delta((0.5, u.value)), "Give plain numbers"),
        (lambda u: kf.delta((0.5, 0.9), radius=0.3), "reaches a boundary"),
        (lambda u: kf.delta((0.5, 0.5)) ** 2, "nonlinear term"),
        (lambda u: jnp.tanh(u.value + kf.delta((0.5, 0.5))), "nonlinear term"),
        (lambda u: jnp.sign(kf.delta((0.5, 0.5))), "nonlinear term"),
        (lambda u: u.value * kf.delta((0.5, 0.5)), "no value at a point source"),
        (lambda u: kf.d(kf.delta((0.5, 0.5)), "x"), "two opposite sources"),
    ],
)
def test_wrong_sources(term, message):
    with pytest.raises(kf.ProblemError, match=message):
        collocated(unit_square(), [kf.Equation(lambda u: u.laplacian + term(u)), COLD])


@pytest.mark.parametrize(
    ("place", "message"),
    [((0.5, 0.5), "not on the boundary"), ((1, 1), "one smooth face"), ((0, 0.5), "smooth face")],
)
def test_wrong_loads_on_the_boundary(place, message):
    conditions = [
        kf.Equation(lambda u: u.laplacian),
        kf.Neumann(lambda: kf.delta(place), on="y_max"),
        kf.Dirichlet(0.0, on=["x_min", "x_max", "y_min"]),
    ]
    with pytest.raises(kf.ProblemError, match=message):
        collocated(unit_square(), conditions)


@pytest.mark.parametrize(
    ("equation", "k"),
    [
        (CONDUCTION, lambda y: np.where(y < 0.5, 1.38, 400)),
        (CONDUCTION, lambda x, y: 1 + (np.hypot(x - 0.3, y - 0.6) < 0.08)),
        (kf.Equation(lambda y, u: jnp.where(y < 0.5, 1.38, 400) * u.laplacian), 1.0),
    ],
)
def test_a_jump_within_a_region_warns(equation, k):
    with pytest.warns(kf.AccuracyWarning, match="kf.Regions"):
        formulate(kf.Problem(unit_square(), [equation, COLD], given={"k": k}))


@pytest.mark.parametrize(
    ("equation", "k"),
    [
        (CONDUCTION, lambda y: 2 + np.tanh((y - 0.5) / 0.003)),
        (CONDUCTION, lambda x, y: np.abs(x - y) + 0.01),
        (kf.Equation(lambda u, k: k * u.laplacian), lambda x: x - 0.5),
        (kf.Equation(lambda u, k: kf.div(u.grad) + k), lambda x: 1.0 * (x > 0.5)),
    ],
)
def test_steep_coefficients_and_broken_sources_do_not(equation, k):
    formulate(kf.Problem(unit_square(), [equation, COLD], given={"k": k}))

"""Domains, problems and solutions give the same numbers after a pickle."""

import pickle

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf

LINE, SQUARE = kf.Box(x=(0, 1)), kf.Box(x=(0, 1), y=(0, 1))
X = np.linspace(0, 1, 21)
PARABOLA = 1 + X * (1 - X) / 2
CONDITIONS = [kf.Equation(lambda u: u.laplacian + 1), kf.Dirichlet(1.0)]
KERNEL = kf.Matern(3.5, 1.0)


class Bell(kf.Kernel):
    def __call__(self, x, y):
        return jnp.exp(-jnp.sum((x - y) ** 2))


def copied(value, dumps=pickle.dumps):
    return pickle.loads(dumps(value))


def cloud():
    points = SQUARE.sample(80)
    return kf.PointCloud(points.on("interior"), points.on("boundary"))


DOMAINS = {
    "ball": lambda root: kf.Ball((0, 0, 0), 1),
    "combination": lambda root: kf.Polygon([(0, 0), (2, 0), (0, 2)]) - kf.Ball((0.5, 0.5), 0.2),
    "space and time": lambda root: kf.SpaceTime(SQUARE, t=(0, 1)),
    "mesh": lambda root: kf.read_mesh(root / "examples" / "heated_part.msh"),
    "cloud": lambda root: cloud(),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_domain_that_has_been_used(name, pytestconfig):
    domain = DOMAINS[name](pytestconfig.rootpath)
    points, probes = domain.sample(60), 1.2 * domain.sample_inside(50)
    inside = domain.contains(probes)
    other, other_points = copied((domain, points))
    assert other.contains(probes).tolist() == inside.tolist()
    for part in domain.parts:
        np.testing.assert_array_equal(other.sample(60).on(part), points.on(part))
        np.testing.assert_array_equal(other_points.on(part), points.on(part))


def test_a_problem_with_lambdas_a_table_and_a_solved_field():
    first = kf.solve(kf.Problem(LINE, CONDITIONS, {"u": kf.Field(KERNEL)}), 60)["u"]
    table = kf.Table({"x": [0, 1], "f": [2, 2]})
    conditions = [
        kf.Equation(lambda u, f, g: u.laplacian + f + u.value - g),
        kf.Dirichlet(lambda x: 1 + 0 * x, on=lambda x: x < 2),
    ]
    given = {"f": table.interpolate("f", "x"), "g": first}
    problem = kf.Problem(LINE, conditions, {"u": kf.Field(KERNEL, initial=first)}, given)
    cache = kf.Cache()
    expected = kf.solve(problem, 60, cache=cache)["u"](X)
    problem, cache = copied((problem, cache), cloudpickle.dumps)
    np.testing.assert_array_equal(kf.solve(problem, 60, cache=cache)["u"](X), expected)


@pytest.mark.parametrize(
    "kernel, backend", [(None, "auto"), (KERNEL, "dense"), (KERNEL, "sparse"), (Bell(), "dense")]
)
def test_a_solution_that_has_been_used(kernel, backend):
    solution = kf.solve(kf.Problem(LINE, CONDITIONS, {"u": kf.Field(kernel)}), 60, backend=backend)
    dumps = cloudpickle.dumps if isinstance(kernel, Bell) else pickle.dumps
    size, deviation = len(dumps(solution)), solution["u"].std(X)
    np.testing.assert_allclose(solution["u"](X), PARABOLA, atol=1e-4)
    assert len(dumps(solution)) < 1.05 * size
    other = copied(copied(solution, dumps), dumps)
    np.testing.assert_array_equal(other["u"].d("x")(X), solution["u"].d("x")(X))
    np.testing.assert_array_equal(other["u"].std(X), deviation)
    assert (other.error_estimate, other.history) == (solution.error_estimate, solution.history)


def test_a_mean_and_a_transform_stay_as_they_were_in_the_solve():
    slope = 0.1
    field = kf.Field(KERNEL, mean=lambda x: slope * x, transform=lambda xi: jnp.exp(xi) + slope)
    solution = kf.solve(kf.Problem(LINE, CONDITIONS, {"u": field}), 60)
    slope = 5.0
    np.testing.assert_allclose(copied(solution)["u"](X), solution["u"](X), rtol=1e-12)
    derivative = solution["u"].d("x")
    np.testing.assert_allclose(copied(derivative)(X), derivative(X), rtol=0, atol=1e-12)


def test_a_failure_keeps_its_last_iterate():
    conditions = [kf.Equation(lambda u: u.laplacian + 3 * jnp.exp(u.value)), kf.Dirichlet(0.0)]
    with pytest.raises(kf.ConvergenceError) as caught:
        kf.solve(kf.Problem(LINE, conditions, {"u": kf.Field(KERNEL)}), 60, max_steps=1)
    error = copied(caught.value)
    assert (str(error), error.solution.converged) == (str(caught.value), False)
    np.testing.assert_array_equal(error.solution["u"](X), caught.value.solution["u"](X))

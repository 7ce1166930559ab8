"""Measurements, residuals and Jacobians, against exact functions and differences."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kfpde.geometry import Box, Contacts, Points, SpaceTime
from kfpde.kernels.chain_rule import chain_terms
from kfpde.problem import (
    At,
    Dirichlet,
    Equation,
    Field,
    Neumann,
    Observations,
    Parameter,
    Periodic,
    Problem,
    Robin,
    formulate,
)

SQUARE = Box(x=(0, 1), y=(0, 1))
GRID = SQUARE.sample(25, layout="grid")
POISSON = Equation(lambda u: u.laplacian + 1)
NONE = np.zeros(0)


def exponential(functionals, rates):
    """The measurements of exp(rates · x), each of whose derivatives is a multiple of it."""
    factors = [
        sum(weight * np.prod(np.power(rates, orders)) for orders, weight in operator)
        for operator in functionals.operators
    ]
    return functionals.weights @ factors * np.exp(functionals.points @ rates)[functionals.owner]


def test_chain_terms_count_the_partitions_of_a_set():
    assert [sum(count for count, _ in chain_terms((n,))) for n in range(6)] == [1, 1, 2, 5, 15, 52]
    assert chain_terms((0, 0)) == [(1, ())]
    assert sorted(chain_terms((2, 1))) == [
        (1, ((0, 1), (1, 0), (1, 0))),
        (1, ((0, 1), (2, 0))),
        (1, ((2, 1),)),
        (2, ((1, 0), (1, 1))),
    ]


def test_laplacian_and_normal_derivative_are_one_measurement_each():
    conditions = [
        Equation(lambda u, x, y: u.laplacian + u.value**3 - jnp.exp(3 * x + 6 * y) - 5 * u.value),
        Dirichlet(lambda x, y: jnp.exp(x + 2 * y), on=["x_min", "y_min", "y_max"]),
        Neumann(lambda normal, x, y: normal @ jnp.array([1, 2]) * jnp.exp(x + 2 * y), on="x_max"),
    ]
    formulation = formulate(Problem(SQUARE, conditions))
    rows = formulation.collocate(GRID)
    measurements = rows.measurements["u"]
    assert formulation.orders == {"u": 2}
    assert np.bincount(rows.condition).tolist() == [12, 13, 3]
    assert len(measurements) == 25 + 12 + 3
    assert (np.diff(measurements.owner) >= 0).all()
    z = exponential(measurements, np.array([1.0, 2.0]))
    first = np.searchsorted(measurements.owner, np.arange(25))
    np.testing.assert_allclose(z[first], np.exp(GRID.coordinates @ [1, 2]))
    np.testing.assert_allclose(rows.linearize(z, NONE).residual, 0, atol=1e-10)
    assert not jax.config.jax_enable_x64
    assert rows.describe_row(0) == "conditions[0] (Equation on interior) at (x, y) = (0.25, 0.25)"


@pytest.mark.parametrize(
    ("residual", "entries"),
    [
        (lambda u: u.grad[0] + u.hessian[1, 1], 2),
        (lambda u: u.laplacian + u.d("x", "x"), 2),
        (lambda u: u.laplacian + u.d("x", "x") + u.d("y", "y"), 2),
        (lambda u: jnp.linalg.det(u.hessian), 3),
        (lambda u, x: u.laplacian + jnp.where(x > 2, u.value, 0), 2),
    ],
)
def test_only_what_a_residual_depends_on_is_measured(residual, entries):
    rows = formulate(Problem(SQUARE, [Equation(residual), Dirichlet(0)])).probe([[0.5, 0.5]])
    weights = rows.measurements["u"].weights.toarray()
    assert rows.linearize(np.ones(len(weights)), NONE).jacobian.nnz == entries
    assert np.linalg.matrix_rank(weights) == len(weights) <= entries + 1


def test_jacobians_agree_with_differences_and_keep_their_pattern():
    rng = np.random.default_rng(0)
    places = np.vstack([rng.random((3, 2)), [[0.5, 0.5], [0.5, 0.5]]])
    conditions = [
        Equation(lambda u, a, k, f: (k * a.value * u.laplacian + a.grad @ u.grad - f, a.laplacian)),
        Dirichlet(lambda x, c: c * x, on="y_min", field="u"),
        Robin(lambda k: k, 2, lambda y: y, on=["x_max", "y_max"], field="u"),
        Equation(lambda u, a: (u.dn + u.value**4, a.dn), on="x_min", slack=0.1),
        Observations(places, np.ones(5), 0.1, of=lambda a, k: k * a.d("x", "y", "y")),
        Observations(places, [1, 2], 0.1, of=lambda u, c: c * u.value, weights=rng.random((2, 5))),
    ]
    unknowns = {
        "u": Field(),
        "a": Field(transform=jnp.exp),
        "k": Parameter(2, positive=True),
        "c": Parameter(3),
    }
    problem = Problem(SQUARE, conditions, unknowns, given={"f": lambda y: np.sin(y)})
    rows = formulate(problem).collocate(GRID)
    theta = rows.initial_parameters()
    np.testing.assert_allclose(theta, [np.log(2), 3])
    z, dz = rng.normal(size=(2, len(rows.mean())))
    linear, dtheta = rows.linearize(z, theta), rng.normal(size=2)
    ahead, behind = (rows.linearize(z + h * dz, theta + h * dtheta) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(
        linear.jacobian @ dz + linear.parameter_jacobian @ dtheta,
        (ahead.residual - behind.residual) / 2e-6,
        rtol=1e-6,
        atol=1e-7,
    )
    at_zero = rows.linearize(0 * z, theta).jacobian
    assert at_zero.indices.dtype == np.int32 and at_zero.has_canonical_format
    assert np.array_equal(at_zero.indices, linear.jacobian.indices)
    owners = np.concatenate([each.owner for each in rows.measurements.values()])
    row, column = linear.jacobian.nonzero()
    assert ((owners[column] == rows.owner[row]) | (rows.owner[row] == -1)).all()
    assert (rows.is_data.sum(), (rows.owner == -1).sum(), len(rows.points)) == (7, 2, 28)


def test_a_transformed_field_is_seen_through_its_transform():
    def residual(u, x, y):
        return u.laplacian + u.d("x", "x", "y", "y") - 2 * (x + 2) ** 2 - 2 * (y + 1) ** 2 - 4

    def exact(x, y):
        return (x + 2) ** 2 * (y + 1) ** 2

    conditions = [Equation(residual), Dirichlet(exact), Neumann(0, on="x_min", slack=1)]
    unknowns = {"u": Field(transform=jnp.exp, initial=exact, mean=2.0)}
    formulation = formulate(Problem(SQUARE, [*conditions, Observations([[0, 0]], 4, 1)], unknowns))
    rows = formulation.collocate(GRID)
    values, flux = rows.linearize(rows.initial(), NONE).residual, rows.condition == 2
    np.testing.assert_allclose(values[~flux], 0, atol=1e-10)
    np.testing.assert_allclose(values[flux], -4 * np.array([1.25, 1.5, 1.75]) ** 2)
    assert rows.mean().sum() == 2 * 25
    np.testing.assert_allclose(formulation.transform("u")(np.ones((2, 1)), 5), [[np.e], [np.e]])


@pytest.mark.parametrize("guess", [1e-12, 3.0, 1e15])
def test_a_constant_guess_is_inverted_at_any_size(guess):
    unknowns = {"u": Field(transform=jnp.exp, initial=guess)}
    rows = formulate(Problem(SQUARE, [POISSON, Dirichlet(1)], unknowns)).probe([[0.5, 0.5]])
    np.testing.assert_allclose(rows.initial(), [np.log(guess), 0, 0, 0], atol=1e-12)


class SolvedField:
    """exp(x + 2y), over the axes in the other order."""

    axes = ("y", "x")

    def __init__(self, factor=1):
        self.factor = factor

    def __call__(self, X):
        return self.factor * np.exp(X @ [2, 1])

    def d(self, *axes):
        return SolvedField(2 ** axes.count("y"))


def test_a_solved_field_serves_as_guess_data_and_boundary_value():
    conditions = [
        Equation(lambda u, f, c: u.laplacian - c * f),
        Dirichlet(SolvedField(), on=["x_min", "x_max", "y_max"]),
        Robin(2, 1, 0, on="y_min"),
    ]
    unknowns = {"u": Field(mean=lambda x, y: jnp.exp(x + 2 * y), initial=SolvedField())}
    problem = Problem(SQUARE, conditions, unknowns, {"f": SolvedField(), "c": 5})
    rows = formulate(problem).collocate(GRID)
    np.testing.assert_allclose(rows.initial(), rows.mean())
    np.testing.assert_allclose(rows.linearize(rows.initial(), NONE).residual, 0, atol=1e-12)


def test_given_data_are_evaluated_once_and_nothing_is_compiled_again(caplog):
    calls = []

    def source(*, y, x, unused=3):
        calls.append(type(x))
        return x + y

    conditions = [Equation(lambda u, f: u.laplacian - f), Dirichlet(0)]
    formulation = formulate(Problem(SQUARE, conditions, given={"f": source}))
    calls.clear()  # It has been asked for its shape.
    formulation.collocate(GRID)
    with jax.log_compiles():
        rows = formulation.collocate(SQUARE.sample(5000))
        for _ in range(2):
            residual = rows.linearize(rows.initial(), NONE).residual
    assert calls == [np.ndarray] * 2 and not caplog.records
    expected = -rows.points.coordinates[rows.owner].sum(axis=1) * rows.is_interior
    np.testing.assert_allclose(residual, expected)


def test_noise_holds_slack_and_covariances():
    covariance = np.array([[2.0, 1.0], [1.0, 3.0]])
    conditions = [
        Equation(POISSON.residual, slack=0.5),
        Dirichlet(0),
        Observations([[0.5, 0.5]] * 2, [1, 2], covariance),
        Observations([[0.1, 0.2], [0, 0]], [3, 4], [0.1, 0.2]),
    ]
    rows = formulate(Problem(SQUARE, conditions)).collocate(GRID)
    expected = np.diag([0.25] * 10 + [0] * 18 + [0.01, 0.04])
    expected[26:28, 26:28] = covariance
    np.testing.assert_allclose(rows.noise.toarray(), expected)
    assert rows.linearize(rows.mean(), NONE).residual[rows.is_data].tolist() == [-1, -2, -3, -4]


def test_a_share_of_the_data_is_spread_evenly():
    X = SQUARE.sample(1600, layout="grid").coordinates
    data = [Observations(X, X[:, 0], 0.1), Observations(X[:3], [1], 0.1, weights=[[1, 1, 1]])]
    formulation = formulate(Problem(SQUARE, data))
    rows = formulation.collocate(GRID, data_share=64)
    kept = rows.points.coordinates[rows.owner[rows.condition == 0]]
    assert np.histogram2d(*kept.T, bins=4, range=[(0, 1)] * 2)[0].tolist() == [[4] * 4] * 4
    np.testing.assert_allclose(rows.linearize(rows.mean(), NONE).residual[:64], -kept[:, 0])
    assert formulation.fixed_points.shape == (1603, 2)


def test_duplicate_points_are_merged():
    twice = GRID.select(np.tile(np.arange(25), 2))
    jitter = np.repeat([0, 1e-14], 25)[:, None]
    twice = Points(twice.axes, twice.coordinates + jitter, Contacts(*twice.contacts), twice.parts)
    rows = formulate(Problem(SQUARE, [POISSON, Dirichlet(0)])).collocate(twice)
    assert (len(rows.points), len(rows.points.contacts.index), len(rows.owner)) == (25, 20, 25)


def test_periodic_faces_are_one_and_no_boundary():
    conditions = [POISSON, Periodic("x"), Dirichlet(0), Observations([[1, 0.5]], [1], 0.1)]
    formulation = formulate(Problem(SQUARE, conditions))
    rows = formulation.collocate(GRID)
    assert formulation.periodic == (0,) and len(rows.points) == 20
    assert np.bincount(rows.condition).tolist() == [12, 0, 8, 1]
    assert rows.points.coordinates[rows.owner[-1]].tolist() == [0, 0.5]
    assert [len(each) for each in formulation.selections(GRID)] == [8]


@pytest.mark.parametrize(
    "on",
    [
        lambda x, y: (np.hypot(x, y) < 0.6) | (x == 1),
        lambda x, y: (np.linalg.norm([x, y]) < 0.6) | (x == 1),
        lambda x, y: (jnp.linalg.norm(jnp.array([x, y])) < 0.6) | (x == 1),
        lambda x, y: jnp.hypot(x, y) < 0.6 or x == 1,
        lambda x, y: (np.linalg.norm(np.stack([x, y], axis=1), axis=1) < 0.6) | (x == 1),
        lambda x, y, normal: (jnp.sum(normal) < 0) & (x + y < 0.6) | (normal[0] == 1),
    ],
)
def test_an_on_function_judges_each_point_by_itself(on):
    (index,) = formulate(Problem(SQUARE, [POISSON, Dirichlet(0, on=on)])).selections(GRID)
    corner = {(0, 0), (0.25, 0), (0.5, 0), (0, 0.25), (0, 0.5)}
    assert set(map(tuple, GRID.coordinates[index])) == corner | {(1, k / 4) for k in range(5)}


def test_given_data_may_be_a_constant_function():
    conditions = [Equation(lambda u, f: u.laplacian - f), Dirichlet(0)]
    rows = formulate(Problem(SQUARE, conditions, given={"f": lambda x: 3})).probe(GRID.coordinates)
    assert (rows.linearize(rows.mean(), NONE).residual == -3).all()


def test_a_slab_starts_from_the_state_and_compiles_nothing(caplog):
    domain = SpaceTime(Box(x=(0, 1)), t=(0, 4))
    conditions = [
        Equation(lambda u: u.d("t", "t") - u.laplacian),
        Dirichlet(0, on=["initial", "x_min"]),
        Equation(lambda u: u.d("t") - 1, on="initial"),
        Neumann(0, on=lambda x, t: (x > 0.5) & (t < 3)),
        Dirichlet(0, on=lambda x, t: (x > 0.5) & (t >= 3)),
    ]
    formulation = formulate(Problem(domain, conditions))
    assert formulation.can_march and formulation.time_orders == {"u": 2}
    first = formulation.continued((0, 1), None)
    assert np.bincount(first.collocate(first.domain.sample(25, "grid")).condition)[2] == 4
    with jax.log_compiles():
        slab = formulation.continued((1, 2), {"u": [lambda X: 1 + X[:, 0], lambda X: 7 * X[:, 1]]})
        rows = slab.collocate(slab.domain.sample(25, layout="grid"))
        residual = rows.linearize(rows.mean(), NONE).residual
    start = rows.points.coordinates[rows.owner, 1] == 1
    assert residual[start].tolist() == [0, -1.25, -1.5, -1.75, -2, -7, -7, -7, -7]
    assert not caplog.records
    for extra in (Observations([[0.5, 1]], [1], 0.1), Dirichlet(0, on=At([[0.5, 1]]))):
        assert not formulate(Problem(domain, [*conditions, extra])).can_march


def test_a_flux_can_be_observed_on_a_flat_side():
    flux = Observations([[1, 0.3], [0.4, 0]], [0, 0], 0.1, of=lambda u: u.dn)
    rows = formulate(Problem(SQUARE, [flux])).collocate(GRID)
    z = exponential(rows.measurements["u"], np.array([1.0, 2.0]))
    np.testing.assert_allclose(rows.linearize(z, NONE).residual, [np.exp(1.6), -2 * np.exp(0.4)])


def test_all_derivatives_to_fourth_order_in_three_dimensions():
    along = [a for n in range(5) for a in itertools.combinations_with_replacement("xyz", n)]
    data = Observations([[0.0] * 3], [0], 1, of=lambda u: sum(u.d(*axes) for axes in along))
    cube, rates = Box(x=(0, 1), y=(0, 1), z=(0, 1)), {"x": 2.0, "y": 3.0, "z": 5.0}
    rows = formulate(Problem(cube, [data])).collocate(cube.sample(27, layout="grid"))
    z = exponential(rows.measurements["u"], np.array(list(rates.values())))
    expected = sum(np.prod([rates[axis] for axis in axes]) for axes in along)
    assert rows.linearize(z, NONE).residual == pytest.approx([expected])


def test_numeric_conditions_do_not_import_jax():
    script = """
import sys
from kfpde.geometry import Box
from kfpde.problem import *
line = Box(x=(0, 1))
conditions = [Robin(1, 2, 3), Observations([0.5], [1], 0.1)]
rows = formulate(Problem(line, conditions)).collocate(line.sample(5))
print(rows.linearize(rows.mean(), rows.initial_parameters()).residual, "jax" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "[-3. -3. -1.] False\n"

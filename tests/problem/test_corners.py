"""Which conditions hold where several meet, and valid problems that must not be refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde.problem as kf
from kfpde.geometry import Box, SpaceTime

pytestmark = pytest.mark.filterwarnings("error")

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))
STRIP = SpaceTime(LINE, t=(0, 1))
LAPLACE = kf.Equation(lambda u: u.laplacian)
ENDS = ["y_min", "y_max"]


def collocate(domain, conditions, *arguments):
    """The rows on a grid of five points an axis, which must be independent."""
    points = domain.sample(5 ** len(domain.axes), layout="grid")
    rows = kf.formulate(kf.Problem(domain, conditions, *arguments)).collocate(points)
    z = np.random.default_rng(0).random(len(rows.mean()))
    jacobian = rows.linearize(z, rows.initial_parameters()).jacobian.toarray()
    exact = jacobian[rows.noise.diagonal() == 0]
    assert np.linalg.matrix_rank(exact / np.abs(exact).max(axis=1, keepdims=True)) == len(exact)
    return rows


def at(rows, *point):
    """The conditions that hold at the point."""
    return rows.condition[(rows.points.coordinates[rows.owner] == point).all(axis=1)].tolist()


@pytest.mark.parametrize("slack", [0, 1e-3])
def test_a_value_is_fixed_once_and_derivatives_give_way(slack):
    conditions = [
        LAPLACE,
        kf.Neumann(0, on=["x_max", "y_max"], slack=slack),
        kf.Dirichlet(1, on="y_min", slack=slack),
        kf.Dirichlet(2, on="x_min", slack=slack),
    ]
    rows = collocate(SQUARE, conditions)
    corners = [at(rows, *corner) for corner in [(0, 0), (1, 0), (0, 1), (1, 1)]]
    assert corners == [[2], [2], [3], [0, 1, 1]]
    assert at(rows, 1, 0.5) == [0, 1]


def test_a_boundary_value_wins_over_the_initial_one():
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") - u.laplacian),
        kf.Dirichlet(1, on="initial"),
        kf.Robin(2, 1, 0, on="x_max"),
        kf.Dirichlet(0, on="x_min"),
        kf.Equation(lambda u: u.d("t"), on="initial"),
    ]
    rows = collocate(STRIP, conditions)
    assert [at(rows, x, 0) for x in (0, 0.5, 1)] == [[3], [1, 4], [1, 4]]
    assert [at(rows, x, 1) for x in (0, 0.5, 1)] == [[3], [0], [0, 2]]


@pytest.mark.parametrize(
    "side",
    [
        kf.Dirichlet(lambda t: jnp.sin(t) / t),
        kf.Equation(lambda u, t: u.value - jnp.sin(t) / t, on="boundary"),
    ],
)
def test_a_value_that_is_undefined_at_a_corner_gives_way(side):
    heat = kf.Equation(lambda u: u.d("t") - u.laplacian)
    assert at(collocate(STRIP, [heat, side, kf.Dirichlet(1, on="initial")]), 0, 0) == [2]


@pytest.mark.parametrize(
    ("hot", "others", "expected"),
    [
        (kf.Dirichlet(4, on="y_max"), [], 3),
        (kf.Robin(2, 0, 8, on="y_max"), [], 3),
        (kf.Equation(lambda u: u.value - 4, on="y_max"), [], 4),
        (kf.Dirichlet(4, on="y_max"), [kf.Dirichlet(4, on=kf.At([[0, 1]]))], 4),
    ],
)
def test_sides_that_disagree_meet_halfway(hot, others, expected):
    cold = kf.Dirichlet(2, on=["x_min", "x_max", "y_min"])
    rows = collocate(SQUARE, [LAPLACE, hot, cold, *others])
    residual = rows.linearize(np.full(rows.size, float(expected)), np.zeros(0)).residual
    assert residual[(rows.points.coordinates[rows.owner] == (0, 1)).all(axis=1)].tolist() == [0]


def test_the_ends_of_a_beam_keep_all_their_conditions():
    conditions = [
        kf.Equation(lambda u: 1e12 * u.d("x", "x", "x", "x") + 1),
        kf.Dirichlet(0, on="x_min"),
        kf.Neumann(0, on="x_min"),
        kf.Equation(lambda u: (u.d("x", "x"), u.d("x", "x", "x")), on="x_max"),
    ]
    rows = collocate(LINE, conditions)
    assert (at(rows, 0), at(rows, 1)) == ([1, 2], [0, 3, 3])


def test_a_clamped_plate_has_only_its_value_at_a_corner():
    def biharmonic(u):
        return u.d(*"xxxx") + 2 * u.d(*"xxyy") + u.d(*"yyyy")

    rows = collocate(SQUARE, [kf.Equation(biharmonic), kf.Dirichlet(0), kf.Neumann(0)])
    assert (at(rows, 0, 0), at(rows, 0, 0.5)) == ([1], [1, 2])


def test_conditions_that_repeat_others_are_imposed_once():
    conditions = [
        LAPLACE,
        kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x), on=["x_max", *ENDS]),
        kf.Equation(lambda u: 3 * u.value, on="x_max"),
        kf.Neumann(1e-9, on="x_min"),
        kf.Equation(lambda u: 1e9 * u.d("x") + 1, on="x_min"),
    ]
    assert np.bincount(collocate(SQUARE, conditions).condition).tolist() == [12, 13, 0, 3]


def test_exact_observations_may_repeat():
    data = kf.Observations([[0.3, 0.3], [0.3, 0.3], [0, 0]], [1, 1, 0], 0)
    assert collocate(SQUARE, [LAPLACE, kf.Dirichlet(0), data]).is_data.sum() == 1


@pytest.mark.parametrize(
    "right",
    [lambda x: x == 1, lambda x, y: x > 0.99 and y < 2, lambda normal: normal[0] > 0.5],
)
def test_a_function_selects_one_face_of_a_corner(right):
    conditions = [LAPLACE, kf.Neumann(1, on=right), kf.Robin(1, 1, 0, on=["x_min", *ENDS])]
    assert at(collocate(SQUARE, conditions), 1, 1) == [0, 1, 2]


@pytest.mark.parametrize(
    ("left", "right", "seam"),
    [(lambda x: x <= 0.5, lambda x: x >= 0.5, [1]), (lambda x: x < 0.5, lambda x: x > 0.5, [0])],
)
def test_two_functions_may_overlap_or_part_at_their_seam(left, right, seam):
    rows = collocate(SQUARE, [LAPLACE, kf.Dirichlet(0, on=left), kf.Dirichlet(1, on=right)])
    assert at(rows, 0.5, 0) == seam


def test_a_flow_needs_its_pressure_at_one_point_only():
    def stokes(u, v, p):
        return u.laplacian - p.d("x"), v.laplacian - p.d("y"), u.d("x") + v.d("y")

    conditions = [
        kf.Equation(stokes),
        kf.Equation(lambda u, v, y: (u.value - y, v.value), on="boundary"),
        kf.Dirichlet(0, on=kf.At([[0, 0]]), field="p"),
    ]
    rows = collocate(SQUARE, conditions, dict.fromkeys("uvp", kf.Field()))
    assert at(rows, 0, 0.5) == [0, 0, 0, 1, 1]
    # The walls' velocities already settle the divergence at a corner.
    assert at(rows, 1, 1) == [0, 0, 1, 1]
    assert at(rows, 0, 0) == [1, 1, 2]


@pytest.mark.parametrize("given", [None, {"g": lambda x: 1 / x}])
def test_an_equation_is_left_out_where_it_is_singular_on_the_boundary(given):
    def inside(u, x):
        return u.laplacian + u.d("x") / x

    residual = (lambda u, g: u.laplacian + u.d("x") * g) if given else inside
    conditions = [kf.Equation(residual), kf.Neumann(0, "x_min"), kf.Dirichlet(1, ["x_max", *ENDS])]
    assert at(collocate(SQUARE, conditions, None, given), 0, 0.5) == [1]


def value(on):
    return kf.Dirichlet(1, on=on)


@pytest.mark.parametrize(
    ("domain", "residual", "others", "count"),
    [
        (SQUARE, lambda u: u.d("x") + u.d("y"), [value(["x_min", "y_min"])], 25),
        (SQUARE, lambda u: u.d("y") - u.d("x", "x"), [value(["x_min", "x_max", "y_min"])], 25),
        (SQUARE, lambda u: u.laplacian - u.value, [kf.Neumann(0)], 45),
        (SQUARE, LAPLACE.residual, [kf.Neumann(0), value(kf.At([[0.5, 0.5]]))], 46),
        (SQUARE, LAPLACE.residual, [kf.Observations([[0.5, 0.5]], [1], 0.1)], 26),
        (SQUARE, lambda u: u.laplacian - u.value, [kf.Periodic("x"), kf.Periodic("y")], 16),
        (STRIP, lambda u: u.d("t") + u.d("x"), [kf.Periodic("x"), value("initial")], 20),
        (STRIP, lambda u, x: u.d("t") - x**2 * u.laplacian, [value(["initial", "x_max"])], 25),
        (STRIP, lambda u: u.d("t") - u.laplacian, [kf.Periodic("t"), value("boundary")], 20),
        (LINE, lambda u: u.d("x") - u.value, [value("x_min")], 5),
        (LINE, lambda u: u.laplacian + u.value, [value("x_min"), kf.Neumann(0, "x_min")], 6),
        (LINE, lambda u, x: u.laplacian + u.d("x") / x, [value("x_max")], 4),
        (LINE, lambda u, x: u.value**3 - x, [], 5),
    ],
)
def test_valid_problems_are_accepted(domain, residual, others, count):
    assert len(collocate(domain, [kf.Equation(residual), *others]).owner) == count


def test_a_residual_need_only_be_finite_near_the_first_guess():
    conditions = [kf.Equation(lambda u: u.laplacian - jnp.sqrt(u.value - 273)), kf.Dirichlet(300)]
    problem = kf.Problem(SQUARE, conditions, {"u": kf.Field(initial=298)})
    rows = kf.formulate(problem).collocate(SQUARE.sample(9, layout="grid"))
    assert rows.linearize(rows.initial(), np.zeros(0)).residual[0] == -5
    assert np.isnan(rows.linearize(rows.mean(), np.zeros(0)).residual[0])

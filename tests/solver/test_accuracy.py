"""A stated accuracy, the error estimate, and solutions with corners and layers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases.case import Case, rms, unit_square
from benchmarks.cases.engineering import LAPLACE, advection, corner, cube, helmholtz
from benchmarks.cases.inverse import decay
from benchmarks.cases.paper import elliptic
from benchmarks.cases.singular import jump
from kfpde.kernels.distortion import Spot, Warp, pulled_back
from kfpde.kernels.functionals import Functionals, derivative
from kfpde.nonlinear.context import SolveContext
from kfpde.nonlinear.settings import checked_settings
from kfpde.nonlinear.singularities import survey
from kfpde.problem import formulate
from kfpde.runtime.progress import Progress


def boundary_layer(width):
    equation = kf.Equation(lambda u: u.d("x") - width * u.d("x", "x") - 1)
    problem = kf.Problem(kf.Box(x=(0, 1)), [equation, kf.Dirichlet(0.0)])
    return Case(problem, {"u": lambda x: x - np.exp((x - 1) / width)})


def corner_on(domain, kernel=None):
    case = corner()
    return case._replace(
        problem=kf.Problem(domain, case.problem.conditions, {"u": kf.Field(kernel)})
    )


def surveyed(domain, *conditions):
    problem = kf.Problem(domain, [LAPLACE, *(conditions or [kf.Dirichlet(0.0)])])
    settings = checked_settings("auto", None, None, 50, None, 0)
    return survey(SolveContext(formulate(problem), settings, Progress(False)))


@pytest.fixture(scope="module")
def refined_corner():
    return kf.solve(corner().problem, 4500, accuracy=5e-4)


@pytest.fixture(scope="module")
def thin_layer():
    return kf.solve(boundary_layer(1e-4).problem, accuracy=1e-6)


@pytest.mark.parametrize("warps", [(), (Warp(0, 0.0, 1.0, ((0.4, 0.2, 5.0),)),)])
def test_pulled_back_functionals_match_differences(warps):
    spot, rates = Spot((0.3, 0.6), ((2.0, 0.5), (0.0, 3.0)), 0.4, 2.5), np.array([0.7, -1.2])
    X = np.random.default_rng(0).random((20, 2))

    def measured(orders, points):
        """Of w(x) ξ(g(x)), for ξ = exp(rates · x)."""
        own = pulled_back(Functionals.everywhere(points, [derivative(orders)]), [spot], warps)
        factors = [np.prod(rates**powers) for ((powers, _),) in own.operators]
        return own.weights @ factors * np.exp(own.points @ rates)

    for orders in itertools.product(range(3), range(2)):
        for step in np.eye(2, dtype=int):
            slope = (measured(orders, X + 1e-6 * step) - measured(orders, X - 1e-6 * step)) / 2e-6
            assert rms(measured(orders + step, X) - slope) < 1e-6 * rms(slope)


def test_corners_are_found_with_their_exponents():
    (found,) = surveyed(corner().problem.domain).singular
    assert found.place.tolist() == [0, 0] and found.exponent == pytest.approx(2 / 3)

    step = kf.Box(x=(-1, 1), y=(-1, 1), z=(0, 1)) - kf.Box(x=(0, 2), y=(-2, 0), z=(-1, 2))
    (edge,) = surveyed(step).singular
    assert np.abs(edge.place[:2]).max() < 1e-9 and np.abs(edge.along).tolist() == [[0, 0, 1]]

    def insulated(x, y):
        return (y < 1e-9) & (x > 1e-9) & (x < 0.37)

    held = kf.Dirichlet(0.0, on=lambda x, y: ~insulated(x, y))
    (junction,) = surveyed(unit_square(), held, kf.Neumann(0.0, on=insulated)).singular
    assert junction.place == pytest.approx([0.37, 0], abs=2e-5) and junction.exponent == 0.5
    assert not surveyed(unit_square() - kf.Ball((0.5, 0.5), 0.2)).singular


def test_a_count_of_points_converges_at_a_corner():
    case = corner()
    coarse, fine = (kf.solve(case.problem, count) for count in (500, 4000))
    assert case.relative_error(fine) < min(2.5e-3, case.relative_error(coarse) / 2)
    assert 1 / 3 < fine.error_estimate / case.relative_error(fine) < 4


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
@pytest.mark.parametrize(("case", "count"), [(helmholtz, 3000), (advection, 5000)])
def test_the_estimate_survives_a_coarsest_solve_that_resolves_nothing(case, count):
    solution = kf.solve(case().problem, count)
    assert 1 < solution.error_estimate / case().relative_error(solution) < 7


def test_refined_points_beat_uniform_ones_tenfold(refined_corner):
    case = corner()
    points = case.problem.domain.sample(len(refined_corner.points))
    uniform = case.relative_error(kf.solve(case.problem, points))
    assert case.relative_error(refined_corner) < min(uniform / 10, 2e-4)


def test_the_corner_of_a_point_cloud_is_found():
    points = corner().problem.domain.sample(1200)
    case = corner_on(kf.PointCloud(points.on("interior"), points.on("boundary")))
    assert case.relative_error(kf.solve(case.problem)) < 6e-3


def test_a_given_kernel_at_a_corner_warns():
    case = corner_on(corner().problem.domain, kf.Matern(3.5, 0.5))
    with pytest.warns(kf.AccuracyWarning, match=r"singular near \(0, 0\)"):
        solution = kf.solve(case.problem, 800)
    assert case.relative_error(solution) > 1e-2


def test_derivatives_and_deviations_near_a_corner(refined_corner):
    case, field = corner(), refined_corner["u"]
    X = case.probes(300)
    z = X @ [1, 1j] * np.exp(-0.75j * np.pi)
    slope = np.imag(2 / 3 * z ** (-1 / 3) * np.exp(-0.25j * np.pi))
    assert rms(field.d("x")(X) - slope) < 2e-3 * rms(slope)
    dense, sparse = (
        kf.solve(case.problem, 400, backend=backend, learn=False)["u"].std(X)
        for backend in ("dense", "sparse")
    )
    assert rms(sparse - dense) < 0.3 * rms(dense)


def test_a_jump_in_the_boundary_values():
    problem = kf.Problem(unit_square(), [LAPLACE, kf.Dirichlet(lambda x, y: jnp.arctan2(y, x))])
    case = Case(problem, {"u": lambda x, y: np.arctan2(y, x)})
    assert case.relative_error(kf.solve(problem, accuracy=3e-3)) < 1e-3


@pytest.mark.slow
def test_a_short_last_step_to_the_cap_is_no_reason_to_refuse():
    case = jump()
    assert case.variation_error(kf.solve(case.problem, 15_000, accuracy=1e-4)) < 1e-4


def test_a_thin_layer_takes_few_points(thin_layer):
    case, X = boundary_layer(1e-4), 1 - np.linspace(0, 1e-3, 200)[:, None]
    assert len(thin_layer.points) <= 1000
    assert case.relative_error(thin_layer) < 1e-6 and case.error(thin_layer, X=X) < 1e-5
    assert thin_layer["u"].d("x")([1.0]) == pytest.approx(1 - 1e4, rel=1e-3)
    X = case.probes(300)
    assert 0.1 < rms(thin_layer["u"].std(X)) / case.error(thin_layer, X=X) < 1000


def test_a_standing_front_in_space_and_time():
    def front(x, t, lib=jnp):
        return -lib.tanh((x - 0.2) / 0.005) * lib.exp(-t)

    def equation(x, t, u):
        source = -front(x, t) - jax.grad(jax.grad(front))(x, t) / 100
        return u.d("t") - u.d("x", "x") / 100 - source

    domain = kf.SpaceTime(kf.Box(x=(-1, 1)), t=(0, 1))
    conditions = [kf.Equation(equation), kf.Dirichlet(front, on=["initial", "boundary"])]
    case = Case(kf.Problem(domain, conditions), {"u": lambda x, t: front(x, t, np)})
    assert case.relative_error(kf.solve(case.problem, 1000, accuracy=1e-2)) < 1e-2


@pytest.mark.parametrize("name", ["refined_corner", "thin_layer"])
def test_adapted_solutions_are_saved_whole(name, request, tmp_path):
    solution = request.getfixturevalue(name)
    solution.save(tmp_path / "saved")
    loaded, X = kf.load(tmp_path / "saved"), solution.points.coordinates[::40]
    assert loaded["u"].d("x")(X) == pytest.approx(solution["u"].d("x")(X), rel=1e-9)
    assert loaded.error_estimate == solution.error_estimate


@pytest.mark.parametrize(
    ("case", "accuracy", "most"),
    [(elliptic, 1e-3, 900), (cube, 5e-3, 800), (lambda: advection(4.0), 2e-2, 10_000)],
)
def test_smooth_problems_meet_the_accuracy(case, accuracy, most):
    solution = kf.solve(case().problem, most, accuracy=accuracy)
    assert case().relative_error(solution) < accuracy and solution.error_estimate < accuracy
    assert len(solution.points) <= most


def test_the_cap_is_named_and_the_solution_carried():
    case = elliptic()
    with pytest.raises(kf.ConvergenceError, match="cap on points") as caught:
        kf.solve(case.problem, 900, accuracy=1e-8)
    solution = caught.value.solution
    assert f"{solution.error_estimate:.1e}" in str(caught.value) and not solution.converged
    assert len(solution.points) <= 900 and case.relative_error(solution) < 1e-3


def test_the_rounding_floor_is_named():
    case = boundary_layer(0.02)
    with pytest.raises(kf.ConvergenceError, match="rounding floor") as caught:
        kf.solve(case.problem, accuracy=1e-15, backend="sparse")
    assert case.relative_error(caught.value.solution) < 1e-7


def test_noise_limits_the_accuracy():
    with pytest.raises(kf.ConvergenceError, match="noise of the data") as caught:
        kf.solve(decay().problem, accuracy=1e-6, backend="sparse")
    assert caught.value.solution["k"].value == pytest.approx(1.9e-7, rel=0.02)
    assert 5e-4 < caught.value.solution.error_estimate < 5e-3


def test_a_high_degree_gives_many_digits_from_few_points():
    case = elliptic()
    solution = kf.solve(case.problem, accuracy=5e-9)
    assert solution.kernels["u"].extra_degrees > 0 and len(solution.points) < 5000
    assert case.variation_error(solution) < 2e-9


def test_a_weak_singularity_does_not_hide_beneath_a_high_degree():
    def smooth(x, y):
        return 4 * np.sin(4 * np.pi * x) * np.sin(4 * np.pi * y)

    def exact(x, y):
        z = x + 1j * y + 1e-300
        return smooth(x, y) + 0.1 * (z * z * np.log(z)).imag

    square = kf.Box(x=(0, 1), y=(0, 1))
    equation = kf.Equation(lambda u, s: u.laplacian + 32 * np.pi**2 * s)
    given = {"s": smooth, "g": exact}
    problem = kf.Problem(square, [equation, kf.Dirichlet(lambda g: g)], given=given)
    solution, X = kf.solve(problem, accuracy=2e-7), square.sample_inside(4000, seed=5)
    assert solution.kernels["u"].extra_degrees > 0
    assert np.std(solution["u"](X) - exact(*X.T)) < 2e-7 * np.std(exact(*X.T))

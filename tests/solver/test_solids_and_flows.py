"""Real loads and boundary conditions, against published figures and finite elements."""

import warnings

import numpy as np
import pytest

import kfpde as kf
from benchmarks.calibration.generator import draw
from benchmarks.cases import engineering, flows, paper, parts, singular, solids
from benchmarks.cases.case import Case, rms, unit_square

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")
few_points = pytest.mark.usefixtures("no_alarm")


@pytest.fixture
def no_alarm():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.AccuracyWarning)
        yield


def off(case, solution, figure):
    of, true = case.figures[figure]
    return abs(of(solution) / true - 1)


def within(case, most):
    """The best solve that so many points give, placed by the solver."""
    with pytest.raises(kf.ConvergenceError, match="cap on points") as caught:
        kf.solve(case.problem, most, accuracy=1e-9)
    return caught.value.solution


@pytest.mark.parametrize("length", [5.0, 20.0])
def test_a_cantilever_sags_and_carries_its_weight(length):
    case = solids.cantilever(length)
    solution = kf.solve(case.problem)
    assert off(case, solution, "tip") < 3e-3 and off(case, solution, "section") < 1e-3
    assert off(case, solution, "reaction") < 1e-3


@pytest.mark.slow
def test_even_points_keep_the_reaction_at_singular_corners():
    case = solids.cantilever()
    solution = kf.solve(case.problem, 4000)
    assert off(case, solution, "reaction") < 5e-4 and off(case, solution, "tip") < 3e-4


def test_a_smooth_solution_on_few_points_is_as_accurate_as_under_a_matern_kernel():
    case, matern = paper.elliptic(), paper.elliptic(kf.Matern(3.5, 0.8))
    solution = kf.solve(case.problem, 2000)
    assert case.error(solution) < 2 * case.error(kf.solve(matern.problem, 2000))
    assert solution.error_estimate == pytest.approx(case.variation_error(solution), rel=0.5)


@few_points
@pytest.mark.slow
def test_a_cantilever_in_three_dimensions():
    case = solids.cantilever_3d()
    solution = kf.solve(case.problem, 500, backend=kf.Sparse(20))
    assert off(case, solution, "tip") < 0.02


@few_points
def test_units_and_offsets_change_nothing_that_matters():
    for case in solids.cantilever(), solids.cantilever(metre=1e3, young=2e11, offset=293.0):
        assert off(case, kf.solve(case.problem, 400), "tip") < 5e-3


@pytest.mark.parametrize("make", [solids.bending, flows.poiseuille])
def test_polynomial_solutions_are_exact_and_raise_no_alarm(make):
    case = make()
    solution = kf.solve(case.problem, 700)
    assert case.variation_error(solution) < 1e-7 and solution.error_estimate < 1e-7


def test_the_stress_at_a_hole_and_its_error_bars():
    case = solids.hole()
    solution, finer = kf.solve(case.problem), kf.solve(case.problem, 3000, accuracy=2e-4)
    assert off(case, solution, "stress") < 3e-3 and off(case, solution, "reaction") < 1e-3
    X = case.probes(500)
    for name in "uv":
        errors, deviations = solution[name](X) - finer[name](X), solution[name].std(X)
        assert np.mean(np.abs(errors) < 1.96 * deviations) > 0.85
        assert rms(deviations) < 30 * rms(errors)


@pytest.mark.slow
def test_flow_over_a_step_keeps_its_flux():
    case = flows.step()
    solution = within(case, 1000)
    assert off(case, solution, "outflow") < 1e-3 and off(case, solution, "inlet pressure") < 0.03


def test_a_slanted_bracket():
    case = parts.bracket()
    solution = kf.solve(case.problem)
    assert max(off(case, solution, figure) for figure in case.figures) < 1e-3


def test_a_closed_flow_is_not_spoilt_by_the_quadrature_of_its_total():
    case = engineering.kovasznay()
    assert case.relative_error(kf.solve(case.problem, 400)) < 2e-3


@pytest.mark.parametrize(
    ("make", "accuracy"), [(singular.jump, 3e-3), (singular.front, 2e-2), (singular.blurred, 3e-3)]
)
def test_refinement_finds_jumps_fronts_and_layers(make, accuracy):
    case = make()
    assert case.variation_error(kf.solve(case.problem, 12_000, accuracy=accuracy)) < accuracy


@few_points
def test_the_direct_solver_agrees_with_the_exact_prior():
    case = solids.cantilever()
    dense, sparse = (kf.solve(case.problem, 250, backend=each) for each in ("dense", "sparse"))
    assert "dense" in repr(dense) and "nested dissection" in repr(sparse)
    X = case.probes(300)
    assert rms(sparse["v"](X) - dense["v"](X)) < 3e-3 * rms(dense["v"](X))


def test_conjugate_gradients_agree_with_the_exact_prior():
    case = paper.elliptic()
    dense = kf.solve(case.problem, 900, backend="dense")["u"]
    iterative = kf.solve(case.problem, 4000, backend=kf.Sparse(solver="cg"))
    assert "conjugate gradients" in repr(iterative)
    X = case.probes(300)
    assert rms(iterative["u"](X) - dense(X)) < 2e-3 * np.std(dense(X))


@few_points
def test_conjugate_gradients_do_not_leak():
    case, iterative = solids.cantilever(), kf.Sparse(solver="cg")
    dense, found = (
        kf.solve(case.problem, 250, backend="dense"),
        kf.solve(case.problem, 1500, backend=iterative),
    )
    assert off(case, found, "reaction") < 1e-3
    assert off(case, found, "tip") < 3e-3 and 0 < found.history[0].cg_iterations < 500
    X = case.probes(300)
    assert rms(found["v"](X) - dense["v"](X)) < 1e-2 * rms(dense["v"](X))


@few_points
def test_conjugate_gradients_balance_a_closed_flow_whose_total_is_fixed():
    """Creeping flow in a square, under a lid that slides at one. Its eddy has ψ = −0.1001."""
    conditions = [
        kf.Equation(
            lambda u, v, p: (u.laplacian - p.d("x"), v.laplacian - p.d("y"), u.d("x") + v.d("y"))
        ),
        kf.Dirichlet(1.0, on="y_max", field="u"),
        kf.Dirichlet(0.0, on=["x_min", "x_max", "y_min"], field="u"),
        kf.Dirichlet(0.0, field="v"),
        kf.Dirichlet(0.0, on=kf.At([[0.5, 0.0]]), field="p"),
    ]
    problem = kf.Problem(unit_square(), conditions, {name: kf.Field() for name in "uvp"})
    solution = kf.solve(problem, 900, backend=kf.Sparse(solver="cg"))
    y = np.linspace(0, 0.765, 200)
    stream = np.trapezoid(solution["u"](np.column_stack([0.5 + 0 * y, y])), y)
    assert stream == pytest.approx(-0.10007, rel=0.02)


@few_points
@pytest.mark.slow
def test_conjugate_gradients_converge_where_the_quadrature_misses_a_fixed_total():
    case = engineering.kovasznay()
    solution = kf.solve(case.problem, 200, backend=kf.Sparse(solver="cg"))
    assert case.relative_error(solution) < 0.1


def test_random_points_take_about_as_many_iterations_as_a_grid():
    case = paper.elliptic()
    points = case.problem.domain.sample(10_000, "random")
    solution = kf.solve(case.problem, points)
    assert max(step.cg_iterations for step in solution.history) < 70
    assert case.error(solution) < 1e-4


@few_points
def test_few_points_on_a_strip_with_no_held_value_can_be_solved():
    case = draw(4, 137).case
    assert case.variation_error(kf.solve(case.problem, 182)) < 0.02


@few_points
def test_very_few_points_are_solved_and_saved_whole(tmp_path):
    case = draw(3, 11).case
    with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
        solution = kf.solve(case.problem, 70)
    solution.save(tmp_path / "few.kfpde")
    X, loaded = case.probes(20), kf.load(tmp_path / "few.kfpde")
    np.testing.assert_allclose(loaded["u"].std(X), solution["u"].std(X), rtol=1e-6)


def test_the_kernels_of_a_solution_serve_another_solve():
    conditions = [kf.Equation(lambda u: u.laplacian - 4), kf.Dirichlet(lambda x, y: x**2 + y**2)]
    first = kf.solve(kf.Problem(unit_square(), conditions), 300)
    problem = kf.Problem(unit_square(), conditions, {"u": kf.Field(first.kernels["u"])})
    case = Case(problem, {"u": lambda x, y: x**2 + y**2})
    again = kf.solve(problem, 200)
    assert again.kernels == first.kernels and case.error(again) < 1e-9


def test_a_solid_that_can_spin_is_refused():
    pins = [kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]), field=name) for name in "uv"]
    conditions = [solids.equilibrium(), solids.loaded("boundary"), *pins]
    with pytest.raises(kf.ProblemError, match="free to spin"):
        kf.solve(solids.solid(unit_square(), conditions))


def test_a_solid_that_can_slide_is_refused():
    others = ["x_max", "y_min", "y_max"]
    conditions = [solids.equilibrium(1.0), *solids.symmetric("x_min", "u"), solids.loaded(others)]
    with pytest.raises(kf.ProblemError, match="v is fixed only up to a constant"):
        kf.solve(solids.solid(unit_square(), conditions))


def test_an_inlet_without_an_outlet_is_refused():
    equation = flows.poiseuille().problem.conditions[0]
    conditions = [
        equation,
        kf.Dirichlet(lambda y: y * (1 - y), on="x_min", field="u"),
        kf.Dirichlet(0.0, on=["x_max", "y_min", "y_max"], field="u"),
        kf.Dirichlet(0.0, field="v"),
        kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]), field="p"),
    ]
    problem = kf.Problem(unit_square(), conditions, {name: kf.Field() for name in "uvp"})
    with pytest.raises(kf.ProblemError, match="cannot flow out"):
        kf.solve(problem)


def test_a_direct_solve_that_will_not_fit_is_refused():
    with pytest.raises(kf.CapacityError, match="direct solve"):
        kf.solve(solids.hole().problem, 5_000_000, backend=kf.Sparse(solver="direct"))

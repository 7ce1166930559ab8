"""Fluxes, shapes, systems, high orders and long times, at small sizes and default settings."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import engineering, paper
from benchmarks.cases.case import Case

BACKENDS = pytest.mark.parametrize("backend", ["dense", "sparse"])


@BACKENDS
@pytest.mark.parametrize(
    ("make", "count", "bound"),
    [
        (engineering.biharmonic, 500, 2e-5),
        (engineering.cube, 700, 3e-3),
        (engineering.holes, 1500, 6e-3),
        (engineering.string, 1500, 3e-2),
    ],
)
def test_on_both_back_ends(make, count, bound, backend):
    case = make()
    assert case.relative_error(kf.solve(case.problem, count, backend=backend)) < bound


def test_helmholtz():
    case = engineering.helmholtz()
    assert case.relative_error(kf.solve(case.problem, 10_000)) < 1e-3


def test_the_reference_for_holes_has_the_published_values():
    X, values = engineering.HOLES_VALUES
    np.testing.assert_allclose(engineering.holes().exact["u"](*np.array(X).T), values, atol=2e-8)


def test_plate():
    X, values = engineering.PLATE_VALUES
    solution = kf.solve(engineering.plate().problem, 8000)
    np.testing.assert_allclose(solution["T"](X), values, atol=0.08)


def test_slab():
    case = engineering.slab()
    X = case.probes()
    assert case.error(kf.solve(case.problem, 10_000), X=X[X[:, 1] > 0.05]) < 1e-3


@BACKENDS
@pytest.mark.parametrize("metre", [1.0, 1000.0])
def test_beam(metre, backend):
    case = engineering.beam(metre)
    assert case.relative_error(kf.solve(case.problem, 100, backend=backend)) < 1e-5


def test_beam_on_many_points():
    case = engineering.beam()
    assert case.relative_error(kf.solve(case.problem, 50_000)) < 1e-7


@pytest.mark.slow
def test_the_cavity_converges_from_rest():
    solution = kf.solve(engineering.cavity().problem, 1200)
    y = np.linspace(0, 1, 401)
    across = solution["u"](np.column_stack([np.full(401, 0.5), y]))
    assert abs(np.trapezoid(across, y)) < 2e-3  # As much flows back as forth.
    assert -0.19 < across.min() < -0.14


def test_darcy():
    case = paper.darcy(300, 1e-5)
    solution = kf.solve(case.problem, 900)
    assert case.relative_error(solution, ["u"]) < 5e-3
    assert case.relative_error(solution, ["a"]) < 6e-2


def test_the_work_is_linear_in_the_end_time():
    iterations = []
    for end in (4, 8):
        case = engineering.advection(end)
        solution = kf.solve(case.problem, 2000 * end)
        assert "time slabs" in repr(solution)
        assert case.relative_error(solution) < 3e-3 * end
        iterations.append(sum(step.cg_iterations for step in solution.history))
    assert iterations[1] < 2.6 * iterations[0]


@pytest.mark.parametrize("layout", [None, "grid"])
def test_slabs_carry_the_velocity(layout):
    case = engineering.string(end=4.0)
    points = case.problem.domain.sample(14_400, layout) if layout else 14_400
    solution = kf.solve(case.problem, points)
    assert "time slabs" in repr(solution)
    assert case.relative_error(solution) < (5e-2 if layout else 3e-3)


def test_periodic_axes_wrap():
    u = kf.solve(engineering.advection(0.5).problem, 900)["u"]
    np.testing.assert_allclose(u([[1.2, 0.3], [-0.8, 0.3]]), np.sin(-0.2 * np.pi), atol=2e-3)


@BACKENDS
def test_radiation_from_a_curved_surface(backend):
    def exact(x, y):
        return 600 - 100 * (x**2 + y**2)

    conditions = [
        kf.Equation(lambda T: T.laplacian + 400),
        kf.Equation(lambda T: T.dn + 200 * (T.value / 500) ** 4, on="ball"),
    ]
    problem = kf.Problem(kf.Ball([0, 0], 1), conditions, {"T": kf.Field(initial=300.0)})
    assert Case(problem, {"T": exact}).error(kf.solve(problem, 1200, backend=backend)) < 0.02


def test_a_thin_gap_warns():
    domain = kf.Box(x=(0, 1), y=(0, 1)) - kf.Box(x=(0.499, 0.501), y=(0.3, 2), name="slit")
    conditions = [engineering.LAPLACE, kf.Dirichlet(lambda x: jnp.cos(x))]
    with pytest.warns(kf.AccuracyWarning, match="thin gap"):
        kf.solve(kf.Problem(domain, conditions, {"u": kf.Field(kf.Matern(3.5, 0.3))}), 400)

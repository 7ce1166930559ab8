"""Forward problems against exact solutions, and the sparse back end against the dense one."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import Case, rms

KERNEL = kf.Matern(3.5, 0.3)


def on_grid(case, count, **options):
    return kf.solve(case.problem, case.problem.domain.sample(count, "grid"), **options)


def line(kernel=None):
    def equation(x, u):
        return -u.d("x", "x") + u.value**3 - 49 * jnp.sin(7 * x) - jnp.sin(7 * x) ** 3

    conditions = [kf.Equation(equation), kf.Dirichlet(lambda x: jnp.sin(7 * x))]
    problem = kf.Problem(kf.Box(x=(0, 1)), conditions, {"u": kf.Field(kernel)})
    return Case(problem, {"u": lambda x: np.sin(7 * x)})


def test_the_error_falls_at_fourth_order():
    case, sides = paper.elliptic(KERNEL), np.array([26, 51, 101])
    errors = [case.error(on_grid(case, side**2, backend="sparse")) for side in sides]
    assert errors[-1] < 2e-5
    assert (np.diff(np.log(errors)) / np.diff(np.log(sides - 1)) < -4).all()


@pytest.mark.parametrize(("layout", "bound"), [("uniform", 1e-4), ("random", 1.5e-3)])
def test_other_layouts(layout, bound):
    case = paper.elliptic()
    solution = kf.solve(case.problem, case.problem.domain.sample(5000, layout))
    assert case.error(solution) < bound
    assert max(step.cg_iterations for step in solution.history) < 150


@pytest.mark.parametrize(
    ("make", "bound"),
    [(paper.rough, 1e-6), (paper.eikonal, 3e-5), (paper.monge, 1e-7), (paper.burgers, 2e-3)],
)
def test_nonlinear_problems_with_no_kernel_given(make, bound):
    case = make()
    solution = kf.solve(case.problem, 3600)
    assert solution.converged and "sparse" in repr(solution)
    assert case.error(solution) < bound


def test_sparse_closes_in_on_dense():
    case = paper.elliptic(KERNEL)
    X, dense = case.probes(500), on_grid(case, 900, backend="dense")
    gaps = [
        rms(on_grid(case, 900, backend=kf.Sparse(neighbors))["u"](X) - dense["u"](X))
        for neighbors in (10, 30, 90)
    ]
    assert gaps[0] > 1.3 * gaps[1] > 3 * gaps[2]
    assert gaps[2] < 0.2 * case.error(dense)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_derivatives_anywhere(backend):
    case = paper.monge()
    u, X = kf.solve(case.problem, 900, backend=backend)["u"], case.probes(200)
    (x, y), exact = (X - 0.5).T, case.exact["u"](*X.T)
    np.testing.assert_allclose(u.d("x")(X), x * exact, atol=6e-4)
    np.testing.assert_allclose(u.d("x").d("y")(X), x * y * exact, atol=3e-2)
    assert u(X[:7]).tolist() == u(X)[:7].tolist()


def test_evaluating_outside_is_an_error_unless_a_value_is_given():
    u = kf.solve(paper.elliptic(KERNEL).problem, 600)["u"]
    with pytest.raises(kf.ProblemError, match="outside the domain"):
        u([[0.5, 0.5], [1.01, 0.5]])
    values = u([[1.01, 0.5], [1 + 1e-9, 0.5]], outside=np.nan)
    assert np.isnan(values[0]) and abs(values[1]) < 0.1


@pytest.mark.parametrize("layout", [None, "grid"])
def test_points_below_the_rounding_floor_do_no_harm(layout):
    case = line()
    points = case.problem.domain.sample(100_000, layout) if layout else 100_000
    many, few = kf.solve(case.problem, points), kf.solve(case.problem, 2000)
    assert "rounding floor" in repr(many)
    # Both errors are rounding, from 2e-10 to 1.3e-9 with the count and the processor's BLAS.
    assert max(case.error(many), case.error(few)) < 4e-9


def test_the_sparse_back_end_stops_at_its_floor():
    case = line(KERNEL)
    many, few = (kf.solve(case.problem, count, backend="sparse") for count in (100_000, 2000))
    assert 5000 < len(many.points) < 10_000
    # Both errors are rounding.
    assert max(case.error(many), case.error(few)) < 3e-10


def test_duplicate_and_nearly_duplicate_points():
    case = paper.elliptic(KERNEL)
    grid = case.problem.domain.sample(900, "grid")
    doubled = grid.select(np.tile(np.arange(900), 2))
    close = grid.on("interior")[:50] + 1e-8
    points = kf.Points(
        grid.axes, np.vstack([doubled.coordinates, close]), doubled.contacts, grid.parts
    )
    solution = kf.solve(case.problem, points, backend="sparse")
    assert len(solution.points) == 900
    assert case.error(solution) < 1.5 * case.error(kf.solve(case.problem, grid, backend="sparse"))


def test_the_history_and_the_report():
    solution = on_grid(paper.elliptic(KERNEL), 900, backend="sparse")
    residuals = [step.residual for step in solution.history]
    assert residuals[-1] < 1e-8 < residuals[0] and solution.history[-1].step_length == 1
    iterations = sum(step.cg_iterations for step in solution.history)
    for text in ("M = 900", "N = 1,684", "Matérn 7/2", f"{iterations} CG iterations", "GB"):
        assert text in repr(solution)


def test_stalled_iterations_turn_to_the_direct_solver(monkeypatch):
    monkeypatch.setattr("kfpde.backends.sparse._PATIENCE", 1)
    monkeypatch.setattr("kfpde.backends.sparse._LAST_PATIENCE", 1)
    case = paper.elliptic(KERNEL)
    solution = on_grid(case, 2304)
    assert "since conjugate gradients stalled" in repr(solution)
    assert case.error(solution) < 5e-4
    with pytest.raises(kf.ConvergenceError, match="solver='direct'"):
        on_grid(case, 400, backend=kf.Sparse(solver="cg"))


def test_the_answer_does_not_depend_on_the_threads():
    script = (
        "import hashlib, kfpde as kf; from benchmarks.cases.paper import elliptic; c = elliptic();"
        "values = kf.solve(c.problem, 9000)['u'](c.probes());"
        "print(hashlib.sha256(values.tobytes()).hexdigest())"
    )

    def digest(threads):
        names = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
        environment = os.environ | dict.fromkeys(names, threads)
        return subprocess.check_output([sys.executable, "-c", script], env=environment)

    assert digest("1") == digest("3")

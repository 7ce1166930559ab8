"""Gaussian kernels, the user's own, and the nuggets that make them usable."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import unit_square


class Bell(kf.Kernel):
    def __call__(self, x, y):
        return jnp.exp(-jnp.sum(((x - y) / jnp.array([0.2, 0.15])) ** 2) / 2)


def random_points(count):
    return unit_square().sample(count, "random", boundary_fraction=0.12)


def test_adaptive_nugget_works_where_the_plain_one_fails():
    case, points = paper.elliptic(kf.Gaussian(0.2)), random_points(1024)
    for nugget in 1e-12, 1e-13:
        assert case.error(kf.solve(case.problem, points, backend=kf.Dense(nugget))) < 5e-6
        with pytest.raises(kf.ConvergenceError, match=f"Cholesky .* nugget {nugget:g}"):
            kf.solve(case.problem, points, backend=kf.Dense(nugget, adaptive=False))


def test_failed_cholesky_names_the_nugget_and_leaves_no_nan():
    case = paper.elliptic(kf.Gaussian(0.5))
    with pytest.raises(kf.ConvergenceError, match=r"nugget 1e-20.*kf\.Dense\(nugget=") as raised:
        kf.solve(case.problem, random_points(300), backend=kf.Dense(1e-20))
    last = raised.value.solution
    assert not last.converged and last["u"](case.probes(50)).tolist() == [0.0] * 50


def test_own_kernel_equals_the_built_in_gaussian():
    own, built_in = (
        kf.solve(paper.elliptic(kernel).problem, random_points(400), backend=kf.Dense(1e-8))["u"]
        for kernel in (Bell(), kf.Gaussian({"y": 0.15, "x": 0.2}))
    )
    X = unit_square().sample_inside(100)
    np.testing.assert_allclose(built_in(X), paper.elliptic().exact["u"](*X.T), atol=0.05)
    np.testing.assert_allclose(own(X), built_in(X), atol=1e-7)
    np.testing.assert_allclose(own.d("x")(X), built_in.d("x")(X), atol=1e-6)


@pytest.mark.parametrize("kernel", [kf.Gaussian(0.2), Bell()], ids=["Gaussian", "own"])
def test_sparse_back_end_says_why_it_needs_matern(kernel):
    with pytest.raises(kf.ProblemError, match='needs a Matérn.*screening.*backend="dense"'):
        kf.solve(paper.elliptic(kernel).problem, 300, backend="sparse")


def test_each_field_has_its_own_nugget():
    # One exact value of 1 and a nugget η leave a mean of 1 / (1 + η) there.
    site, nuggets = [[0.5]], {"u": 0.25, "a": 1e-3}
    problem = kf.Problem(
        kf.Box(x=(0, 1)),
        [kf.Observations(site, [1.0], 0.0, of=name) for name in nuggets],
        dict.fromkeys(nuggets, kf.Field(kf.Gaussian(0.2, amplitude=3.0))),
    )
    for adaptive, variance in (True, 1.0), (False, 9.0):
        solution = kf.solve(problem, 10, backend=kf.Dense(nuggets, adaptive))
        for name, nugget in nuggets.items():
            assert solution[name](site) == pytest.approx(variance / (variance + nugget), rel=1e-9)
        assert "0.25 for u, 0.001 for a" in str(solution)

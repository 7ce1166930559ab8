"""Relaxation and the mixed form, against elimination."""

import functools

import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases.case import rms, unit_square

X = unit_square().sample_inside(300)
EDGE = unit_square().sample(400, "grid").on("boundary")


@functools.cache
def solved(backend, on_equation=0.0, on_boundary=0.0):
    conditions = [
        kf.Equation(lambda u: -u.laplacian + u.value**3 - 20, slack=on_equation),
        kf.Dirichlet(lambda x, y: x * y, slack=on_boundary),
    ]
    problem = kf.Problem(unit_square(), conditions, {"u": kf.Field(kf.Matern(3.5, 0.3))})
    return kf.solve(problem, unit_square().sample(400, "grid"), backend=backend)["u"]


@pytest.mark.parametrize("backend", ["dense", "sparse"])
@pytest.mark.parametrize("boundary_share", [0.0, 0.01], ids=["mixed", "relaxed"])
def test_relaxation_tends_to_elimination_like_beta_squared(backend, boundary_share):
    eliminated = solved(backend)(X)
    gaps = [rms(solved(backend, b, boundary_share * b)(X) - eliminated) for b in (1e-2, 1e-3)]
    assert gaps[1] < 1e-7
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_mixed_form_keeps_the_exact_conditions_exact(backend):
    def misses(u):
        inside = unit_square().sample(400, "grid").on("interior")
        laplacian = u.d("x", "x")(inside) + u.d("y", "y")(inside)
        return rms(-laplacian + u(inside) ** 3 - 20), rms(u(EDGE) - np.prod(EDGE, axis=1))

    equation, boundary = misses(solved(backend, on_equation=10.0))
    assert equation > 0.1 and boundary < 1e-7
    equation, boundary = misses(solved(backend, on_boundary=0.1))
    assert equation < 1e-5 and boundary > 1e-3

"""Dense, CG and direct solves of the same problems on the same points."""

import functools
import importlib.util
import sys

import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import rms, unit_square

# The back ends must agree even on points too few to resolve the solution.
pytestmark = pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")

KERNEL = kf.Matern(3.5, 0.3)
SMOOTH = {1: 1.0, 2: 0.5}
# Each problem, and its number of points.
CASES = {
    "forward": (lambda: paper.elliptic(KERNEL, amplitudes=SMOOTH), 196),
    "relaxed": (lambda: paper.elliptic(KERNEL, slack=30.0, amplitudes=SMOOTH), 196),
    "inverse": (lambda: paper.darcy(12, 3e-3, [kf.Matern(3.5, 0.5, 0.1), kf.Matern(2.5, 0.5)]), 64),
}
SPARSE = functools.partial(kf.Sparse, neighbors=25)
SOLVERS = {"direct": "nested dissection"}
if importlib.util.find_spec("sksparse"):
    SOLVERS["cholmod"] = "CHOLMOD"


def solve(kind, backend):
    case, count = CASES[kind]
    # Left to itself, an inverse solve under conjugate gradients stops once it is within the noise.
    options = {"backend": backend, "tolerance": 1e-5 if kind == "inverse" else None}
    return kf.solve(case().problem, unit_square().sample(count, "grid"), **options)


reference = functools.cache(solve)


def gap(one, other):
    """The largest relative RMS difference of any field."""
    X = unit_square().sample_inside(500)
    return np.max([rms(one[name](X) - other[name](X)) / rms(other[name](X)) for name in one])


@pytest.mark.parametrize("kind", CASES)
def test_cg_agrees_with_dense(kind):
    iterative = reference(kind, SPARSE(solver="cg"))
    assert gap(iterative, reference(kind, "dense")) < 1e-3
    assert "conjugate gradients" in str(iterative)


def test_the_slack_matters_far_more_than_the_back_end():
    assert gap(reference("relaxed", "dense"), reference("forward", "dense")) > 1e-2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", CASES)
def test_direct_agrees_with_cg_and_names_its_library(kind, solver):
    direct = solve(kind, SPARSE(solver=solver))
    # Both solve the same approximate problem, so only their tolerances separate them.
    assert gap(direct, reference(kind, SPARSE(solver="cg"))) < 1e-5
    assert f"direct by {SOLVERS[solver]}" in str(direct)


def test_cholmod_names_its_package_if_that_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(kf.MissingPackageError, match="pip install scikit-sparse"):
        solve("forward", SPARSE(solver="cholmod"))

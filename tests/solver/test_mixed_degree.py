"""A degree that is high where the solution is smooth, and low at its singularities."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import materials
from benchmarks.cases.case import Case, rms, unit_square
from benchmarks.cases.singular import rippled
from kfpde.adapt.singular_points import SingularityTest, self_similar_shares
from kfpde.backends.interface import Measured
from kfpde.backends.mixed_degree import MixedDegreeBackend
from kfpde.backends.scale_free import PointFactors
from kfpde.kernels.covariance import ScaleFreeCovariance
from kfpde.kernels.functionals import Functionals, derivative

ROOT, TIP = rippled("root", 12.0), np.array([0.5, 0.0])
KERNEL = ScaleFreeCovariance(3, (1.0, 1.0), 1.0, (0.0, 0.0))
VALUE, LAPLACIAN = derivative((0, 0)), (((2, 0), 1.0), ((0, 2), 1.0))


@pytest.fixture(scope="module")
def root():
    return kf.solve(ROOT.problem, accuracy=3e-6)


@pytest.fixture(scope="module")
def cone():
    """Points that draw together at the tip, their distances from it, and a field on them."""
    points = unit_square().sample_graded(
        lambda X: np.clip(0.1 * np.hypot(*(X - TIP).T), 2e-4, 0.04), 1.0
    )
    field = Measured(KERNEL, Functionals.everywhere(points.coordinates, [VALUE, LAPLACIAN]))
    return points.coordinates, np.hypot(*(points.coordinates - TIP).T), field


def harmonic(X, power):
    """The values and Laplacians of a power about the tip."""
    return np.outer((((X - TIP) @ [1, 1j]) ** power).real, [1, 0]).ravel()


def test_a_singularity_among_ripples_takes_few_points(root):
    """The usual degree needs about 20,000."""
    error = ROOT.variation_error(root)
    assert error < 3e-6 and len(root.points) < 12_000
    assert error / 2 < root.error_estimate < 10 * error
    assert "7 more degrees at" in repr(root)


def test_the_degree_is_low_at_the_singularity_and_high_far_from_it(root):
    is_raised = root._fields.fits[0].backend.is_raised["u"]
    distances = np.hypot(*(root.points.coordinates - TIP).T)
    assert is_raised[distances > 0.3].mean() > 0.8
    assert is_raised[np.argsort(distances)[:100]].mean() < 0.4


def test_its_slopes_and_deviations(root):
    X, step = ROOT.probes(500), 1e-6
    X = X[(np.abs(X - 0.5) < 0.49).all(axis=1)]
    slope = np.subtract(*(ROOT.exact["u"](X[:, 0] + each, X[:, 1]) for each in (step, -step)))
    assert rms(root["u"].d("x")(X) - slope / (2 * step)) < 1e-4
    errors, deviations = np.abs(root["u"](X) - ROOT.exact["u"](*X.T)), root["u"].std(X)
    assert np.mean(errors < 2 * deviations) > 0.9 and rms(deviations) < 30 * rms(errors)


def test_it_is_saved_and_pickled(root, tmp_path):
    X = ROOT.probes(50)
    root.save(tmp_path / "root.kfpde")
    loaded = kf.load(tmp_path / "root.kfpde")
    assert np.array_equal(loaded["u"](X), root["u"](X))
    assert np.array_equal(pickle.loads(pickle.dumps(root))["u"](X), root["u"](X))
    assert loaded["u"].std(X) == pytest.approx(root["u"].std(X), rel=1e-6)


def test_only_raised_points_reproduce_a_high_polynomial(cone):
    X, _, field = cone
    is_raised, ones = X[:, 0] > 0.6, {"u": np.ones(len(X))}
    backend = MixedDegreeBackend({"u": field}, {"u": 30}, ones, {"u": is_raised}, 7, {"u": 55})
    z, is_fine = harmonic(X, 11), backend.factors.clouds["u"].lengths < 0.045
    details = backend.details("u", z)
    assert np.median(details[is_fine & (X[:, 0] > 0.8)]) < 1e-11
    assert np.median(details[is_fine & (X[:, 0] < 0.2)]) > 1e-7
    Y = np.array([[0.83, 0.61], [0.17, 0.61]])
    missed = backend.predict("u", z, Functionals.everywhere(Y, [VALUE])) - harmonic(Y, 11)[::2]
    assert abs(missed[0]) < 1e-12 < 1e-9 < abs(missed[1])


@pytest.mark.parametrize(("power", "count"), [(0.5, 1), (1.5, 1), (7, 0)])
def test_singular_points_are_found_and_no_others(cone, power, count):
    X, distances, field = cone
    cloud = PointFactors({"u": field}, {"u": 30}, False).clouds["u"]
    ripples = np.outer(np.sin(3 * X[:, 0] + 2 * X[:, 1] + 1), [1, -13]).ravel()
    found = SingularityTest(field, cloud, 30)(harmonic(X, power) + ripples)
    assert np.count_nonzero(found[distances < 0.3]) == count
    assert np.count_nonzero(found[distances < 5e-4]) == count


def test_a_shell_that_is_rougher_than_those_round_it_is_cut_down(cone):
    X, distances, field = cone
    factors = PointFactors({"u": field}, {"u": 30}, False)
    whitened, deviations = factors.innovations("u", harmonic(X, 0.5))
    true, is_tip = whitened * deviations, distances == distances.min()
    is_shell = (distances > 3e-3) & (distances < 6e-3)
    shares = self_similar_shares(factors.clouds["u"], true, is_tip)
    assert np.median(shares[is_shell]) == 1
    shares = self_similar_shares(factors.clouds["u"], true * np.where(is_shell, 1e4, 1), is_tip)
    assert np.median(shares[is_shell]) < 3e-3 and np.median(shares[distances > 0.02]) == 1


def insulated_half():
    """The condition changes its kind in the middle of a side."""

    def ripples(x, y, lib=jnp):
        return lib.cos(7 * x + 0.2) * lib.cos(6 * y)

    def exact(x, y, lib=jnp):
        return lib.sqrt(x - 0.5 + 1j * lib.abs(y)).real + ripples(x, y, lib)

    def is_insulated(x, y):
        return (y < 1e-9) & (x > 0.5) & (x < 1 - 1e-9)

    conditions = [
        kf.Equation(lambda x, y, u: u.laplacian + 85 * ripples(x, y)),
        kf.Neumann(0.0, on=is_insulated),
        kf.Dirichlet(lambda x, y: exact(x, y), on=lambda x, y: ~is_insulated(x, y)),
    ]
    return Case(kf.Problem(unit_square(), conditions), {"u": lambda x, y: exact(x, y, np)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "accuracy", "most"),
    [
        (rippled, 1e-6, 16_000),
        (lambda: rippled("weak", 12.0), 1e-9, 16_000),
        (insulated_half, 1e-6, 25_000),
    ],
)
def test_a_tight_accuracy_is_met(make, accuracy, most):
    """The usual degree misses each of these on 25,000 points."""
    solution = kf.solve((case := make()).problem, accuracy=accuracy)
    assert case.variation_error(solution) < accuracy and len(solution.points) < most
    assert "more degrees" in repr(solution)


@pytest.mark.slow
def test_each_region_has_its_own_degrees():
    solution = kf.solve((case := materials.inclusion()).problem, 20_000, accuracy=1e-8)
    assert case.variation_error(solution) < 1e-9 and "more degrees" in repr(solution)


@pytest.mark.slow
def test_where_it_would_leak_the_balances_go_on():
    solution = kf.solve((case := materials.junction()).problem, accuracy=2e-6)
    assert case.variation_error(solution) < 2e-6 and "more degrees" not in repr(solution)

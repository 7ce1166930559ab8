"""Saved solutions: what comes back, what it can do, and which files are refused."""

import functools
import struct
import subprocess
import sys

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kfpde as kf
from kfpde.io.storage import write_archive

pytestmark = pytest.mark.filterwarnings("ignore:The sol:kfpde.AccuracyWarning")

LINE, SQUARE = kf.Box(x=(0, 1)), kf.Box(x=(0, 1), y=(0, 1))
PLACES = np.linspace(0, 1, 30)


def mesh(folder):
    corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(folder / "a.vtu", corners, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    return kf.read_mesh(folder / "a.vtu")


def cloud(folder):
    points = SQUARE.sample(80)
    return kf.PointCloud(points.on("interior"), points.on("boundary"))


DOMAINS = {
    "cube": lambda folder: kf.Box(x=(0, 1), y=(0, 1), θ=(1, 2), name="block"),
    "ball": lambda folder: kf.Ball([0, 0], 1),
    "polygon": lambda folder: kf.Polygon([[0, 0], [1, 0], [0.3, 1]]),
    "hole": lambda folder: SQUARE - kf.Ball([0.5, 0.5], 0.25),
    "union": lambda folder: (SQUARE | kf.Ball([1, 0.5], 0.4)) & kf.Ball([0.5, 0.5], 0.8, "rim"),
    "mesh": mesh,
    "cloud": cloud,
}


def poisson(domain, field=None):
    conditions = [kf.Equation(lambda u: u.laplacian + 1), kf.Dirichlet(1.0)]
    return kf.Problem(domain, conditions, {"u": field or kf.Field(kf.Matern(3.5, 1.0))})


def assert_round_trip(solution, folder, tolerance=0.0):
    solution.save(folder / "saved")
    loaded, X = kf.load(folder / "saved"), solution.domain.sample_inside(30, seed=1)
    for name in solution.kernels:
        for axes in ("", "x", "xx"):
            found, expected = loaded[name].d(*axes), solution[name].d(*axes)
            size = np.abs(expected(X)).max()
            np.testing.assert_allclose(found(X), expected(X), rtol=0, atol=tolerance * size)
        np.testing.assert_allclose(loaded[name].std(X), solution[name].std(X), rtol=tolerance)
    np.testing.assert_array_equal(loaded.parameter_covariance, solution.parameter_covariance)
    np.testing.assert_array_equal(loaded.points.on("boundary"), solution.points.on("boundary"))
    assert (loaded.kernels, loaded.history) == (solution.kernels, solution.history)
    np.testing.assert_equal(loaded.error_estimate, solution.error_estimate)
    assert str(loaded) == str(solution)
    return loaded


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "parabola.kf"
    kf.solve(poisson(LINE), 60).save(path)
    return path


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    backend=st.sampled_from(["dense", "sparse", kf.Sparse(solver="direct"), kf.Dense(1e-12)]),
    mean=st.sampled_from([0.0, 0.5, lambda x: jnp.cos(2 * x)]),
    transform=st.sampled_from([None, jnp.exp, jax.nn.softplus]),
    positive=st.booleans(),
    source=st.floats(0.5, 3),
)
def test_round_trip_of_means_transforms_and_parameters(
    tmp_path_factory, backend, mean, transform, positive, source
):
    conditions = [
        kf.Equation(lambda u, q: u.laplacian + 2 * q),
        kf.Dirichlet(1.0),
        kf.Observations(PLACES[3::6], 1 + source * (PLACES * (1 - PLACES))[3::6], 0.01),
    ]
    field = kf.Field(kf.Matern(3.5, 1.0), mean, transform=transform)
    problem = kf.Problem(LINE, conditions, {"u": field, "q": kf.Parameter(1.0, positive)})
    solution, folder = kf.solve(problem, 40, backend=backend), tmp_path_factory.mktemp("trip")
    loaded = assert_round_trip(solution, folder, 1e-7 * bool(transform or callable(mean)))
    assert loaded["q"] == solution["q"] and loaded["q"].value == pytest.approx(source, rel=0.01)
    draws = (each.sample(PLACES, 3)["u"] for each in (loaded, solution))
    np.testing.assert_allclose(*draws, rtol=1e-9)
    assert_round_trip(loaded, folder)


@pytest.mark.parametrize("kind", DOMAINS)
def test_round_trip_of_domains(kind, tmp_path):
    domain = DOMAINS[kind](tmp_path)
    loaded = assert_round_trip(kf.solve(poisson(domain), 80), tmp_path)
    X = np.random.default_rng(0).uniform(*domain.bounds, (300, len(domain.axes)))
    np.testing.assert_array_equal(loaded.domain.contains(X), domain.contains(X))


def test_round_trip_of_periodic_time_slabs(tmp_path):
    conditions = [
        kf.Equation(lambda u: u.d("t") + u.d("x")),
        kf.Periodic("x"),
        kf.Dirichlet(lambda x: jnp.sin(2 * jnp.pi * x), on="initial"),
    ]
    field = kf.Field(kf.Matern(3.5, 0.5))
    solution = kf.solve(kf.Problem(kf.SpaceTime(LINE, t=(0, 10)), conditions, {"u": field}), 2200)
    assert "time slabs" in str(solution)
    u = assert_round_trip(solution, tmp_path)["u"]
    assert u([[1.25, 1.0]]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_rough_mean_is_saved_nearly_and_says_so(backend, tmp_path):
    field = kf.Field(kf.Matern(3.5, 1.0), mean=lambda x: jnp.abs(x - 0.4) ** 3)
    solution = kf.solve(poisson(LINE, field), 60, backend=backend)
    with pytest.warns(kf.AccuracyWarning, match="mean or the transform of u"):
        solution.save(tmp_path / "rough")
    found = kf.load(tmp_path / "rough")["u"](PLACES)
    np.testing.assert_allclose(found, solution["u"](PLACES), atol=1e-4)


def test_another_process_evaluates_it(saved):
    script = "import sys, kfpde; print(kfpde.load(sys.argv[1])['u']([0.5])[0])"
    output = subprocess.check_output([sys.executable, "-c", script, saved], text=True)
    assert float(output) == kf.load(saved)["u"]([0.5])[0] == pytest.approx(1.125, abs=1e-4)


def test_a_loaded_field_is_given_data(saved):
    conditions = [kf.Equation(lambda u, w: u.d("x") - w), kf.Dirichlet(0.0, on="x_min")]
    solution = kf.solve(kf.Problem(LINE, conditions, given={"w": kf.load(saved)["u"]}), 60)
    assert solution["u"]([1.0]) == pytest.approx(1 + 1 / 12, abs=1e-4)


def test_a_loaded_field_is_a_first_guess(tmp_path):
    """Bratu's problem has two solutions, and the guess chooses the upper one."""
    conditions = [kf.Equation(lambda u: u.laplacian + jnp.exp(u.value)), kf.Dirichlet(0.0)]
    bratu = functools.partial(kf.Problem, LINE, conditions)
    kf.solve(bratu({"u": kf.Field(initial=lambda x: 16 * x * (1 - x))}), 40).save(tmp_path / "a")
    solution = kf.solve(bratu({"u": kf.Field(initial=kf.load(tmp_path / "a")["u"])}), 150)
    assert solution["u"]([0.5]) == pytest.approx(4.091467, abs=1e-4)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda data: b"", "cut off"),
        (lambda data: data[:100], "cut off"),
        (lambda data: data[:-9], "cut off"),
        (lambda data: data[:-50] + bytes([data[-50] ^ 1]) + data[-49:], "checksum"),
        (lambda data: b"x,u\n0,1\n", "not a file that kfpde saved"),
        (lambda data: data[:10] + struct.pack("<I", 999) + data[14:], "newer format 999"),
    ],
)
def test_bad_files_are_refused(saved, tmp_path, change, message):
    (tmp_path / "bad").write_bytes(change(saved.read_bytes()))
    with pytest.raises(kf.ProblemError, match=message):
        kf.load(tmp_path / "bad")


def test_an_archive_of_something_else_is_refused(tmp_path):
    write_archive(tmp_path / "other", {"solution": {"shapes": []}}, {})
    with pytest.raises(kf.ProblemError, match="does not hold a whole solution"):
        kf.load(tmp_path / "other")

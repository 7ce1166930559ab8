"""Fields of some axes alone: a material in a transient problem, and a source in time."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf

pytestmark = pytest.mark.filterwarnings("error")

ROD = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))
LINE = np.linspace(0, 1, 30)
OF_U = kf.Field(kf.Matern(3.5, 1.0, 2.0))


def temperature(x, t):
    return np.exp(-t) * np.sin(np.pi * x) + x


def heating(x, t):
    decay = np.exp(-t)
    bulge = (np.pi**2 * (1 + x**2) - 1) * decay * np.sin(np.pi * x)
    return bulge - 2 * x * (np.pi * decay * np.cos(np.pi * x) + 1)


def conduction(a, ends=lambda x: 1 + x**2, u=OF_U):
    X = ROD.sample_inside(120, seed=3)
    conditions = [
        kf.Equation(lambda u, a, f: u.d("t") - a.value * u.laplacian - a.grad @ u.grad - f),
        kf.Dirichlet(lambda x: x, field="u"),
        kf.Dirichlet(ends, field="a"),
        kf.Observations(X, np.random.default_rng(0).normal(temperature(*X.T), 1e-3), 1e-3, of="u"),
    ]
    return kf.Problem(ROD, conditions, {"u": u, "a": a}, {"f": heating})


class SquaredExponential(kf.Kernel):
    def __call__(self, x, y):
        assert x.shape == (1,)
        return jnp.exp(-jnp.sum((x - y) ** 2) / 2)


@pytest.fixture(scope="module")
def solution():
    return kf.solve(conduction(kf.Field(axes=["x"]), u=kf.Field()), 300)


def test_a_material_is_found_and_asked_at_points_of_space(solution):
    a = solution["a"]
    assert a.axes == ("x",) and list(solution.kernels["a"].scale) == ["x"]
    np.testing.assert_allclose(a(LINE), 1 + LINE**2, atol=0.02)
    np.testing.assert_allclose(a.d("x")(LINE[5:-5]), 2 * LINE[5:-5], atol=0.1)
    assert np.mean(np.abs(a(LINE) - 1 - LINE**2) < 1.96 * a.std(LINE) + 1e-9) > 0.85
    np.testing.assert_allclose(a.sample([0.5], 400).std(), a.std([0.5]), rtol=0.15)
    with pytest.raises(kf.ProblemError, match="no axis 't'"):
        a.d("t")
    with pytest.raises(kf.ProblemError, match="outside the domain"):
        a([1.5])


def test_joint_draws_are_constant_in_time(solution):
    early, late = solution.sample([[0.4, 0.1], [0.4, 0.9]], 5)["a"].T
    np.testing.assert_allclose(early, late, rtol=0, atol=1e-6)
    assert early.std() > 1e-4


def test_it_is_saved_exported_and_given_to_another_problem(solution, tmp_path):
    solution.save(tmp_path / "rod.kfpde")
    a = kf.load(tmp_path / "rod.kfpde")["a"]
    np.testing.assert_allclose(a(LINE), solution["a"](LINE), rtol=1e-12)
    table = np.genfromtxt(solution.export(tmp_path / "rod.csv"), delimiter=",", names=True)
    np.testing.assert_allclose(table["a"], a(table["x"]), rtol=1e-6)
    copy = kf.Problem(ROD, kf.Equation(lambda u, a: u.value - a), given={"a": a})
    np.testing.assert_allclose(kf.solve(copy, 300)["u"]([[0.3, 0.8]]), a([0.3]), rtol=1e-3)


def test_the_sparse_back_end_agrees_with_the_dense_one():
    field = kf.Field(kf.Matern(2.5, 1.0), mean=lambda x: x / 2, transform=jnp.exp, axes="x")
    points = ROD.sample(300)
    warnings.filterwarnings("ignore", ".* do not resolve")  # So few points are only compared.
    dense, sparse = (
        kf.solve(conduction(field), points, backend=each)["a"] for each in ("dense", "sparse")
    )
    inside = LINE[1:-1]
    assert np.abs((sparse(inside) - dense(inside)) / dense.std(inside)).max() < 0.3
    np.testing.assert_allclose(sparse.std(inside), dense.std(inside), rtol=0.3)
    with pytest.raises(kf.ProblemError, match="direct solver cannot take"):
        kf.solve(conduction(field), points, backend=kf.Sparse(solver="direct"))


def test_a_kernel_of_ones_own_gets_points_of_those_axes():
    own, named = (
        kf.solve(conduction(kf.Field(kernel, mean=1.0, axes=["x"])), ROD.sample(150))["a"](LINE)
        for kernel in (SquaredExponential(), kf.Gaussian(1.0))
    )
    np.testing.assert_allclose(own, named, atol=1e-5)


def test_a_surplus_flux_fixes_a_source_in_time():
    conditions = [
        kf.Equation(lambda x, u, g: u.d("t") - u.laplacian - g.value * jnp.sin(jnp.pi * x)),
        kf.Dirichlet(0.0, on=["boundary", "initial"], field="u"),
        kf.Equation(lambda t, u: u.d("x") - jnp.pi * jnp.sin(3 * t), on="x_min"),
    ]
    problem = kf.Problem(ROD, conditions, {"u": kf.Field(), "g": kf.Field(axes=["t"])})
    expected = 3 * np.cos(3 * LINE) + np.pi**2 * np.sin(3 * LINE)
    np.testing.assert_allclose(kf.solve(problem, 600)["g"](LINE), expected, atol=0.06)


def two_rods(axes):
    """An unknown steady source in the left half."""
    rods = kf.SpaceTime(kf.Regions(left=kf.Box(x=(0, 0.5)), right=kf.Box(x=(0.5, 1))), t=(0, 1))
    X = rods.sample_inside(100, seed=3)
    values = np.maximum(1 - 2 * X[:, 0], 0) ** 4 + X[:, 1]
    conditions = [
        kf.Equation(lambda u, g: u.d("t") - kf.div(u.grad) - 1 + g.value, on="left"),
        kf.Equation(lambda u: u.d("t") - kf.div(u.grad) - 1, on="right"),
        kf.Dirichlet(lambda x, t: 1 - x + t, field="u"),
        kf.Observations(X, values, 1e-4, of="u"),
    ]
    return kf.Problem(rods, conditions, {"u": kf.Field(), "g": kf.Field(axes=axes, on="left")})


def test_it_can_live_in_one_region():
    g, x = kf.solve(two_rods(["x"]), 400)["g"], np.linspace(0.05, 0.45, 9)
    np.testing.assert_allclose(g(x, region="left"), 48 * (1 - 2 * x) ** 2, atol=0.5)
    assert np.isnan(g([0.8], outside=np.nan)).all()


REFUSED = {
    "on kf.Regions each field depends on all": lambda: two_rods(["t"]),
    "Give one or more of x, t": lambda: conduction(kf.Field(axes=["y"])),
    "in that order": lambda: conduction(kf.Field(axes=["t", "x"])),
    "is a kf.Parameter": lambda: conduction(kf.Field(axes=[])),
    "mean of a asks for 't'": lambda: conduction(kf.Field(mean=lambda t: t, axes="x")),
    "scales for x, t": lambda: conduction(kf.Field(kf.Matern(2.5, {"x": 1, "t": 1}), axes="x")),
    "changes along t": lambda: conduction(kf.Field(axes="x"), ends=lambda t: 1 + t),
    "No field depends on all": lambda: conduction(kf.Field(axes="x"), u=kf.Field(axes="t")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_wrong_statements_are_refused(message):
    with pytest.raises(kf.ProblemError, match=message):
        kf.solve(REFUSED[message](), 100)

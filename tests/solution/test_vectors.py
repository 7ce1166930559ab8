"""Vector and complex fields through results, and functions of a solution, against exact ones."""

import jax.numpy as jnp
import meshio
import numpy as np
import pytest

import kfpde as kf

SQUARE = kf.Box(x=(0, 1), y=(0, 1))
X = SQUARE.sample_inside(40)
KERNEL = kf.Gaussian(0.8)


def displacement(x, y):
    return np.column_stack([x**2 - y**2, -2 * x * y])


def stress(u, mu):
    return mu * (u.grad + u.grad.T) + 3 * u.div * jnp.eye(2)


@pytest.fixture(scope="module")
def solid():
    """Harmonic and free of divergence, the displacement needs no body force."""
    conditions = [
        kf.Equation(lambda u, mu: kf.div(stress(u, mu))),
        kf.Dirichlet(lambda x, y: (x**2 - y**2, -2 * x * y), on=["x_min", "y_min", "y_max"]),
        kf.Flux(lambda y: (8, -8 * y), on="x_max"),
    ]
    unknowns, given = {"u": kf.Field(KERNEL, shape=2)}, {"mu": 2, "f": lambda x: np.exp(x)}
    return kf.solve(kf.Problem(SQUARE, conditions, unknowns, given), 200)


@pytest.fixture(scope="module")
def wave():
    """exp(2 i x), from noisy values of it, with the square of its wave number unknown."""
    x = np.linspace(0, 1, 30)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(2, 30)).T @ [1, 1j]
    conditions = [
        kf.Equation(lambda u, c: kf.div(u.grad) + c * u.value),
        kf.Observations(x, np.exp(2j * x) + noise, 1e-3),
    ]
    unknowns = {"u": kf.Field(KERNEL, complex=True, initial=1), "c": kf.Parameter(3.0)}
    return kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions, unknowns), 40)


def test_a_vector_its_components_and_its_derivatives(solid):
    u, exact = solid["u"], displacement(*X.T)
    assert list(solid) == ["u"]
    np.testing.assert_allclose(u(X), exact, atol=1e-4)
    np.testing.assert_array_equal(np.column_stack([each(X) for each in u]), u(X))
    np.testing.assert_allclose(u.d("y")(X), -2 * X[:, ::-1], atol=1e-3)
    np.testing.assert_array_equal(u.std(X)[:, 1], u[1].std(X))
    np.testing.assert_allclose(u.sample(X, 3), [exact] * 3, atol=1e-3)
    assert solid.sample(X, 3)["u"].shape == (3, 40, 2)
    assert np.isnan(u([[2, 2]], outside=np.nan)).all()


def test_complex_values_find_a_parameter(wave):
    u, x = wave["u"], np.linspace(0, 1, 7)
    assert abs(wave["c"].value - 4) < 3 * wave["c"].std < 0.02
    np.testing.assert_allclose(u(x), np.exp(2j * x), atol=1e-3)
    np.testing.assert_allclose(u.std(x), np.hypot(u.real.std(x), u.imag.std(x)))
    assert wave.integrate(lambda u: u.value) == pytest.approx((np.exp(2j) - 1) / 2j, abs=1e-3)
    assert wave.evaluate(lambda c: c, x).tolist() == [wave["c"].value] * 7
    assert u([5.0], outside=1)[0] == 1


def test_observed_vectors_have_a_noise_for_each_entry():
    data = kf.Observations([0.5], [[1.0, 2.0]], [[0.1, 1.0]], of=lambda u: 2 * u.value)
    unknowns = {"u": kf.Field(kf.Gaussian(1.0, amplitude=1.0), shape=2)}
    u = kf.solve(kf.Problem(kf.Box(x=(0, 1)), [data], unknowns), 5)["u"]
    np.testing.assert_allclose(u([0.5])[0], [2 / 4.01, 4 / 5], rtol=1e-6)
    np.testing.assert_allclose(u.std([0.5])[0] ** 2, [0.01 / 4.01, 1 / 5], rtol=1e-5)


def test_stresses_tractions_and_their_integrals(solid):
    x, y = X.T
    exact = 8 * np.moveaxis([[x, -y], [-y, -x]], -1, 0)
    np.testing.assert_allclose(solid.evaluate(stress, X), exact, atol=1e-2)

    def traction(u, mu, normal):
        return stress(u, mu) @ normal

    np.testing.assert_allclose(solid.evaluate(traction, [[0.5, 1]]), [[-8, -4]], atol=1e-2)
    np.testing.assert_allclose(solid.integrate(traction, on="y_max"), [-8, -4], atol=1e-2)
    assert solid.integrate(lambda u: u.value[1]) == pytest.approx(-0.5, abs=1e-5)
    assert solid.integrate(lambda f: kf.d(f, "x")) == pytest.approx(np.e - 1, abs=1e-10)
    assert solid.integrate(lambda: 1, on=["boundary", "x_min"]) == pytest.approx(4)


def test_a_solved_vector_is_given_data_and_a_boundary_value(solid):
    wind = solid["u"]
    assert solid.integrate(lambda b: kf.grad(b)[1, 0], given={"b": wind}) == pytest.approx(-1, 1e-4)
    conditions = [kf.Equation(lambda v: v.laplacian), kf.Dirichlet(wind)]
    problem = kf.Problem(SQUARE, conditions, {"v": kf.Field(KERNEL, shape=2, initial=wind)})
    np.testing.assert_allclose(kf.solve(problem, 100)["v"](X), displacement(*X.T), atol=1e-3)


def test_integrals_at_an_instant_and_over_time():
    conditions = [
        kf.Equation(lambda u: u.d("t") - kf.div(u.grad)),
        kf.Dirichlet(lambda x, t: x**2 + 2 * t, on=["initial", "x_min"]),
        kf.Flux(2.0, on="x_max"),
    ]
    domain = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))
    solution = kf.solve(kf.Problem(domain, conditions, {"u": kf.Field(KERNEL)}), 150)
    places = [{"at": {"t": 0.5}}, {"on": "initial"}, {}, {"on": "x_max"}]
    found = [solution.integrate(lambda u: u.value, **each) for each in places]
    assert found == pytest.approx([4 / 3, 1 / 3, 4 / 3, 2], abs=1e-3)
    with pytest.raises(kf.ProblemError, match="from 0 to 1"):
        solution.integrate(lambda u: u.value, at={"t": 2})


def test_saved_solutions_keep_vectors_and_given_numbers(solid, wave, tmp_path):
    solid.save(tmp_path / "solid.kfpde")
    wave.save(tmp_path / "wave.kfpde")
    again = kf.load(tmp_path / "solid.kfpde")
    np.testing.assert_allclose(again.evaluate(stress, X), solid.evaluate(stress, X), atol=1e-9)
    assert kf.load(tmp_path / "wave.kfpde")["u"]([0.3]) == pytest.approx(wave["u"]([0.3]))
    with pytest.raises(kf.ProblemError, match="holds no code"):
        again.integrate(lambda f: f)
    assert again.integrate(lambda f: f, given={"f": lambda x: x}) == pytest.approx(0.5)


def test_export_writes_vectors_and_both_parts(solid, wave, tmp_path):
    mesh = meshio.read(solid.export(tmp_path / "u.vtu", std=True))
    exact = np.pad(displacement(*mesh.points.T[:2]), [(0, 0), (0, 1)])
    np.testing.assert_allclose(mesh.point_data["u"], exact, atol=1e-3)
    assert mesh.point_data["u_std"].shape == exact.shape
    table = kf.read_table(solid.export(tmp_path / "u.csv"))
    np.testing.assert_allclose(table["u[1]"], -2 * table["x"] * table["y"], atol=1e-3)
    table = kf.read_table(wave.export(tmp_path / "wave.csv"))
    np.testing.assert_allclose(table["u.imag"], np.sin(2 * table["x"]), atol=1e-3)


def test_pictures(solid, wave):
    from matplotlib.figure import Figure

    def axes():
        return Figure().add_subplot()

    arrows = solid.plot(ax=axes()).collections[-1]
    np.testing.assert_allclose(
        np.c_[arrows.U, arrows.V], displacement(arrows.X, arrows.Y), atol=1e-3
    )
    line = solid["u"].plot(axes(), kind="streamlines").collections[1].get_segments()[0]
    assert np.ptp(line[:, 0] ** 2 * line[:, 1] - line[:, 1] ** 3 / 3) < 1e-3
    bent = solid["u"].plot(axes(), kind="deformed", scale=0.5)
    assert bent.dataLim.x1 == pytest.approx(1.5, abs=1e-3)
    x, phase = wave["u"].plot(axes(), kind="phase").lines[0].get_data()
    np.testing.assert_allclose(phase, 2 * x, atol=1e-3)
    y, second = solid["u"].plot(axes(), at={"x": 0.5}).lines[1].get_data()
    np.testing.assert_allclose(second, -y, atol=1e-3)


def test_a_divergent_integral_warns(solid):
    with pytest.warns(kf.AccuracyWarning, match="singular near"):
        solid.integrate(lambda x: 1 / x, on="y_min")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s["u"][2], "no component 2"),
        (lambda s: s["u"].imag, "is real"),
        (lambda s: s["u"].plot(kind="phase"), "Choose from: arrows"),
        (lambda s: s["u"].plot(kind="arrows", at={"x": 0.5}), "plane of space"),
        (lambda s: s.evaluate("u", X), "lambda u"),
        (lambda s: s.evaluate(lambda v: v.value, X), "'v', which is unknown"),
        (lambda s: s.evaluate(lambda u: u.value, [[2, 0]]), "outside"),
        (lambda s: s.evaluate(lambda u: u.dn, [[0.5, 0.5]]), "points on the boundary"),
        (lambda s: s.integrate(lambda u: u.dn), 'on="boundary"'),
        (lambda s: s.integrate(lambda u: u.value, on="top"), "no part 'top'"),
        (lambda s: s.integrate(lambda u: u.value, on=["interior", "x_min"]), "each alone"),
        (lambda s: s.integrate(lambda u: u.value, at={"t": 1}), "SpaceTime"),
        (lambda s: s.integrate(lambda x: jnp.log(x - 0.5)), "not finite"),
    ],
)
def test_wrong_questions(solid, call, message):
    with pytest.raises(kf.ProblemError, match=message):
        call(solid)

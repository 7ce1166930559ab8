"""A solution's pictures, exported files and report."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest

import kfpde as kf

LINE = kf.Box(x=(0, 1))


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def rod():
    """T = q x (1 − x), with q = 1 ± 0.2."""
    conditions = [kf.Equation(lambda T, q: T.laplacian + 2 * q), kf.Dirichlet(0.0)]
    unknowns = {"q": kf.Parameter(1.0, std=0.2), "T": kf.Field()}
    return kf.solve(kf.Problem(LINE, conditions, unknowns), 60)


@pytest.fixture(scope="module")
def plate():
    domain = kf.Box(x=(0, 1), y=(0, 1)) - kf.Ball([0.5, 0.5], 0.25)
    conditions = [kf.Equation(lambda u: u.laplacian), kf.Dirichlet(lambda x, y: x * y)]
    return kf.solve(kf.Problem(domain, conditions, {"u": kf.Field(kf.Matern(3.5, 1.0))}), 200)


@pytest.fixture(scope="module")
def heat():
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.laplacian / jnp.pi**2),
        kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x), on="initial"),
        kf.Dirichlet(0.0),
    ]
    field = kf.Field(kf.Matern(3.5, 1.0))
    return kf.solve(kf.Problem(kf.SpaceTime(LINE, t=(0, 1)), conditions, {"u": field}), 200)


def test_a_curve_has_its_band_and_the_users_names(rod):
    ax = rod.plot()
    x, T = ax.lines[0].get_data()
    np.testing.assert_allclose(T, x * (1 - x), atol=1e-4)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(0.25 * (1 + 1.96 * 0.2), rel=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "T")
    assert rod["T"].d("x").plot(ax, band=False) is ax and len(ax.collections) == 1
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1 - 2 * x, atol=1e-4)
    assert rod.plot(std=True).lines[0].get_ydata().max() == pytest.approx(0.05, rel=1e-3)
    with pytest.raises(kf.ProblemError, match="Choose from: T"):
        rod.plot("q")


def test_contours_leave_the_hole_empty(plate):
    (filled,) = plate.plot().collections
    corners = np.vstack([path.vertices for path in filled.get_paths()])
    assert np.linalg.norm(corners - 0.5, axis=1).min() == pytest.approx(0.25, abs=0.005)
    assert (filled.zmin, filled.zmax) == pytest.approx((0, 1), abs=1e-3)


def test_a_slice_in_time(heat):
    x, u = heat.plot(at={"t": 0.5}).lines[0].get_data()
    np.testing.assert_allclose(u, np.sin(np.pi * x) * np.exp(-0.5), atol=2e-3)


def test_points_and_history(plate):
    drawn = np.vstack([line.get_xydata() for line in plate.plot_points().lines])
    assert len(np.unique(drawn, axis=0)) == len(plate.points)
    objective = plate.plot_history().lines[0].get_ydata()
    assert list(objective) == [step.objective for step in plate.history]


def test_csv_holds_values_and_deviations(rod, tmp_path):
    table = kf.read_table(rod.export(tmp_path / "rod.csv", std=True))
    shape = table["x"] * (1 - table["x"])
    np.testing.assert_allclose([table["T"], table["T_std"]], [shape, 0.2 * shape], atol=1e-4)


def test_vtu_holds_the_field(plate, tmp_path):
    mesh = meshio.read(plate.export(tmp_path / "plate.vtu"))
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points[:, :2].prod(axis=1), atol=1e-4)


def test_a_series_in_time(heat, tmp_path):
    assert heat.export(tmp_path / "heat.vtu", times=3).read_text().count("timestep") == 3
    mesh = meshio.read(tmp_path / "heat_0002.vtu")
    exact = np.sin(np.pi * mesh.points[:, 0]) / np.e
    np.testing.assert_allclose(mesh.point_data["u"], exact, atol=3e-3)


def test_a_point_outside_is_refused_with_a_remedy_that_applies(rod):
    with pytest.raises(kf.ProblemError, match="row 1.*outside=np.nan"):
        rod["T"]([0.5, 2.0])
    for sample in (rod.sample, rod["T"].sample):
        with pytest.raises(kf.ProblemError, match=r"row 1.*domain.contains\(X\)\.$"):
            sample([0.5, 2.0])


def test_the_report(rod):
    for text in (str(rod), rod._repr_html_()):
        for part in ("T, q over x: converged", "M = 60", "dense", "Matérn 7/2", "1 ± 0.2"):
            assert part in text


@pytest.mark.parametrize(
    ("slip", "kind", "message"),
    [
        (lambda u: u(0.5, 0.5), kf.ProblemError, r"u\(\[\[0.5, 0.5\]\]\)"),
        (lambda u: u.std(x=0.5, t=0.5), TypeError, "a row for each"),
        (lambda u: u.grad, AttributeError, r'column_stack\(\[u.d\("x"\)\(X\)\]\)'),
        (lambda u: u.laplacian, AttributeError, r'u.d\("x", "x"\)\(X\),'),
        (lambda u: u.plot(t=0.5), kf.ProblemError, 'at={"t": 0.5}'),
    ],
)
def test_a_slip_is_shown_the_right_form(heat, slip, kind, message):
    with pytest.raises(kind, match=message):
        slip(heat["u"])

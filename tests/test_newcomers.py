"""Three problems in SI units, written from the manual alone, against independent references."""

import subprocess
import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import kfpde as kf

pytestmark = pytest.mark.slow

BORE, OUTER, STEEL, FILM, SALT, SUN = 0.015, 0.021, 20.0, 8000.0, 565.0, 6e5


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def tube_series(X):
    r, angle = np.hypot(X[:, 0], X[:, 1]), np.arctan2(X[:, 1], X[:, 0])
    T = SALT + SUN / np.pi * OUTER * (1 / (FILM * BORE) + np.log(r / BORE) / STEEL)
    for n in [1, *range(2, 400, 2)]:
        flux = SUN * (0.5 if n == 1 else 2 / np.pi * (-1) ** (n // 2 + 1) / (n**2 - 1))
        echo = (STEEL * n - FILM * BORE) / (STEEL * n + FILM * BORE)
        decay = (BORE / OUTER) ** n
        radial = ((r / OUTER) ** n + echo * decay * (BORE / r) ** n) / (1 - echo * decay**2)
        T += flux * OUTER / (STEEL * n) * radial * np.cos(n * angle)
    return T


def test_a_sunlit_tube_is_plotted_and_exported():
    ring = kf.Ball((0, 0), OUTER, name="outer") - kf.Ball((0, 0), BORE, name="bore")
    half = ring & kf.Box(x=(-OUTER, OUTER), y=(0, OUTER))
    conditions = [
        kf.Equation(lambda T: STEEL * T.laplacian),
        kf.Neumann(lambda x: SUN * jnp.maximum(x / OUTER, 0) / STEEL, on="outer"),
        kf.Robin(FILM, STEEL, FILM * SALT, on="bore"),
        kf.Neumann(0.0, on="y_min"),
    ]
    solution = kf.solve(kf.Problem(half, conditions, {"T": kf.Field()}), points=300)
    X = half.sample_inside(300)
    assert np.abs(solution["T"](X) - tube_series(X)).max() < 1.0  # Of a range of 290 K.

    contours = solution["T"].plot().collections[0]
    assert contours.zmax == pytest.approx(858.94, abs=1.0)

    solution.export("tube.vtu")
    mesh = meshio.read("tube.vtu")
    assert np.abs(mesh.point_data["T"] - tube_series(mesh.points)).max() < 1.0
    corners = mesh.points[mesh.cells_dict["triangle"], :2]
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert area == pytest.approx(np.pi / 2 * (OUTER**2 - BORE**2), rel=1e-3)


def curing_rate(T, a, xp):
    return 2e5 * xp.exp(-7500 / T) * (1 - a) ** 2


def mould(t, xp):
    return 400 - 100 * xp.exp(-t / 400)


def core_by_lines(times, cells=40):
    def slopes(t, state):
        T = np.append(state[:cells], mould(t, np))
        rate = curing_rate(T[:-1], state[cells:], np)
        curvature = np.diff(np.append(T[1], T), 2) * (cells / 0.01) ** 2
        return np.append(2e-7 * curvature + 120 * rate, rate)

    start = np.repeat([300.0, 0.0], cells)
    return solve_ivp(slopes, (0, 3600), start, "BDF", times, rtol=1e-7).y[[0, cells]]


READER = """
import numpy as np
import kfpde as kf

solution = kf.load("cure.kfpde")
curves = [solution[name].plot(at={"x": 0.0}, band=False).lines[0] for name in ("T", "a")]
np.save("curves.npy", [curve.get_data() for curve in curves])
"""


def test_a_curing_laminate_is_plotted_by_another_process():
    def cure(T, a):
        rate = curing_rate(T.value, a.value, jnp)
        return T.d("t") - 2e-7 * T.laplacian - 120 * rate, a.d("t") - rate

    laminate = kf.SpaceTime(kf.Box(x=(0, 0.01)), t=(0, 3600))
    conditions = [
        kf.Equation(cure),
        kf.Dirichlet(300.0, on="initial", field="T"),
        kf.Dirichlet(0.0, on="initial", field="a"),
        kf.Neumann(0.0, on="x_min", field="T"),
        kf.Dirichlet(lambda t: mould(t, jnp), on="x_max", field="T"),
    ]
    problem = kf.Problem(laminate, conditions, {"T": kf.Field(), "a": kf.Field()})
    kf.solve(problem, points=1500).save("cure.kfpde")

    subprocess.run([sys.executable, "-c", READER], check=True, timeout=120)
    (times, T), (_, a) = np.load("curves.npy")
    true_T, true_a = core_by_lines(times)
    assert np.abs(T - true_T).max() < 3.0  # Of a rise of 113 K.
    assert T.max() == pytest.approx(413.46, abs=0.5)
    assert np.abs(a - true_a).max() < 0.01


DEPTHS, MINUTES = np.array([10, 25, 40]), np.arange(20, 361, 20)


def inlet(t, xp):
    return 100 * (1 - xp.exp(-((t / 1800) ** 2)))


def tracer_by_lines(v, D, cells=200):
    def slopes(t, inner):
        c, step = np.concatenate([[inlet(t, np)], inner, inner[-2:-1]]), 0.5 / cells
        return D * np.diff(c, 2) / step**2 - v * (c[2:] - c[:-2]) / (2 * step)

    options = {"rtol": 1e-8, "atol": 1e-8, "lband": 1, "uband": 1}
    c = solve_ivp(slopes, (0, 21600), np.zeros(cells), "LSODA", 60.0 * MINUTES, **options).y
    return c[DEPTHS * cells // 50 - 1]


def write_sheet(readings):
    gaps = {(10, 140): ";vial broken", (25, 100): "n/a;", (40, 100): '#VALUE!;"rerun; drift"'}
    lines = ["Bromide tracer, sand column B;;;;", "Operator: M. Müller;;;;", ";;;;"]
    lines.append("Sample;Depth (cm);Time (min);Br (mg/L);Remark")
    for depth, row in zip(DEPTHS, readings, strict=True):
        for minute, reading in zip(MINUTES, row, strict=True):
            cells = gaps.get((depth, minute), f"{reading:.1f};".replace(".", ","))
            lines.append(f"S{len(lines)};{depth};{minute};{cells}")
        lines.append(";;;;")
    with open("tracer.csv", "w", encoding="cp1252", newline="\r\n") as file:
        file.write("\n".join([*lines, "Checked 12.03.;;;;", ""]))


def test_a_tracer_sheet_gives_the_least_squares_velocity_and_dispersion():
    readings = np.random.default_rng(1).normal(tracer_by_lines(2.5e-5, 4e-7)).round(1)
    write_sheet(readings)

    table = kf.read_table("tracer.csv", missing=["#VALUE!"])
    valid = np.isfinite(table["Br"])
    assert (len(table), valid.sum()) == (54, 51)
    places = table[["Depth", "Time"]][valid] * [0.01, 60]
    conditions = [
        kf.Equation(lambda c, v, D: c.d("t") + v * c.d("x") - D * c.laplacian),
        kf.Dirichlet(0.0, on="initial"),
        kf.Dirichlet(lambda t: inlet(t, jnp), on="x_min"),
        kf.Neumann(0.0, on="x_max"),
        kf.Observations(places, table["Br"][valid], noise=1.0),
    ]
    unknowns = {
        "c": kf.Field(),
        "v": kf.Parameter(1e-5, positive=True),
        "D": kf.Parameter(1e-6, positive=True),
    }
    column = kf.SpaceTime(kf.Box(x=(0, 0.5)), t=(0, 21600))
    solution = kf.solve(kf.Problem(column, conditions, unknowns), points=2000)

    units = np.array([1e-5, 1e-7])
    fit = least_squares(
        lambda p: (tracer_by_lines(*p * units) - readings).ravel()[valid], [2.5, 4], diff_step=1e-4
    )
    deviations = units * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    for name, best, deviation in zip("vD", fit.x * units, deviations, strict=True):
        assert abs(solution[name].value - best) < deviation
        assert solution[name].std == pytest.approx(deviation, rel=0.15)

"""An answer is within 3%, or the solve says that it is not."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import kfpde as kf
from benchmarks.calibration import __main__ as calibration
from benchmarks.calibration.trials import Task, figures, generated, logged, trials
from benchmarks.cases import engineering, singular, solids
from benchmarks.cases.case import Case, unit_square

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")


def narrow_source(kernel=None, width=0.004):
    """A unit source at (0.31, 0.42), so narrow that even points miss it."""

    def equation(x, y, u):
        squared = ((x - 0.31) ** 2 + (y - 0.42) ** 2) / width**2
        return u.laplacian + jnp.exp(-squared) / (np.pi * width**2)

    conditions = [kf.Equation(equation), kf.Dirichlet(lambda x: x / 10)]
    return kf.Problem(unit_square(), conditions, {"u": kf.Field(kernel)})


def green(x, y, a=0.31, b=0.42):
    k = np.pi * np.arange(1, 60)
    low, high = min(y, b), max(y, b)
    return np.sum(
        2
        * np.sin(k * x)
        * np.sin(k * a)
        * np.sinh(k * low)
        * np.sinh(k * (1 - high))
        / (k * np.sinh(k))
    )


@pytest.mark.parametrize("kernel", [None, kf.Matern(3.5, 0.4)])
def test_a_source_between_the_points_is_named(kernel):
    with pytest.warns(kf.AccuracyWarning, match=r"vary near \(0\.3\d*, 0\.4\d*\)"):
        assert kf.solve(narrow_source(kernel), 400).error_estimate > 0.3


def test_a_default_solve_finds_a_source_between_its_first_points():
    u = kf.solve(narrow_source())["u"]
    assert u([[0.7, 0.7]])[0] - 0.07 == pytest.approx(green(0.7, 0.7), rel=3e-3)


def test_boundary_data_between_the_points_are_named():
    pulse = kf.Dirichlet(lambda x, y: jnp.exp(-(((x - 0.51) / 0.002) ** 2) - y))
    problem = kf.Problem(unit_square(), [kf.Equation(lambda u: u.laplacian), pulse])
    with pytest.warns(kf.AccuracyWarning, match=r"vary near \(0\.5"):
        assert kf.solve(problem, 400).error_estimate > 0.3


def test_a_leak_under_a_named_kernel_is_measured():
    case = solids.cantilever()
    fields = {name: kf.Field(kf.Matern(3.5, 1.0)) for name in "uv"}
    problem = kf.Problem(case.problem.domain, case.problem.conditions, fields)
    with pytest.warns(kf.AccuracyWarning, match="keeps the balances"):
        solution = kf.solve(problem, 300)
    assert abs(solution["v"]([[5, 0.5]])[0]) < 0.3 and 0.7 < solution.error_estimate < 3


def test_an_offset_hides_no_error():
    def estimate(offset):
        conditions = [
            kf.Equation(lambda u: u.laplacian),
            kf.Dirichlet(lambda x, y: offset + jnp.sin(25 * x) * jnp.exp(-25 * y)),
        ]
        with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
            return kf.solve(kf.Problem(unit_square(), conditions), 200).error_estimate

    assert estimate(293.0) == pytest.approx(estimate(0.0), rel=0.1)


def test_the_picture_shows_where_the_error_is():
    with pytest.warns(kf.AccuracyWarning, match=r"largest near \(-?0\.0\d*, 0\.0"):
        solution = kf.solve(singular.jump().problem, 400)
    ax = solution.plot_error()
    highest = next(path for path in reversed(ax.collections[0].get_paths()) if len(path.vertices))
    plt.close("all")
    assert np.abs(highest.vertices).max() < 0.15


@pytest.mark.parametrize(("kernel", "most"), [(None, 1e-4), (kf.Matern(3.5, 2.0), 3e-3)])
def test_the_report_has_the_balance_and_a_file_keeps_it(kernel, most, tmp_path):
    conditions = [
        kf.Equation(lambda u: u.laplacian),
        kf.Dirichlet(lambda x, y: jnp.exp(x) * jnp.sin(y)),
    ]
    case = Case(kf.Problem(unit_square(), conditions, {"u": kf.Field(kernel)}), {})
    solution = kf.solve(case.problem, 500)
    (line,) = (each for each in repr(solution).splitlines() if "off by" in each)
    whole, patches = float(line.split("off by ")[1][:5]), float(line.split(", ")[-1][:5])
    assert max(whole, patches) < most
    solution.save(tmp_path / "saved")
    assert line in repr(kf.load(tmp_path / "saved"))


def test_a_slice_of_the_calibration():
    found = figures(list(trials(generated(0, [7, 29, 32, 36]))))
    silent, wrong = found["silent, with an error above 3%"]
    assert not silent and wrong >= 3
    faults = "warned, with an error within 0.3%", "warned only at error_estimate"
    for fault in *faults, "accuracy met, but 3× off", "raised":
        assert not found[fault][0]


def test_shards_share_a_log_and_resume_from_it(tmp_path, monkeypatch, capsys):
    def drawn(seed, numbers):
        return (Task(str(k), engineering.beam(), {"points": 12}) for k in numbers)

    monkeypatch.setattr(calibration, "generated", drawn)
    options = ["--generated-only", "--count", "3", "--log", str(log := tmp_path / "log")]
    for shard in "2/2", "1/2", "1/1":
        calibration.main([*options, "--shard", shard])
    assert [each.name for each in logged(log)] == ["1", "0", "2"]
    capsys.readouterr()
    calibration.main([*options, "--summary"])
    assert "| warned, with an error within 0.3% | 0 | 3 |" in capsys.readouterr().out


def test_a_finer_solve_that_agrees_by_chance_is_no_proof():
    (each,) = trials([next(generated(1, [86]))])
    assert each.said and each.error > 0.03 and 1 / 3 < each.estimate / each.error < 3


def test_a_named_kernel_converges_at_corners_that_hold_no_value():
    (each,) = trials([[*generated(2, [27])][1]])
    assert each.error < 1e-3 and not each.said and 1 / 3 < each.estimate / each.error < 3


def test_the_report_has_the_estimate_that_the_solve_went_by():
    conditions = [kf.Equation(lambda x, u: u.laplacian + jnp.sin(30 * x)), kf.Dirichlet(0.0)]
    solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions))
    (line,) = (each for each in repr(solution).splitlines() if each.endswith(", relative"))
    assert line.split()[2] == f"{solution.error_estimate:.0e},"


def test_a_slit_that_the_points_straddle_is_not_passed_over():
    domain = unit_square() - kf.Box(x=(0.499, 0.501), y=(-1, 0.6), name="slit")
    conditions = [
        kf.Equation(lambda u: u.laplacian),
        kf.Dirichlet(lambda x: x, on=["x_min", "x_max"]),
        kf.Neumann(0.0, on=["y_min", "y_max", "slit"]),
    ]
    with pytest.warns(kf.AccuracyWarning) as caught:
        solution = kf.solve(kf.Problem(domain, conditions), 600)
    assert "thin gap" in str(caught[0].message) and solution.error_estimate > 0.03


def test_a_round_hole_is_no_thin_gap_under_unequal_scales():
    domain = kf.Box(x=(0, 2.2), y=(0, 0.41)) - kf.Ball((0.2, 0.2), 0.05)
    field = kf.Field(kf.Matern(3.5, {"x": 6.0, "y": 1.0}))
    conditions = [kf.Equation(lambda u: u.laplacian), kf.Dirichlet(lambda x, y: x + y)]
    solution = kf.solve(kf.Problem(domain, conditions, {"u": field}), 600)
    assert solution["u"]([[0.3, 0.2]])[0] == pytest.approx(0.5, abs=1e-3)


def test_a_small_residual_near_a_resonance_is_no_proof():
    silent, wrong = figures([next(trials(generated(1, [102])))])["silent, with an error above 3%"]
    assert (silent, wrong) == ([], 1)

"""The engineering examples, run as a reader would run them."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kfpde as kf

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"
BOUNDS = {"heated_part": 3e-3, "cavity": 3e-3, "beam": 1e-5, "solid": 5e-3, "cantilever": 3e-3}


@pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")
@pytest.mark.parametrize("name", BOUNDS)
def test_example_prints_a_small_error_and_draws(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    error = runpy.run_path(str(EXAMPLES / f"{name}.py"))["error"]
    plt.close("all")
    assert error < BOUNDS[name]
    assert f"{error:.1e}" in capsys.readouterr().out
    assert plt.imread(f"{name}.png")[..., :3].std() > 0.1


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
@pytest.mark.parametrize(
    ("name", "points", "bound"),
    [("mould", 800, 0.01), ("hole", 800, 0.01), ("scattering", 1300, 0.03)],
)
def test_a_long_example_on_fewer_points(name, points, bound, tmp_path, monkeypatch):
    solve = kf.solve

    def capped(problem):
        with pytest.raises(kf.ConvergenceError, match="cap on points") as caught:
            solve(problem, points, accuracy=1e-6)
        return caught.value.solution

    monkeypatch.setattr(kf, "solve", capped)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    error = runpy.run_path(str(EXAMPLES / f"{name}.py"))["error"]
    plt.close("all")
    assert error < bound and plt.imread(f"{name}.png")[..., :3].std() > 0.1

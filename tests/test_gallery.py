"""The engineering examples, run as a reader would run them."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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

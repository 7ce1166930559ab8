"""The examples with error bars, run as a reader would run them."""

import runpy
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kfpde as kf

BOUNDS = {
    "diffusivity": {"error": 0.02},
    "coefficient": {"error": 0.08, "worst": 3},
    "decay": {"error": 0.02},
}


@pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")
@pytest.mark.parametrize("name", BOUNDS)
def test_example_finds_the_truth_and_draws(name, tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    # Beyond its last sensor, the coefficient is as good as unknown.
    uncertain = pytest.warns(kf.AccuracyWarning, match="data leave the solution uncertain")
    with uncertain if name == "coefficient" else nullcontext():
        found = runpy.run_path(str(script))
    bands = [len(ax.collections) for ax in plt.gcf().axes]
    plt.close("all")
    assert all(0 < found[variable] < bound for variable, bound in BOUNDS[name].items())
    assert min(bands) >= 1 and plt.imread(f"{name}.png")[..., :3].std() > 0.05

"""The paper's four problems, run as a reader would run them."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
BOUNDS = {
    "elliptic": {"error": 3e-6},
    "burgers": {"error": 2e-3},
    "eikonal": {"error": 3e-4},
    "darcy": {"error": 0.07, "error_in_a": 0.3},
}


@pytest.mark.parametrize("name", BOUNDS)
def test_example_prints_a_small_error_and_draws(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    variables = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    plt.close("all")
    for variable, bound in BOUNDS[name].items():
        assert 0 < variables[variable] < bound
    assert "error" in capsys.readouterr().out
    assert plt.imread(f"{name}.png")[..., :3].std() > 0.1

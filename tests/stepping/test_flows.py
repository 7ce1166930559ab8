"""Flows by time steps: a velocity, and a pressure that holds it to its constraint."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import unsteady
from benchmarks.cases.case import unit_square

AT_REST = [kf.Dirichlet(0.0, on="initial", field=name) for name in "uv"]
WALLS = [kf.Dirichlet(0.0, field=name) for name in "uv"]
GAUGE = kf.Dirichlet(0.0, on=kf.At([[0.5, 0.5, 0]]), field="p")


@pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")
@pytest.mark.parametrize("make", [unsteady.taylor_green, unsteady.started_channel])
def test_exact_flows(make):
    solution = kf.solve((case := make()).problem, accuracy=1e-2)
    assert "time steps" in str(solution)
    errors = [case.variation_error(solution, [name], case.probes(500)) for name in case.exact]
    assert errors[0] < 1e-3
    assert max(errors) < min(1e-2, 3 * solution.error_estimate)


def test_a_lid_that_starts_at_once():
    case = unsteady.started_cavity()
    with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
        solution = kf.solve(case.problem, 800, time="steps")
    for measure, value in case.figures.values():
        assert measure(solution) == pytest.approx(value, rel=0.02)
    np.testing.assert_allclose(solution["p"]([[0.5, 0.5, 1], [0.5, 0.5, 20]]), 0, atol=1e-12)
    ax = solution.plot_points(at={"t": 20})
    assert ax.name != "3d" and 600 < sum(len(line.get_xdata()) for line in ax.lines) < 1000
    plt.close("all")


def test_what_flows_in_must_flow_out():
    filling = kf.Dirichlet(lambda x, y, t: t * (1 - x) * y * (1 - y), field="u")
    problem = unsteady.flow(unit_square(), 1, 1.0, filling, WALLS[1], *AT_REST, GAUGE)
    with pytest.raises(kf.Error, match="cannot flow out"):
        kf.solve(problem, 400, time="steps")


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([*AT_REST, kf.Dirichlet(0.0, on="initial", field="p")], "up to a constant"),
        (
            [kf.Dirichlet(lambda x: x * (1 - x), on="initial", field="u"), AT_REST[1], GAUGE],
            "breaks a constraint",
        ),
    ],
)
def test_what_is_refused(conditions, message):
    with pytest.raises(kf.ProblemError, match=message):
        kf.solve(unsteady.flow(unit_square(), 1, 1.0, *WALLS, *conditions), 400, time="steps")

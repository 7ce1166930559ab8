"""The measuring commands work at tiny sizes, and what they compare with is right."""

import itertools
import math
import os
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest

import kfpde as kf
from benchmarks import accuracy
from benchmarks.cases import engineering
from benchmarks.speed import __main__ as speed
from benchmarks.speed import comparison, figures, limits, phases, timing
from benchmarks.speed.figures import Row
from benchmarks.speed.timing import measure
from benchmarks.suite import scaling
from kfpde.kernels.threads import sharing

pytestmark = pytest.mark.slow


def printed_rows(capsys):
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    return [line.strip("| ").split(" | ") for line in lines[2:]]


def value(cell):
    return float(cell.strip("*").removesuffix(", miss"))


def test_speed_figures_follow_from_what_was_measured(capsys):
    assert speed.main(["--quick", "elliptic", "evaluation", "product", "table"]) == 0
    rows = printed_rows(capsys)
    found = {row[0].rpartition(": ")[2]: value(row[2]) for row in rows}
    assert found["error"] < 2e-4
    # Each phase is printed to a tenth of a second.
    spent = [float(each.split()[-1]) for each in rows[0][3].split(", ")]
    assert sum(spent) == pytest.approx(found["seconds"], abs=0.05 * len(spent), rel=0.1)
    ratios = [row for row in rows if " over " in row[3]]
    assert (len(rows), len(ratios)) == (11, 8)
    for _, _, shown, source in ratios:
        top, bottom = (float(each.split()[0]) for each in source.split(" over "))
        assert value(shown) == pytest.approx(top / bottom, rel=0.016)


def test_a_phases_share_is_its_least_time_over_its_own():
    def solve(size, layout):
        seconds = {"grid": 2.0, "random": 8.0}[layout]
        least = dict(zip(phases.LIMITS, np.arange(1, 8) * 0.08, strict=True))
        return dict.fromkeys(least, seconds) | {"least": least, "distinct": 1 / seconds}

    (table,) = figures.limits(SimpleNamespace(solve=solve))
    *shares, distinct = (line.strip("| ").split(" | ")[-2:] for line in table.splitlines()[4:])
    assert shares == [[f"2 s, {0.04 * k:.2f}", f"8 s, {0.01 * k:.2f}"] for k in range(1, 8)]
    assert distinct == ["50.0%", "12.5%"]


def test_blocks_repeat_on_a_grid_only(capsys):
    assert speed.main(["--quick", "limits"]) == 0
    rows = {row[0]: row[2:] for row in printed_rows(capsys)}
    assert value(rows["distinct blocks"][0][:-1]) < value(rows["distinct blocks"][1][:-1]) == 100


def test_the_machines_rates_by_a_clock_that_ticks_once_a_call(monkeypatch):
    monkeypatch.setattr(timing, "perf_counter", itertools.count().__next__)
    with sharing(lambda: 2):
        assert (limits.bandwidth(4000), limits.lapack_rate(30)) == (4000, 2 * 30**3 / 3)
        assert phases._cholesky_seconds([30] * 8) == pytest.approx(4)


def test_a_measurement_comes_back_from_its_own_process():
    assert measure(textwrap.indent, isolated=True, text="a", prefix="> ") == "> a"
    assert measure(os.getppid, isolated=True) == measure(os.getpid, isolated=False)


@pytest.mark.parametrize(
    ("method", "order"),
    list(zip(list(comparison.METHODS["elliptic"])[3:6], (2, 3, 5), strict=True)),
)
def test_rivals_converge_at_their_orders(method, order):
    (_, _, coarse), (_, _, fine) = comparison.curve("elliptic", method, quick=True)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.35)


def test_time_to_an_error_follows_the_power_law():
    runs = [(10, 1.0, 1e-2), (100, 100.0, 1e-6)]
    assert comparison.time_to(1e-4, runs) == pytest.approx(10)
    assert comparison.time_to(1e-1, runs) == pytest.approx(1)
    assert math.isnan(comparison.time_to(1e-8, runs))


def test_misses_are_marked():
    cells = [Row("ratio", each, most=10).cells()[2] for each in (9.0, 11.0, math.nan)]
    assert ["miss" in cell for cell in cells] == [False, True, True]


def test_the_suite_fits_exponents():
    runs = {("2-D", "random", "dense", m): {"seconds": 1e-9 * m**3} for m in scaling.COUNTS}
    assert scaling.track_solve_exponent(runs, "2-D", "random", "dense") == pytest.approx(3)
    assert math.isnan(scaling.track_factor_exponent(runs, "2-D", "random", "dense"))


def test_accuracy_rows(capsys):
    accuracy.main(["--quick", "elliptic", "beam"])
    elliptic, beam = (row[3] for row in printed_rows(capsys))
    assert "miss" in elliptic and value(elliptic) < 2e-3
    assert "miss" not in beam and value(beam) < 1e-5


def test_a_failed_solve_is_a_row():
    def unposed():
        beam = engineering.beam()
        return beam._replace(problem=kf.Problem(beam.problem.domain, [kf.Neumann(0.0)]))

    target = accuracy.targets()["beam"][0]._replace(make=unposed)
    (row,) = accuracy.target_rows("beam", target, quick=True)
    assert "failed" in row[3] and "ProblemError" in row[3]


def test_estimate_rows(capsys):
    accuracy.main(["--quick", "--estimates", "elliptic"])
    ((_, _, estimate, true, ratio),) = printed_rows(capsys)
    assert value(ratio) == pytest.approx(value(estimate) / value(true), rel=0.016)
    assert 1 / 3 < value(ratio) < 3 and value(true) < 1e-3


@pytest.mark.parametrize("main", [accuracy.main, speed.main])
def test_an_unknown_name_lists_the_known_ones(main, capsys):
    with pytest.raises(SystemExit):
        main(["eliptic"])
    assert "elliptic" in capsys.readouterr().err

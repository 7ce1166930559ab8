"""The measuring commands work at tiny sizes, and what they compare with is right."""

import math

import numpy as np
import pytest

import kfpde as kf
from benchmarks import accuracy
from benchmarks.cases import engineering
from benchmarks.speed import __main__ as speed
from benchmarks.speed import comparison, limits, phases
from benchmarks.speed.figures import Row
from benchmarks.speed.timing import measure
from benchmarks.suite import scaling


def printed_rows(capsys):
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    return [line.strip("| ").split(" | ") for line in lines[2:]]


def value(cell):
    return float(cell.strip("*").removesuffix(", miss"))


def test_speed_figures_are_sane(capsys):
    assert speed.main(["--quick", "elliptic", "evaluation", "product", "table"]) == 0
    figures = {row[0]: value(row[2]) for row in printed_rows(capsys)}
    assert len(figures) == 11 and all(0 < each < math.inf for each in figures.values())
    assert figures["*elliptic*, 3,600 points: error"] < 2e-4


def test_every_phase_has_a_share_of_its_limit(capsys):
    assert speed.main(["--quick", "limits"]) == 0
    rows = {row[0]: row[2:] for row in printed_rows(capsys)}
    shares = [value(cell.split(", ")[1]) for phase in phases.LIMITS for cell in rows[phase]]
    assert len(shares) == 14 and all(0 <= each < math.inf for each in shares)
    assert value(rows["distinct blocks"][0][:-1]) < value(rows["distinct blocks"][1][:-1]) == 100


def test_a_measurement_comes_back_from_its_own_process():
    assert 1e7 < measure(limits.bandwidth, isolated=True, size=2**22) < 1e13


@pytest.mark.parametrize(
    ("method", "order"), list(zip(list(comparison.METHODS)[2:], (2, 3, 5), strict=True))
)
def test_rivals_converge_at_their_orders(method, order):
    (_, _, coarse), (_, _, fine) = comparison.curve(method, quick=True)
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
    ((_, _, estimate, true, _),) = printed_rows(capsys)
    assert 0 < value(estimate) < 0.1 and 0 < value(true) < 1e-3


@pytest.mark.parametrize("main", [accuracy.main, speed.main])
def test_an_unknown_name_lists_the_known_ones(main, capsys):
    with pytest.raises(SystemExit):
        main(["eliptic"])
    assert "elliptic" in capsys.readouterr().err

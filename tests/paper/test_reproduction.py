"""The first columns of the paper's tables, and the command that prints them."""

import pytest

from benchmarks.paper import convergence
from benchmarks.paper.__main__ import main
from benchmarks.paper.report import comparison
from benchmarks.paper.tables import ERROR_TABLES
from benchmarks.paper.trial import Trial

pytestmark = pytest.mark.slow


def first_seed_error(name, count):
    return ERROR_TABLES[name].run(count, seeds=1)[0].l2


@pytest.mark.parametrize(
    ("name", "count", "bound"),
    [
        ("elimination", 300, 5e-3),
        ("relaxation", 300, 5e-3),
        ("eikonal", 300, 3e-2),
    ],
)
def test_column_meets_the_paper(name, count, bound):
    published, _ = ERROR_TABLES[name].published[count]
    assert first_seed_error(name, count) < bound <= 3 * published


def test_coarsest_burgers_column_stays_bounded():
    # It is above the published L² error, as docs/paper.md explains. Undamped steps diverge here.
    assert first_seed_error("burgers", 600) < 0.2


def test_report_gives_ratios_and_counts_unconverged_solves():
    trials = [Trial(0.1, 1, 4, True), Trial(0.2, 2, 5, True), Trial(0.9, 6, 10, False)]
    table = comparison(ERROR_TABLES["eikonal"], {300: trials, 600: trials})
    first, second = table.splitlines()[-2:]
    assert first.startswith("| 300 | 2.00e-1 | 4.00e-1 | 1.01e-1 | 1.98 | 2.00 | 3.00 |")
    assert "| 12.20 |" in second and second.endswith("| 5 | 1 of 3 |")


def test_baseline_is_of_second_order():
    coarse, fine = (convergence.finite_differences(side**2).linf for side in (33, 65))
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_quick_run_writes_every_table_and_figure(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    main(["--quick", "--out", str(folder)])
    text = (folder / "tables.md").read_text(encoding="utf-8")
    assert text == capsys.readouterr().out and text.count("###") == 8
    assert {path.stem for path in folder.glob("*.png")} == {"paper_convergence", "paper_darcy"}
    rows = [line.strip("| ").split(" | ") for line in text.splitlines()]
    at_256 = {row[1]: float(row[3]) for row in rows if row[0] == "−Δu = f"}
    assert at_256["σ = 0.2"] < 1e-3 and at_256["finite differences"] > 0.1


def test_a_file_is_refused_as_the_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    with pytest.raises(SystemExit) as stop:
        main(["--out", str(tmp_path / "taken")])
    assert stop.value.code == 2 and "must name a folder" in capsys.readouterr().err

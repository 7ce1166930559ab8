"""The compiled scanner reads what `float` and the cell-by-cell reader do."""

import numpy as np
import pytest

from kfpde.errors import Error, ProblemError
from kfpde.io import delimited, scanner
from kfpde.io.scanner import scan
from kfpde.io.tables import read_table


@pytest.mark.parametrize("form", ["%r", "%.18e", "%.3E", "%.25g", "%+.6f"])
def test_numbers_are_rounded_as_float_does(form):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=20_000) * 10.0 ** rng.integers(-200, 200, 20_000)
    cells = [form % number for number in [*numbers.tolist(), *rng.random(20_000).tolist()]]
    values = scan("\n".join(cells), ",", ".", [True]).values[:, 0]
    converted = ~np.isnan(values)
    assert converted.mean() > 0.99
    np.testing.assert_array_equal(values[converted], np.array(list(map(float, cells)))[converted])


def test_anything_but_a_plain_number_is_handed_back():
    cells = ["9007199254740993", "1e400", "5e-324", "1.2.3", "1-2", "1e", "1e+", "-", ".", "e5"]
    assert scan("\n".join(cells), ",", ".", [True]).words.split() == cells


@pytest.mark.parametrize("delimiter", [",", " "])
def test_any_jumble_of_a_number_s_characters_is_read_as_float_does_or_handed_back(delimiter):
    rng = np.random.default_rng(2)
    cells = ["".join(rng.choice(list("0123.eE+-x"), rng.integers(1, 7))) for _ in range(20_000)]
    scanned = scan("\n".join(f"{cell}{delimiter}1" for cell in cells), delimiter, ".", [True] * 2)
    left = np.isnan(scanned.values[:, 0])
    assert scanned.words.split() == list(np.compress(left, cells))
    assert scanned.values[~left, 0].tolist() == list(map(float, np.compress(~left, cells)))
    assert 0.1 < left.mean() < 0.9


def test_blocks_scanned_ahead_follow_a_form_that_changes():
    forms = [scanner.Form(";", mark, [True]) for mark in ".,"]
    blocks = scanner.scan_ahead(enumerate(["1.5", "2,5", "3.5"]), lambda: forms[0])
    assert next(blocks)[2].values.tolist() == [[1.5]]
    forms.reverse()
    assert next(blocks)[2].values.tolist() == [[2.5]]
    assert next(blocks)[2].words == "3.5\n"


@pytest.mark.parametrize("dialect", [",.", ";,", "\t.", " .", " ,"])
@pytest.mark.parametrize("label", [[], ["probe é"], ['"a, b"']])
def test_flawed_rows_are_read_as_in_a_short_file(tmp_path, monkeypatch, dialect, label):
    def outcome():
        try:
            table = read_table(path)
        except Error as error:
            return str(error)
        return repr([table[k].tolist() for k in range(len(table.names))])

    def line(cells):
        return delimiter.join(cell.replace(".", mark) for cell in cells)

    delimiter, mark = dialect
    label = [cell.replace(" é", "é") for cell in label] if delimiter == " " else label
    rows = [line([*label, f"{k}.5", "-2.25e3"]) for k in range(12)]
    cells = [
        "",
        "NA",
        "nan",
        "-inf",
        '"7.5"',
        " 7 ",
        "1e400",
        "1D+2",
        "−1",
        "1.2.3",
        "7 # ok",
        '"7',
    ]
    flaws = [line([*label, "1", cell]) for cell in cells] + ["", "  ", "# note", "Source: us", "1"]
    flaws += [line(["", ""]), line([*label, "1", "2", ""]), line([*label, "1", "2", "3"])]
    flaws += [line([word, "1", "2"]) for word in ("Total", "#5", '"a ""b"""')]
    path = tmp_path / "long.csv"
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 6)
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 50)
    for flaw in flaws:
        for after in (rows[:3], []):
            path.write_text("\n".join([*rows, flaw, *after]), encoding="utf-8")
            scanned = outcome()
            with monkeypatch.context() as patch:
                patch.setattr(scanner, "scan", lambda *_: None)
                assert scanned == outcome(), flaw


def test_a_long_table_is_exact_and_its_flaw_is_placed(tmp_path):
    values = np.random.default_rng(1).normal(size=(20_000, 3))
    path = tmp_path / "long.txt"
    np.savetxt(path, values, header="x y T")
    np.testing.assert_array_equal(read_table(path)[["x", "y", "T"]], values)
    with open(path, "a") as file:
        file.write("1 2 3..\n")
    with pytest.raises(ProblemError, match="line 20002 has '3..'"):
        read_table(path)


def test_a_decimal_comma_far_down_settles_the_points_above_it(tmp_path):
    path = tmp_path / "long.txt"
    opening = "x\ty\n" + "1\t2\n" * 1000 + "1\t1.234\n" + "1\t2\n" * 80_000
    path.write_text(opening + "1\t5.678,5\n")
    assert read_table(path)["y"][[1000, -1]].tolist() == [1234, 5678.5]
    path.write_text(opening + "1\t2,5\n")
    with pytest.raises(ProblemError, match="line 1002 has '1.234', which may be 1.234 or 1234"):
        read_table(path)

"""Regular blocks give what `float` and the cell-by-cell reader do."""

import numpy as np
import pytest

from kfpde.errors import Error, ProblemError
from kfpde.io.tables import columns, delimited, read_table


def outcome(path):
    try:
        table = read_table(path)
    except Error as error:
        return str(error)
    return repr([table[k].tolist() for k in range(len(table.names))])


def read_both_ways(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(delimited, "SAMPLE_ROWS", 6)
        patch.setattr(delimited, "_BLOCK_LINES", 4)
        quickly = outcome(path)
        patch.setattr(delimited, "read_regular", lambda *_: None)
        return quickly, outcome(path)


@pytest.mark.parametrize("form", ["%r", "%.18e", "%.3E", "%.25g", "%+.6f"])
def test_numbers_are_rounded_as_float_does(tmp_path, form):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=10_000) * 10.0 ** rng.integers(-200, 200, 10_000)
    cells = [form % number for number in [*numbers.tolist(), *rng.random(10_000).tolist()]]
    cells += ["9007199254740993", "1e400", "5e-324"]
    (tmp_path / "a.txt").write_text("\n".join(cells))
    np.testing.assert_array_equal(read_table(tmp_path / "a.txt")[0], list(map(float, cells)))


@pytest.mark.parametrize("delimiter", [",", " "])
def test_any_jumble_of_a_number_s_characters_is_read_alike(tmp_path, monkeypatch, delimiter):
    rng, refused = np.random.default_rng(2), 0
    for _ in range(100):
        cell = "".join(rng.choice(list("0123.eE+-x_"), rng.integers(1, 6)))
        (tmp_path / "a.txt").write_text(f"0.5{delimiter}0.5\n" * 6 + f"1{delimiter}{cell}")
        quickly, slowly = read_both_ways(tmp_path / "a.txt", monkeypatch)
        assert quickly == slowly
        refused += "Cannot read" in slowly
    assert 10 < refused < 90


@pytest.mark.parametrize("row", ["1.5,2", "1,5;2", '"1,5","2"', "1.5  2", "1.5,,", '"a, b",1.5'])
def test_plain_rows_are_not_read_cell_by_cell(tmp_path, monkeypatch, row):
    counts, add_rows = [], columns.Columns.add_rows
    monkeypatch.setattr(
        columns.Columns,
        "add_rows",
        lambda self, rows: (counts.append(len(rows)), add_rows(self, rows)),
    )
    (tmp_path / "a.txt").write_text(f"{row}\n" * 1000)
    table = read_table(tmp_path / "a.txt", header=False)
    assert (len(table), counts) == (1000, [400])
    assert table[int("a" in row)].tolist() == [1.5] * 1000


@pytest.mark.parametrize("dialect", [",.", ";,", "\t.", " .", " ,"])
@pytest.mark.parametrize("label", [[], ["probe é"], ['"a, b"']])
def test_flawed_rows_are_read_as_in_a_short_file(tmp_path, monkeypatch, dialect, label):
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
        "1_0",
        "1\u202f234",
        "1,234",
    ]
    flaws = [line([*label, "1", cell]) for cell in cells] + ["", "  ", "# note", "Source: us", "1"]
    flaws += [line(["", ""]), line([*label, "1", "2", ""]), line([*label, "1", "2", "3"])]
    flaws += [line([word, "1", "2"]) for word in ("Total", "#5", '"a ""b"""', ' "a"', '"a\nb"')]
    path = tmp_path / "long.csv"
    for flaw in flaws:
        for after in (rows[:3], []):
            path.write_text("\n".join([*rows, flaw, *after]), encoding="utf-8")
            quickly, slowly = read_both_ways(path, monkeypatch)
            assert quickly == slowly, flaw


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

"""Sheets of .xlsx workbooks are read like text tables."""

import sys

import openpyxl
import pytest

from kfpde.errors import CapacityError, MissingPackageError, ProblemError
from kfpde.io.tables import read_table, workbook

ROWS = [["t", "α"], [0, 1.234], [600, "2,5"], [1200, -1e-9]]
VALUES = [[0, 1.234], [600, 2.5], [1200, -1e-9]]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_the_table_is_found_on_a_later_sheet_below_a_title(save):
    offset = [["Decay, run 3"], [], *([None, *row] for row in ROWS)]
    table = read_table(save(notes=[["Read me"]], data=offset))
    assert table.names == ("t", "α")
    assert table[:].tolist() == VALUES


def test_two_tables_need_a_choice(save):
    path = save(first=ROWS, second=ROWS[:3])
    with pytest.raises(ProblemError, match="Pass sheet='first'"):
        read_table(path)
    assert read_table(path, sheet="second")[:].tolist() == VALUES[:2]
    assert read_table(path, sheet=0)[:].tolist() == VALUES


def test_a_formula_without_its_result_is_not_a_gap(save):
    with pytest.raises(ProblemError, match="line 5 has the formula =B2"):
        read_table(save(data=[*ROWS, [1800, "=B2"]]))


def test_a_cut_off_workbook_is_refused(save):
    path = save(data=ROWS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ProblemError, match="damaged or cut off"):
        read_table(path)


@pytest.mark.parametrize("limit", ["MAX_CELLS", "MAX_UNPACKED_BYTES"])
def test_limits(save, monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 5)
    with pytest.raises(CapacityError, match="over 5 .* CSV"):
        read_table(save(data=ROWS))


def test_without_openpyxl_the_error_gives_the_command(save, monkeypatch):
    path = save(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingPackageError, match="pip install openpyxl"):
        read_table(path)

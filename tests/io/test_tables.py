"""Tables read the same however they were saved, or are refused with the line and the cause."""

import csv
import io
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kfpde.errors import CapacityError, ProblemError
from kfpde.io.tables import Table, read_table, reading

NAMES = ("x", "depth", "T (°C)")
VALUES = [[0.0, 0.5, 20.25], [0.25, 1.5, -3.5], [0.5, 2.5, 1234.5], [1.0, 4.5, 1e-7]]
HEADER = ",".join(NAMES) + "\n"
BODY = "".join(",".join(map(repr, row)) + "\n" for row in VALUES)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COMSOL = (
    "% Model:              plate.mph\n% Nodes:              4\n% Description:        温度, 压力\n"
    "% Length unit:        m\n% x          depth          T (°C)\n" + BODY.replace(",", "     ")
)
SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": GERMAN.replace("1234", "1.234"),
    "thousands by spaces": GERMAN.replace("1234", "1\u202f234"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "minus sign": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1e-07", "1.0D-07"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "title": "Run 7 of 2024;;\n;;\n" + GERMAN,
    "metadata": "Operator,Kim\nRate,50\n\n" + CLEAN,
    "comments": "# made today\n" + CLEAN.replace("\n0.5", "\n# recalibrated\n\n,,\n0.5"),
    "commented names": "# " + CLEAN,
    "units": HEADER + "m,mm,K\n" + BODY,
    "no units": HEADER + "-,-,-\n" + BODY,
    "footnote": CLEAN + "\nSource: our own survey\n",
    "comsol": COMSOL,
    **{code: GERMAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
}
REFUSED = [
    ("x,y\n1,2\n3\n5,6\n7,8\n", "line 3 has 1 value where the table has 2"),
    ("x,y\n1,2\n3,#DIV/0!\n5,6\n", "line 3 has '#DIV/0!' in column 'y'"),
    ("x,y\n1,2\n3,(4)\n5,6\n", r"line 3 has '\(4\)'"),
    ("x;y\n1;2.000\n2;3\n", "line 2 has '2.000', which may be 2 or 2000"),
    ("x,y\n0,5,1,5\n1,5,2,5\n", "line 1 has 2 names, but line 2 has 4 values"),
    ("1,5\n2,5\n", "line 1 .* two numbers or one with a decimal comma"),
    ('n,y\n"a,1\nb,2\nc",3\n', "line 2 opens a quotation mark"),
    ("n,y\na,1\nb,2\nTotal,3\n", "line 4, 'Total', seems to sum up"),
    ("x,y\n1,2\n3,4\nSecond run\n5,6\n", "line 4 has 1 value"),
    ("x,Глубина\n1,2\n".encode("cp1251"), "line 1 is neither UTF-8 nor Western"),
    ("x,y\n", "no rows of numbers"),
    (" \n", "it is empty"),
    (bytes(range(1, 128)), "binary data"),
    (b"\xd0\xcf\x11\xe0 and more", "old or password-protected Excel"),
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_gives_the_clean_result(read, variant):
    table = read(SAME[variant])
    assert table.names == NAMES
    assert table[:].tolist() == VALUES


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ProblemError, match=f"data.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x;y\n1;2.000\n", {"decimal": ","}, [[1, 2000]]),
        ("x;y\n1;2.000\n", {"decimal": "."}, [[1, 2]]),
        ("1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("1,5\n2,5\n", {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("10,20\n1,2\n", {"header": 1, "delimiter": ","}, [[1, 2]]),
        ("x,y\n1,-999\n2,bad\n3,\n", {"missing": [-999, "bad"]}, [[k, np.nan] for k in (1, 2, 3)]),
        ("x;y\n1;2,5\n2;-999,9\n", {"missing": "-999,9"}, [[1, 2.5], [2, np.nan]]),
        ("x;y\n1;2,5\n2;-9,999\n", {"missing": "-9,999"}, [[1, 2.5], [2, np.nan]]),
        ("x;y\n1;2,5\n2;-9,999\n", {"missing": -9.999}, [[1, 2.5], [2, np.nan]]),
        ("x;y\n1;-9.999\n", {"missing": "-9.999", "decimal": ","}, [[1, np.nan]]),
        ("x,y\n! 9,9\n1,2\n", {"comments": "!"}, [[1, 2]]),
        ("x,Глубина\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, [[1, 2]]),
    ],
)
def test_options_settle_the_doubt(read, content, options, expected):
    np.testing.assert_array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    "options", [{"delimiter": "ab"}, {"decimal": ";"}, {"header": 0}, {"encoding": "nil"}]
)
def test_bad_options_are_named(read, options):
    with pytest.raises(ProblemError, match=next(iter(options))):
        read(CLEAN, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_comsol_names_keep_their_parameters(read, encoding):
    text = COMSOL.replace("depth          T (°C)", "u (m/s) @ t=1, Re=100 p @ Re=100")
    table = read(text.encode(encoding))
    assert table.names == ("x", "u (m/s) @ t=1, Re=100", "p @ Re=100")
    assert table[["X", "u", "p"]].tolist() == VALUES


def test_text_columns_stay_text(read):
    table = read('site,id,T\n"North, upper",007,1.5\n"two\nlines",008,n/a\n', text="id")
    assert table["site"].tolist() == ["North, upper", "two\nlines"]
    assert table["id"].tolist() == ["007", "008"]
    np.testing.assert_array_equal(table["T"], [1.5, np.nan])
    with pytest.raises(ProblemError, match="'site' holds text"):
        table[["site", "T"]]


def test_columns_by_name_or_position(read):
    table = read(CLEAN)
    table["T"][:] = 0
    for key in ("T (°C)", "T", 2, -1):
        assert table[key].tolist() == [row[2] for row in VALUES]
    assert (len(table), "Depth" in table, "t" in table) == (4, True, False)
    with pytest.raises(ProblemError, match="no column 'k'.*0: x, 1: depth"):
        table["k"]
    with pytest.raises(ProblemError, match=r"fits the columns \[0, 1\]"):
        read("u @ t=0,u @ t=1\n1,2\n")["u"]


def test_masked_values_are_missing():
    table = Table({"x": [0, 1, 2], "k": np.ma.masked_equal([1, -999, 3], -999)})
    np.testing.assert_array_equal(table["k"], [1, np.nan, 3])
    assert table.interpolate("k", "x")(1.0) == pytest.approx(2)


def test_tables_from_pandas_and_jax():
    assert Table(pd.DataFrame(VALUES, columns=NAMES))[:].tolist() == VALUES
    assert Table({"a": jnp.arange(2), "b": pd.Series([3, 4])})[:].tolist() == [[0, 3], [1, 4]]
    with pytest.raises(ProblemError, match="equally long"):
        Table({"a": [1], "b": [1, 2]})


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    names=st.lists(st.sampled_from([*NAMES, "k", "α", "a, b", 'in "']), min_size=2, unique=True),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    opening=st.sampled_from(["", "Measurements\n\n", "# 3 probes\n"]),
    data=st.data(),
)
def test_round_trip(read, names, dialect, encoding, ending, opening, data):
    delimiter, mark = dialect
    if delimiter == " ":
        names = [name.replace('"', "ch") for name in names]
    row = st.lists(st.floats(allow_nan=False), min_size=len(names), max_size=len(names))
    values = data.draw(st.lists(row, min_size=1, max_size=6))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows([names, *([repr(v).replace(".", mark) for v in row] for row in values)])
    content = (opening + text.getvalue()).encode(encoding)
    try:
        table = read(content)
    except ProblemError as error:
        assert "Pass decimal=" in str(error)
        table = read(content, decimal=mark)
    assert table.names == tuple(names)
    assert table[:].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1," * 2**20, "line 1 has over 1,048,576 characters"),
        ("1;" * 20_000, "over 16,384 columns"),
    ],
    ids=["long", "wide"],
)
def test_oversized_tables_are_refused_quickly(read, content, message):
    start = time.process_time()
    with pytest.raises(CapacityError, match=message):
        read(content)
    assert time.process_time() - start < 2


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(reading.MAX_FILE_BYTES + 1)
    with pytest.raises(CapacityError, match="the limit is 1,073,741,824"):
        read_table(tmp_path / "huge.csv")
    with pytest.raises(ProblemError, match="There is no file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("key", [True, [True, False], np.array([True, False])])
def test_truth_values_are_no_positions(key):
    with pytest.raises(ProblemError, match=r"not truth values.*\[mask\]"):
        Table({"x": [1, 2], "y": [3, 4]})[key]

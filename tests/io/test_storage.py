"""Saved files come back exactly, survive a killed writer, and are refused when damaged."""

import pickle
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from kfpde.errors import CapacityError, ProblemError
from kfpde.io import storage
from kfpde.io.storage import read_archive, write_archive

HEADERS = st.dictionaries(
    st.text(),
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
        max_leaves=6,
    ),
    max_size=3,
)
ARRAYS = hnp.arrays(
    hnp.boolean_dtypes()
    | hnp.integer_dtypes()
    | hnp.floating_dtypes()
    | hnp.complex_number_dtypes(),
    hnp.array_shapes(min_dims=0, min_side=0, max_side=3),
)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "result"
    write_archive(path, {"steps": np.int64(3)}, {"z": np.arange(4.0)})
    return path


def by_hand(index, data, version=1):
    body = b"\x89kfpde\r\n\x1a\n" + struct.pack("<IQ", version, len(index)) + index + data
    return body + struct.pack("<I", zlib.crc32(body))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(HEADERS, st.dictionaries(st.text(), ARRAYS, max_size=3))
def test_round_trip(tmp_path_factory, header, arrays):
    path = tmp_path_factory.getbasetemp() / "round trip"
    write_archive(path, header, {name: array.T for name, array in arrays.items()})
    header_read, arrays_read = read_archive(path)
    assert repr(header_read) == repr(header)
    assert list(arrays_read) == list(arrays)
    for name, array in arrays.items():
        expected = array.T.astype(array.dtype.newbyteorder("<"))
        np.testing.assert_array_equal(arrays_read[name], expected, strict=True)


def test_the_format_is_as_documented(saved):
    index = b'{"header": {"steps": 3}, "arrays": [["z", "<f8", [4]]]}'
    assert saved.read_bytes() == by_hand(index, struct.pack("<4d", 0, 1, 2, 3), version=2)
    assert [path.name for path in saved.parent.iterdir()] == ["result"]


def test_every_cut_and_every_changed_byte_is_refused(saved):
    whole = saved.read_bytes()
    for k in range(len(whole)):
        saved.write_bytes(whole[:k])
        with pytest.raises(ProblemError, match="cut off"):
            read_archive(saved)
        saved.write_bytes(whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :])
        with pytest.raises(ProblemError):
            read_archive(saved)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x,y\n1,2\n", "not a file that kfpde saved"),
        (pickle.dumps({}), "not a file that kfpde saved"),
        (by_hand(b"{}", b"", version=3), "newer format 3"),
        (by_hand(b'{"header": {}, "arrays": [["z", "|O", [1]]]}', bytes(8)), "header cannot"),
        (by_hand(b'{"header": {}, "arrays": [["z", "<f8", [-1]]]}', b""), "header cannot"),
        (by_hand(b'{"header": {}, "arrays": [["z", "<f8", [99999999999]]]}', b""), "cut off"),
    ],
)
def test_other_files_are_refused(saved, content, message):
    saved.write_bytes(content)
    with pytest.raises(ProblemError, match=message):
        read_archive(saved)


def test_a_refused_write_leaves_the_earlier_file(saved):
    for header, arrays in (({"f": print}, {}), ({}, {"a": np.array([None])})):
        with pytest.raises(ProblemError, match="cannot be saved"):
            write_archive(saved, header, arrays)
    with pytest.raises(CapacityError, match="limit"):
        write_archive(saved, {}, {"a": np.broadcast_to(0.0, 10**11)})
    assert read_archive(saved)[0] == {"steps": 3}


def test_limit_on_reading(saved, monkeypatch):
    monkeypatch.setattr(storage, "MAX_ARRAY_BYTES", 31)
    with pytest.raises(CapacityError, match="32 bytes"):
        read_archive(saved)


def test_bad_paths(tmp_path):
    with pytest.raises(ProblemError, match="no file"):
        read_archive(tmp_path / "absent")
    with pytest.raises(ProblemError, match="create the folder"):
        write_archive(tmp_path / "absent" / "file", {}, {})
    with pytest.raises(ProblemError, match="is a folder"):
        write_archive(tmp_path, {}, {})


STALLING_WRITER = """
import sys, zlib
import numpy as np
from kfpde.io.storage import write_archive

def stall_after_an_array(piece, checksum):
    if len(piece) > 10**5:
        print("halfway", flush=True)
        sys.stdin.read()
    return 0

zlib.crc32 = stall_after_an_array
write_archive(sys.argv[1], {}, {"a": np.ones(10**5), "b": np.ones(10**5)})
"""


def test_killing_the_writer_leaves_the_earlier_file(saved):
    before = saved.read_bytes()
    command = [sys.executable, "-c", STALLING_WRITER, str(saved)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as writer:
        assert writer.stdout.readline().strip() == b"halfway"
        writer.kill()
        writer.wait()
    assert saved.read_bytes() == before
    assert max(path.stat().st_size for path in saved.parent.iterdir()) > 7e5

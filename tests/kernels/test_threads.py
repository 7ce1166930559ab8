"""Our loops, BLAS and the k-d tree keep to the user's limit and to a container's quota."""

import math
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import kfpde as kf
from kfpde.kernels import threads
from kfpde.kernels.compiled import beside, in_threads
from kfpde.kernels.threads import cpu_quota, limited_blas, serial_blas, sharing, thread_count

PACKAGE = Path(kf.__file__).parent
ONE = {"cpu/cpu.cfs_period_us": "100000\n"}


def counts(kind):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == kind}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("", {}, math.inf),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "5000 100000\n"}, 1),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/a", {"other/cpu.max": "100000 100000"}, math.inf),
        ("2:cpu,cpuacct:/docker/1f", ONE | {"cpu/cpu.cfs_quota_us": "400000\n"}, 4),
        ("2:cpu,cpuacct:/", ONE | {"cpu/cpu.cfs_quota_us": "-1\n"}, math.inf),
    ],
)
def test_the_quota_of_a_container(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(
    ("variables", "quota", "expected"),
    [
        ({}, math.inf, 8),
        ({}, 3, 3),
        ({"OMP_NUM_THREADS": "2,1"}, 3, 2),
        ({"OMP_NUM_THREADS": "64"}, math.inf, 8),
        ({"OMP_NUM_THREADS": "0"}, math.inf, 8),
        ({"OMP_NUM_THREADS": "many"}, math.inf, 8),
        ({"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "8"}, math.inf, 8),
    ],
)
def test_which_limit_holds_on_eight_cores(monkeypatch, variables, quota, expected):
    monkeypatch.setattr(threads.numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setattr(threads.numba, "get_num_threads", lambda: 8)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(os, "environ", variables)
    assert thread_count() == expected


def test_threads_at_work_share_the_limit():
    both = threading.Barrier(2)
    seen = []

    def look():
        both.wait(60)
        seen.append(thread_count())
        both.wait(60)

    with sharing(lambda: 5):
        assert in_threads(lambda *_: thread_count(), 6, 1) == [1] * 6
        assert in_threads(lambda *_: thread_count(), 2, 1) == [2, 2]
        beside(look, look)
        assert (sorted(seen), thread_count()) == ([2, 3], 5)


def test_blas_is_lowered_never_raised_and_then_restored():
    with threadpool_limits(3, "blas"):
        if counts("blas") != {3}:
            pytest.skip("This BLAS has no thread count to set.")
        with sharing(lambda: 8), limited_blas():
            assert counts("blas") == {3}
        with sharing(lambda: 2), limited_blas():
            with serial_blas():
                assert counts("blas") == {1}
            assert counts("blas") == {2}
        assert counts("blas") == {3}


def test_a_solve_keeps_blas_to_the_quota(monkeypatch):
    seen = set()

    def source(x):
        seen.update(counts("blas"))
        return np.ones_like(x)

    conditions = [kf.Equation(lambda u, f: u.laplacian + f), kf.Dirichlet(0.0)]
    problem = kf.Problem(kf.Box(x=(0, 1)), conditions, given={"f": source})
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    with threadpool_limits(3, "blas"):
        assert kf.solve(problem, 30)["u"]([[0.5]]) == pytest.approx(0.125, rel=1e-3)
    assert seen == {1 for _ in counts("blas")}


PROGRAM = """
import os, numba, kfpde as kf
from kfpde.kernels.kdtree import KDTree
numba.set_num_threads(1)
before = len(os.listdir("/proc/self/task"))
X = kf.Ball((0, 0), 1).sample(30_000).coordinates
KDTree(X.copy()).query(X.copy(), 20)
print(len(os.listdir("/proc/self/task")) - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only there does pykdtree use threads.")
def test_neighbour_queries_start_no_threads_beyond_the_limit():
    environment = {**os.environ, "OMP_NUM_THREADS": "4"}
    command = [sys.executable, "-c", PROGRAM]
    assert int(subprocess.check_output(command, cwd=PACKAGE.parent, env=environment)) == 0


def test_every_tree_is_the_limited_one():
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert [path.name for path, text in sources.items() if "from pykdtree" in text] == ["kdtree.py"]

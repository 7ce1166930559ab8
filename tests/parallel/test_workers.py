"""Solves in other processes: joblib's, Dask's and forked ones."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from distributed import Client, LocalCluster

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SWEEP = str(ROOT / "examples" / "sweep.py")


def run(*arguments, folder, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=300)


def test_the_sweep_with_joblib(tmp_path):
    assert float(run(SWEEP, folder=tmp_path).split()[-1]) < 1e-5
    assert plt.imread(tmp_path / "sweep.png")[..., :3].std() > 0.1


def test_the_same_function_under_dask(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    example, rates = runpy.run_path(SWEEP), [1.0, 2.0, 3.0]
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, **options)
    with cluster, Client(cluster) as client:
        solutions = client.gather(client.map(example["bratu"], rates))
    peaks = [solution["u"]([0.5])[0] for solution in solutions]
    assert peaks == pytest.approx(list(map(example["exact_peak"], rates)), rel=1e-5)


FORKS = """
import multiprocessing
import kfpde as kf

def peak():
    conditions = [kf.Equation(lambda u: u.laplacian + 1), kf.Dirichlet(0.0)]
    return kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), 60)["u"]

def value(solve):
    return (peak() if solve else u)([0.5])[0]

def in_child(solve):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(value, [solve]).get(120))
        except kf.Error as error:
            print(error)

kf.Ball((0, 0), 1).sample(3000)  # This starts OpenMP's threads.
in_child(solve=True)
u = peak()  # And this starts JAX's.
in_child(solve=False)
in_child(solve=True)
"""


def test_a_forked_child_solves_or_says_why_not(tmp_path):
    threads = {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    output = run("-W", "ignore", "-c", FORKS, folder=tmp_path, **threads)
    solved, evaluated, refused = output.splitlines()
    assert [float(solved), float(evaluated)] == pytest.approx([0.125, 0.125], rel=1e-5)
    assert 'get_context("spawn")' in refused

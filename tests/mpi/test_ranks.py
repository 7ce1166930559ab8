"""Solves under mpiexec. They are slow, so they run only when named: pytest tests/mpi."""

import functools
import importlib.util
import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import kfpde as kf
from benchmarks import ranks as benchmark

ROOT, PROGRAMS = Path(__file__).parents[2], Path(__file__).with_name("programs.py")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs mpi4py and mpiexec"
)
# A job that hangs is ended by mpiexec. The first one may have to compile the loops.
_SECONDS = 900
ON_A_LATTICE = "elliptic", "holes", "kovasznay"
# With what their reports must say.
OTHERS = {f"random {name}": "" for name in ON_A_LATTICE} | {
    "periodic": "",
    "beam": "balance",
    "layer": "thin layers along x",
    "corner": "a singularity at the corner",
    "graded": "a singularity at the corner",
}


def launch(folder, ranks, *arguments, script=PROGRAMS, fails=False):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "MPIEXEC_TIMEOUT": str(_SECONDS)}
    command = [MPIEXEC, "-n", str(ranks), sys.executable, str(script), *arguments]
    job = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    output = job.stdout + job.stderr
    assert bool(job.returncode) == fails and "TIMED OUT" not in output, output
    return output


def relative(found, wanted):
    return np.abs(found - wanted).max() / np.abs(wanted).max()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def solved(folder):
    """The results of a case, on so many ranks."""

    @functools.cache
    def run(ranks):
        launch(folder, ranks, "values", *ON_A_LATTICE, *(OTHERS if ranks in (1, 3) else ()))

    return lambda name, ranks: run(ranks) or np.load(folder / f"{name}{ranks}.npz")


@pytest.mark.parametrize(
    ("name", "ranks"), [*itertools.product(ON_A_LATTICE, [2, 3, 4]), *((n, 3) for n in OTHERS)]
)
def test_any_number_of_ranks_gives_the_values_of_one_process(solved, name, ranks):
    one, many = solved(name, 1), solved(name, ranks)
    assert one["error"] < (5e-3 if name == "random holes" else 1e-3)
    assert OTHERS.get(name, "") in str(many["report"])
    assert relative(many["values"], one["values"]) < 1e-8
    assert 0 < many["iterations"] <= 1.2 * one["iterations"]
    assert many["shares"].sum() == one["shares"].sum()
    assert many["shares"].max() < 1.1 * many["shares"].mean()


def test_a_file_has_each_balance_row_once_and_whole(solved, folder):
    def terms(ranks):
        solved("beam", ranks)
        (fit,) = kf.load(folder / f"beam{ranks}.kfpde")._fields.fits
        assert np.count_nonzero(is_balance := fit.rows.owner < 0) > 100
        assert fit.rows.noise.shape == (len(is_balance),) * 2
        return np.sort(abs(fit.rows.jacobian[is_balance]) @ np.abs(fit.coefficients))

    assert relative(terms(3), terms(1)) < 1e-6


@pytest.fixture(scope="module")
def results(folder):
    for size in 1, 4:
        launch(folder, size, "results")
    return [np.load(folder / f"results{size}.npz") for size in (1, 4)]


def test_values_and_integrals_are_collective(results):
    one, four = results
    assert "4, which divide the points" in str(four["report"])
    for name in "values", "scattered", "integral":
        assert relative(four[name], one[name]) < 1e-8
    assert four["flux"] == pytest.approx(-np.pi * (0.5**2 - 0.2**2), rel=1e-2)
    assert four["flux"] == pytest.approx(one["flux"], rel=1e-7)
    # The deviations come from random draws, which each rank makes for itself.
    assert np.median(four["std"] / one["std"]) == pytest.approx(1, abs=0.2)


def test_the_verdict_is_that_of_one_process(results):
    one, four = results
    assert four["estimate"] == pytest.approx(one["estimate"], rel=1e-3)
    assert four["warning"] == one["warning"]
    assert len({re.search(r"M = .*", str(each["report"]))[0] for each in results}) == 1


def test_what_four_ranks_saved_opens_in_one_process(folder, results):
    one, four = (kf.load(folder / f"ring{size}.kfpde") for size in (1, 4))
    X = results[1]["X"]
    assert relative(four["u"](X), results[1]["values"]) < 1e-9
    assert four.error_estimate == results[1]["estimate"]
    # Its rows are there too, in step with its measurements.
    deviations = kf.load(folder / "square4.kfpde")["u"].std(X)
    assert np.median(deviations / results[0]["std"]) == pytest.approx(1, abs=0.2)
    for part in "interior", "boundary":
        assert sorted(four.points.on(part).tolist()) == sorted(one.points.on(part).tolist())


def test_the_pieces_for_paraview_tile_the_domain(folder, results):
    solution, areas, counts = kf.load(folder / "ring1.kfpde"), [], []
    for size in 1, 4:
        index = ElementTree.parse(folder / f"ring{size}.pvtu")
        assert [each.get("Name") for each in index.find(".//PPointData")] == ["u"]
        pieces = [meshio.read(folder / each.get("Source")) for each in index.iter("Piece")]
        assert len(pieces) == size
        for piece in pieces:
            assert relative(piece.point_data["u"], solution["u"](piece.points[:, :2])) < 1e-8
        corners = np.vstack([piece.points[piece.cells_dict["triangle"], :2] for piece in pieces])
        areas.append(np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2)
        counts.append(len(corners))
    assert counts[0] == counts[1] and areas[1] == pytest.approx(areas[0], rel=1e-12)


def test_a_table_has_each_point_once(folder, results):
    tables = (np.loadtxt(folder / f"ring{size}.csv", delimiter=",", skiprows=1) for size in (1, 4))
    one, four = (each[np.lexsort(each[:, :2].T)] for each in tables)
    assert np.array_equal(one[:, :2], four[:, :2]) and relative(four[:, 2], one[:, 2]) < 1e-8


def test_no_rank_holds_an_array_of_all_points(monkeypatch):
    monkeypatch.chdir(ROOT)
    runs = (
        benchmark.launch(size, "watched", 25_000 * size, "elliptic", "corner") for size in (2, 4)
    )
    for few, many in zip(*runs, strict=True):
        assert max(many["lengths"].values()) > 25_000
        assert not benchmark.undivided_arrays(few["lengths"], many["lengths"], 100_000)


@pytest.mark.parametrize("program", ["bad_input", "errors"])
def test_all_ranks_raise(program, tmp_path):
    launch(tmp_path, 2, program)


def test_what_is_not_divided_is_solved_and_one_rank_reports(tmp_path):
    assert launch(tmp_path, 2, "undivided").count("finished") == 1


def test_a_rank_that_dies_ends_the_job_and_spares_the_earlier_file(tmp_path):
    launch(tmp_path, 2, "killed_while_saving", fails=True)
    assert list(tmp_path.glob("*.part")), "it died before it began to write"
    assert abs(kf.load(tmp_path / "u.kfpde")["u"]([[0.5, 0.5]])[0] - 1) < 1e-4


def test_no_rank_waits_for_one_that_has_ended(tmp_path):
    assert "A rank has ended" in launch(tmp_path, 2, "leaving", fails=True)


def test_the_example(tmp_path):
    output = launch(tmp_path, 2, "20000", script=ROOT / "examples" / "cluster.py")
    assert "2, which divide the points" in output
    assert float(re.search(r"RMS error (\S+)\. ", output)[1]) < 1e-5
    assert (tmp_path / "cluster_0001.vtu").exists()

"""Single solves along each of the solver's paths, and the same by the first release."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from unittest import mock

import kfpde as kf
from benchmarks.cases import engineering, flows, paper, transient
from benchmarks.speed import solves
from benchmarks.speed.timing import ROOT, best_time
from kfpde.cholesky import Analysis, analyse
from kfpde.kernels.threads import limited_blas

RELEASE = "abbca89"
CASES = {
    "elliptic": paper.elliptic,
    "cube": engineering.cube,
    "kovasznay": engineering.kovasznay,
    "allen_cahn": transient.allen_cahn,
}
_IN_THE_RELEASE = """
import json, sys, time
import kfpde as kf
from benchmarks.cases.engineering import cube
case, count = cube(), int(sys.argv[1])
kf.solve(case.problem, min(count, 8000))
start = time.perf_counter()
solution = kf.solve(case.problem, count)
seconds = time.perf_counter() - start
count, error = len(solution.points), case.error(solution)
print(json.dumps({"seconds": seconds, "count": count, "error": error}))
"""


def solve(name, points=None, solver=None, warm_up=True, repeats=1, **options) -> dict:
    """The least seconds of so many solves, each of a problem that is stated anew."""
    options["backend"] = kf.Sparse(solver=solver) if solver else "auto"
    if warm_up:
        solves.timed_solve(CASES[name](), points and min(points, solves.WARM_UP), **options)
    runs = [solves.timed_solve(CASES[name](), points, **options) for _ in range(repeats)]
    case, solution = CASES[name](), runs[0][1]
    return {
        "seconds": min(seconds for seconds, _ in runs),
        "count": len(solution.points),
        "error": case.error(solution),
        "variation": case.variation_error(solution),
        "iterations": solves.cg_iterations(solution),
    }


def released_cube(count: int, folder: str) -> dict:
    """The release is unpacked into the folder, unless it is there with its compiled loops."""
    if not Path(folder, "kfpde").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    command = [sys.executable, "-c", _IN_THE_RELEASE, str(count)]
    return json.loads(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])


def factorisations(count: int) -> dict:
    """Seconds for the matrix of *cylinder*: in our solver, and in CHOLMOD by its own order."""
    from sksparse import cholmod

    with mock.patch("kfpde.backends.direct.analyse", wraps=analyse) as analysed:
        solves.timed_solve(flows.cylinder(), count, backend=kf.Sparse(solver="direct"))
    calls = (call.args for call in analysed.call_args_list)
    A, owner, coordinates, *_ = min(calls, key=lambda args: abs(len(args[2]) - count))
    normal = (A.T @ A).tocsc()
    # Its name changed in scikit-sparse 0.5.
    theirs = getattr(cholmod, "cho_factor", None) or cholmod.cholesky
    with limited_blas():
        ours = best_time(lambda: Analysis(A, owner, coordinates).factor(A), 2)
    return {"ours": ours, "cholmod": best_time(lambda: theirs(normal), 2), "unknowns": A.shape[1]}

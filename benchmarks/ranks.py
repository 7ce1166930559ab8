"""One solve on many ranks of one thread each: its time and memory, and what the ranks exchange.

python -m benchmarks.ranks speed [POINTS]    one rank against two, on a million points
python -m benchmarks.ranks traffic [RANKS…]  bytes and messages, on 2, 4, 8 and 16 ranks
python -m benchmarks.ranks arrays [POINTS]   any array that grows with all points, from 2 ranks to 4
"""

import collections
import contextlib
import functools
import itertools
import json
import operator
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")} | {
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
}
POINTS_OF_A_RANK = 5000, 20_000
REPEATS = 5


def launch(ranks, *arguments):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", ranks, sys.executable, "-m", "benchmarks.ranks", *arguments]
    output = subprocess.check_output(list(map(str, command)), env=os.environ | ONE_THREAD)
    return [json.loads(line) for line in output.splitlines()]


def speed(points=1_000_000):
    """The quickest of a few runs each, taken in turn."""
    runs = [[launch(ranks, "timed", points)[0] for ranks in (1, 2)] for _ in range(REPEATS)]
    one, two = (min(each, key=lambda run: run["seconds"]) for each in zip(*runs, strict=True))
    print("| ranks | seconds | peak memory of a rank | CG iterations | RMS error |")
    for ranks, each in enumerate([one, two], 1):
        memory, error = f"{each['peak'] / 1e9:.2f} GB", f"{each['error']:.2e}"
        print(f"| {ranks} | {each['seconds']:.1f} | {memory} | {each['iterations']} | {error} |")
    gain, share = one["seconds"] / two["seconds"], two["peak"] / one["peak"]
    print(f"Two ranks are {gain:.2f} times as fast, each in {share:.2f} of the memory.")
    print("Run by run:", *(f"{a['seconds']:.1f}/{b['seconds']:.1f}" for a, b in runs))
    for name, seconds in one["phases"].items():
        print(f"  {name:20} {seconds:5.1f} {two['phases'].get(name, 0):5.1f}")


def timed(points):
    """After a small solve, which compiles the equation and loads the loops."""
    from mpi4py import MPI

    import kfpde as kf
    from benchmarks.cases.paper import elliptic
    from kfpde.runtime.progress import peak_memory

    case, comm = elliptic(), MPI.COMM_WORLD
    kf.solve(case.problem, 10_000, comm=comm)
    start = time.perf_counter()
    solution = kf.solve(case.problem, int(points), comm=comm)
    found = {
        "seconds": max(comm.allgather(time.perf_counter() - start)),
        "peak": max(comm.allgather(peak_memory())),
        "iterations": sum(step.cg_iterations for step in solution.history),
        "error": case.error(solution),
        "phases": {name: cost[0] for name, cost in solution._record.phases.items()},
    }
    if comm.rank == 0:
        print(json.dumps(found))


def traffic(*counts):
    """Each figure is the largest over the ranks, of what one sends and receives."""
    print(
        "| ranks | points of a rank | an iteration: kB, messages, exchanges, rounds "
        "| the coarse rows, for each: kB, messages | the rest |"
    )
    for ranks in counts or (2, 4, 8, 16):
        for each in launch(ranks, "counted"):
            names = "bytes", "messages", "exchanges", "rounds"
            size, messages, exchanges, rounds = (each["iteration"][name] for name in names)
            rest = f"{each['rest']['bytes'] / 1e6:.1f} MB, {each['rest']['rounds']:.0f} rounds"
            row = f"{size / 1e3:.0f} | {messages:.0f} | {exchanges:.0f} | {rounds:.1f}"
            size, messages = (each["coarse"].get(name, 0) for name in names[:2])
            coarse = f"{size / 1e3:.0f}, {messages:.0f}"
            print(f"| {ranks} | {each['points']:,} | {row} | {coarse} | {rest} |", flush=True)


def counted():
    """With the kernel and the neighbours of a large solve."""
    from mpi4py import MPI

    import kfpde as kf
    from benchmarks.cases.paper import elliptic

    comm, case, counts = MPI.COMM_WORLD, elliptic(kf.Matern(3.5, 0.22)), _counting()
    for points in POINTS_OF_A_RANK:
        counts.clear()
        solution = kf.solve(case.problem, points * comm.size, backend=kf.Sparse(24), comm=comm)
        iterations = sum(step.cg_iterations for step in solution.history)
        iterations -= counts["coarse", "work"]
        found = {"points": points, "iteration": {}, "coarse": {}, "rest": {}}
        for own in comm.allgather(counts):
            for (part, name), count in own.items():
                count /= 1 if part == "rest" else iterations
                found[part][name] = max(found[part].get(name, 0), count)
        if comm.rank == 0:
            print(json.dumps(found))


def _counting():
    """Count, from now on, in the last level's iterations, in its coarse rows, and in the rest."""
    from kfpde.backends.coarse_rows import CoarseRows
    from kfpde.runtime.mpi import MpiRanks
    from kfpde.runtime.progress import Progress

    counts, phases = collections.Counter(), []
    phase, swap, a_round = Progress.phase, MpiRanks.swap, MpiRanks._round

    def add(**more):
        parts = {"conjugate gradients": "iteration", "conjugate gradients coarse": "coarse"}
        part = parts.get(" ".join(phases), "rest")
        counts.update({(part, name): count for name, count in more.items()})

    @contextlib.contextmanager
    def counted_phase(self, name, absorb=False):
        phases.append(name)
        with phase(self, name, absorb):
            yield
        phases.pop()

    def counted_rows(*arguments, corrected=CoarseRows.corrected):
        phases.append("coarse")
        now, work = corrected(*arguments)
        add(work=work)
        phases.pop()
        return now, work

    def counted_swap(self, sent, received):
        sizes = [memoryview(each).nbytes for each in (*sent.values(), *received.values())]
        add(bytes=sum(sizes), messages=len(sizes), exchanges=bool(sizes))
        swap(self, sent, received)

    def counted_round(self, *arguments):
        heard = a_round(self, *arguments)
        add(bytes=sum(map(len, heard)), rounds=1)
        return heard

    Progress.phase, MpiRanks.swap, MpiRanks._round = counted_phase, counted_swap, counted_round
    CoarseRows.corrected = counted_rows
    return counts


def arrays(points=25_000, *problems):
    """With as many points for each rank, an array of all the points grows with the ranks."""
    print("| problem | the most points that a rank holds, of 2 and of 4 | arrays of all points |")
    runs = (launch(ranks, "watched", ranks * int(points), *problems) for ranks in (2, 4))
    for few, many in zip(*runs, strict=True):
        whole = undivided_arrays(few["lengths"], many["lengths"], 4 * int(points))
        held = ", ".join(f"{each['lengths']['_with_halos: points']:,}" for each in (few, many))
        print(f"| {few['name']} | {held} | {whole or 'none'} |", flush=True)


def undivided_arrays(few, many, points):
    """Those that are nearly as long as all the points are many, and have nearly doubled."""
    return {name: n for name, n in many.items() if n > 0.8 * max(points, 2 * few.get(name, 0))}


def watched(points, *problems):
    """Few iterations show all the arrays."""
    from mpi4py import MPI

    import kfpde as kf
    from benchmarks.cases.engineering import corner, holes, kovasznay
    from benchmarks.cases.paper import elliptic
    from kfpde.backends.iterative import IterativeSystem
    from kfpde.solver import matern_plans

    comm, solve = MPI.COMM_WORLD, IterativeSystem.solve
    IterativeSystem.solve = lambda system, targets, *_: solve(system, targets, 1e-2)
    warnings.simplefilter("ignore", kf.AccuracyWarning)
    runs = [*itertools.product((elliptic, holes, kovasznay), ["lattice", "random"])]
    for make, layout in [*runs, (corner, "graded")]:
        if problems and make.__name__ not in problems:
            continue
        problem, lengths = make().problem, collections.Counter()
        domain, options = problem.domain, {"backend": kf.Sparse(solver="cg"), "tolerance": 0.5}
        given = domain.sample(int(points), layout) if layout == "random" else int(points)
        if layout == "graded":  # The first level has them all, drawn together at the corner.
            problem = kf.Problem(domain, problem.conditions, {"u": kf.Field(kf.Matern(3.5, 0.5))})
            options["accuracy"], matern_plans.first_count = 1e-12, lambda _: int(points)
        with watching(lengths, getattr(given, "coordinates", None)):
            try:
                solution = kf.solve(problem, given, comm=comm, **options)
            except kf.ConvergenceError as missed:
                solution = missed.solution
            solution["u"](domain.sample_inside(100))
        lengths = functools.reduce(operator.or_, comm.allgather(lengths))
        if comm.rank == 0:
            print(json.dumps({"name": f"{make.__name__}, {layout}", "lengths": lengths}))


@contextlib.contextmanager
def watching(lengths, users_own):
    """Keep the longest axis of each array that a function of kfpde holds when it returns."""
    import numpy as np

    def look(frame, event, result):
        if event == "return" and frame.f_globals.get("__name__", "").startswith("kfpde."):
            for name, value in [*frame.f_locals.items(), ("result", result)]:
                for each in value[:8] if isinstance(value, tuple) else [value]:
                    if isinstance(each, np.ndarray) and each is not users_own:
                        place = f"{frame.f_code.co_qualname}: {name}"
                        lengths[place] = max(lengths[place], *each.shape, 0)

    sys.setprofile(look)
    try:
        yield
    finally:
        sys.setprofile(None)


if __name__ == "__main__":
    tasks = {each.__name__: each for each in (speed, traffic, arrays, timed, counted, watched)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])

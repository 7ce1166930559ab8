"""What the ranks run, in the current folder: mpiexec -n 4 python programs.py NAME."""

import os
import pickle
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from mpi4py import MPI

import kfpde as kf
from benchmarks.cases.engineering import holes, kovasznay
from benchmarks.cases.paper import elliptic
from benchmarks.cases.solids import cantilever
from kfpde.io import storage
from kfpde.kernels.threads import thread_count
from kfpde.runtime.mpi import ranks_of

COMM = MPI.COMM_WORLD
CG, SQUARE = kf.Sparse(solver="cg"), kf.Box(x=(0, 1), y=(0, 1))
# With the points on a lattice, and the random ones.
CASES = {
    "elliptic": (elliptic, 10_000, 12_000),
    "holes": (holes, 6000, 8000),
    "kovasznay": (kovasznay, 2800, 6000),
}


def poisson(load=1.0, domain=SQUARE, **field):
    equation = kf.Equation(lambda u, f: u.laplacian + f)
    unknowns = {"u": kf.Field(kf.Matern(3.5, 0.3), **field)}
    return kf.Problem(domain, [equation, kf.Dirichlet(0.0)], unknowns, given={"f": load})


def waves(x, y):
    return 2 * jnp.pi**2 * jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y)


def on_first_rank(name, **arrays):
    if COMM.rank == 0:
        np.savez(f"{name}{COMM.size}.npz", **arrays)


def cases():
    """Each with its problem, its points, the places to compare at, and its error if it has one."""
    for name, (make, count, at_random) in CASES.items():
        case = make()
        problem, known = case.problem, (case.probes(), case.relative_error)
        yield name, problem, {"points": count}, *known
        yield (
            f"random {name}",
            problem,
            {"points": problem.domain.sample(at_random, "random")},
            *known,
        )
    X = SQUARE.sample_inside(500)

    def error(exact):
        return lambda solution: np.sqrt(np.mean((solution["u"](X) - exact) ** 2))

    around = [kf.Equation(lambda x, y, u: u.laplacian + 2.5 * waves(2 * x, y)), kf.Periodic("x")]
    problem = kf.Problem(SQUARE, [*around, kf.Dirichlet(0.0, on=["y_min", "y_max"])])
    exact = np.sin(2 * np.pi * X[:, 0]) * np.sin(np.pi * X[:, 1])
    yield "periodic", problem, {"points": 8000}, X, error(exact)

    def layer(x, y):
        return jnp.exp(-60 * x) * jnp.sin(jnp.pi * y)

    decay = kf.Equation(lambda u: u.laplacian - (3600 - jnp.pi**2) * u.value)
    problem = kf.Problem(SQUARE, [decay, kf.Dirichlet(layer)], poisson().fields)
    yield "layer", problem, {"accuracy": 1e-5}, X, error(layer(*X.T))

    def corner(x, y):
        turned = ((x - 0.5) + 1j * (y - 0.5)) * jnp.exp(0.75j * jnp.pi)
        return (turned ** (2 / 3)).real

    ell = SQUARE - kf.Box(x=(0.5, 2), y=(0.5, 2))
    X = X[ell.contains(X)]
    problem = kf.Problem(ell, [kf.Equation(lambda u: u.laplacian), kf.Dirichlet(corner)])
    yield "corner", problem, {"points": 8000}, X, error(corner(*X.T))

    problem = kf.Problem(ell, problem.conditions, poisson().fields)
    yield "graded", problem, {"accuracy": 2e-5}, X, error(corner(*X.T))

    beam = cantilever()
    tip, wanted = beam.figures["tip"]
    X, size = beam.probes(), {"points": 3000}
    yield "beam", beam.problem, size, X, lambda solution: abs(tip(solution) / wanted - 1)


def values():
    """Of the cases that are named."""
    for name, problem, size, X, error in (each for each in cases() if each[0] in sys.argv[2:]):
        solution = kf.solve(problem, backend=CG, comm=COMM if COMM.size > 1 else None, **size)
        on_first_rank(
            name,
            values=[solution[each](X) for each in solution],
            iterations=sum(step.cg_iterations for step in solution.history),
            error=error(solution),
            shares=COMM.allgather(len(solution.points)),
            report=repr(solution),
        )
        if name == "beam":
            solution.error_estimate = 0.0  # Which spares the coarser solves.
            solution.save(f"beam{COMM.size}.kfpde")


def results():
    """Of a ring on a count of points, with a mean and a transform; and of given, random points."""
    ring = kf.Ball((0.5, 0.5), 0.5) - kf.Ball((0.5, 0.5), 0.2)
    problem = poisson(1.0, ring, mean=lambda x: 0.01 * x, transform=jnp.sinh)
    solution, X = kf.solve(problem, 5000, comm=COMM), ring.sample_inside(200)
    u, own = solution["u"], X[: 50 * COMM.rank]
    assert np.array_equal(u(own), u(X)[: len(own)])
    slopes = solution.evaluate(lambda u: u.grad, own)
    assert np.array_equal(slopes[:, 1], u.d("y")(X)[: len(own)])
    solution.save(f"ring{COMM.size}.kfpde")
    solution.export(f"ring{COMM.size}.pvtu")
    solution.export(f"ring{COMM.size}.csv")
    square = kf.solve(poisson(waves), 3000, comm=COMM)
    square.save(f"square{COMM.size}.kfpde")
    # An earlier solution as data, where only some ranks have a part of the boundary.
    conditions = [
        kf.Equation(lambda u, f: u.laplacian + f),
        kf.Dirichlet(0.0, on=["x_min", "y_min", "y_max"]),
        kf.Neumann(0.0, on="x_max"),
    ]
    later = kf.Problem(
        SQUARE, conditions, poisson(initial=square["u"]).fields, given={"f": square["u"]}
    )
    scattered = kf.solve(later, SQUARE.sample(3000, "random"), comm=COMM)
    with pytest.warns(kf.AccuracyWarning, match="do not resolve") as caught:
        kf.solve(poisson(lambda x, y: jnp.sin(140 * x) * jnp.sin(140 * y)), 3000, comm=COMM)
    on_first_rank(
        "results",
        X=X,
        values=u(X),
        std=square["u"].std(X),
        flux=solution.integrate(lambda u: u.dn, on="boundary"),
        integral=solution.integrate(lambda u: u.value),
        estimate=solution.error_estimate,
        report=repr(solution),
        scattered=scattered["u"](X),
        warning=str(caught[0].message),
    )


def bad_input():
    def differing(what, problem, points=3000, **options):
        with pytest.raises(kf.ProblemError, match=f"Ranks 0 and 1 .* differ in the {what}"):
            kf.solve(problem, points, comm=COMM, **options)

    differing(r"values of conditions\[0\]", poisson(1 + 1e-6 * COMM.rank))
    differing("domain", poisson(domain=kf.Box(x=(0, 1 + COMM.rank), y=(0, 1))))
    differing("points", poisson(), 3000 + COMM.rank)
    differing("options", poisson(), seed=COMM.rank)
    with pytest.raises(kf.ProblemError, match="ranks are more than 150 points can use"):
        kf.solve(poisson(), 150, comm=COMM)
    with pytest.raises(kf.ProblemError, match="Give a communicator"):
        kf.solve(poisson(), 3000, comm="world")
    with pytest.raises(kf.ProblemError, match="max_steps is 0"):
        kf.solve(poisson(), 3000, comm=COMM, max_steps=COMM.rank)


def errors():
    class Unpicklable(Exception):
        pass

    def failing(error):
        def equation(u):
            if COMM.rank == 1:
                raise error
            return u.laplacian + 1

        return kf.Problem(SQUARE, [kf.Equation(equation), kf.Dirichlet(0.0)])

    with pytest.raises(Exception, match="on one rank"):
        kf.solve(failing(Unpicklable("on one rank")), 3000, comm=COMM)
    with pytest.raises(KeyboardInterrupt):
        kf.solve(failing(KeyboardInterrupt()), 3000, comm=COMM)
    # Only the fine points of one rank meet this fault.
    node = 45 / 59
    spoilt = poisson(lambda x, y: jnp.where(jnp.hypot(x - node, y - node) < 1e-6, jnp.nan, 1.0))
    with pytest.raises(kf.ProblemError, match=r"is nan at .*0\.7627"):
        kf.solve(spoilt, 3600, comm=COMM)
    cubic = kf.Equation(lambda u: u.laplacian - u.value**3)
    unfinished = kf.Problem(SQUARE, [cubic, kf.Dirichlet(5.0)], poisson().fields)
    with pytest.raises(kf.ConvergenceError, match="max_steps=1") as caught:
        kf.solve(unfinished, 3000, comm=COMM, max_steps=1)
    assert len(set(COMM.allgather(str(caught.value)))) == 1

    solution = kf.solve(poisson(waves), 3000, comm=COMM)
    with pytest.raises(kf.ProblemError, match="outside the domain"):
        solution["u"]([[0.5, 0.5 + COMM.rank]])
    with pytest.raises(Exception, match="division by zero"):
        solution.integrate(lambda u: u.value * (1 / COMM.rank))
    for write in solution.save, solution.export:
        with pytest.raises(kf.ProblemError, match="create the folder"):
            write("nowhere/u.vtu")
    with pytest.raises(kf.Error, match="out of step"):
        solution.save("u.kfpde") if COMM.rank else solution["u"]([[0.5, 0.5]])
    with pytest.raises(kf.Error, match="out of step"), (ranks := ranks_of(COMM)).together():
        if COMM.rank:
            ranks.sum(1.0)
        else:
            ranks.max(1.0)
    with pytest.raises(ZeroDivisionError), ranks.together():
        if COMM.rank:
            with ranks.together():
                ranks.sum(1 / 0)
        ranks.sum(1.0)
    with pytest.raises(kf.ProblemError, match="none can pickle it"):
        pickle.dumps(solution)
    assert abs(solution["u"]([[0.5, 0.5]])[0] - 1) < 1e-4
    assert os.listdir() == []


def undivided():
    """Each rank solves these whole, and one writes them."""
    line, threads = kf.Box(x=(0, 1)), set()

    def heat(u):
        threads.add(thread_count())
        return u.d("t") - u.laplacian

    first = kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x), on="initial")
    cooling = kf.Problem(
        kf.SpaceTime(line, t=(0, 0.1)), [kf.Equation(heat), first, kf.Dirichlet(0)]
    )
    solution = kf.solve(cooling, comm=COMM, progress=True)
    assert abs(solution["u"]([[0.5, 0.1]])[0] - np.exp(-0.1 * np.pi**2)) < 1e-3
    assert "a solve with time is not divided" in repr(solution)
    assert max(threads) <= max(os.cpu_count() // COMM.size, 1)
    assert solution.export("cooling.pvd", times=2).exists()
    solution.save("cooling.kfpde")
    assert kf.load("cooling.kfpde")["u"]([[0.5, 0.1]]) == solution["u"]([[0.5, 0.1]])

    data = kf.Observations([[0.5]], [1.0], noise=1e-6)
    conditions = [kf.Equation(lambda u, f: u.laplacian + f), kf.Dirichlet(0.0), data]
    unknowns = {"u": kf.Field(), "f": kf.Parameter(1.0)}
    solution = kf.solve(kf.Problem(line, conditions, unknowns), 60, comm=COMM)
    assert abs(pickle.loads(pickle.dumps(solution))["f"].value - 8) < 1e-3
    assert "a solve with observations is not divided" in repr(solution)


def killed_while_saving():
    solution = kf.solve(poisson(waves), 3000, comm=COMM)
    solution.save("u.kfpde")
    other, sent, exchange = kf.solve(poisson(0.0), 3000, comm=COMM), [], storage._bytes_of

    def dying(piece):
        if sent.append(piece) or len(sent) > 8:
            os.kill(victim, 9)
        return exchange(piece)

    victim, storage._bytes_of = COMM.allgather(os.getpid())[1], dying
    other.save("u.kfpde")


def leaving():
    solution = kf.solve(poisson(waves), 3000, comm=COMM)
    if COMM.rank == 0:
        solution["u"]([[0.5, 0.5]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", kf.AccuracyWarning)
    globals()[sys.argv[1]]()

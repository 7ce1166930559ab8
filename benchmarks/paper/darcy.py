"""Darcy's inverse problem: a and u from 40 noisy values of u."""

import numpy as np
from matplotlib.figure import Figure

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import Case, unit_square
from benchmarks.paper.report import markdown
from benchmarks.paper.trial import GRID, grid, last_iterate

_OBSERVATIONS, _NOISE = 40, 1e-3


def recover(seed: int) -> tuple[Case, kf.Solution, np.ndarray]:
    """The case, its solution and the observed points, which are among the collocation points."""
    points = unit_square().sample(500, "random", boundary_fraction=0.2, seed=seed)
    case = paper.darcy(kernels=[kf.Gaussian(0.2)] * 2)
    sites = points.on("interior")[:_OBSERVATIONS]
    values = np.random.default_rng([seed, 1]).normal(case.exact["u"](*sites.T), _NOISE)
    physics = [each for each in case.problem.conditions if not isinstance(each, kf.Observations)]
    data = kf.Observations(sites, values, _NOISE, of="u")
    problem = kf.Problem(case.problem.domain, [*physics, data], case.problem.unknowns)
    return Case(problem, case.exact), last_iterate(problem, points, kf.Dense(1e-5), 50), sites


def report(recovered: list[tuple[Case, kf.Solution, np.ndarray]]) -> str:
    X, rows = grid(unit_square()), []
    unconverged = f"{sum(not each.converged for _, each, _ in recovered)} of {len(recovered)}"
    for name in "u", "a":
        errors = [case.relative_error(solution, [name], X) for case, solution, _ in recovered]
        summary = errors[0], np.median(errors), np.mean(errors)
        rows.append([name, *(f"{error:.1%}" for error in summary), unconverged])
    heads = "field", "pictured", "median", "mean", "unconverged"
    return markdown("Darcy, relative L² errors", heads, rows)


def draw(case: Case, solution: kf.Solution, sites: np.ndarray) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    (where, history), *columns = figure.subplots(2, 3).T
    where.plot(*solution.points.coordinates.T, ".", markersize=3, color="0.5")
    where.plot(*sites.T, "C3x")
    where.set(title="points, and observations (×)", aspect="equal")
    solution.plot_history(history)
    X = grid(case.problem.domain)
    for name, column in zip("au", columns, strict=True):
        fields = {"true": case.exact[name](*X.T), "recovered": solution[name](X)}
        both = np.array(list(fields.values()))
        levels = np.linspace(both.min(), both.max(), 17)
        for ax, (kind, values) in zip(column, fields.items(), strict=True):
            filled = ax.contourf(*np.reshape([*X.T, values], (3, GRID, GRID)), levels)
            ax.set(title=f"{kind} {name}", aspect="equal")
        figure.colorbar(filled, ax=column, format="%.2g", shrink=0.6)
    return figure

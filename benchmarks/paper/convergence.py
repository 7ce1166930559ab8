"""Errors against M on grids, for two kernel scales and for finite differences."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import Case, rms, unit_square
from benchmarks.paper.report import markdown, number
from benchmarks.paper.trial import Trial, grid, trial

SIZES = 64, 256, 1024, 4096
_SCALES = {"σ = 0.2": lambda count: 0.2, "σ = M^(−1/4)": lambda count: count**-0.25}

Curves = dict[str, dict[str, list[Trial]]]


def _source(x, y):
    return paper.sines(paper.ELLIPTIC, x, y, power=1)


def poisson(kernel) -> Case:
    """The elliptic problem without its cubic term."""
    conditions = [kf.Equation(lambda u, f: -u.laplacian - f), kf.Dirichlet(0.0)]
    problem = kf.Problem(unit_square(), conditions, {"u": kf.Field(kernel)}, {"f": _source})
    return Case(problem, paper.elliptic().exact)


def finite_differences(count: int) -> Trial:
    """The five-point stencil on the same grid, with its errors at its own nodes."""
    side = math.isqrt(count)
    x, y = grid(unit_square(), side).T.reshape(2, side, side)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side - 2, side - 2))
    matrix = sp.csc_array((side - 1) ** 2 * sp.kronsum(second, second))
    inner = spsolve(matrix, _source(x, y)[1:-1, 1:-1].ravel()).reshape(side - 2, side - 2)
    error = np.pad(inner, 1) - paper.sines(paper.ELLIPTIC, x, y)
    return Trial(rms(error), float(np.abs(error).max()), 1, True)


def measure(sizes: Sequence[int]) -> Curves:
    def on_grid(case, count):
        return trial(case, unit_square().sample(count, "grid"), kf.Dense(1e-13), max_steps=10)

    curves = {
        equation: {
            label: [on_grid(make(kf.Gaussian(scale(count))), count) for count in sizes]
            for label, scale in _SCALES.items()
        }
        for equation, make in {"−Δu = f": poisson, "−Δu + u³ = f": paper.elliptic}.items()
    }
    curves["−Δu = f"]["finite differences"] = [finite_differences(count) for count in sizes]
    return curves


def report(sizes: Sequence[int], curves: Curves) -> str:
    rows = (
        [equation, label, *(number(each.l2) for each in trials)]
        + [f"{sum(not each.converged for each in trials)} of {len(trials)}"]
        for equation, methods in curves.items()
        for label, trials in methods.items()
    )
    heads = "equation", "method", *(f"M = {count}" for count in sizes), "unconverged"
    return markdown("L² errors on grids", heads, rows)


def draw(sizes: Sequence[int], curves: Curves) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (equation, methods) in zip(
        figure.subplots(1, 2, sharey=True), curves.items(), strict=True
    ):
        for k, (label, trials) in enumerate(methods.items()):
            ax.loglog(sizes, [each.l2 for each in trials], f"C{k}o-", label=f"{label}, L²")
            ax.loglog(sizes, [each.linf for each in trials], f"C{k}s--", label=f"{label}, L∞")
        ax.set(title=equation, xlabel="M", ylabel="error")
        ax.set_xticks(sizes, map(str, sizes))
        ax.minorticks_off()
        ax.legend(fontsize="small", loc="lower left")
    return figure

"""Measured tables as Markdown, beside the paper's numbers."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from benchmarks.paper.tables import Table
from benchmarks.paper.trial import Trial

_HEADS = "L² median", "L² mean", "L² paper", "ratio", "L∞ median", "L∞ mean", "L∞ paper"


def number(value: float) -> str:
    if math.isnan(value):
        return "diverged"
    if math.isinf(value):
        return "∞"
    digits, power = f"{value:.2e}".split("e")
    return digits if int(power) == 0 else f"{digits}e{int(power)}"


def markdown(title: str, heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    heads = list(heads)
    lines = (f"| {' | '.join(cells)} |\n" for cells in (heads, ["---"] * len(heads), *rows))
    return f"### {title}\n\n{''.join(lines)}"


def _row(column: float, trials: list[Trial], published: tuple[float, float]) -> list[str]:
    l2, linf, steps, converged = np.array(trials, dtype=float).T
    ratio = np.median(l2) / published[0]
    shown = f"{ratio:.2f}" if ratio >= 0.005 else "< 0.01"
    return [
        str(column) if isinstance(column, int) else number(column).replace(".00", ""),
        *map(number, (np.median(l2), l2.mean(), published[0])),
        "–" if math.isnan(ratio) else shown,
        *map(number, (np.median(linf), linf.mean(), published[1])),
        f"{np.median(steps):g}",
        f"{np.sum(converged == 0)} of {len(trials)}",
    ]


def comparison(table: Table, measured: Mapping[float, list[Trial]]) -> str:
    rows = (_row(column, trials, table.published[column]) for column, trials in measured.items())
    return markdown(table.title, (table.variable, *_HEADS, "steps", "unconverged"), rows)

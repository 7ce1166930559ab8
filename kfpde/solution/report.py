"""The wording and the layout of the report that printing a solution gives."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kfpde.kernels import Gaussian, Kernel, Matern
from kfpde.kernels.kernel import ScaleFree
from kfpde.solution.record import Record


class Report(NamedTuple):
    """A title, and lines that each have a label and a text."""

    title: str
    lines: Sequence[tuple[str, str]]

    def as_text(self) -> str:
        width = max(len(label) for label, _ in self.lines)
        lines = (f"  {label:{width}}  {text}" for label, text in self.lines)
        return "\n".join([self.title, *lines])

    def as_html(self) -> str:
        cell = '<td style="text-align: left; white-space: pre-wrap">{}</td>'
        rows = ("".join(cell.format(html.escape(text)) for text in line) for line in self.lines)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<b>{html.escape(self.title)}</b><table>{body}</table>"


def describe_kernel(kernel: Kernel) -> str:
    if type(kernel) is ScaleFree:
        degree = round(kernel.nu + 1.5) + kernel.extra_degrees
        return f"scale-free, r^{2 * kernel.nu:g}, exact to degree {degree}"
    if type(kernel) not in (Matern, Gaussian):
        return type(kernel).__name__
    assert isinstance(kernel, Matern | Gaussian) and isinstance(kernel.scale, Mapping)
    family = f"Matérn {round(2 * kernel.nu)}/2" if isinstance(kernel, Matern) else "Gaussian"
    scales = ", ".join(f"{scale:.3g} in {axis}" for axis, scale in kernel.scale.items())
    level = f", about {kernel.level:.6g}" if kernel.level else ""
    return f"{family}, scale {scales}, amplitude {kernel.amplitude:.3g}{level}"


def record_lines(record: Record) -> list[tuple[str, str]]:
    """The report's labels and texts for the steps, the time and the notes."""
    steps = f"{len(record.history)} Gauss-Newton"
    if iterations := sum(step.cg_iterations for step in record.history):
        steps += f", {iterations} CG iterations"
    if record.history:
        steps += f", residual {record.history[-1].residual:.0e}"
    phases = record.phases.values()
    total = sum(seconds for seconds, _ in phases), max((peak for _, peak in phases), default=0)
    costs = {"time, memory": total} | {f"  {name}": cost for name, cost in record.phases.items()}
    return [
        *(
            ("balance", f"{label}: off by {whole:.0e} in all, {patches:.0e} over patches")
            for label, whole, patches in record.balances
        ),
        *([("steps", steps)] if record.history else []),
        *((name, f"{time:.2f} s, {peak / 1e9:.2f} GB") for name, (time, peak) in costs.items()),
        *(("note", note) for note in record.notes),
    ]

"""Pictures of fields, points and convergence, through matplotlib."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfpde.errors import ProblemError, import_optional
from kfpde.geometry import Domain, Points
from kfpde.io.interface_lines import mark_in_plane, mark_on_curve
from kfpde.io.section import Section
from kfpde.io.tessellation import simplices_within

Function = Callable[[np.ndarray], np.ndarray]

_DEVIATIONS_FOR_95_PERCENT = 1.959964
_MOST_PARTS = 10
_LONGEST_TRUE_SHAPE = 8
# A picture this many times wider than high has its colour bar below it.
_FLAT = 1.4
# In font sizes: the width of a digit, and that which matplotlib allows for any tick's label.
_DIGIT, _ALLOWED = 0.65, 3


def plot_field(
    domain: Domain,
    evaluate: Function,
    name: str,
    /,
    *,
    deviation: Function | None = None,
    displacement: Function | None = None,
    at: Mapping[str, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """A curve over one free axis or filled contours over two. Returns the matplotlib axes.

    `at` fixes axes; beyond the first two that it leaves free, the others are cut at their middle.
    `deviation` gives a curve its 95% band. `style` goes to `Axes.plot` or `Axes.tricontourf`,
    and a `label` in it takes the place of `name`. `displacement` moves the contours, and leaves
    the shape at rest in grey. Thin lines mark where regions meet.
    """
    _refuse_axes_as_style(domain, style)
    section, label = Section(domain, at), style.pop("label", name)
    if len(section.free) == 1:
        ax = _curve(section, evaluate, label, deviation, ax, style)
    else:
        filled = _contours(section, evaluate, label, displacement, ax, style)
        ax, extent = filled.axes, np.ptp(domain.bounds[:, section.columns], axis=0)
        is_true = domain.time_axis not in section.free and _keep_shape(ax, extent)
        _add_color_bar(filled, label, below=is_true and extent[0] > _FLAT * extent[1])
    _part_x_labels(ax)
    ax.set_xlabel(section.free[0])
    if section.fixed:
        ax.set_title(f"{label} at {section}")
    return ax


def plot_points(points: Points, ax: Any = None) -> Any:
    """The points along their first three axes, coloured by part. Returns the matplotlib axes."""
    ax = _axes(ax, projection="3d" if len(points.axes) > 2 else None)
    shown = points.axes[: 3 if ax.name == "3d" else 2]
    size = float(np.clip(120 / np.sqrt(len(points) + 1), 0.5, 5))
    names = ["interior", *_telling_parts(points)]
    lines = []
    for name in names:
        X = points.on(name)[:, : len(shown)]
        columns = (X[:, 0], np.zeros(len(X))) if len(shown) == 1 else X.T
        look = {"color": "0.6", "ms": size} if name == "interior" else {"ms": size + 1}
        lines += ax.plot(*columns, "o", mew=0, label=name, rasterized=len(X) > 10_000, **look)
    ax.set(**{f"{own}label": axis for own, axis in zip("xyz", shown, strict=False)})
    if len(shown) == 1:
        ax.set_yticks([])
    # Normals span only the space axes, so they tell whether a shown axis is time.
    elif len(points) and len(shown) <= points.contacts.normal.shape[1]:
        _keep_shape(ax, np.ptp(points.coordinates[:, : len(shown)], axis=0))
    if ax.name == "3d":
        ax.locator_params(nbins=5)
        # Layout engines leave no room for the labels of three axes.
        ax.set_box_aspect(ax.get_box_aspect(), zoom=0.85)
    else:
        _part_x_labels(ax)
    beside = (0.9 if ax.name == "3d" else 1, 1)
    legend = ax.legend(lines, names, loc="upper left", bbox_to_anchor=beside, frameon=False)
    for handle in legend.legend_handles:
        handle.set_markersize(6)
    return ax


def plot_instant(points: Points, at: Any, ax: Any = None) -> Any:
    """Of points that lie in layers in time, the layer nearest to `at`, by default the last."""
    time, times = points.axes[-1], points.coordinates[:, -1]
    # At either end of time, every point is on the boundary.
    inner = np.unique(times)[1:-1]
    wanted = inner[-1] if at is None else at.get(time) if isinstance(at, Mapping) else None
    if not isinstance(wanted, numbers.Real) or len(at or ()) > 1:
        raise ProblemError(f'at is {at!r}. Give an instant, as at={{"{time}": {inner[-1]:.3g}}}.')
    instant = inner[np.abs(inner - wanted).argmin()]
    layer = points.select(times == instant)
    ax = plot_points(
        Points(layer.axes[:-1], layer.coordinates[:, :-1], layer.contacts, layer.parts), ax
    )
    ax.set_title(f"points at {time} = {instant:.3g}")
    return ax


def plot_history(series: Mapping[str, Sequence[float]], ax: Any = None) -> Any:
    """Each series against the step, on a logarithmic scale. Returns the matplotlib axes."""
    ax = _axes(ax)
    lines = []
    for name, values in series.items():
        heights = np.asarray(values, dtype=float)
        heights = np.where(heights > 0, heights, np.nan)
        lines += ax.plot(np.arange(1, len(heights) + 1), heights, "o-", ms=4, label=name)
    if any(np.isfinite(line.get_ydata()).any() for line in lines):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("step")
    ax.legend(lines, list(series))
    return ax


def _axes(ax: Any, projection: str | None = None) -> Any:
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "Plotting")
        layout = "constrained" if projection else "compressed"
        return pyplot.figure(layout=layout).add_subplot(projection=projection)
    if not isinstance(ax, import_optional("matplotlib.axes", "Plotting").Axes):
        raise ProblemError(f"ax is {ax!r:.60}. Give one matplotlib Axes, or leave it out.")
    return ax


def _curve(
    section: Section,
    evaluate: Function,
    label: str,
    deviation: Function | None,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    own, inside = section.cover()
    ax = _axes(ax)
    order = np.argsort(own[:, 0])
    X, inside = section.place(own[order]), inside[order]

    def with_gaps(function: Function) -> np.ndarray:
        values = np.full(len(X), np.nan)
        values[inside] = function(X[inside])
        return values

    x, values = X[:, section.columns[0]], with_gaps(evaluate)
    (line,) = ax.plot(x, values, **style)
    line.set_label(label)
    if deviation is not None:
        reach = _DEVIATIONS_FOR_95_PERCENT * with_gaps(deviation)
        look = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "95% band"}
        ax.fill_between(x, values - reach, values + reach, **look)
    mark_on_curve(ax, section, own[order], inside)
    ax.set_ylabel(label)
    return ax


def _contours(
    section: Section,
    evaluate: Function,
    label: str,
    displacement: Function | None,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    own, inside = section.cover()
    ax = _axes(ax)
    X = section.place(own[inside])
    values = np.asarray(evaluate(X), dtype=float)
    triangles = simplices_within(own[inside], section.contains)
    triangles = triangles[np.isfinite(values)[triangles].all(axis=1)]
    if not len(triangles):
        raise ProblemError(f"{label} has no finite values to draw. Check the field.")
    low, high = values[triangles].min(), values[triangles].max()
    defaults: dict[str, Any] = {} if "norm" in style or "locator" in style else {"levels": 20}
    # Contours of a constant would show only its rounding errors.
    if high - low <= 1e-12 * abs(high):
        defaults["levels"] = high + (abs(high) or 1) * np.linspace(-0.05, 0.05, 6)

    def drawn(Y: np.ndarray) -> np.ndarray:
        moved = Y[:, :0] if displacement is None else displacement(Y)
        return (Y + np.pad(moved, [(0, 0), (0, Y.shape[1] - moved.shape[1])]))[:, section.columns]

    if displacement is not None:
        ax.tricontourf(*X[:, section.columns].T, triangles, 0 * X[:, 0], [-1, 1], colors="0.9")
    filled = ax.tricontourf(*drawn(X).T, triangles, values, **(defaults | style))
    mark_in_plane(ax, section, own[inside], triangles, drawn)
    ax.set_ylabel(section.free[1])
    return filled


def _add_color_bar(filled: Any, label: str, below: bool) -> None:
    ax = filled.axes
    place = {"location": "bottom", "aspect": 35} if below else {}
    bar = ax.figure.colorbar(filled, ax=ax, label=label, **place)
    if below:
        _part_x_labels(bar.ax)


def _part_x_labels(ax: Any) -> None:
    """Fewer ticks where the numbers are so long that they would run together."""
    ticker, axis = import_optional("matplotlib.ticker", "Plotting"), ax.xaxis
    locator = axis.get_major_locator()
    # The ticks of a colour bar are fixed at its levels; any other fixed ones are the user's.
    is_bar = ax.get_label() == "<colorbar>" and isinstance(locator, ticker.FixedLocator)
    if not (is_bar or isinstance(locator, ticker.AutoLocator)):
        return
    ax.apply_aspect()
    ticks = locator()
    longest = max(map(len, axis.get_major_formatter().format_ticks(ticks)), default=0)
    room = int(axis.get_tick_space() * _ALLOWED / (_DIGIT * (longest + 2)))
    if room < len(ticks):
        locator.set_params(nbins=max(room, 1))


def _refuse_axes_as_style(domain: Domain, style: Mapping[str, Any]) -> None:
    """An axis may share its name with one of matplotlib's options, which then keeps its meaning."""
    line = import_optional("matplotlib.lines", "Plotting").Line2D
    options = {"levels", "extent", "origin", "norm"}
    options |= {name.removeprefix("set_") for name in dir(line) if name.startswith("set_")}
    if meant := [axis for axis in domain.axes if axis in style and axis not in options]:
        at = ", ".join(f'"{axis}": {style[axis]}' for axis in meant)
        raise ProblemError(f"{meant[0]} is an axis, not an option. For a slice, write at={{{at}}}.")


def _keep_shape(ax: Any, extent: np.ndarray) -> bool:
    """Draw lengths true to scale, unless that leaves a sliver. Returns whether they are."""
    if is_true := bool(0 < extent.max() <= _LONGEST_TRUE_SHAPE * extent.min()):
        ax.set_aspect("equal")
    return is_true


def _telling_parts(points: Points) -> list[str]:
    """The finest names of the boundary's pieces, or coarser ones if those are too many."""
    pieces = np.unique(points.contacts.piece).tolist()
    finest = sorted(points.parts, key=lambda name: (name == "boundary", len(points.parts[name])))
    coarsest = sorted(finest, key=lambda name: (name == "boundary", -len(points.parts[name])))
    for preferred in (finest, coarsest):
        owner = {piece: name for name in reversed(preferred) for piece in points.parts[name]}
        names = list(dict.fromkeys(owner[piece] for piece in pieces if piece in owner))
        if len(names) <= _MOST_PARTS:
            return names
    return [name for name in ("boundary", "initial") if name in points.parts]

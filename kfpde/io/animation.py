"""A field through time, as a matplotlib animation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError, import_optional
from kfpde.geometry import Domain, SpaceTime
from kfpde.io.export import _instants
from kfpde.io.interface_lines import mark_in_plane, mark_on_curve
from kfpde.io.plots import Function, _axes, _keep_shape, _refuse_axes_as_style
from kfpde.io.section import Section
from kfpde.io.tessellation import simplices_within

_FRAMES, _MILLISECONDS = 51, 80


def animate_field(
    domain: Domain,
    evaluate: Function,
    name: str,
    /,
    *,
    times: Any = None,
    at: Mapping[str, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """A curve over one free axis of space, or colours over two, on one scale for all frames."""
    if not isinstance(domain, SpaceTime):
        raise ProblemError("An animation needs a kf.SpaceTime domain. Use plot for this solution.")
    time = domain.axes[-1]
    if not isinstance(at := {} if at is None else at, Mapping) or time in at:
        raise ProblemError(
            f"at is {at!r}. Give a dict of axes of space, and the instants as times=."
        )
    _refuse_axes_as_style(domain, style)
    instants = _instants(domain, _FRAMES if times is None else times)
    section = Section(domain, {**at, time: instants[0]})
    own, inside = section.cover()
    order = np.argsort(own[:, 0], kind="stable")
    own, inside = own[order], inside[order]
    X, frames = section.place(own), np.full((len(instants), len(own)), np.nan)
    for frame, instant in zip(frames, instants, strict=True):
        X[:, -1] = instant
        frame[inside] = evaluate(X[inside])
    ax, limits = _axes(ax), [np.nanmin(frames), np.nanmax(frames)]
    if len(section.free) == 1:
        (line,) = ax.plot(X[:, section.columns[0]], frames[0], **style)
        ax.update_datalim([(X[0, section.columns[0]], each) for each in limits])
        ax.autoscale_view()
        ax.set_ylabel(name)
        mark_on_curve(ax, section, own, inside)
        show = line.set_ydata
    else:
        frames, X = frames[:, inside], X[inside][:, section.columns]
        triangles = simplices_within(own[inside], section.contains)
        scale = {} if "norm" in style else dict(zip(("vmin", "vmax"), limits, strict=True))
        colors = ax.tripcolor(*X.T, triangles, frames[0], shading="gouraud", **(scale | style))
        ax.figure.colorbar(colors, ax=ax, label=name)
        _keep_shape(ax, np.ptp(X, axis=0))
        ax.set_ylabel(section.free[1])
        mark_in_plane(ax, section, own[inside], triangles)
        show = colors.set_array
    ax.set_xlabel(section.free[0])

    def draw(number: int) -> None:
        show(frames[number])
        section.fixed[time] = instants[number]
        ax.set_title(f"{name} at {section}")

    animation = import_optional("matplotlib.animation", "Plotting")
    return animation.FuncAnimation(ax.figure, draw, len(instants), interval=_MILLISECONDS)

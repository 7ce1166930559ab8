"""Pictures of a vector field: its length in colour, with arrows, streamlines or a bent shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain
from kfpde.geometry.checks import real_array
from kfpde.geometry.lattice import tensor
from kfpde.io.plots import Function, plot_field
from kfpde.io.section import Section

KINDS = ("arrows", "streamlines", "deformed", "magnitude")

_ARROWS, _STREAM_TICKS = 300, 150
# The largest displacement is drawn as this share of the body, unless a scale is given.
_BENT = 0.1


def plot_vector(
    domain: Domain,
    evaluate: Function,
    name: str,
    kind: str | None,
    /,
    *,
    at: Mapping[str, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """One of `KINDS`. By default arrows in a plane of space, and on a line each component."""
    section, count = Section(domain, at), evaluate(domain.sample_inside(1)).shape[1]
    space = len(domain.space_axes)
    has_directions = count == space and len(section.free) == 2 and max(section.columns) < space
    if kind is None and len(section.free) == 1:
        for k in range(count):
            ax = plot_field(domain, _entry(evaluate, k), f"{name}[{k}]", at=at, ax=ax, **style)
        ax.set(ylabel=name, title=f"{name} at {section}" if section.fixed else "")
        ax.legend()
        return ax
    kind = kind or ("arrows" if has_directions else "magnitude")
    if kind != "magnitude" and not has_directions:
        raise ProblemError(
            f"A plot of kind {kind!r} needs a plane of space, and a component for each axis of "
            f'space. Fix the other axes with at=, or use kind="magnitude".'
        )

    def length(X: np.ndarray) -> np.ndarray:
        return np.linalg.norm(evaluate(X), axis=1)

    if kind == "deformed":
        scale = _scale(style.pop("scale", None), section, domain, length)
        style["displacement"] = lambda X: scale * evaluate(X)
    ax = plot_field(domain, length, f"|{name}|", at=at, ax=ax, **style)
    extent = np.ptp(domain.bounds[:, section.columns], axis=0)
    if kind == "deformed":
        ax.set_title(", ".join(filter(None, [ax.get_title(), f"displacements × {scale:g}"])))
    elif kind == "arrows":
        counts = np.clip(np.round(extent * np.sqrt(_ARROWS / extent.prod())), 6, 50).astype(int)
        X, V = _on_lattice(section, evaluate, [(np.arange(n) + 0.5) / n for n in counts])
        if np.nanmax(np.abs(V), initial=0) > 0:
            ax.quiver(*X, *V, color="white", angles="xy", pivot="middle")
    elif kind == "streamlines":
        X, V = _on_lattice(section, evaluate, [np.linspace(0, 1, _STREAM_TICKS)] * 2)
        ax.streamplot(*X, *V, color="white", linewidth=0.6, arrowsize=0.6)
    return ax


def _entry(evaluate: Function, k: int) -> Function:
    return lambda X: evaluate(X)[:, k]


def _on_lattice(
    section: Section, evaluate: Function, ticks: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and components in the plane, as matplotlib's grids; NaN outside the domain."""
    own = tensor(ticks)
    own = own[np.lexsort(own.T)]
    X, inside = section.place(own), section.contains(own)
    V = np.full((len(X), 2), np.nan)
    V[inside] = evaluate(X[inside])[:, section.columns]
    shape = 2, len(ticks[1]), len(ticks[0])
    return X[:, section.columns].T.reshape(shape), V.T.reshape(shape)


def _scale(given: Any, section: Section, domain: Domain, length: Function) -> float:
    if given is not None:
        scale = real_array(given, "scale")
        if scale.ndim or not np.isfinite(scale):
            raise ProblemError(f"scale is {given!r}. Give a number, such as 1 for the true shape.")
        return float(scale)
    own, inside = section.cover()
    largest = length(section.place(own[inside][:: inside.sum() // 500 + 1])).max()
    size = np.ptp(domain.bounds[:, section.columns], axis=0).max()
    return float(f"{_BENT * size / largest:.1g}") if largest else 1.0

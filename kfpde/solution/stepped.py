"""The fields of a solve by time steps: their values, their uncertainty, and their saved form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfpde.factor.stencils import SMOOTHNESS, Nodes
from kfpde.geometry import Domain
from kfpde.geometry.regions import region_of, without_region
from kfpde.kernels.covariance import Covariance, ScaleFreeCovariance
from kfpde.kernels.functionals import MultiIndex
from kfpde.solution.fields import Fields, Shape
from kfpde.solution.trajectory import Pieces, Segment, Trajectory

# The typical error of an instant is measured at so many instants, and so many places.
_INSTANTS, _PLACES = 33, 48


@dataclass(frozen=True, eq=False)
class SteppedFields(Fields):
    """The error is about `share` of the difference from a coarser march, the `rival`.

    Both run on a clock that starts at the first instant, or with a `direction` of −1 at the last.
    """

    trajectory: Trajectory = field(kw_only=True)
    rival: Trajectory = field(kw_only=True)
    pieces: Pieces = field(kw_only=True)
    share: float = field(kw_only=True)
    direction: int = field(kw_only=True)
    _typical: dict[Any, np.ndarray] = field(default_factory=dict, kw_only=True)

    @property
    def limits_derivatives(self) -> bool:
        return False

    @property
    def covariances(self) -> dict[str, Covariance]:
        nodes, extents = self.trajectory.segments[0].nodes, np.ptp(self.domain.bounds, axis=0)
        scales = *(nodes.scales * extents[:-1].max(initial=0)).tolist(), float(extents[-1])
        prior = ScaleFreeCovariance(SMOOTHNESS, scales, 1.0, (*nodes.periods.tolist(), 0.0))
        return dict.fromkeys(self.shapes, prior)

    @property
    def parameter_root(self) -> np.ndarray:
        return np.zeros((0, 0))

    def summary(self) -> list[tuple[str, str]]:
        """The report's labels and texts."""
        path = self.trajectory
        lines = [("time steps", f"{path.steps:,}, by Radau IIA")]
        if len(self.domain.axes) > 1:
            sets = f"{len(path.segments):,} set{'s' * (len(path.segments) > 1)}"
            lines.append(("points", f"up to {path.most_points:,} at one instant, in {sets}"))
        return lines

    def values(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self._along(self.trajectory, name, orders, X)

    def variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return sum(part**2 for part in self._errors(name, orders, X)) + np.zeros(len(X))

    def interpolation_variances(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        rougher = self._along(self.trajectory, name, orders, X, less=2)
        return (self.values(name, orders, X) - rougher) ** 2

    def draws(
        self,
        wanted: Mapping[str, MultiIndex],
        X: np.ndarray,
        white: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        factors = rng.normal(size=(white.shape[1], 2))
        return {
            name: self.values(name, orders, X) + factors @ self._errors(name, orders, X)
            for name, orders in wanted.items()
        }

    def _along(
        self, path: Trajectory, name: str, orders: MultiIndex, X: np.ndarray, less: int = 0
    ) -> np.ndarray:
        clocks = self.direction * (X[:, -1] - self.domain.bounds[int(self.direction < 0), -1])
        names, region = list(dict.fromkeys(map(without_region, self.shapes))), region_of(name)
        pieces = self.pieces.at(X, self.domain.regions.index(region) if region else 0)
        found = path.values(
            names.index(without_region(name)), orders, X[:, :-1], pieces, clocks, less
        )
        return self.direction ** orders[-1] * found

    def _gaps(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        return self.values(name, orders, X) - self._along(self.rival, name, orders, X)

    def _errors(self, name: str, orders: MultiIndex, X: np.ndarray) -> np.ndarray:
        """Two shapes of the error: the local one, and the instant's, as the marches may cross."""
        start, end = self.domain.bounds[:, -1]
        edges = np.linspace(start, end, _INSTANTS + 1)
        if (name, orders) not in self._typical:
            home = self.domain.region(region) if (region := region_of(name)) else self.domain
            places = home.sample_inside(_INSTANTS * _PLACES)
            places[:, -1] = np.linspace(edges[0], edges[-1], len(places) + 2)[1:-1]
            squares = self._gaps(name, orders, places).reshape(_INSTANTS, _PLACES) ** 2
            self._typical[name, orders] = np.sqrt(squares.mean(axis=1))
        typical = np.interp(X[:, -1], (edges[1:] + edges[:-1]) / 2, self._typical[name, orders])
        parts = np.array([self._gaps(name, orders, X), typical])
        return self.share / np.sqrt(2) * parts if self.share < np.inf else parts + np.inf

    def to_tree(self) -> dict[str, Any]:
        """Nested lists of numbers and arrays."""
        paths = [
            [[*each.nodes.arguments, *each[1:]] for each in path.segments]
            for path in (self.trajectory, self.rival)
        ]
        others = {"share": np.array([self.share]), "direction": self.direction}
        return {"paths": paths, "pieces": list(self.pieces), **others}

    @classmethod
    def from_tree(cls, domain: Domain, shapes: Mapping[str, Shape], tree: Any) -> SteppedFields:
        own, rival = (
            Trajectory([Segment(Nodes(*each[:-3]), *each[-3:]) for each in path])
            for path in tree["paths"]
        )
        others = {"share": float(tree["share"][0]), "direction": tree["direction"]}
        return cls(
            domain,
            shapes,
            (),
            trajectory=own,
            rival=rival,
            pieces=Pieces(*tree["pieces"]),
            **others,
        )

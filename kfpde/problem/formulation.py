"""A problem traced once, ready to be collocated at any points and cut into time slabs."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry import Domain, Points, SpaceTime, as_points
from kfpde.geometry.domain import tolerance_of
from kfpde.geometry.regions import region_of
from kfpde.geometry.search import nearest
from kfpde.problem import placement, posedness
from kfpde.problem.arguments import Data
from kfpde.problem.collocation import Collocation, Model
from kfpde.problem.conditions import Periodic
from kfpde.problem.corners import settle_corners
from kfpde.problem.coverage import by_region, check_coverage, surplus, time_in_laplacian
from kfpde.problem.interface_counts import check_interfaces
from kfpde.problem.jets import Axes, Read
from kfpde.problem.jumps import jumping_material
from kfpde.problem.notices import Notices, warn
from kfpde.problem.observations import Observations
from kfpde.problem.potentials import Potentials, closed_forms
from kfpde.problem.priors import Prior, Profile, Transform
from kfpde.problem.problem import Problem
from kfpde.problem.projection import drop_repeats
from kfpde.problem.regional import regional_fields, regional_rules
from kfpde.problem.rules import Rule, prescribed
from kfpde.problem.sites import (
    Sites,
    contacts_of,
    everywhere,
    finite_sites,
    normals_at,
    on_sides,
    seen_by,
)
from kfpde.problem.source_checks import check_sources, check_surface_sources
from kfpde.problem.source_points import resolving
from kfpde.problem.sources import Bump, Bumps
from kfpde.problem.support import support_of
from kfpde.problem.trial import drop_surplus
from kfpde.problem.unknowns import Field, Parameter

_INSTANTS_TRIED = 32
_GOLDEN_RATIO = 0.6180339887


def formulate(problem: Problem, reach: float = np.inf) -> Formulation:
    """Trace the user's functions, and refuse a statement that cannot fix its solution.

    Point sources are made narrow beside `reach`, which is how far their effect spreads.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"The problem is {problem!r}. Give kf.Problem(domain, conditions).")
    domain, fields = problem.domain, regional_fields(problem)
    axes = Axes(domain.axes, len(domain.space_axes))
    repeating = {each.axis for each in problem.conditions if isinstance(each, Periodic)}
    periodic = tuple(sorted(map(domain.axes.index, repeating)))
    observed = [c.points for c in problem.conditions if isinstance(c, Observations)]
    bumps = Bumps(domain, observed, reach)
    rules = tuple(regional_rules(problem, axes, bumps))
    priors = {name: Prior(name, field, domain.axes) for name, field in fields.items()}
    model = Model(axes, priors, problem.parameters)
    check_sources(rules, axes)
    posedness.check_statement(rules, model, periodic)
    posedness.check_means_repeat(rules, model, periodic, domain)
    if (message := jumping_material(rules, model, domain)) is not None:
        warn(message)
    potentials, sources = ({}, []) if periodic else closed_forms(rules, model, domain)
    for name, mean in potentials.items():
        priors[name] = Prior(name, fields[name], domain.axes, mean.harmonic)
    for source in sources:
        bumps.empty(source)
    if sources:
        rules = tuple(regional_rules(problem, axes, bumps))
    stated = domain, fields, problem.parameters, periodic, rules, model
    return Formulation(*stated, domain, problem.given, potentials, problem=problem)


@dataclass(frozen=True, eq=False)
class Formulation:
    """`periodic` holds axis numbers. A time slab's `domain` is a part of the `whole`.

    The `fields` are real scalars: a vector or a complex field is there as its components.
    """

    domain: Domain
    fields: dict[str, Field]
    parameters: dict[str, Parameter]
    periodic: tuple[int, ...]
    rules: tuple[Rule, ...]
    model: Model
    whole: Domain
    given: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    potentials: Mapping[str, Potentials] = dataclasses.field(default_factory=dict)
    notices: Notices = dataclasses.field(default_factory=Notices)
    problem: Problem | None = None

    @property
    def width(self) -> int:
        """The most fields that live in any one region."""
        return max(Counter(map(region_of, self.fields)).values())

    def domain_of(self, region: str | None) -> Domain:
        return self.domain if region is None else self.domain.region(region)

    def inside_each_region(self, count: int) -> np.ndarray:
        """So many random points of each, however small it is."""
        regions = self.domain.regions or [None]
        return np.vstack([self.domain_of(region).sample_inside(count) for region in regions])

    @property
    def orders(self) -> dict[str, int]:
        """The highest order of derivative that is read of each field."""
        reads = [read for rule in self.rules for read in rule.reads]
        return {name: max(r.order for r in reads if r.field == name) for name in self.fields}

    @property
    def time_orders(self) -> dict[str, int]:
        """The highest order of time derivative that the interior equations take of each field."""
        return posedness.time_orders([rule for rule in self.rules if rule.is_interior], self.model)

    @property
    def has_partial_fields(self) -> bool:
        """Whether a field depends on some axes alone, and so ties distant points together."""
        return any(prior.constant_along for prior in self.model.priors.values())

    @property
    def has_data(self) -> bool:
        return any(rule.is_data for rule in self.rules)

    @property
    def fixed_points(self) -> np.ndarray:
        """The points of `At` and of observations, which every collocation includes."""
        return self._joined([rule.points for rule in self.rules if rule.points is not None])

    @property
    def bumps(self) -> list[Bump]:
        """Those of the point sources, which every collocation resolves."""
        return list(
            {s: b for rule in self.rules for s, b in rule.residual.sources.items()}.values()
        )

    @property
    def can_march(self) -> bool:
        """Whether each instant follows from the one before, so that time can be cut into slabs."""
        domain, orders = self.domain, self.time_orders
        if not isinstance(domain, SpaceTime) or self.has_data or self.parameters:
            return False
        lasting = [rule for rule in self.rules if not self._is_initial(rule)]
        return (
            self.model.axes.space not in self.periodic
            and any(orders.values())
            and not self.has_partial_fields
            and all(rule.points is None for rule in lasting)
            and posedness.time_orders(lasting, self.model) == orders
        )

    def mean(self, name: str) -> Profile:
        """The latent field's prior mean: a number, or a function of points and a multi-index."""
        return self.potentials.get(name) or self.model.priors[name].mean

    def transform(self, name: str) -> Transform | None:
        """The k-th derivative of the field's transform, as a function of (ξ, k)."""
        return self.model.priors[name].transform

    def selections(self, points: Points) -> list[np.ndarray]:
        """For each condition that is neither interior nor data, the indices that it selects."""
        contacts = placement.open_contacts(points, self.domain, self.periodic)
        points = Points(points.axes, points.coordinates, contacts, points.parts)
        return [
            np.unique(contacts.index[contacts_of(rule, points)])
            if rule.points is None
            else self._among(rule.points, points.coordinates)
            for rule in self.rules
            if rule.is_side_condition
        ]

    def collocate(
        self,
        points: Points,
        *,
        data_share: int | None = None,
        boundary_slopes: bool = False,
        is_smooth: bool = False,
        within: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Collocation:
        """The constraints at these points, with at most `data_share` of independent data.

        The conditions are settled on all the points, and then kept only `within` a part of them.
        For a solution that `is_smooth` up to the boundary, the equations hold there too.
        """
        placement.check_points(points, self.domain)
        points, placed = self._place_rules(resolving(self.bumps, points, self.domain), data_share)
        check_surface_sources(self.rules, points)
        settle_corners(placed, points, self.model.axes, is_smooth)
        placed = [
            finite_sites(sites.pruned().with_known(seen_by(sites.rule, points)), points)
            for sites in placed
        ]
        drop_repeats(placed, points.coordinates, self.model.axes, self.model.priors)
        check_interfaces(placed, points, self.model, self.has_data)
        drop_surplus(placed, points, self.model)
        for own, model in () if self.has_data else by_region(placed, self.model):
            check_coverage(own, points, model)
            self.notices.give("surplus", surplus(own, points, model))
        self.notices.give("time", time_in_laplacian(self.rules, self.model.axes))
        if within is not None:
            is_kept = within(points.coordinates)
            points, number = points.select(is_kept), np.cumsum(is_kept) - 1
            placed = [sites.take(is_kept[sites.point]) for sites in placed]
            placed = [dataclasses.replace(sites, point=number[sites.point]) for sites in placed]
        active = [sites.pruned() for sites in placed if sites.active.any()]
        return Collocation(points, active, self.model, boundary_slopes=boundary_slopes)

    def probe(self, X: Any) -> Collocation:
        """The interior equations alone, at any points and unchecked."""
        points = placement.without_boundary(self.model.axes, as_points(X, len(self.domain.axes)))
        placed = [everywhere(rule, points) for rule in self.rules if rule.is_interior]
        return Collocation(points, [s.with_known(points.coordinates) for s in placed], self.model)

    def continued(
        self, interval: Sequence[float], state: Mapping[str, Sequence[Data]] | None
    ) -> Formulation:
        """The problem over one slab of time.

        `state[name][k]` gives the field's k-th time derivative at the slab's first instant, and
        replaces the initial conditions. The first slab has no state.
        """
        assert isinstance(self.whole, SpaceTime)
        axes = self.model.axes
        domain = SpaceTime(self.whole.space, **{axes.names[-1]: tuple(interval)})
        if state is None:
            return dataclasses.replace(self, domain=domain)
        starting = (r.number for r in self.rules if self._is_initial(r) or "initial" in r.parts)
        number = next(starting, 0)
        rules = [
            dataclasses.replace(rule, parts=tuple(p for p in rule.parts if p != "initial"))
            for rule in self.rules
            if not self._is_initial(rule)
        ]
        for name, derivatives in state.items():
            label = f"the state of {name} at {axes.names[-1]} = {interval[0]:g}"
            for k, values in enumerate(derivatives):
                residual = prescribed(Read(name, axes.partial(*[axes.space] * k)), values, label)
                support = support_of(name, domain)
                rules.append(Rule(number, label, residual, parts=("initial",), support=support))
        return dataclasses.replace(self, domain=domain, rules=tuple(rules))

    def _place_rules(self, points: Points, data_share: int | None) -> tuple[Points, list[Sites]]:
        """The points, joined by those that rules bring with them, and each rule's sites."""
        entries = {
            rule: _kept_entries(rule, rule.points, data_share)
            for rule in self.rules
            if rule.points is not None
        }
        extra = self._joined([np.asarray(rule.points)[entry] for rule, entry in entries.items()])
        points, index = placement.place(points, extra, self.domain, self.periodic)
        ends = np.cumsum([len(entry) for entry in entries.values()], dtype=int)
        indices = dict(zip(entries, np.split(index, ends), strict=False))
        placed = []
        for rule in self.rules:
            if rule.is_interior:
                placed.append(everywhere(rule, points))
            elif rule in entries:
                normal = None
                if rule.residual.needs_normal:
                    X = points.coordinates[indices[rule]]
                    normal = normals_at(rule, X, points, self.domain)
                placed.append(Sites.at(rule, indices[rule], normal=normal, entry=entries[rule]))
            else:
                placed.append(self._on_boundary(rule, points))
        return points, placed

    def _is_initial(self, rule: Rule) -> bool:
        if rule.points is None:
            return set(rule.parts) == {"initial"}
        bounds = self.whole.bounds
        return bool((rule.points[:, -1] <= bounds[0, -1] + tolerance_of(bounds)[-1]).all())

    def _joined(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros((0, len(self.domain.axes))), *arrays])

    def _among(self, wanted: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The indices in X of those wanted points that it holds."""
        low, tolerance = self.domain.bounds[0], tolerance_of(self.domain.bounds)
        wanted = placement.wrapped(wanted, self.domain, self.periodic)
        distance, index = nearest((X - low) / tolerance, (wanted - low) / tolerance)
        return np.unique(index[distance <= 1])

    def _on_boundary(self, rule: Rule, points: Points) -> Sites:
        mask = contacts_of(rule, points)
        # A selection may miss some of the regions.
        alike = [each for each in self.rules if each.selector and each.number == rule.number]
        if not mask.any() and not any(
            contacts_of(each, points).any() or self._holds_at_another_time(each, points)
            for each in alike
        ):
            remedy = "Name a part that has points, or use more points."
            if rule.selector is not None:
                remedy = (
                    "Its function is tried on the boundary of space only: compare with "
                    "jnp.isclose, use more points if the piece is small, or use kf.At(points)."
                )
            elif self.periodic:
                remedy = "The faces of a periodic axis are no boundary: remove the condition."
            raise ProblemError(f"{rule.label} selects none of the {len(points):,} points. {remedy}")
        index, piece, normal = (each[mask] for each in points.contacts)
        if rule.residual.needs_normal and not (np.abs(normal).sum(axis=1) > 0).all():
            raise ProblemError(
                f"{rule.label} uses the normal, which these points lack. Pass normals= to "
                "kf.PointCloud."
            )
        return Sites.at(rule, index, piece, normal)

    def _holds_at_another_time(self, rule: Rule, points: Points) -> bool:
        if rule.selector is None or self.domain is self.whole:
            return False
        index, _, normal = points.contacts
        side = on_sides(points)
        X, normal = points.coordinates[index[side]], normal[side]
        X, normal = np.tile(X, (_INSTANTS_TRIED, 1)), np.tile(normal, (_INSTANTS_TRIED, 1))
        # Golden-ratio shifts give every boundary point of the slab new instants all over the run.
        start, end = self.whole.bounds[:, -1]
        X[:, -1] = start + (end - start) * (np.arange(len(X)) * _GOLDEN_RATIO % 1)
        return bool(rule.selector(X, normal).any())


def _kept_entries(rule: Rule, points: np.ndarray, count: int | None) -> np.ndarray:
    """All of a rule's own points, or at most `count` of them if they are independent data."""
    if count is None or rule.observations is None or not rule.observations.independent:
        return np.arange(len(points))
    return placement.spread(points, count)

"""Balance rows: ∫ φ (div F + s) = 0, for a few hundred wide hats φ.

Collocation alone lets a field break its equation between the points, so load, mass and heat leak
away wherever that lowers its norm. The hats sum to one and reproduce x, so with these rows forces,
moments and fluxes balance over every patch.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.discretize.cells import hat_values, triangulate
from kfpde.discretize.gradients import completion_matrix, gradient_matrices
from kfpde.discretize.integrals import hat_integrals
from kfpde.discretize.nodal import NodalDerivatives
from kfpde.discretize.overlap import Overlap, without_overlap
from kfpde.discretize.splits import split_as_stated
from kfpde.discretize.walls import Wall, flat_wall, slope_conditions
from kfpde.factor.divided_order import shared_order
from kfpde.factor.halo import shaken
from kfpde.factor.ordering import maximin_order
from kfpde.geometry.search import nearest, normalized
from kfpde.geometry.spacing import local_spacing
from kfpde.kernels.ranks import Ranks
from kfpde.problem import Collocation, Formulation
from kfpde.problem.fluxes import BalanceLaw, Linearized, State
from kfpde.problem.jets import Read
from kfpde.problem.sites import seen_by
from kfpde.problem.transformed import latent_reads, through_transform

# The hats are at least this many spacings wide, and there are at most so many for each equation.
_NARROWEST, _MOST_HATS = 2.0, 400
# With fewer points for each hat, the defects are far from independent.
_POINTS_FOR_A_DEFECT = 25
# What a flux's mean counts for beside its variation, in the size of what passes.
_EVEN_SHARE = 0.03
# Of the spacing: too little to move a point off its boundary.
_TRACE = 5e-9

# Any derivative of a field, at any points.
Evaluator = Callable[[Read, np.ndarray], np.ndarray]


class Focus(NamedTuple):
    """Near each of the `places`, the hats are narrower in proportion to its `density`."""

    places: np.ndarray
    density: np.ndarray


class Balancing(NamedTuple):
    """The laws to keep, and how.

    A balance is nearly a sum of the equation's own rows. `as_defects` takes that sum off, which
    states the same, but leaves rows that conjugate gradients can treat as independent.
    """

    laws: Sequence[BalanceLaw] = ()
    focus: Focus | None = None
    as_defects: bool = False


class Balances:
    """A row for each hat and each of one region's laws, law by law. Distances count in `scales`.

    With an `overlap`, its rows and their defects are one rank's part of a sum.
    """

    def __init__(
        self,
        formulation: Formulation,
        collocation: Collocation,
        balancing: Balancing,
        scales: np.ndarray,
        overlap: Overlap | None = None,
    ) -> None:
        self._formulation, points, laws = formulation, collocation.points, balancing.laws
        rule, index, share = laws[0].rule, np.arange(len(points)), 1.0
        seen, domain = seen_by(rule, points), formulation.domain_of(rule.region)
        if rule.support is not None:
            index, points = rule.support.own_points(points)
            share = np.sqrt(len(index) / len(seen))
        self._X, origin = seen[index], points.coordinates.min(axis=0)
        X, on_boundary = (self._X - origin) / scales, np.zeros(len(points), bool)
        on_boundary[points.contacts.index] = True
        overlap = overlap or without_overlap(len(X))
        self.ranks, own = overlap.ranks, overlap.is_own
        count, may_divide = int(self.ranks.sum(own.sum())), balancing.as_defects
        if may_divide:  # Equally near points would be told apart by their numbers.
            X = shaken(X, _TRACE * np.ptp(X, axis=0).min() / count ** (1 / X.shape[1]))
        spacing = local_spacing(X)
        self._spacing = spacing[:, None] * scales
        cells = triangulate(
            X, on_boundary, lambda Y: domain.contains(origin + Y * scales), may_divide
        )
        density = np.ones(len(X))
        if (focus := balancing.focus) is not None:
            density = focus.density[nearest((focus.places - origin) / scales, X)[1][:, 0]]
        most = round(share * _MOST_HATS)
        if balancing.as_defects:
            most = min(most, max(count // _POINTS_FOR_A_DEFECT, 2))
        ordered = shared_order(X[own], X[:0], self.ranks) if may_divide else maximin_order(X)
        nodes = _hat_nodes(X[own], spacing[own], density[own], ordered, most, self.ranks)
        self._index, self._scaled, self._frame = index, X, (origin, scales)
        self._points = collocation.points
        self.hats = hat_values(X, nodes, cells.edges, overlap)
        moments = self.ranks.sum(self.hats @ np.column_stack([self._X, np.ones(len(X))]))
        self._centers = moments[:, :-1] / moments[:, -1:]
        contacts = points.contacts._replace(normal=normalized(points.contacts.normal * scales))
        gradient = gradient_matrices(X)
        integrals, self._rimmed = hat_integrals(X, contacts, cells, gradient, self.hats)
        factors = np.append(1 / scales, 1.0) * scales.prod()
        self._integrals = [each * factor for each, factor in zip(integrals, factors, strict=True)]
        gradient = [each / scale for each, scale in zip(gradient, scales, strict=True)]
        axes, self._size = formulation.model.axes, collocation.size
        self._nodal = NodalDerivatives(collocation.layouts, axes, index, gradient, self._size)
        self._known = {law: law.known(self._X) for law in laws}
        # A source's closed form balances exactly, and is too sharp to integrate.
        self._balanced = np.zeros(self._size)
        for name in formulation.potentials:
            layout = collocation.layouts[name]
            self._balanced[layout.slice] = layout.measure(formulation.model.priors[name].mean)
        visible = functools.cache(functools.partial(self._visible, collocation.initial()))
        guesses = collocation.parameters_at(collocation.initial_parameters())
        boundary = contacts.index, index[contacts.index], points.contacts.normal
        self.laws = [
            split_as_stated(law, self._state(law, visible, guesses), collocation, axes, boundary)
            for law in laws
        ]
        self._known = dict(zip(self.laws, self._known.values(), strict=True))

    def __len__(self) -> int:
        return len(self.laws) * self.hats.shape[0]

    def linearize(
        self, z: np.ndarray, parameters: Mapping[str, float]
    ) -> tuple[np.ndarray, sp.csr_array]:
        """The rows' values and their Jacobian."""
        visible = functools.cache(functools.partial(self._visible, z))
        values, jacobians = [], []
        for law in self.laws:
            parts = law.parts(self._state(law, visible, parameters))
            is_usable = self._usable(parts)[:, None]
            by_read: dict[Read, Any] = {}
            for integral, part in zip(self._integrals, parts, strict=True):
                for read, slope in part.slopes.items():
                    for latent, inner in visible(read).slopes.items():
                        term = integral * _finite(slope * inner)
                        by_read[latent] = term + by_read[latent] if latent in by_read else term
            jacobian = sum(sp.csr_array(each) @ self._nodal[read] for read, each in by_read.items())
            jacobians.append(sp.csr_array(jacobian * is_usable))
            values.append(is_usable[:, 0] * sum(self._terms(parts)))
        return np.concatenate(values), sp.csr_array(sp.vstack(jacobians, format="csr"))

    def terms(self, z: np.ndarray, parameters: Mapping[str, float]) -> list[np.ndarray]:
        """For each law, its integrals of F along each axis and of s, of shape (terms, hats)."""
        visible = functools.cache(functools.partial(self._visible, z))
        by_law = (law.parts(self._state(law, visible, parameters)) for law in self.laws)
        return [np.array(self._terms(parts)) * self._usable(parts) for parts in by_law]

    def imbalances(
        self, z: np.ndarray, parameters: Mapping[str, float]
    ) -> list[tuple[float, float]]:
        """For each law, the share of what passes that is lost: in all, and patch by patch."""
        visible, shares = functools.cache(functools.partial(self._visible, z)), []
        for law in self.laws:
            parts = law.parts(self._state(law, visible, parameters))
            usable, values = self._usable(parts), [_finite(part.value) for part in parts]
            net = usable * sum(self._terms(parts))
            if self._formulation.potentials:
                total = functools.partial(self._visible, z + self._balanced)
                values = [_finite(p.value) for p in law.parts(self._state(law, total, parameters))]
            # An even flux, like an ambient pressure's, must not hide what is lost.
            sizes = [np.abs(F - F.mean()) + _EVEN_SHARE * np.abs(F) for F in values[:-1]]
            pairs = list(zip(self._integrals, [*sizes, np.abs(values[-1])], strict=True))
            whole = sum(np.abs(usable @ each) @ size for each, size in pairs) + 1e-300
            patches = sum(usable @ (abs(each) @ size) for each, size in pairs) + 1e-300
            shares.append((float(abs(net.sum()) / whole), float(np.abs(net).sum() / patches)))
        return shares

    def quadrature(self, collocation: Collocation) -> sp.csr_array:
        """From the collocation's residuals to their integrals under the hats, law by law."""
        position = np.zeros(len(collocation.points), int)
        position[self._index], parts = np.arange(len(self._index)), []
        for law in self.laws:
            rows = collocation.rows_of(law.rule, law.number)
            known = position[collocation.owner[rows]]
            weights = self._integrals[-1] @ completion_matrix(self._scaled, known)
            entries = weights.data, rows[weights.indices], weights.indptr
            parts.append(sp.csr_array(entries, shape=(weights.shape[0], len(collocation.owner))))
        return sp.csr_array(sp.vstack(parts, format="csr"))

    @functools.cached_property
    def _walls(self) -> list[Wall]:
        sloped = slope_conditions(self._formulation.rules, self._points)[self._index]
        walls = (flat_wall(self._scaled, *each, self.hats, sloped) for each in self._rimmed)
        return [wall for wall in walls if wall is not None]

    def wall_defects(
        self, z: np.ndarray, parameters: Mapping[str, float], between: Evaluator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each row misses of the flux through the walls, and for each law what passes them."""
        visible = functools.cache(functools.partial(self._visible, z))
        defects, passing = np.zeros((len(self.laws), self.hats.shape[0])), np.zeros(len(self.laws))
        origin, scales = self._frame
        places = [origin + wall.places * scales for wall in self._walls]
        read = functools.cache(lambda wall, each: between(each, places[wall]))
        for number, law in enumerate(self.laws if places else []):
            is_sloped = any(each.order > 1 for each in law.rule.residual.reads[law.number])
            parts = law.parts(self._state(law, visible, parameters))
            for k, (wall, X) in enumerate(zip(self._walls, places, strict=True)):
                if wall.reads_slopes != is_sloped:
                    spacing = np.broadcast_to(self._spacing.min(axis=0), X.shape)
                    state = State(X, spacing, functools.partial(read, k), law.known(X), parameters)
                    nodal = _flux(wall.nodal, parts, scales)
                    defects[number] += _flux(wall.gauss, law.parts(state), scales) - nodal
                    passing[number] += np.abs(self.ranks.sum(nodal)).sum()
            defects[number] *= self._usable(parts)
        return defects.ravel(), passing + 1e-300

    def center_of(self, hat: int) -> np.ndarray:
        return self._centers[hat]

    def _state(self, law: BalanceLaw, visible: Any, parameters: Mapping[str, float]) -> State:
        return State(
            self._X, self._spacing, lambda r: visible(r).value, self._known[law], parameters
        )

    def _terms(self, parts: Sequence[Linearized]) -> list[np.ndarray]:
        return [
            each @ _finite(part.value) for each, part in zip(self._integrals, parts, strict=True)
        ]

    def _usable(self, parts: Sequence[Linearized]) -> np.ndarray:
        """The hats clear of points where the equation is not finite, like 1/r at r = 0."""
        is_void = ~np.isfinite(sum(part.value + sum(part.slopes.values()) for part in parts))
        if self.ranks.all(not is_void.any()):
            return np.ones(self.hats.shape[0], bool)
        return self.ranks.sum(sum(abs(each) @ is_void for each in self._integrals)) == 0

    def _visible(self, z: np.ndarray, read: Read) -> Linearized:
        """A read at every point, and its derivatives by those of the latent field."""
        axes, transform = self._formulation.model.axes, self._formulation.transform(read.field)
        if transform is None:
            return Linearized(self._nodal[read] @ (z - self._balanced), {read: 1.0})
        latent = {each: self._nodal[each] @ z for each in latent_reads(read, axes)}
        outer = functools.partial(transform, latent[Read(read.field, axes.partial())])
        return Linearized(*through_transform(read, axes, latent, outer))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _flux(rule: list[sp.csr_array], parts: Sequence[Linearized], scales: np.ndarray) -> np.ndarray:
    by_axis = zip(rule, parts, scales.prod() / scales, strict=False)
    return np.sum([factor * (each @ _finite(part.value)) for each, part, factor in by_axis], axis=0)


def _hat_nodes(
    X: np.ndarray,
    spacing: np.ndarray,
    density: np.ndarray,
    ordered: tuple[np.ndarray, np.ndarray],
    most: int,
    ranks: Ranks,
) -> np.ndarray:
    """The coarsest points, by their own spacing: the hats are narrow where the points are close."""
    order, lengths = ordered
    widths = lengths / spacing[order]
    wide = order[widths >= _NARROWEST]
    turns = -widths[widths >= _NARROWEST] * density[wide]
    best = np.argsort(turns, kind="stable")[:most]
    return ranks.joined(X[wide[best]])[np.argsort(ranks.joined(turns[best]), kind="stable")[:most]]

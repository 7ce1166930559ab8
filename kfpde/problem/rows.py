"""One rule's rows of the constraints: their fixed pattern, and their values at a given z."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.kernels.functionals import ranges
from kfpde.problem.jets import Axes, Read
from kfpde.problem.layout import Layout, Need
from kfpde.problem.priors import Transform
from kfpde.problem.sites import Sites
from kfpde.problem.transformed import latent_reads, through_transform


class Filled(NamedTuple):
    """Views of the arrays that a rule writes its rows into."""

    residual: np.ndarray
    entries: np.ndarray
    by_parameter: np.ndarray


class _Pattern(NamedTuple):
    """One residual's entries, out of a table of sites by `measurements`: all, or the `mask`'s."""

    measurements: list[Read]
    mask: np.ndarray | None


def _latent(reads: list[Read], axes: Axes, transforms: Mapping[str, Transform]) -> list[Read]:
    """The reads, with those of a transformed field replaced by what they need of the latent one."""
    groups = (latent_reads(read, axes) if read.field in transforms else [read] for read in reads)
    return list(dict.fromkeys(read for group in groups for read in group))


def needs_of(
    sites: Sites, axes: Axes, transforms: Mapping[str, Transform]
) -> Iterator[tuple[str, Need]]:
    """Each field that the rule reads, with a derivative of it that must be measured."""
    for reads, active in zip(sites.rule.residual.reads, sites.active, strict=True):
        here = sites.take(active)
        for read in _latent(reads, axes, transforms):
            yield read.field, Need(read.derivative, here.point, here.normal)


class Rows:
    """Residual by residual, a row for each active site. `lengths` and `columns` are the pattern."""

    def __init__(
        self,
        sites: Sites,
        layouts: Mapping[str, Layout],
        axes: Axes,
        transforms: Mapping[str, Transform],
    ) -> None:
        self.sites, self._axes, self._transforms = sites, axes, transforms
        # For each latent read, the weight of each measurement in it; None stands for 1.
        self._weights: dict[Read, dict[Read, np.ndarray | None]] = {}
        for read in _latent(sites.rule.reads, axes, transforms):
            terms = layouts[read.field].terms(Need(read.derivative, sites.point, sites.normal))
            self._weights[read] = {Read(read.field, each): terms[each] for each in terms}
        used = {each for weights in self._weights.values() for each in weights}
        self._position = {
            Read(field, each): position[sites.point]
            for field, layout in layouts.items()
            for each, position in layout.position.items()
            if (field, each) in used
        }
        by_residual = map(self._pattern, range(len(sites.active)))
        self._patterns, lengths, columns = zip(*by_residual, strict=True)
        self.lengths, self.columns = np.concatenate(lengths), np.concatenate(columns)
        self.owner = np.concatenate([sites.point[active] for active in sites.active])

    def _pattern(self, j: int) -> tuple[_Pattern, np.ndarray, np.ndarray]:
        """Residual j's pattern, with the lengths and the columns of its rows."""
        active = self.sites.active[j]
        reads = _latent(self.sites.rule.residual.reads[j], self._axes, self._transforms)
        terms = [term for read in reads for term in self._weights[read].items()]
        measurements = [each for each in self._position if each in dict(terms)]
        columns = np.empty((len(active), len(measurements)), dtype=np.int32)
        for k, each in enumerate(measurements):
            columns[:, k] = self._position[each]
        if active.all() and all(weight is None for _, weight in terms):
            lengths = np.full(len(active), len(measurements), dtype=np.int32)
            return _Pattern(measurements, None), lengths, columns.ravel()
        mask = np.zeros(columns.shape, dtype=bool)
        for each, weight in terms:
            mask[:, measurements.index(each)] |= (
                active if weight is None else active & (weight != 0)
            )
        return _Pattern(measurements, mask), mask.sum(axis=1, dtype=np.int32)[active], columns[mask]

    def fill(self, z: np.ndarray, parameters: Mapping[str, float], out: Filled) -> None:
        sites = self.sites
        visible, chain = self._read(z)
        visible.update(parameters)
        values, slopes = sites.rule.residual.evaluate(visible, sites.known)
        row = entry = 0
        for j, (measurements, mask) in enumerate(self._patterns):
            active = slice(None) if mask is None else sites.active[j]
            residual = values[j][active]
            rows = slice(row, row + len(residual))
            out.residual[rows] = residual
            for k, name in enumerate(parameters):
                if name in slopes[j]:
                    out.by_parameter[rows, k] = slopes[j][name][active]
            shape = (len(sites.point), len(measurements))
            size = shape[0] * shape[1] if mask is None else int(np.count_nonzero(mask))
            entries = out.entries[entry : entry + size]
            table = entries.reshape(shape) if mask is None else np.empty(shape)
            totals = self._by_measurement(slopes[j], chain)
            for k, each in enumerate(measurements):
                table[:, k] = totals[each]
            if mask is not None:
                entries[:] = table[mask]
            row, entry = rows.stop, entry + size
        if (data := sites.rule.observations) is not None and data.weights is None:
            out.residual[:] -= data.values[sites.entry]

    def _read(self, z: np.ndarray) -> tuple[dict[Any, Any], dict[Read, dict[Read, Any]]]:
        """The values that the rule reads, and for a transformed field their latent derivatives."""
        measured = {each: z.take(position) for each, position in self._position.items()}
        latent: dict[Read, Any] = {}
        for read, weights in self._weights.items():
            terms = [_times(measured[each], weight) for each, weight in weights.items()]
            latent[read] = functools.reduce(np.add, terms or [np.zeros(len(self.sites.point))])

        @functools.cache
        def outer(field: str, k: int) -> np.ndarray:
            return self._transforms[field](latent[Read(field, self._axes.partial())], k)

        visible, chain = dict(latent), {}
        for read in self.sites.rule.reads:
            if read.field in self._transforms:
                derivatives = functools.partial(outer, read.field)
                visible[read], chain[read] = through_transform(
                    read, self._axes, latent, derivatives
                )
        return visible, chain

    def _by_measurement(
        self, slopes: Mapping[Read | str, np.ndarray], chain: Mapping[Read, Mapping[Read, Any]]
    ) -> dict[Read, np.ndarray]:
        """A residual's slopes by what it reads, carried on to the measurements."""
        totals: dict[Read, np.ndarray] = {}
        for read, slope in slopes.items():
            if isinstance(read, Read):
                for inner, factor in chain.get(read, {read: None}).items():
                    for each, weight in self._weights[inner].items():
                        term = _times(_times(slope, factor), weight)
                        totals[each] = totals[each] + term if each in totals else term
        return totals


class WeightedRows:
    """Observations of weighted sums: a fixed matrix times the rows of their points."""

    def __init__(self, inner: Rows, weights: sp.csr_array, values: np.ndarray) -> None:
        self.sites, self._inner, self._weights, self._values = inner.sites, inner, weights, values
        # Each weight carries every entry of its point's row from `source` to `target`.
        counts = inner.lengths[weights.indices]
        source = ranges((np.cumsum(inner.lengths) - inner.lengths)[weights.indices], counts)
        row = np.repeat(np.arange(len(values)), np.diff(weights.indptr)).repeat(counts)
        width = int(inner.columns.max()) + 1
        keys, target = np.unique(row * width + inner.columns[source], return_inverse=True)
        self._gather = sp.csr_array(
            (weights.data.repeat(counts), (target, source)), shape=(len(keys), len(inner.columns))
        )
        self.lengths = np.bincount(keys // width, minlength=len(values)).astype(np.int32)
        self.columns = (keys % width).astype(np.int32)
        self.owner = np.full(len(values), -1)

    def fill(self, z: np.ndarray, parameters: Mapping[str, float], out: Filled) -> None:
        count, entries = len(self._inner.lengths), len(self._inner.columns)
        inner = Filled(np.empty(count), np.empty(entries), np.zeros((count, len(parameters))))
        self._inner.fill(z, parameters, inner)
        out.residual[:] = self._weights @ inner.residual - self._values
        out.entries[:] = self._gather @ inner.entries
        out.by_parameter[:] = self._weights @ inner.by_parameter


def _times(values: np.ndarray, factor: Any) -> np.ndarray:
    return values if factor is None else values * factor

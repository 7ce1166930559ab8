"""A solution in files for other programs: its columns, and which rank writes what."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.factor.halo import Territories, nudged
from kfpde.geometry import Domain, Points
from kfpde.geometry.search import nearest
from kfpde.io import export as formats
from kfpde.io.files import PathLike, replacing
from kfpde.kernels.ranks import Ranks
from kfpde.problem.components import forms_of
from kfpde.solution.arrays import by_form
from kfpde.solution.divided_saving import at_first_rank
from kfpde.solution.evaluation import Quantity
from kfpde.solution.fields import Fields
from kfpde.solution.unknowns import SolvedField

# A piece's cells reach this many times as far as the farthest of a point's nearest.
_DEPTH, _NEAREST, _PROBES = 3.0, 8, 20_000


def checked_columns(also: Any, taken: Sequence[str]) -> Mapping[str, Any]:
    also = {} if also is None else also
    if not isinstance(also, Mapping) or any(not isinstance(n, str) or n in taken for n in also):
        raise ProblemError(
            f"also is {also!r:.80}. Give a dict of functions, by names other than those of the "
            "axes and the unknowns."
        )
    return also


def columns_at(
    fields: Fields, std: bool, more: Mapping[str, Quantity], X: np.ndarray
) -> dict[str, np.ndarray]:
    """The fields and `more` by their names in a file, and with `std` the fields' deviations."""
    forms, scalars = forms_of(fields.shapes), {n: SolvedField(fields, n) for n in fields.shapes}
    columns, deviations = dict[str, np.ndarray](), {}
    known = {name: field(X, outside=np.nan) for name, field in scalars.items()}
    derived = {name: quantity.at_or(X, np.nan) for name, quantity in more.items()}
    for name, values in (by_form(forms, known) | derived).items():
        parts = {f"{name}.real": values.real, f"{name}.imag": values.imag}
        columns |= parts if np.iscomplexobj(values) else {name: values}
    if std:
        deviations = by_form(forms, {k: f.std(X, outside=np.nan) for k, f in scalars.items()})
    for name, deviation in deviations.items():
        label = f"{name}_std"
        while label in columns or label in fields.domain.axes:
            label += "_"
        columns[label] = np.abs(deviation)
    return columns


def export_together(
    path: PathLike,
    fields: Fields,
    points: Points,
    evaluate: formats.Evaluate,
    times: Any,
    ranks: Ranks,
) -> Path:
    """One rank writes an undivided solution. Of a divided one, each writes its piece."""
    domain = fields.domain
    if fields.ranks.size == 1:
        is_writer = ranks.rank == 0
        own = formats.export(path, domain, points, evaluate, times=times) if is_writer else None
        return ranks.gather(own)[0] or Path(path)
    target, X = formats.checked_target(path, domain, times), points.coordinates
    if target.suffix.lower() == ".csv":
        tables = at_first_rank(ranks, (X, formats.evaluated(evaluate, X)))
        if ranks.rank == 0:
            with replacing(target) as file:
                formats.write_csv(file, domain.axes, tables)
        list(tables)
        return target
    scales = np.array(next(iter(fields.covariances.values())).scales)
    grid = _own_cells(domain, X, scales, ranks)
    index, values = target.with_suffix(".pvtu"), formats.evaluated(evaluate, grid.points_as_given)
    with ExitStack() as last, ExitStack() as pieces:
        formats.write_piece(index, ranks.rank, ranks.size, grid, values, pieces, last)
        ranks.all(True)  # No earlier piece is replaced until all ranks have written theirs,
        pieces.close()
        ranks.all(True)  # and the index follows them.
    return index


def _own_cells(domain: Domain, X: np.ndarray, scales: np.ndarray, ranks: Ranks) -> formats.Grid:
    """A cell belongs to the rank of the point nearest to the middle of its box.

    All simplices of a lattice's box then go together, however each rank would have cut it.
    """
    count, scaled = len(X), X / scales
    gap = float(ranks.max(nearest(scaled, scaled[:: count // _PROBES + 1], _NEAREST)[0].max()))
    X = np.vstack([X, Territories(scaled, ranks).halo(scaled, _DEPTH * gap, X)])
    grid, scaled = formats.grid_of_points(domain, X), X / scales
    middles = np.column_stack(
        [x[grid.cells].min(axis=1) + x[grid.cells].max(axis=1) for x in scaled.T]
    )
    cells = grid.cells[nearest(scaled, nudged(middles / 2, gap))[1][:, 0] < count]
    is_used = np.arange(len(X)) < count
    is_used[cells] = True
    return grid._replace(points=grid.points[is_used], cells=(np.cumsum(is_used) - 1)[cells])

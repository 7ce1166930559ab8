"""A solution as a header and named arrays, and back.

The file format includes the keys written here, and the attribute names of the dataclasses that
`_attributes` writes: renaming one would shut out the files that users have saved.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kfpde.backends.dense import DenseBackend
from kfpde.backends.interface import Measured, Rows
from kfpde.backends.mixed_degree import MixedDegreeBackend
from kfpde.backends.scale_free import ScaleFreeBackend
from kfpde.backends.sparse import SparseBackend
from kfpde.errors import ProblemError
from kfpde.geometry import Points, domain_from_state
from kfpde.io.files import PathLike
from kfpde.io.storage import Streamed, read_archive, write_archive
from kfpde.kernels.covariance import RadialCovariance, ScaleFreeCovariance
from kfpde.kernels.distortion import Spot, Warp
from kfpde.kernels.functionals import Functionals
from kfpde.kernels.ranks import ALONE, Ranks
from kfpde.problem.potentials import Potentials
from kfpde.solution.chebyshev import Series
from kfpde.solution.divided_saving import join_ranks
from kfpde.solution.fields import Fields, Shape
from kfpde.solution.fit import Fit
from kfpde.solution.portable import TabulatedTransform, without_functions
from kfpde.solution.record import Balance, Iteration, Parameters, Record
from kfpde.solution.stepped import SteppedFields

_BACKENDS: dict[str, Any] = {
    "dense": DenseBackend,
    "sparse": SparseBackend,
    "scale-free": ScaleFreeBackend,
    "mixed degree": MixedDegreeBackend,
}

# Nested dicts and lists, whose leaves are numbers, text and arrays.
Tree = Any


class Contents(NamedTuple):
    fields: Fields
    parameters: Parameters
    points: Points
    record: Record
    error_estimate: float
    given: Mapping[str, Any]


def check_savable(fields: Fields) -> None:
    for name, covariance in fields.covariances.items():
        if not isinstance(covariance, RadialCovariance):
            raise ProblemError(
                f"{name} has a kernel of your own, and a saved file holds no code. Write its "
                "values with .export(), or solve with kf.Matern or kf.Gaussian."
            )


def write(path: PathLike, contents: Contents, ranks: Ranks = ALONE) -> None:
    """The first of the ranks writes the file."""
    fields, parameters, points, record, error, given = contents
    fields, arrays = without_functions(fields), dict[str, Any]()
    tree = {
        "domain": list(fields.domain.to_state()),
        "shapes": [[name, *map(_attributes, shape)] for name, shape in fields.shapes.items()],
        "fits": [_fit_tree(fit) for fit in fields.fits],
        "handovers": list(fields.handovers),
        "parameters": parameters._asdict(),
        "points": [points.axes, points.coordinates, list(points.contacts), [*points.parts.items()]],
        "converged": record.converged,
        "history": np.array(record.history, float).reshape(-1, len(Iteration._fields)),
        "phases": [[name, *cost] for name, cost in record.phases.items()],
        "notes": list(record.notes),
        "balances": [[each.label, np.array(each[1:])] for each in record.balances],
        "error_estimate": np.array([error]),
        "given": [[name, _numbers_only(value)] for name, value in given.items()],
    }
    if isinstance(fields, SteppedFields):
        tree["steps"] = fields.to_tree()
    if fields.ranks.size > 1:
        join_ranks(tree, fields.fits[0], points)
    header = {"solution": _flatten(tree, arrays, {})}
    if ranks.rank == 0:
        write_archive(path, header, arrays)
        return
    for array in arrays.values():
        if isinstance(array, Streamed):
            list(array.pieces)  # This sends this rank's.


def read(path: PathLike) -> Contents:
    header, arrays = read_archive(path)
    try:
        return _contents(_unflatten(header["solution"], arrays))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ProblemError(
            f"{path} does not hold a whole solution ({error!r}). Save the solution again."
        ) from error


def _contents(tree: Tree) -> Contents:
    shapes = {
        name: Shape(
            _mean(mean),
            transform and TabulatedTransform(**transform),
        )
        for name, mean, transform in tree["shapes"]
    }
    fits = [_fit(each) for each in tree["fits"]]
    axes, coordinates, contacts, parts = tree["points"]
    record = Record(
        tree["converged"],
        tuple(
            Iteration(*step)._replace(cg_iterations=int(step[-1]))
            for step in tree["history"].tolist()
        ),
        {name: (seconds, peak) for name, seconds, peak in tree["phases"]},
        tree["notes"],
        tuple(Balance(label, *shares.tolist()) for label, shares in tree.get("balances", [])),
    )
    fields = Fields(domain_from_state(*tree["domain"]), shapes, fits, tree["handovers"])
    return Contents(
        SteppedFields.from_tree(fields.domain, shapes, tree["steps"])
        if "steps" in tree
        else fields,
        Parameters(**tree["parameters"] | {"names": tuple(tree["parameters"]["names"])}),
        Points(axes, coordinates, contacts, dict(parts)),
        record,
        float(tree["error_estimate"][0]),
        {name: _given_value(value) for name, value in tree.get("given", [])},
    )


def _mean(tree: Tree) -> Any:
    if not isinstance(tree, dict):
        return float(tree)
    return Potentials(**tree) if "strengths" in tree else Series(**tree)


def without_code(value: Any) -> Any:
    """An entry of `given`, as it comes back from a file."""
    return _given_value(_numbers_only(value))


def _numbers_only(value: Any) -> Tree:
    """An entry of `given` as an array of its real and imaginary parts, or None if it holds code."""
    if value is None:
        return None
    if isinstance(value, dict):
        return [[region, _numbers_only(each)] for region, each in value.items()]
    try:
        array = np.array(value, dtype=complex)
    except (TypeError, ValueError):
        return None
    return np.array([array.real, array.imag] if np.iscomplexobj(value) else [array.real])


def _given_value(parts: Tree) -> Any:
    if parts is None:
        return None
    if isinstance(parts, list):
        return {region: _given_value(each) for region, each in parts}
    return _tuples((parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]).tolist())


def _attributes(value: Any) -> Tree:
    return dict(vars(value)) if dataclasses.is_dataclass(value) else value


def _fit_tree(fit: Fit) -> Tree:
    backend, (jacobian, noise, owner, kind) = fit.backend, fit.rows
    return {
        "backend": next(name for name, each in _BACKENDS.items() if type(backend) is each),
        "settings": backend.settings(),
        "fields": [
            [name, _attributes(covariance), vars(each) | {"weights": _matrix_tree(each.weights)}]
            for name, (covariance, each) in backend.fields.items()
        ],
        "rows": [_matrix_tree(jacobian), _matrix_tree(noise), owner, kind],
        "coefficients": fit.coefficients,
        "responses": fit.responses,
        "parameter_root": fit.parameter_root,
        "seed": fit.seed,
    }


def _fit(tree: Tree) -> Fit:
    backend = _BACKENDS[tree["backend"]]
    family = ScaleFreeCovariance if issubclass(backend, ScaleFreeBackend) else RadialCovariance
    fields = {
        name: Measured(
            _covariance(family, **{key: _tuples(value) for key, value in covariance.items()}),
            Functionals(
                each["points"], _tuples(each["operators"]), each["owner"], _matrix(each["weights"])
            ),
        )
        for name, covariance, each in tree["fields"]
    }
    jacobian, noise, owner, kind = tree["rows"]
    return Fit(
        backend(fields, **tree["settings"]),
        tree["coefficients"],
        Rows(_matrix(jacobian), _matrix(noise), owner, kind),
        tree["responses"],
        tree["parameter_root"],
        tree["seed"],
    )


def _covariance(
    family: type[RadialCovariance], spots: Tree = (), warps: Tree = (), **others: Tree
) -> RadialCovariance:
    spots, warps = tuple(map(Spot._make, spots)), tuple(map(Warp._make, warps))
    return family(**others, spots=spots, warps=warps)


def _matrix_tree(matrix: sp.csr_array) -> Tree:
    return [matrix.data, matrix.indices, matrix.indptr, matrix.shape]


def _matrix(tree: Tree) -> sp.csr_array:
    matrix = sp.csr_array(tuple(tree[:3]), shape=tuple(tree[3]))
    matrix.check_format()
    return matrix


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _flatten(tree: Tree, arrays: dict[str, Any], names: dict[int, str]) -> Tree:
    """The tree with {"@": name} for each array, which goes into `arrays`, once."""
    if isinstance(tree, np.ndarray | Streamed):
        name = names.setdefault(id(tree), str(len(names)))
        arrays[name] = tree
        return {"@": name}
    if isinstance(tree, Mapping):
        return {key: _flatten(value, arrays, names) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_flatten(value, arrays, names) for value in tree]
    return tree


def _unflatten(tree: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    if isinstance(tree, dict):
        if "@" in tree:
            return arrays[tree["@"]]
        return {key: _unflatten(value, arrays) for key, value in tree.items()}
    return [_unflatten(value, arrays) for value in tree] if isinstance(tree, list) else tree

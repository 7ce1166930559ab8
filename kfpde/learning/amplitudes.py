"""First estimates of each field's size and level, so that no units can matter to learning."""

from __future__ import annotations

import dataclasses

import numpy as np

from kfpde.kernels.covariance import Covariance, radial
from kfpde.nonlinear.context import Kernels
from kfpde.nonlinear.discrete_solution import DiscreteSolution, prior_mean
from kfpde.nonlinear.gauss_newton import rms
from kfpde.problem import Collocation

# A field whose average is this many of its standard deviations from its mean gets a new level.
_FAR = 3.0
# Of the other fields' deviation, in a typical row that they share.
_LEAST_SHARE = 0.3


def balanced(
    collocation: Collocation, kernels: Kernels, names: list[str], stage: DiscreteSolution | None
) -> dict[str, Covariance]:
    """The named kernels with amplitudes at which each field matters in the rows that read it."""
    kernels = dict(kernels)
    mean = prior_mean(collocation, kernels)
    if stage is None:
        z = collocation.initial()
        residual, jacobian, _ = collocation.linearize(z, collocation.initial_parameters())
        targets = jacobian @ (z - mean) - residual
    else:
        jacobian, targets = stage.fit.rows.jacobian, stage.targets
    squares = jacobian * jacobian
    shares = {
        name: np.nan_to_num(squares[:, collocation.slices[name]] @ kernels[name].variances(each))
        for name, each in collocation.measurements.items()
    }
    explained = np.nan_to_num(targets) ** 2 + sum(shares[n] for n in shares if n not in names)
    waiting = list(names)
    while waiting:
        # Rows that read one waiting field alone say most about it.
        readers = np.sum([shares[name] > 0 for name in waiting], axis=0)
        usable = {name: (shares[name] > 0) & (explained > 0) for name in waiting}
        name = min(waiting, key=lambda each: np.min(readers[usable[each]], initial=len(shares) + 1))
        waiting.remove(name)
        if usable[name].any():
            rows = usable[name] & (readers == readers[usable[name]].min())
            factor = rms(np.sqrt(explained[rows] / shares[name][rows]))
            amplitude = radial(kernels[name]).amplitude * factor
            kernels[name] = dataclasses.replace(radial(kernels[name]), amplitude=amplitude)
            explained = explained + factor**2 * shares[name]
    return kernels


def kept_in_balance(
    stage: DiscreteSolution, kernels: Kernels, names: list[str]
) -> dict[str, Covariance]:
    """With no named field so small that the rows it shares hardly feel it.

    The likelihood shrinks a field that vanishes without end. Its equations would then fall on the
    other fields, which they overdetermine.
    """
    backend, jacobian, raised = stage.fit.backend, stage.fit.rows.jacobian, dict(kernels)
    squares = jacobian * jacobian
    shares = {
        name: squares[:, backend.slices[name]] @ kernels[name].variances(field.functionals)
        for name, field in backend.fields.items()
    }
    for name in names:
        others = sum((shares[each] for each in shares if each != name), 0 * shares[name])
        if (shared := (shares[name] > 0) & (others > 0)).any():
            lacking = np.sqrt(np.quantile(others[shared] / shares[name][shared], 0.4))
            amplitude = radial(kernels[name]).amplitude * max(_LEAST_SHARE * lacking, 1.0)
            raised[name] = dataclasses.replace(radial(kernels[name]), amplitude=amplitude)
    return raised


def levelled(
    stage: DiscreteSolution, kernels: Kernels, names: list[str]
) -> dict[str, Covariance] | None:
    """The kernels with a new level for each field that is far from its mean, if there is one."""
    moved = {}
    for name in names:
        values, kernel = stage.field_values(name), radial(kernels[name])
        if abs(values.mean()) > max(_FAR * values.std(), 1e-12 * abs(kernel.level)):
            amplitude = max(values.std(), 1e-6 * abs(values.mean()))
            level = float(kernel.level + values.mean())
            moved[name] = dataclasses.replace(kernel, level=level, amplitude=float(amplitude))
    return dict(kernels) | moved if moved else None

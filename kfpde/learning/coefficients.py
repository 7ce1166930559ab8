"""Inverse problems: the states, which equations determine, and the coefficients, which data do."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from kfpde.backends.interface import INTERIOR
from kfpde.kernels.covariance import Covariance, radial
from kfpde.learning.evidence import with_logs
from kfpde.nonlinear.discrete_solution import DiscreteSolution
from kfpde.nonlinear.gauss_newton import rms
from kfpde.problem import Formulation


def coefficients_of(formulation: Formulation) -> list[str]:
    """The fields that are left once each interior equation has taken one to be solved for.

    An equation prefers a field of all the axes, then one of high order, then one that is observed.
    """
    rules, priors = formulation.rules, formulation.model.priors
    equations = [reads for rule in rules if rule.is_interior for reads in rule.residual.reads]
    observed = {read.field for rule in rules if rule.is_data for read in rule.reads}
    orders = dict.fromkeys(priors, -1)
    for read in (read for reads in equations for read in reads):
        orders[read.field] = max(orders[read.field], read.order)
    states: list[str] = []
    for name in sorted(
        priors, key=lambda n: (len(priors[n].constant_along), -orders[n], n not in observed)
    ):
        table = [[any(r.field == n for r in reads) for reads in equations] for n in (*states, name)]
        if equations and structural_rank(sp.csr_array(np.array(table))) > len(states):
            states.append(name)
    return [name for name in priors if name not in states]


def plausible_logs(
    stage: DiscreteSolution, name: str, kernel: Covariance, extents: np.ndarray
) -> np.ndarray:
    """Scales of half the domain, and the amplitude at which a field is half of its rows' terms."""
    backend, rows = stage.fit.backend, stage.fit.rows
    terms = abs(rows.jacobian) @ np.abs(stage.values) + np.abs(stage.targets)
    unit, part = (
        with_logs(kernel, np.log([*extents / 2, 1])),
        rows.jacobian[:, backend.slices[name]],
    )
    shares = (part * part) @ unit.variances(backend.fields[name].functionals)
    reading = shares > 0
    if (reading & (rows.kind == INTERIOR)).any():
        reading &= rows.kind == INTERIOR
    amplitude = rms(terms[reading]) / rms(np.sqrt(shares[reading])) / 2
    return np.log([*extents / 2, amplitude or radial(kernel).amplitude])

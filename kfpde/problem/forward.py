"""Telling a forward problem with a few numbers to find from one whose data shape the fields."""

from __future__ import annotations

import dataclasses
from collections import Counter

import numpy as np

from kfpde.errors import ProblemError
from kfpde.geometry.regions import region_of
from kfpde.problem import posedness
from kfpde.problem.divergences import calls_in
from kfpde.problem.formulation import Formulation
from kfpde.problem.notices import Notices
from kfpde.problem.sites import contacts_of

_TRIED = 300


def fits_only_parameters(formulation: Formulation) -> bool:
    """Whether noisy data are to find the parameters of a balance law that fixes the fields.

    The data then have no say in the fields, so those need no prior of any size.
    """
    rules = tuple(rule for rule in formulation.rules if not rule.is_data)
    data = [rule.observations for rule in formulation.rules if rule.observations is not None]
    noises = [np.diagonal(each.noise) if each.noise.ndim > 1 else each.noise for each in data]
    if not (formulation.parameters and data and all(each.all() for each in noises)):
        return False
    if not (formulation.bumps or calls_in([rule.residual for rule in rules])):
        return False
    forward = dataclasses.replace(formulation, rules=rules, notices=Notices(is_muted=True))
    try:
        posedness.check_statement(rules, forward.model, forward.periodic)
        return not _has_spare_conditions(forward)
    except ProblemError:
        return False


def _has_spare_conditions(forward: Formulation) -> bool:
    """Those would be evidence too. A field without curvature may be fixed at a point."""
    curved = [name for name, order in forward.orders.items() if order > 1]
    own = [read for rule in forward.rules if rule.points is not None for read in rule.reads]
    points = forward.collocate(
        forward.domain.sample(min(_TRIED, forward.domain.size or _TRIED))
    ).points
    for region, needed in Counter(map(region_of, curved)).items():
        rules = [r for r in forward.rules if r.is_side_condition and r.region == region]
        rules = [rule for rule in rules if rule.points is None and not rule.is_interface]
        stated = np.sum([len(r.residual.reads) * contacts_of(r, points) for r in rules], axis=0)
        # Two selections may share the point of their seam.
        if np.count_nonzero(stated > needed) > 2 * (len(points.axes) - 1):
            return True
    return any(read.field in curved for read in own)

"""Which parameters the conditions and the data really determine.

Any parameter that a field depends on gets some information from that field's prior, which
prefers small and smooth fields. That is no measurement, and must not pass for one.
"""

from __future__ import annotations

import numpy as np

from kfpde.solver.gauss_newton import Outcome, rms
from kfpde.solver.linear_step import ParameterPrior

# A parameter is determined if the misfit to the data supplies this share of its information,
_DATA_SHARE = 0.3
# or if exact conditions supply this many times what the fields' smoothness alone could.
_BEYOND_SMOOTHNESS = 30.0


def determined(outcome: Outcome, prior: ParameterPrior, units: np.ndarray) -> np.ndarray:
    """`units` scales the fields' values by their amplitudes, and is zero for derivatives."""
    proposal, rows, now = outcome.proposal, outcome.rows, outcome.iterate
    if proposal is None or not len(now.theta):
        return np.zeros(len(now.theta), bool)
    variances = rows.noise.diagonal()
    noisy = np.flatnonzero(variances)

    def misfit(errors: np.ndarray) -> float:
        return float(np.sum(errors[noisy] ** 2 / variances[noisy]))

    norm = max(proposal.objective - misfit(proposal.errors), 0.1 * proposal.objective)
    roughness = norm / max(rms(units * proposal.values), 1e-150) ** 2
    verdicts = ~proposal.singular
    covariance = proposal.root @ proposal.root.T
    for k in np.flatnonzero(verdicts & (prior.precision == 0)):
        # Parameter k moves by its standard deviation, and the others follow: that costs one.
        move = covariance[k] / np.sqrt(covariance[k, k])
        response = proposal.step.values[:, 1:] @ move
        from_data = misfit(now.at.parameter_jacobian @ move - rows.jacobian @ response)
        from_priors = prior.precision @ move**2
        from_smoothness = roughness * rms(units * response) ** 2
        verdicts[k] = (
            from_data + from_priors > _DATA_SHARE or from_smoothness < 1 / _BEYOND_SMOOTHNESS
        )
    return verdicts


def complaint(names: list[str]) -> str:
    which, they = ", ".join(names), "them" if len(names) > 1 else "it"
    return (
        f"The data do not determine {which}: other values fit as well, or only a combination "
        f"matters. Add observations that depend on {they}, fix a value, "
        "or give a prior with kf.Parameter(..., std=...)."
    )

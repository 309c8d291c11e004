"""The results of the method of moments."""

from __future__ import annotations

import numpy as np

from dlreg._inference.fit import Covariance
from dlreg._likelihood.estimate import MOMENTS, Estimate
from dlreg._models.results.core import DiscreteLifetimeResults
from dlreg._optimize import HeldByData

METHOD = "method of moments"
NO_SOLUTION = (
    "No solution of the moment equations was found: the family has no member with this sample's "
    "moments, or has one only in a limit. The estimates are the nearest miss. Use fit(), or hold "
    "a parameter with fixed=."
)


def why_unsolved(estimate: Estimate) -> str:
    """Word why the moment equations do not hold at an estimate."""
    if not isinstance(estimate, HeldByData):
        return NO_SOLUTION
    return (
        "No solution of the moment equations has a support that holds the largest count. Its end "
        f"must exceed that count, so it is held at {estimate.integer:.0f}, and the estimates are "
        "the best match under that rule."
    )


def moment_covariance(estimate: Estimate) -> Covariance:
    """Mark a fit as one by moments, and say what its standard errors are."""
    errors = "Standard errors are the sandwich errors of the moment equations."
    if not estimate.converged:
        errors = why_unsolved(estimate)
    elif estimate.integer is not None:
        errors = "There are no standard errors, because the end of the support is estimated too."
    elif np.isnan(estimate.cov_factor).any():
        errors = (
            "There are no standard errors, because the sample moments have no usable variance or "
            "do not identify the parameters."
        )
    description = f"Fitted by the {METHOD}, so the log-likelihood is not a maximum. {errors}"
    return Covariance(MOMENTS, details={"description": description})


class MomentResults(DiscreteLifetimeResults):
    """The results of `fit_moments`. What presumes a maximum is NaN, or raises ValueError."""

"""Information criteria by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._inference import validity
from dlreg._inference.covariance import sandwich
from dlreg._inference.fit import Fit

BY_COUNT = ("aic", "aicc", "bic", "hqic")
_BY_SCORES = ("tic", "gbic")


def by_count(name: str, deviance: float, k: float, nobs: float) -> float:
    """Give a criterion that reads only the number of parameters. `deviance` is -2 llf."""
    if name == "aicc":
        return deviance + 2 * k * nobs / (nobs - k - 1) if nobs > k + 1 else np.inf
    return float(
        deviance + k * {"aic": 2, "bic": np.log(nobs), "hqic": 2 * np.log(np.log(nobs))}[name]
    )


@np.errstate(all="ignore")
def info_criteria(fit: Fit, crit: str, k: float, extra: float) -> Any:
    """Give a criterion for k parameters, and `extra` more."""
    name = str(crit).lower()
    if name not in (*BY_COUNT, *_BY_SCORES):
        raise ValueError(unknown_name("criterion", crit, (*BY_COUNT, *_BY_SCORES)))
    validity.require("criteria" if name in BY_COUNT else "robust criteria", fit)
    deviance = -2 * fit.estimate.llf
    if name in BY_COUNT:
        return by_count(name, deviance, k + extra, fit.nobs)
    # The variance of the score over the information. What has no score is charged as in AIC.
    ratio = fit.covariance.meat if fit.covariance.is_robust else None
    ratio = sandwich.unit_meat(fit) if ratio is None else ratio
    trace = float(np.trace(ratio) + k - len(ratio) + extra)
    if name == "tic":
        return deviance + 2 * trace
    gbic = by_count("bic", deviance, k + extra, fit.nobs) - float(np.linalg.slogdet(ratio)[1])
    return gbic, gbic + trace

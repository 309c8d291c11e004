"""Prediction intervals for a future count, which allow for the error of the estimates.

Let w be the normal quantile of the fitted P(Y <= k), and s its delta-method error. If the true w is
normal around that, the chance of Y <= k is Phi(w / sqrt(1 + s^2)). The interval has the quantiles
of this predictive distribution (Harris, 1989, to first order), and needs no simulation.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from dlreg._design import Rows
from dlreg._distribution import quantiles
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta, influence
from dlreg._inference.prediction.intervals import opened, tail_share
from dlreg._inference.prediction.points import placed
from dlreg._inference.prediction.quantile_intervals import first_count
from dlreg._numerics.jets import Array, value_of, where
from dlreg.families._law import Law


def prediction_interval(fit: Fit, rows: Rows, alpha: float, side: str) -> pd.DataFrame:
    """Give the least and the greatest count of each row's interval."""
    share, count = tail_share(alpha, side), int(rows.valid.sum())
    z, ends = fit.critical_value(2 * share), np.empty((2, count))
    if count:
        law = fit.law(rows, 1)
        least, greatest = (np.broadcast_to(end, count) for end in law.support())
        # The error of the estimates can only widen the interval that takes them as known.
        low, high = quantiles.ppf(law.plain(), np.array([[share], [1 - share]]))
        reaches = partial(_reaches, fit, rows, law)
        ends[0] = first_count(partial(reaches, -z), least - 1, low, upward=False)
        ends[1] = first_count(partial(reaches, z), high - 1, greatest, upward=True)
        unknown = fit.is_separated(rows) | np.isnan(_probit(fit, rows, law, high + 1)[1])
        ends[:, unknown] = np.nan
        influence.warn_of_levels(fit)
    return pd.DataFrame(placed(opened(ends, side), rows).T, rows.index, ["lower", "upper"])


def _probit(fit: Fit, rows: Rows, law: Law, y: Array) -> tuple[Array, Array]:
    """Give the normal quantile of P(Y < y), and its standard error."""
    below, above = law.log_tails(y)
    is_lower = value_of(below) < value_of(above)
    w = where(is_lower, special.ndtri_exp(below), -special.ndtri_exp(above))
    w = where(np.isinf(value_of(w)), value_of(w), w)
    return value_of(w), delta.standard_errors(fit, delta.gradient(fit, w, rows))


def _reaches(fit: Fit, rows: Rows, law: Law, z: float, y: Array) -> Array:
    """Tell where the predictive probability of Y < y has a normal quantile of z or more."""
    w, se = _probit(fit, rows, law, y)
    return w >= z * np.hypot(1.0, np.nan_to_num(se))

"""Prediction intervals for a future count, which allow for the error of the estimates.

Let w be the normal quantile of the fitted P(Y <= k), and s its delta-method error. If the true w is
normal around that, the chance of Y <= k is Phi(w / sqrt(1 + s^2)). The interval has the quantiles
of this predictive distribution (Harris, 1989, to first order), and needs no simulation.

First order is not enough for a large error in a predictor, as a group's own effect has. The law is
averaged over such an error, and s is what remains.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from dlreg._numerics.jets import Array, Jet, value_of, where
from dlreg.families._law import Law

# From this standard error of a predictor up, on the link scale, the law is averaged over it.
_LARGE_ERROR = 0.1


def prediction_interval(fit: Fit, rows: Rows, alpha: float, side: str) -> pd.DataFrame:
    """Give the least and the greatest count of each row's interval."""
    share, count = tail_share(alpha, side), int(rows.valid.sum())
    z, ends = fit.critical_value(2 * share), np.empty((2, count))
    if count:
        variances = _large_variances(fit, rows)
        law = fit.law(rows, 1, variances=variances)
        least, greatest = (np.broadcast_to(end, count) for end in law.support())
        # The error of the estimates can only widen the interval that takes them as known.
        low, high = quantiles.ppf(law.plain(), np.array([[share], [1 - share]]))
        probit = partial(_probit, fit, rows, law, variances)
        reaches = partial(_reaches, probit)
        ends[0] = first_count(partial(reaches, -z), least - 1, low, upward=False)
        ends[1] = first_count(partial(reaches, z), high - 1, greatest, upward=True)
        unknown = fit.is_separated(rows) | np.isnan(probit(high + 1)[1])
        ends[:, unknown] = np.nan
        influence.warn_of_levels(fit)
    return pd.DataFrame(placed(opened(ends, side), rows).T, rows.index, ["lower", "upper"])


def _large_variances(fit: Fit, rows: Rows) -> dict[str, Array]:
    """Give the large parts of the predictors' errors that are independent of everything else.

    Those are the errors of group effects given the coefficients, and that of the main parameter's
    coefficients given the others.
    """
    factor, effects, variances = fit.estimate.cov_factor, fit.estimate.effects, {}
    # A normal error would carry a parameter out of a limited range.
    if fit.structure.is_constrained or np.isnan(factor).any():
        return {}
    inputs, is_separated = fit.inputs(rows), fit.is_separated(rows)
    for index, (name, span) in enumerate(fit.slices.items()):
        term, variance = inputs[index], np.zeros(len(is_separated))
        loadings = term.design @ factor[span]
        if term.effects is not None and effects is not None:
            variance += effects.conditional_variance(term.effects)
            loadings = loadings + term.effects @ effects.loadings
        if name == fit.structure.main and not rows.later and fit.estimate.boundary is None:
            others = np.linalg.qr(np.delete(factor, span, axis=0).T)[0]
            own = loadings - loadings @ others @ others.T
            variance += (own * own).sum(axis=1)
        if (is_large := (variance > _LARGE_ERROR**2) & ~is_separated).any():
            variances[name] = np.where(is_large, variance, 0.0)
    return variances


def _probit(
    fit: Fit, rows: Rows, law: Law, variances: Mapping[str, Array], y: Array
) -> tuple[Array, Array]:
    """Give the normal quantile of P(Y < y), and its error beyond the `variances` in the law."""
    below, above = law.log_tails(y)
    is_lower = value_of(below) < value_of(above)
    w = where(is_lower, special.ndtri_exp(below), -special.ndtri_exp(above))
    w = where(np.isinf(value_of(w)), value_of(w), w)
    square = delta.standard_errors(fit, delta.gradient(fit, w, rows)) ** 2
    for index, name in enumerate(fit.slices):
        if name in variances and type(w) is Jet:
            # A path has inputs of its own for each episode.
            slope = sum(x for i, x in w.grad.items() if i % fit.input_count == index)
            square = square - slope**2 * variances[name]
    return value_of(w), np.sqrt(np.maximum(square, 0.0))


def _reaches(probit: Callable[[Array], tuple[Array, Array]], z: float, y: Array) -> Array:
    """Tell where the predictive probability of Y < y has a normal quantile of z or more."""
    w, se = probit(y)
    return w >= z * np.hypot(1.0, np.nan_to_num(se))

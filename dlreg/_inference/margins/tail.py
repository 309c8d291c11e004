"""The warning that, under heavy censoring, a mean is mostly extrapolated."""

from __future__ import annotations

import numpy as np

from dlreg._design import Rows
from dlreg._distribution import moments
from dlreg._exceptions import warn
from dlreg._inference.fit import Fit, row_weights
from dlreg._inference.prediction import group_effects
from dlreg._inference.prediction.points import some_rows
from dlreg._inference.prediction.quantities import Target, restricted_mean
from dlreg._numerics.jets import value_of

# The share of the mean that may lie beyond the data without a warning.
_TOLERATED_SHARE = 0.2
# That share is estimated from this many rows.
_EXAMINED_ROWS = 200


def warn_of_tail(fit: Fit, target: Target, rows: Rows) -> None:
    """Warn if right-censored data leave much of the mean beyond the longest follow-up."""
    if target.which not in ("mean", "mean-main", "var") or fit.data is None:
        return
    sample, weights = fit.sample, row_weights(fit.sample)
    spells = fit.problem.observations
    is_open = None if sample.upper is None else (sample.upper == np.inf) & spells.is_last
    if is_open is None or not is_open.any():
        return
    longest = sample.y[weights > 0].max()
    if rows.truncation_upper is not None and (rows.truncation_upper <= longest).all():
        return
    weights = weights * spells.is_first
    marks = (np.arange(_EXAMINED_ROWS) + 0.5) * (weights.sum() / _EXAMINED_ROWS)
    examined = some_rows(sample.fitted_rows(), np.searchsorted(np.cumsum(weights), marks))
    if any(term.key not in rows.matrices for term in fit.design.grouped_terms):
        examined = group_effects.with_random(fit.design, examined, "zero")
    law = fit.law(examined, base=target.which == "mean-main")
    within, whole = value_of(restricted_mean(law, longest)), moments.mean(law)
    # A separated row's life is only where the search stopped.
    counted = ~fit.is_separated(examined)
    share = 1 - within[counted].sum() / whole[counted].sum()
    if share > _TOLERATED_SHARE:
        warn(
            f"Under this censoring, {share:.0%} of the fitted mean lies beyond the longest "
            f"follow-up, {longest:.0f}, so an effect on it rests on the tail that {fit.name} "
            "assumes, and other families may give quite another. The restricted mean does not: "
            f"use which='restricted-mean' with y_values={longest:.0f}."
        )

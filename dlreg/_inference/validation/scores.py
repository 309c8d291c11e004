"""How well a fit's laws predict some observed rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows
from dlreg._distribution import moments
from dlreg._distribution.series import series
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.quantities import restricted_mean
from dlreg._inference.validation.concordance import ordered_pairs
from dlreg._likelihood.observations import Observations
from dlreg._numerics.chebyshev import interpolate
from dlreg._numerics.jets import Array, Number
from dlreg.families._law import Cells, Law

# The share of itself by which an interpolated sum may be off.
_TOLERANCE = 1e-8


class Totals(NamedTuple):
    """Weighted sums over some rows, which add up over folds. What is not defined is NaN.

    `weight` is that of the subjects, so that splitting one into episodes changes no score.
    """

    weight: float
    log_score: float
    rps: float
    right_pairs: float
    pairs: float

    def scores(self) -> dict[str, float]:
        return {
            "log_score": self.log_score / self.weight if self.weight else np.nan,
            "rps": self.rps / self.weight if self.weight else np.nan,
            "concordance": self.right_pairs / self.pairs if self.pairs > 0 else np.nan,
        }


def log_probabilities(fit: Fit, rows: Rows, seen: Observations) -> Array:
    """Give the log-probability of each valid row's interval, or -inf if the fit rules it out."""
    family = fit.structure.family
    terms = fit.law(rows).log_prob(Cells(seen.lower, seen.upper))
    is_possible = ~np.isnan(terms)
    if family.has_joint_range:
        is_possible &= fit.law(rows, base=True).log_mass(0.0) > -np.inf
    return np.where(is_possible, terms, -np.inf)


def totals(fit: Fit, rows: Rows, seen: Observations, log_probs: Array) -> Totals:
    """Sum every score over rows of positive weight."""
    weights = np.ones(len(seen)) if seen.weights is None else seen.weights
    rps, pairs = np.nan, (np.nan, np.nan)
    if not seen.is_censored:
        rps = float(weights @ ranked_probability_scores(fit.law(rows), seen.lower))
    # Where rows end at different truncations, a late failure could not have been seen in all.
    if seen.end is None or (seen.end == seen.end[0]).all():
        lives = _predicted_lives(fit, rows, seen)
        pairs = pairs if np.isnan(lives).any() else ordered_pairs(lives, seen)
    return Totals(float(weights @ seen.is_first), float(weights @ log_probs), rps, *pairs)


def ranked_probability_scores(law: Law, y: Array) -> Array:
    """Give the sum over k of (P(Y <= k) - [y <= k])^2. See Czado, Gneiting and Held (2009)."""

    def below(k: Any, part: Law) -> Number:
        return np.exp(2 * part.log_cdf(k))

    def above(k: Any, part: Law) -> Number:
        return np.exp(2 * part.log_survival(k))

    def least_of_two(*arrays: Number) -> Number:
        return series(above, [law.with_arrays(arrays)], 1.0, np.inf)

    least, greatest = law.support()
    is_endless = np.broadcast_to(law.tail_index() <= 0.5, y.shape)
    if isinstance(law, NormalMixture) and not is_endless.any():
        # Each term is an integral. In E min(Y, Y') - 2 E min(Y, y) + y, the costly first part does
        # not depend on y, so it can be interpolated across the rows.
        shared = interpolate(least_of_two, [*law.arrays()], _TOLERANCE, in_logs=True, least_rows=30)
        return np.maximum(shared - 2 * restricted_mean(law, y) + y, 0.0)
    early = series(below, [law], y, y - least, step=-1)
    late = series(above, [law], y + 1, np.where(is_endless, 0.0, np.maximum(greatest - y, 0.0)))
    return np.where(is_endless, np.inf, early + late)


def _predicted_lives(fit: Fit, rows: Rows, seen: Observations) -> Array:
    """Give the untruncated means, or if one is infinite the means up to the end of the data."""
    law = fit.law(replace(rows, truncation=None, truncation_upper=None))
    lives = moments.mean(law)
    if np.isinf(lives).any():
        lives = restricted_mean(law, np.array(seen.lower.max() + 1))
    return np.broadcast_to(lives, len(seen))

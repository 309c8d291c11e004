"""Quantiles of the gamma with shape a, as the offset log(x / a), from log odds and log a."""

from __future__ import annotations

import numpy as np

from dlreg._numerics.densities import log_factorial
from dlreg._numerics.incomplete import gamma_log_tails
from dlreg._numerics.jets import Number, value_of, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import softplus

# Below this log x, P(a, x) is x^a / Gamma(1 + a) to double precision.
_POWER_LAW_BELOW = -40.0


def gamma_log_odds(offset: Number, log_a: Number) -> Number:
    """Give log(P / Q), at x = a e^offset."""
    below, above = gamma_log_tails(offset, log_a)
    return below - above


def rough_gamma_offset(log_odds: Number, log_a: Number) -> Number:
    """Approximate a quantile smoothly. The median is right for small and large a alike."""
    inverse = np.exp(-log_a)
    normal = 0.627 * log_odds * (1 + log_odds * log_odds / 26) ** -0.25
    spread = 2 * np.arcsinh(0.5 * normal / (np.exp(0.5 * log_a) + 0.85))
    # The median is 2^(-1/a) (a + c), where c falls from e^-0.577 to log 2 - 1/3.
    constant = 0.3598 + 0.2017 * inverse / (inverse + 6)
    return np.logaddexp(spread, np.log(constant) - log_a) - softplus(-log_odds) * inverse


def gamma_offset(log_odds: Number, log_a: Number) -> Number:
    """Give a quantile exactly, on arrays or jets."""
    log_x = (log_factorial(log_a) - softplus(-log_odds)) * np.exp(-log_a)
    early = value_of(log_x) < _POWER_LAW_BELOW
    # An infinite target is one that `invert` does not search for.
    target = where(early, -np.inf, log_odds)
    start = rough_gamma_offset(value_of(target), value_of(log_a))
    return where(early, log_x - log_a, invert(gamma_log_odds, target, [log_a], start=start))

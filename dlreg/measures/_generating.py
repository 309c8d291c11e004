"""Generating functions and entropies."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import moments, quantiles
from dlreg._distribution.arguments import as_numbers
from dlreg._distribution.frozen import Distribution, law_of
from dlreg._distribution.mode import mode
from dlreg._distribution.probabilities import log_mass
from dlreg._distribution.series import series
from dlreg.families._law import Law

# Two rates this close are equal but for rounding.
_SAME_RATE = 1e-13
# Within this of order 1, the logarithm in Renyi's entropy is of a number too near 1.
_NEAR_SHANNON = 0.01


@np.errstate(all="ignore")
def mgf(d: Distribution, t: Any) -> Any:
    """Give the moment generating function, E exp(t Y).

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    t : array_like
        Any real numbers.

    Returns
    -------
    float or ndarray
        The expectation, or ``inf`` where the sum diverges or overflows.
    """
    return _tilted_sum(law_of(d), as_numbers(t, "t"))


@np.errstate(all="ignore")
def pgf(d: Distribution, z: Any) -> Any:
    """Give the probability generating function, E z^Y.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    z : array_like
        Any real numbers.

    Returns
    -------
    float or ndarray
        The expectation, or ``inf`` where the sum diverges or overflows. For negative `z` the
        terms alternate: the error is then relative to ``pgf(d, -z)``, and divergence gives NaN.
    """
    law, z = law_of(d), as_numbers(z, "z")
    t = np.log(np.abs(z))
    if not np.any(z < 0):
        return _tilted_sum(law, t)
    return _tilted_sum(law, t, parity=0) + np.sign(z) * _tilted_sum(law, t, parity=1)


def _tilted_sum(law: Law, t: Any, parity: int | None = None) -> Any:
    def term(y: Any, log_f: Any, t: Any) -> Any:
        return np.exp(log_f + np.where(y == 0, 0.0, t * y))

    endless = (t > 0) & (t >= _decay_rate(law) * (1 - _SAME_RATE))
    total = moments.mass_sum(term, law, t, skip=endless, parity=parity)
    return total + np.where(endless, np.inf, 0.0)


def _decay_rate(law: Law) -> Any:
    """Give the limit of -log P(Y >= y) / y. It is inf where the sum itself must tell."""
    rate: Any = np.inf
    for y in (1e50, 1e100, 1e200):
        near, far = (-law.log_survival(np.float64(x)) / x for x in (y / 1e10, y))
        limit = np.where(far < near * (1 - 1e-9), 0.0, far)
        rate = np.where(np.isfinite(far), limit, rate)
    return rate


@np.errstate(all="ignore")
def renyi_entropy(d: Distribution, order: Any) -> Any:
    """Give Renyi's entropy, log(sum of P(Y = y)^order) / (1 - order), in nats.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    order : array_like
        Positive. Order 1 gives Shannon's entropy, and ``inf`` the min-entropy.

    Returns
    -------
    float or ndarray
        The entropy, or ``inf`` where the sum diverges.
    """
    law, order = law_of(d), as_numbers(order, "order")
    if not np.all(order > 0):
        raise ValueError(f"order must be positive, but is {order[~(order > 0)][0]:g}.")

    def term(y: Any, log_f: Any, order: Any, log_peak: Any) -> Any:
        scaled = np.exp(order * (log_f - log_peak))
        excess = (order - 1) * log_f
        near = np.exp(np.maximum(log_f, order * log_f)) * -np.expm1(-np.abs(excess))
        near = np.where(order == 1, -log_f * np.exp(log_f), near / np.abs(order - 1))
        return np.where(np.abs(order - 1) < _NEAR_SHANNON, near, scaled)

    peak = mode(law)
    log_peak = np.where(np.isnan(peak), np.nan, log_mass(law, peak))
    endless = order * (law.tail_index() + 1) <= 1 + _SAME_RATE
    total = moments.mass_sum(term, law, order, log_peak, skip=endless | (order == np.inf))
    gap = 1 - order
    return np.select(
        [np.isnan(total), endless, order == np.inf, gap == 0, np.abs(gap) < _NEAR_SHANNON],
        [np.nan, np.inf, -log_peak, total, np.log1p(gap * total) / gap],
        (order * log_peak + np.log(total)) / gap,
    )[()]


@np.errstate(all="ignore")
def cumulative_residual_entropy(d: Distribution) -> Any:
    """Give minus the sum of P(Y > y) log P(Y > y).

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        The entropy, or ``inf`` if the mean is infinite.
    """
    law = law_of(d)

    def term(y: Any, law: Law) -> Any:
        log_s = law.log_survival(y + 1)
        return np.where(log_s == -np.inf, 0.0, -log_s * np.exp(log_s))

    (least, greatest), median = law.support(), quantiles.ppf(law, 0.5)
    endless = (law.tail_index() <= 1) | (median == np.inf)
    above = series(term, [law], median, np.where(endless, 0.0, greatest - median))
    below = series(term, [law], median - 1, np.where(endless, 0.0, median - least), step=-1)
    return above + below + np.where(endless, np.inf, 0.0)

"""Generating functions and entropies."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import lost_tails, moments, quantiles
from dlreg._distribution.arguments import as_numbers
from dlreg._distribution.blocks import is_missing
from dlreg._distribution.frozen import Distribution, law_of
from dlreg._distribution.mode import mode
from dlreg._distribution.probabilities import log_mass
from dlreg._distribution.series import series
from dlreg._exceptions import warn
from dlreg.families._law import Law

# Two rates this close are equal but for rounding.
_SAME_RATE = 1e-13
# Beyond this value of t y, the rounding in it spoils a term that the decay has not made small.
_HORIZON = 1e8
_LOG_NEGLIGIBLE = -20.0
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
    even, odd = (_tilted_sum(law, np.where(z == 1, -np.inf, t), parity) for parity in (0, 1))
    return np.where((z == 1) & ~is_missing(law), 1.0, even + np.sign(z) * odd)[()]


def _tilted_sum(law: Law, t: Any, parity: int | None = None) -> Any:
    def term(y: Any, log_f: Any, t: Any) -> Any:
        return np.exp(log_f + np.where(y == 0, 0.0, t * y))

    lost_tails.check_whole_tail(law, t > 0)
    rate = law.decay_rate()
    endless = (t > 0) & (t >= rate * (1 - _SAME_RATE))
    upper: Any = np.inf
    at_radius = endless & (t <= rate * (1 + _SAME_RATE)) & (t < np.inf)
    if np.any(at_radius):
        horizon = np.where(at_radius, np.ceil(_HORIZON / t), 1.0)
        converges = _converges_at_radius(law, t, horizon, at_radius)
        endless, upper = endless & ~converges, np.where(converges, horizon, np.inf)
    is_one = (t == 0) & (parity is None)
    total = moments.mass_sum(term, law, t, upper=upper, skip=endless | is_one, parity=parity)
    total = np.where(t > 0, total, lost_tails.within_floats(np.where(t > 0, 0.0, total), law))
    return total + np.where(endless, np.inf, 0.0) + is_one


def _converges_at_radius(law: Law, t: Any, horizon: Any, at_radius: Any) -> Any:
    """Mark where the terms fall faster than 1 / y, once the tilt has undone the decay."""
    earlier, last = (
        log_mass(law, y) + t * y + np.log(y) for y in (np.ceil(horizon / 100), horizon)
    )
    converges = at_radius & (last < earlier - 0.1)
    if np.any(converges & (last > _LOG_NEGLIGIBLE)):
        warn(
            "The argument is at the radius of convergence, where the sum converges too slowly for "
            "double precision. The result is a lower bound. Use a smaller argument.",
            RuntimeWarning,
        )
    return converges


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
    lost_tails.check_whole_tail(law, order < 1)
    total = lost_tails.within_floats(total, law)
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
    lost_tails.check_moment(law, 1, above + below + np.where(endless, np.inf, 0.0))
    return above + below + np.where(endless, np.inf, 0.0)

"""Exact quantiles of a plain law, and sampling by inversion."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution.blocks import blockwise, taken
from dlreg._distribution.probabilities import cdf, sf
from dlreg._numerics.jets import Array
from dlreg.families._law import Law

_LARGEST = np.finfo(float).max / 4


def ppf(law: Law, q: Any) -> Array:
    """Give the least count k with P(Y <= k) >= q, as a float.

    At q = 0 and 1 it gives the ends of the support, and outside them NaN.
    """
    return blockwise(_lower_quantile, law, np.asarray(q, dtype=float))


def isf(law: Law, q: Any) -> Array:
    """Give the least count k with P(Y > k) <= q, as a float.

    At q = 1 and 0 it gives the ends of the support, and outside them NaN.
    """
    return blockwise(_upper_quantile, law, np.asarray(q, dtype=float))


def sample(law: Law, size: Any, rng: Any) -> Array:
    """Draw counts, one for each element of the law if `size` is None.

    `rng` is a generator, a RandomState or ``np.random``. The counts are int64, unless one is NaN
    or too large for that type.
    """
    shape = law.shape
    size = shape if size is None else tuple(map(operator.index, np.atleast_1d(size)))
    if len(size) < len(shape) or any(
        have not in (1, want) for have, want in zip(shape[::-1], size[::-1], strict=False)
    ):
        raise ValueError(f"size {size} must end in the shape of the parameters, {shape}.")
    invert = _floored_lifetime if law.has_lifetime else _lower_quantile
    counts = blockwise(invert, law, np.asarray(rng.random(size)))
    return counts.astype(np.int64) if counts.max(initial=0.0) < 2.0**63 else counts


def _floored_lifetime(law: Law, q: Array) -> Array:
    counts = np.clip(np.floor(np.exp(law.log_time(np.log(q / (1 - q))))), *law.support())
    # Far out in a truncated tail the lifetime's quantile may be lost, though the count's is not.
    if len(lost := np.flatnonzero(~np.isfinite(counts))):
        counts[lost] = _lower_quantile(*taken([law, q], lost))
    return counts


def _lower_quantile(law: Law, q: Array) -> Array:
    return _least_count(lambda part, k, p: cdf(part, k) >= p, law, q, np.log(q / (1 - q)))


def _upper_quantile(law: Law, q: Array) -> Array:
    return _least_count(lambda part, k, p: sf(part, k) <= p, law, q, np.log1p(-q) - np.log(q))


def _least_count(reached: Callable[..., Array], law: Law, q: Array, log_odds: Array) -> Array:
    """Give the least k with ``reached(law, k, q)``, starting from the law's own estimate."""
    least, greatest = law.support()
    inside = np.isfinite(log_odds)
    guess = np.ceil(np.exp(law.log_time(np.where(inside, log_odds, 0.0)))) - 1
    k = np.fmin(np.fmax(guess, least), np.minimum(greatest, _LARGEST))
    enough = reached(law, k, q)
    wrong = np.flatnonzero(inside & (~enough | reached(law, k - 1, q)))
    if len(wrong):
        k[wrong] = _search(reached, *taken([law, q, k, enough], wrong))
    if inside.all():
        return k
    return np.select([inside, log_odds < 0, log_odds > 0], [k, least, greatest], np.nan)


def _search(reached: Callable[..., Array], law: Law, q: Array, k: Array, enough: Array) -> Array:
    """Stride away from k until the answer is bracketed, then bisect."""
    least, greatest = law.support()
    # The answer is above `low` and at most `high`.
    low, high = np.where(enough, least - 1, k), np.where(enough, k, greatest)
    stride, growth = np.maximum(1.0, np.spacing(k)), 2.0
    while True:
        middle = np.floor(0.5 * low + 0.5 * np.minimum(high, _LARGEST))
        trial = np.where(
            enough, np.maximum(high - stride, middle), np.minimum(low + stride, middle)
        )
        rows = np.flatnonzero((trial > low) & (trial < np.minimum(high, _LARGEST)))
        if len(rows) == 0:
            return high
        hit = reached(*taken([law, trial, q], rows))
        high[rows[hit]], low[rows[~hit]] = trial[rows[hit]], trial[rows[~hit]]
        stride, growth = stride * growth, growth * 1.5

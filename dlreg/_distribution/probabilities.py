"""Probabilities and hazards of a law at whole counts, however far out."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._numerics.jets import Array, Number, Result, value_of, where
from dlreg._numerics.scales import log1mexp
from dlreg.families._law import Law

# From here on, y + 1 is not reliably another float.
HUGE_COUNT = 2.0**52
# Below this log tail, subtracting it from a log mass costs too many digits.
DEEP_TAIL = -100.0
# A window spans this share of the distance over which a log tail bends.
_WINDOW = 1e-3
# The fractions that people ask quantiles of are multiples of one over this.
_COMMON_DENOMINATOR = 2.0**10 * 5**6 * 3**2 * 7
_ROUNDING = 4e-15
_SPLITTER = 2.0**27 + 1
# Above this, the common fractions include the decimal numbers of up to six digits.
_LOG_SMALL = np.log(0.1)
# Those that a float holds exactly.
_POWERS_OF_TEN = np.array([float(10**n) for n in range(23)])
_LARGEST_SIZE = 1e10


def cdf(law: Law, k: Any) -> Array:
    """Give P(Y <= k). The quantiles invert exactly this function."""
    return _probability(law, law.log_cdf(k + 1))


def sf(law: Law, k: Any) -> Array:
    """Give P(Y > k). The upper quantiles invert exactly this function."""
    return _probability(law, law.log_survival(k + 1))


def _probability(law: Law, log_p: Any) -> Array:
    """Exponentiate, and restore a simple number that the logarithm has blurred.

    Otherwise rounding would decide whether the median of the uniform on 0..9 is 4 or 5. Simple are
    common fractions, short binary and decimal numbers, and multiples of 1 / (the support's size).
    """
    p = np.exp(log_p)
    # Veltkamp's splitting keeps the leading bits.
    spread = p * _SPLITTER
    candidates = [spread - (spread - p), _nearest(p, _COMMON_DENOMINATOR)]
    least, greatest = law.support()
    size = greatest - least + 1
    blur = np.maximum(_ROUNDING, -0.5 * _ROUNDING * log_p)
    if np.any(log_p < _LOG_SMALL):
        decades = np.fmax(np.fmin(np.ceil(log_p / -np.log(10)), len(_POWERS_OF_TEN) - 6), 0)
        candidates.insert(0, _nearest(p, _POWERS_OF_TEN[decades.astype(int) + 5]))
    if np.any(size < _LARGEST_SIZE):
        is_small = size < _LARGEST_SIZE
        candidates.append(np.where(is_small, _nearest(p, size), np.nan))
        blur = np.where(is_small, np.maximum(blur, 0.5 * _ROUNDING * np.log(size)), blur)
    blur, result = blur * p, p
    for simple in candidates:
        close = np.abs(simple - p) < blur
        if close.any():
            result = np.where(close & (simple < 1), simple, result)
    return result


def _nearest(p: Array, denominator: Any) -> Array:
    return np.rint(p * denominator) / denominator


def log_mass(law: Law, y: Any) -> Result:
    """Give log P(Y = y) for finite y in the support, also where y + 1 rounds to y."""
    huge = y >= HUGE_COUNT
    if not np.any(huge):
        return law.log_mass(y)
    below, above = law.log_tails(y)
    lower = value_of(below) < value_of(above)
    tail = where(lower, below, above)
    change = where(lower, log_tail_change(law, y, side=0), log_tail_change(law, y))
    far = where(value_of(tail) == -np.inf, -np.inf, tail + log1mexp(-change))
    return where(huge, far, law.log_mass(np.where(huge, 0.0, y)))


def log_tail_change(law: Law, y: Any, width: Any = 1.0, side: int = 1) -> Number:
    """Give by how much the lower (0) or upper (1) log tail changes from y to y + width.

    Where the plain difference would lose digits, it comes from two wider windows by
    Richardson extrapolation: the mean slope across a window is a series in its squared width.
    """

    def change(margin: Any) -> tuple[Number, Number]:
        tail = law.log_survival if side else law.log_cdf
        start, stop = tail(y - margin), tail(y + width + margin)
        return (start - stop, start) if side else (stop - start, stop)

    direct, level = change(0.0)
    least, greatest = law.support()
    share = np.abs(value_of(direct) / value_of(level))
    room = np.minimum(y - least, greatest - y - width)
    margin = np.floor(_WINDOW * np.where(share > 1e-12, np.minimum(room, width / share), room))
    narrow = margin >= 3 * width
    if np.any(narrow):
        margin = np.where(narrow, margin, 0.0)
        inner, outer = width + 2 * margin, width + 4 * margin
        weight = (1 - (width / inner) ** 2) / ((outer / inner) ** 2 - 1)
        slope = change(margin)[0] * ((1 + weight) / inner) - change(2 * margin)[0] * (
            weight / outer
        )
        direct = where(narrow & np.isfinite(value_of(slope)), np.maximum(slope, 0) * width, direct)
    # A log tail that has overflowed changes by more than any float can tell from infinity.
    return where(value_of(level) == -np.inf, np.inf, direct)


def alternative_hazard(law: Law, k: Any) -> Array:
    """Give log(P(Y >= k) / P(Y > k)), for k in the support."""
    return _tail_step(law, k, law.log_survival(k), side=1)


def hazard(law: Law, k: Any) -> Array:
    """Give P(Y = k) / P(Y >= k), for k in the support."""
    return -np.expm1(-alternative_hazard(law, k))


def reversed_hazard(law: Law, k: Any) -> Array:
    """Give P(Y = k) / P(Y <= k), for k in the support."""
    return -np.expm1(-_tail_step(law, k, law.log_cdf(k + 1), side=0))


def _tail_step(law: Law, k: Any, log_tail: Any, side: int) -> Array:
    """Give the change in a log tail across the count k, from the mass where that is accurate."""
    log_share = log_mass(law, k) - log_tail
    small = (log_tail > DEEP_TAIL) & (log_share < -1)
    step = -np.log1p(-np.exp(log_share))
    return step if np.all(small) else np.where(small, step, log_tail_change(law, k, side=side))

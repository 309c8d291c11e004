"""Moments and other sums over a law's support. A law of jets gives jets."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution import lost_tails
from dlreg._distribution.blocks import Operand, common_shape, is_missing, shared
from dlreg._distribution.interpolation import interpolated
from dlreg._distribution.probabilities import HUGE_COUNT, log_mass
from dlreg._distribution.quantiles import ppf
from dlreg._distribution.series import series
from dlreg._numerics.jets import Number, Result, linear, safe_log, value_of, where
from dlreg.families._law import Law
from dlreg.families._wrappers import Hurdle, Inflated, Truncated

# Up to this many interquartile ranges from the origin, a variance loses few digits to the mean.
_NEAR_ORIGIN = 3.0


@np.errstate(all="ignore")
def mean(law: Law) -> Result:
    """Give E Y, or inf."""
    if (own := law.own_mean()) is not None:
        return own
    if (closed := _closed_log_mean(law)) is not None:
        return _shaped(np.exp(closed), law)
    if np.all(value_of(law.log_never()) > -np.inf):
        return _shaped(np.inf, law)
    if isinstance(law, Inflated | Hurdle):
        # Without the zero part's own predictor, the rows are more likely to differ in just one.
        log_share, part = law.counted_part()
        counted = mean(part)
        is_infinite = np.isinf(value_of(counted)) & (value_of(log_share) > -np.inf)
        return _shaped(where(is_infinite, np.inf, np.exp(log_share) * counted), law)
    return law.support()[0] + interpolated(_mean_above_least, law, in_logs=True)


def _mean_above_least(law: Law) -> Number:
    return upper_moment(law, 1, law.support()[0])


@np.errstate(all="ignore")
def log_mean(law: Law) -> Result:
    """Give log E Y, which in closed form is finite even where the mean underflows."""
    if (closed := _closed_log_mean(law)) is not None:
        return _shaped(closed, law)
    if isinstance(law, Inflated | Hurdle):
        log_share, part = law.counted_part()
        return _shaped(log_share + log_mean(part), law)
    return safe_log(mean(law))


def _closed_log_mean(law: Law) -> Number | None:
    """Give log E Y without a sum, or None."""
    if (closed := law.closed_log_moments()) is not None:
        return closed[0]
    if not isinstance(law, Truncated) or not np.all((law.own[0] <= 1) & (law.own[1] == np.inf)):
        return None
    if (inner := _closed_log_mean(law.inner)) is None:
        return None
    # All positive counts are rescaled alike. Rounding must not take their mean below 1.
    positive = inner - law.inner.log_survival(np.float64(1.0))
    return where(law.own[0] == 1, positive - np.minimum(value_of(positive), 0.0), inner)


@np.errstate(all="ignore")
def variance(law: Law) -> Result:
    """Give the variance, or inf."""
    if (own := law.own_variance()) is not None:
        return own
    if (closed := law.closed_log_moments()) is not None:
        return _shaped(np.exp(closed[1]), law)
    if isinstance(law, Inflated | Hurdle):
        # The law of total variance, over the zeros that the part adds and the other rows.
        log_share, part = law.counted_part()
        spread, centre = variance(part), mean(part)
        is_infinite = np.isinf(value_of(spread)) & (value_of(log_share) > -np.inf)
        total = np.exp(log_share) * (spread - np.expm1(log_share) * centre * centre)
        return _shaped(where(is_infinite, np.inf, total), law)
    return interpolated(_summed_variance, law, in_logs=True)


def _summed_variance(law: Law) -> Number:
    plain, least = law.plain(), law.support()[0]
    first, median, third = (ppf(plain, q) for q in (0.25, 0.5, 0.75))
    # Rows that share an origin share their nodes, which is faster.
    origin = np.where(median - least <= _NEAR_ORIGIN * (third - first), least, median)
    return _central_moment(law, 2, origin)


@np.errstate(all="ignore")
def central_moment(law: Law, order: int) -> Result:
    """Give E (Y - E Y)^order, or inf, for a whole order."""
    if order == 2:
        return variance(law)
    return _central_moment(law, order, ppf(law.plain(), 0.5))


@np.errstate(all="ignore")
def raw_moment(law: Law, order: Any) -> Result:
    """Give E Y^order, or inf, for real orders from zero up."""
    return where(order == 0, _shaped(1.0, law), upper_moment(law, order, 0.0))


@np.errstate(all="ignore")
def standardized_moment(law: Law, order: int) -> Result:
    """Give the central moment in units of the standard deviation. Without a variance it is NaN."""
    spread = variance(law)
    # Two divisions, because the power of a tiny or huge variance may not be a float.
    return central_moment(law, order) / spread / spread ** (0.5 * order - 1)


def _shaped(x: Number, law: Law) -> Number:
    return where(is_missing(law), np.nan, linear(np.array, x, common_shape(law, x)))


def _central_moment(law: Law, order: int, origin: Any) -> Number:
    """Expand around a count near the mean, so that little cancels."""
    about = [
        upper_moment(law, r, origin) + (-1) ** r * lower_moment(law, r, origin)
        for r in range(1, order + 1)
    ]
    total: Number = _shaped(1.0, law)
    for r, moment in enumerate(about, start=1):
        total = math.comb(order, r) * moment - total * about[0]
    endless = np.isinf(about[-1]) | (origin == np.inf) if about else False
    return where(endless, np.inf, total)


def upper_moment(law: Law, order: Any, origin: Any) -> Result:
    """Give E max(Y - origin, 0)^order, for a whole origin."""

    def term(y: Any, law: Law, order: Any, origin: Any) -> Number:
        return _weighted(law.log_survival(y), order, y, origin)

    endless = (order >= law.plain().tail_index()) | (origin == np.inf)
    count = np.where(endless | (order == 0), 0.0, law.support()[1] - origin)
    total = series(term, [law, order, shared(origin)], origin + 1, count)
    total = where(endless & ~is_missing(law), np.inf, total)
    lost_tails.check_moment(law.plain(), order, value_of(total))
    return total


def lower_moment(law: Law, order: Any, origin: Any) -> Result:
    """Give E max(origin - Y, 0)^order, for a whole origin."""

    def term(y: Any, law: Law, order: Any, origin: Any) -> Number:
        return _weighted(law.log_cdf(y), order, origin + 1, y)

    count = np.where(origin == np.inf, 0.0, origin - law.support()[0])
    return series(term, [law, order, origin], origin, count, step=-1)


def _weighted(log_tail: Number, order: Any, high: Any, low: Any) -> Number:
    """Give the tail times j^order - (j - 1)^order, for j = high - low."""
    if np.ndim(order) == 0 and order == 1:
        return np.exp(log_tail)
    j = np.maximum(high - low, 1.0)
    return np.exp(log_tail + (order * np.log(j) + np.log(-np.expm1(order * np.log1p(-1 / j)))))


def refuse_cured(law: Law, upper: Any) -> None:
    """Refuse a sum up to `upper` that would have to include the mass at infinity."""
    if np.any((value_of(law.plain().log_never()) > -np.inf) & (upper == np.inf)):
        raise ValueError(
            "Under a cure fraction a share of the counts is infinite, so a sum over all counts is "
            "not defined. Use expect() with a finite ub, or predict 'restricted-mean'."
        )


def mass_sum(
    term: Callable[..., Number],
    law: Law,
    *operands: Operand,
    lower: Any = 0.0,
    upper: Any = np.inf,
    skip: Any = False,
    parity: int | None = None,
    log_unit: Any = 0.0,
    beside: Any = 0.0,
) -> Result:
    """Sum ``term(y, log P(Y = y), *operands)`` over the support from `lower` to `upper`.

    Counts without mass add nothing. Rows marked by `skip` give zero. A `parity` of 0 or 1
    keeps the even or the odd counts only. For `log_unit` and `beside`, see `series`.
    """

    def summand(y: Any, law: Law, *operands: Operand) -> Number:
        log_f = log_mass(law, y)
        return where(log_f == -np.inf, 0.0, term(y, log_f, *operands))

    refuse_cured(law, np.where(skip, 0.0, upper))
    least, greatest = law.support()
    lower, upper = np.maximum(np.ceil(lower), least), np.minimum(np.floor(upper), greatest)
    centre = np.maximum(np.minimum(ppf(law.plain(), 0.5), upper), lower)
    centre = np.where(centre == np.inf, lower, centre)
    skip = skip | (lower > upper) | (lower == np.inf)
    step = 1 if parity is None else 2
    centre = centre if parity is None else centre + (centre + parity) % 2
    above = np.where(skip, 0.0, np.floor((upper - centre) / step) + 1)
    below = np.where(skip, 0.0, np.floor((centre - lower) / step))
    # Steps down from a huge median cannot land on the small counts, so half are summed upward.
    early = np.where(centre >= HUGE_COUNT, np.floor(below / 2), 0.0)
    first = lower if parity is None else lower + (lower + parity) % 2
    runs = (centre, above, step), (centre - step, below - early, -step), (first, early, step)
    scales = {"log_unit": log_unit, "beside": beside}
    return sum(
        series(summand, [law, *operands], start, count, step=stride, over=law, **scales)
        for start, count, stride in runs
    )


@np.errstate(all="ignore")
def entropy(law: Law) -> Result:
    """Give Shannon's entropy."""
    return lost_tails.within_floats(mass_sum(lambda y, log_f: -log_f * np.exp(log_f), law), law)

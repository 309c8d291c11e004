"""Laws around laws: zero inflation, a hurdle, a cure fraction, and truncation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, value_of, where
from dlreg._numerics.scales import log1mexp, softplus
from dlreg.families._law import Cells, Law, log_difference

# Log odds so far out that a limit's power tail has set in, though the family's has not ended.
_JOIN_LOG_ODDS = np.float64(9.0)
_ENDLESS_LOG_SHARE = -1e30


class Wrapper(Law):
    """A law made from an inner law and some arrays of its own."""

    def __init__(self, inner: Law, *own: Number) -> None:
        self.inner, self.own = inner, own
        self.has_lifetime = inner.has_lifetime

    def arrays(self) -> Iterator[Number]:
        yield from self.inner.arrays()
        yield from self.own

    def map(self, function: Callable[[Number], Number]) -> Law:
        return type(self)(self.inner.map(function), *map(function, self.own))

    def support(self) -> tuple[Any, Any]:
        return self.inner.support()

    def log_never(self) -> Number:
        return self.inner.log_never()

    def tail_index(self) -> Any:
        return self.inner.tail_index()

    def lost_from(self) -> Any:
        return self.inner.lost_from()


def _at_ends(y: Any, first: Any, end: Any, below: Number, above: Number) -> tuple[Number, Number]:
    """Make both log tails exact up to `first` and from `end` on."""
    before, after = y <= first, y >= end
    return (
        where(before | after, np.where(before, -np.inf, 0.0), below),
        where(before | after, np.where(before, 0.0, -np.inf), above),
    )


def _from_smaller(below: Number, above: Number) -> tuple[Number, Number]:
    """Recompute the larger of two log tails from the smaller, which has the digits."""
    lower = value_of(below) < value_of(above)
    other = log1mexp(where(lower, below, above))
    return where(lower, below, other), where(lower, other, above)


def _log_minus(log_a: Number, log_b: Number) -> Number:
    """Give log(a - b), or -inf where b is not below a."""
    return where(value_of(log_b) < value_of(log_a), log_a + log1mexp(log_b - log_a), -np.inf)


def _conditional(log_part: Number, log_total: Number, has_first: Any) -> Number:
    """Give the log of a part's share, where `has_first` says if it holds the least count.

    Under a hazard so huge that it may have overflowed, that count has everything.
    """
    is_endless = value_of(log_total) < _ENDLESS_LOG_SHARE
    if not np.any(is_endless):
        return log_part - log_total
    return where(is_endless, np.where(has_first, 0.0, -np.inf), log_part - log_total)


def _with_zeros(counted: Number, zero: Number, cells: Cells, inner: Law) -> Number:
    """Add a log share of zeros to the cells that hold zero."""
    total = np.logaddexp(counted, zero + np.where(cells.from_zero, 0.0, -np.inf))
    lost = np.isnan(value_of(counted)) & (cells.lower <= 0)
    if not np.any(lost):
        return total
    # NaN is a mass that underflowed, unless the parameters are out of range and have no tails.
    return where(lost & (inner.plain().log_survival(cells.upper) == 0), zero, total)


class Inflated(Wrapper):
    """Zero with a probability whose log odds are given, and otherwise the inner law."""

    def _log_shares(self) -> tuple[Number, Number]:
        return -softplus(-self.own[0]), -softplus(self.own[0])

    def counted_part(self) -> tuple[Number, Law]:
        """Give the log share of the rows that are not extra zeros, and their law."""
        return -softplus(self.own[0]), self.inner

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        zero, rest = self._log_shares()
        below, above = self.inner.log_tails(y)
        tails = _from_smaller(np.logaddexp(zero, rest + below), rest + above)
        return _at_ends(value_of(y), 0.0, self.support()[1] + 1, *tails)

    def log_survival(self, y: Number) -> Number:
        return where(value_of(y) <= 0, 0.0, self.inner.log_survival(y) - softplus(self.own[0]))

    def log_prob(self, cells: Cells) -> Number:
        zero, rest = self._log_shares()
        counted = self.inner.log_prob(cells) + rest
        if cells.from_zero is None:
            return counted
        return _with_zeros(counted, zero, cells, self.inner)

    def log_time(self, log_odds: Number) -> Number:
        zero, _ = self._log_shares()
        return self.inner.log_time(_log_minus(-softplus(-log_odds), zero) + softplus(log_odds))

    def decay_rate(self) -> Any:
        return self.inner.decay_rate()


class Hurdle(Wrapper):
    """Positive with a probability whose log odds are given, and then the inner law above zero.

    A lifetime below 1 keeps the inner law's shape.
    """

    def _log_shares(self) -> tuple[Number, Number]:
        return -softplus(self.own[0]), -softplus(-self.own[0])

    @property
    def _positive_part(self) -> Law:
        return Truncated(self.inner, np.float64(1.0), np.inf)

    def counted_part(self) -> tuple[Number, Law]:
        """Give the log share of the rows above zero, and their law."""
        return -softplus(-self.own[0]), self._positive_part

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        zero, positive = self._log_shares()
        below, above = self._positive_part.log_tails(y)
        tails = _from_smaller(np.logaddexp(zero, positive + below), positive + above)
        early = (value_of(y) > 0) & (value_of(y) < 1)
        if np.any(early):
            share = zero + self.inner.log_cdf(y) - self.inner.log_cdf(1.0)
            tails = where(early, share, tails[0]), where(early, log1mexp(share), tails[1])
        return _at_ends(value_of(y), 0.0, self.support()[1] + 1, *tails)

    def log_prob(self, cells: Cells) -> Number:
        zero, positive = self._log_shares()
        counted = self._positive_part.log_prob(cells) + positive
        if cells.from_zero is None:
            return counted
        return _with_zeros(counted, zero, cells, self.inner)

    def log_time(self, log_odds: Number) -> Number:
        zero, _ = self._log_shares()
        log_q = -softplus(-log_odds)
        late = _log_minus(log_q, zero) + softplus(log_odds)
        early = log_q - zero + self.inner.log_cdf(np.float64(1.0))
        return where(
            value_of(log_q) > value_of(zero),
            self._positive_part.log_time(late),
            self.inner.log_time(early - log1mexp(early)),
        )

    def decay_rate(self) -> Any:
        return self.inner.decay_rate()


class Cured(Wrapper):
    """Infinite with a probability whose log odds are given, and otherwise the inner law.

    This is the mixture cure model of Boag (1949) and of Berkson and Gage (1952).
    """

    @property
    def _has_cure(self) -> Any:
        return value_of(self.own[0]) > -np.inf

    def log_never(self) -> Number:
        return -softplus(-self.own[0])

    def counted_part(self) -> tuple[Number, Law]:
        """Give the log share of the rows that fail, and their law."""
        return -softplus(self.own[0]), self.inner

    def _with_cured(self, counted: Number) -> Number:
        """Add the cured to a log-probability among the rest, in which NaN is an underflow."""
        is_empty = ~(value_of(counted) > -np.inf)
        if not np.any(is_empty):
            return np.logaddexp(counted, self.log_never())
        is_valid = is_empty & (self.inner.plain().log_survival(np.float64(1.0)) <= 0)
        return where(is_valid, self.log_never(), np.logaddexp(counted, self.log_never()))

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        rest, (below, above) = -softplus(self.own[0]), self.inner.log_tails(y)
        tails = _from_smaller(rest + below, self._with_cured(rest + above))
        return _at_ends(value_of(y), 0.0, np.inf, *tails)

    def log_prob(self, cells: Cells) -> Number:
        counted = self.inner.log_prob(cells) - softplus(self.own[0])
        if cells.to_infinity is None:
            return counted
        return where(cells.upper == np.inf, self._with_cured(counted), counted)

    def log_time(self, log_odds: Number) -> Number:
        later = _log_minus(-softplus(log_odds), self.log_never())
        is_reached = value_of(later) != -np.inf
        own = where(is_reached, -softplus(-log_odds) - later, 0.0)
        is_past = ~is_reached & ~np.isnan(value_of(log_odds) + value_of(self.own[0]))
        return where(is_reached, self.inner.log_time(own), np.where(is_past, np.inf, np.nan))

    def support(self) -> tuple[Any, Any]:
        least, greatest = self.inner.support()
        return least, np.where(self._has_cure, np.inf, greatest)

    def tail_index(self) -> Any:
        return np.where(self._has_cure, 0.0, self.inner.tail_index())

    def decay_rate(self) -> Any:
        return np.where(self._has_cure, 0.0, self.inner.decay_rate())

    def lost_from(self) -> Any:
        return np.where(self._has_cure, np.inf, self.inner.lost_from())


class Truncated(Wrapper):
    """The inner law given first <= Y < end. It is built as ``Truncated(inner, first, end)``."""

    def _log_total(self) -> Number:
        first, end = self.own
        if np.all(end == np.inf):
            return self.inner.log_survival(first)
        return self.inner.log_prob(Cells(first, end))

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        first, end = self.own
        if type(y) is Jet:
            return self._log_tails_in_time(y)
        total = self._log_total()
        below = _conditional(self.inner.log_prob(Cells(first, np.asarray(y, float))), total, True)
        above = _conditional(self.inner.log_prob(Cells(np.asarray(y, float), end)), total, False)
        # An interval that rounding has emptied comes back as NaN.
        below, above = (where(np.isnan(value_of(x)), -np.inf, x) for x in (below, above))
        return _at_ends(y, first, self.support()[1] + 1, *_from_smaller(below, above))

    def _log_tails_in_time(self, y: Jet) -> tuple[Number, Number]:
        """Give the tails at a jet, which cells cannot hold."""
        first, end = self.own
        here, total = self.inner.log_tails(y), self._log_total()
        below = log_difference(self.inner.log_tails(first), here) - total
        above = log_difference(here, self.inner.log_tails(end)) - total
        return _at_ends(y.value, first, self.support()[1] + 1, *_from_smaller(below, above))

    def log_survival(self, y: Number) -> Number:
        first, end = self.own
        if np.any(end < np.inf):
            return self.log_tails(y)[1]
        later = _conditional(self.inner.log_survival(y), self._log_total(), False)
        return where(value_of(y) <= first, 0.0, later)

    def log_prob(self, cells: Cells) -> Number:
        first, end = self.own
        if np.all(cells.lower >= first) and np.all(cells.upper <= end):
            return _conditional(self.inner.log_prob(cells), self._log_total(), cells.lower <= first)
        lower, upper = np.maximum(cells.lower, first), np.minimum(cells.upper, end)
        inside = self.inner.log_prob(Cells(lower, np.maximum(upper, lower + 1)))
        return where(
            upper > lower, _conditional(inside, self._log_total(), lower <= first), -np.inf
        )

    def log_time(self, log_odds: Number) -> Number:
        first, end = self.own
        total = self._log_total()
        below = np.logaddexp(self.inner.log_cdf(first), total - softplus(-log_odds))
        above = np.logaddexp(self.inner.log_survival(end), total - softplus(log_odds))
        is_endless = value_of(total) < _ENDLESS_LOG_SHARE
        return where(is_endless, np.log(first), self.inner.log_time(below - above))

    def support(self) -> tuple[Any, Any]:
        least, greatest = self.inner.support()
        return np.maximum(least, self.own[0]), np.minimum(greatest, self.own[1] - 1)

    def log_never(self) -> Number:
        never = self.inner.log_never()
        if np.all(value_of(never) == -np.inf):
            return never
        return where(self.own[1] < np.inf, -np.inf, never - self._log_total())

    def tail_index(self) -> Any:
        return np.where(self.own[1] < np.inf, np.inf, self.inner.tail_index())

    def decay_rate(self) -> Any:
        return np.where(self.own[1] < np.inf, np.inf, self.inner.decay_rate())

    def lost_from(self) -> Any:
        lost = self.inner.lost_from()
        return np.where(self.own[1] < lost, np.inf, lost)


class PowerTailed(Wrapper):
    """A limit whose tail falls as a power of y, from a member of the family on the way there.

    That member's own tail ends somewhere, far beyond the data, which would cut its moments short.
    So from `log_start` on, this law continues it as a power.
    """

    @classmethod
    def continuing(cls, inner: Law, index: float | None = None, end: Any = None) -> PowerTailed:
        """Join on a tail with this `index`, by default the one that the inner law has there.

        Elements that are truncated at a finite `end`, or that may never fail, get none.
        """
        near, far = (inner.log_time(np.float64(w)) for w in (_JOIN_LOG_ODDS - 2, _JOIN_LOG_ODDS))
        power = 2 / (far - near) if index is None else np.float64(index)
        is_spared = (value_of(inner.log_never()) > -np.inf) | (end is not None and end < np.inf)
        return cls(inner, power, where(is_spared, np.inf, far))

    @property
    def _is_joined(self) -> Any:
        return value_of(self.own[1]) < np.inf

    def _is_past(self, y: Number) -> Any:
        return np.log(value_of(y)) > value_of(self.own[1])

    def _log_tail(self, y: Number) -> Number:
        index, log_start = self.own
        return -softplus(_JOIN_LOG_ODDS) - index * (np.log(y) - log_start)

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        past, (below, above), tail = self._is_past(y), self.inner.log_tails(y), self._log_tail(y)
        return where(past, log1mexp(tail), below), where(past, tail, above)

    def log_survival(self, y: Number) -> Number:
        return where(self._is_past(y), self._log_tail(y), self.inner.log_survival(y))

    def log_prob(self, cells: Cells) -> Number:
        lower, upper = cells.lower, cells.upper
        inside = where(self._is_past(upper), super().log_prob(cells), self.inner.log_prob(cells))
        share = log1mexp(-self.own[0] * np.log1p((upper - lower) / lower))
        beyond = self._log_tail(lower) + where(upper == np.inf, 0.0, share)
        return where(self._is_past(lower), beyond, inside)

    def log_time(self, log_odds: Number) -> Number:
        index, log_start = self.own
        beyond = log_start + (softplus(log_odds) - softplus(_JOIN_LOG_ODDS)) / index
        is_past = (value_of(log_odds) > _JOIN_LOG_ODDS) & self._is_joined
        return where(is_past, beyond, self.inner.log_time(log_odds))

    def support(self) -> tuple[Any, Any]:
        least, greatest = self.inner.support()
        return least, np.where(self._is_joined, np.inf, greatest)

    def tail_index(self) -> Any:
        return np.where(self._is_joined, value_of(self.own[0]), self.inner.tail_index())

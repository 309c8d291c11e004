"""The law of the i-th smallest of n independent counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from dlreg._numerics.jets import Jet, Number, compose, value_of, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import softplus
from dlreg.families._law import Cells, log_difference
from dlreg.families._wrappers import Wrapper

_UNDERFLOW = 1e-250
# A cell with less than this share of the smaller tail is integrated instead of differenced.
_LOG_NARROW = np.log(1e-3)
_GAUSS_NODES = 0.5 + np.array([-1, 1]) / np.sqrt(12)


class OrderStatistic(Wrapper):
    """The i-th smallest of n draws, built as ``OrderStatistic(inner, i, n - i + 1)``.

    Those are its ranks from below and from above, and the shapes of the beta law of F(T).
    """

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        below, above = self.inner.log_tails(y)
        return _beta_log_tails(below - above, *self.own)

    def log_prob(self, cells: Cells) -> Number:
        a, b = self.own
        start, end = self.inner.log_tails(cells.lower), self.inner.log_tails(cells.upper)
        first, last = (_beta_log_tails(below - above, a, b) for below, above in (start, end))
        wide, inner = log_difference(first, last), self.inner.log_prob(cells)
        densities = [
            (a - 1) * np.logaddexp(start[0], inner + np.log(node))
            + (b - 1) * np.logaddexp(end[1], inner + np.log1p(-node))
            for node in _GAUSS_NODES
        ]
        narrow = inner + np.logaddexp(*densities) - (np.log(2) + special.betaln(a, b))
        smaller_tail = np.minimum(value_of(first[0]), value_of(last[1]))
        return where(value_of(narrow) < smaller_tail + _LOG_NARROW, narrow, wide)

    def log_time(self, log_odds: Number) -> Number:
        def odds(w: Number, a: Any, b: Any) -> Number:
            below, above = _beta_log_tails(w, a, b)
            return below - above

        a, b = self.own
        start = np.log(a / b) + 0.6 * np.clip(value_of(log_odds), -5, 5) * np.sqrt(1 / a + 1 / b)
        return self.inner.log_time(invert(odds, log_odds, self.own, start=start))

    def tail_index(self) -> Any:
        return self.inner.tail_index() * self.own[1]


def _beta_log_tails(log_odds: Number, a: Any, b: Any) -> tuple[Number, Number]:
    """Give both log tails of the beta distribution at the point with these log odds."""
    w, a, b = np.broadcast_arrays(value_of(log_odds), a, b)
    log_x, log_rest = -softplus(-w), -softplus(w)
    # Only the smaller of x and 1 - x has all its digits.
    left = w < 0
    args = np.exp(np.minimum(log_x, log_rest)), np.where(left, a, b), np.where(left, b, a)
    near, far = stats.beta.cdf(*args), stats.beta.sf(*args)
    lower, upper = np.where(left, near, far), np.where(left, far, near)
    log_density = a * log_x + b * log_rest - special.betaln(a, b)
    below = _log_tail(lower, upper, log_density, w, a, b)
    above = _log_tail(upper, lower, log_density, -w, b, a)
    if type(log_odds) is not Jet:
        return below, above
    bend = a * np.exp(log_rest) - b * np.exp(log_x)
    rise, fall = np.exp(log_density - below), -np.exp(log_density - above)
    return (
        where(np.isinf(w), below, compose(log_odds, below, rise, rise * (bend - rise))),
        where(np.isinf(w), above, compose(log_odds, above, fall, fall * (bend - fall))),
    )


def _log_tail(tail: Any, other: Any, log_density: Any, w: Any, a: Any, b: Any) -> Any:
    """Give the log of a lower tail. Where it underflows, sum the binomial terms that make it up."""
    result = np.where(other < 0.5, np.log1p(-other), np.log(tail))
    tiny = tail < _UNDERFLOW
    if np.any(tiny):
        w, a, b = np.asarray(w)[tiny], a[tiny], b[tiny]
        term, total, j = np.ones(len(w)), np.ones(len(w)), 1
        while (term > 1e-17 * total).any():
            term = np.where(b > j, term * np.exp(w) * (b - j) / (a + j), 0.0)
            total, j = total + term, j + 1
        result[tiny] = np.asarray(log_density)[tiny] + softplus(w) + np.log(total / a)
    return result

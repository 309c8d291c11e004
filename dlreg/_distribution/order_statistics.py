"""The law of the i-th smallest of n independent counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.incomplete import beta_log_tails
from dlreg._numerics.jets import Number, value_of, where
from dlreg._numerics.roots import invert
from dlreg.families._law import Cells, log_difference
from dlreg.families._wrappers import Wrapper

# A cell with less than this share of the smaller tail is integrated instead of differenced.
_LOG_NARROW = np.log(1e-3)
# Beyond these log odds a tail is the inner tail to a power, as far as its logarithm can tell.
_PURE_POWER = 1e18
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
        narrow = (
            inner + np.logaddexp(densities[0], densities[1]) - (np.log(2) + special.betaln(a, b))
        )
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

    def decay_rate(self) -> Any:
        return self.inner.decay_rate() * self.own[1]


def _beta_log_tails(log_odds: Number, a: Any, b: Any) -> tuple[Number, Number]:
    """Give both log tails of the beta distribution at the point with these log odds."""
    log_a, log_b = np.log(a), np.log(b)
    end = np.abs(value_of(log_odds)) > _PURE_POWER
    below, above = beta_log_tails(where(end, 0.0, log_odds) + (log_b - log_a), log_a, log_b)
    return (
        where(end, a * np.minimum(log_odds, 0.0), below),
        where(end, b * np.minimum(-log_odds, 0.0), above),
    )

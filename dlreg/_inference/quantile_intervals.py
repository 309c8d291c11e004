"""Standard errors and intervals of quantiles.

The delta method acts on the lifetime's quantile. A family without a lifetime has none, and that
of a zero-inflated one does not move while it lies among the extra zeros. There the interval is
the counts at which the confidence band of the cdf crosses q.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dlreg._design import Rows
from dlreg._distribution.probabilities import HUGE_COUNT, log_mass
from dlreg._inference import delta
from dlreg._inference.fit import Fit
from dlreg._inference.targets import latent_quantile
from dlreg._numerics.jets import Array, value_of
from dlreg.families._law import Law

# A time so early that only the extra zeros lie below it.
_JUST_AFTER_ZERO = 1e-300


def quantile_errors(
    fit: Fit, rows: Rows, law: Law, q: Array, value: Array, *, whole: bool
) -> tuple[Array, Callable[[float], Array]]:
    """Give the errors of quantiles, by q and row, and a function that gives their intervals."""
    at_end = (q == 0) | (q == 1)
    if law.has_lifetime:
        time = latent_quantile(law, q) + np.zeros_like(value)
        is_stuck = value_of(time) == 0
    else:
        # The count's cdf, joined by straight lines, stands in for a lifetime's.
        time = value + (q - np.exp(law.log_cdf(value))) * np.exp(-log_mass(law, value))
        is_stuck = np.ones_like(value, dtype=bool)
    se = delta.standard_errors(fit, fit.gradient(time, rows))
    se = np.where(at_end | (value_of(time) == 0), 0.0, se)
    if fit.structure.integer is not None:
        se = np.where(q == 1, np.nan, se)
    by_band = is_stuck & ~at_end & np.isfinite(value)
    if by_band.any():
        # The band is drawn later, and an array model's rows are the caller's to edit.
        rows = replace(rows, matrices={name: m.copy() for name, m in rows.matrices.items()})
    return se, _Intervals(fit, rows, q, value, value_of(time), se, by_band, whole)


@dataclass(frozen=True, eq=False)
class _Intervals:
    fit: Fit
    rows: Rows
    q: Array
    value: Array
    time: Array
    se: Array
    by_band: Array
    whole: bool

    def __call__(self, z: float) -> Array:
        law, value = self.fit.law(self.rows, 1), self.value
        least, greatest = law.support()
        time = np.clip(self.time, least, greatest + 1)
        ends = delta.ends_in_range(time, self.se, least, greatest + 1, greatest + 1 - time, z)
        if self.whole:
            ends = np.clip(np.ceil(ends) - 1, least, greatest)
        ends = np.where(self.se == 0, value, ends)
        if self.by_band.any():
            ends = np.where(self.by_band, self._from_band(law, z), ends)
        return delta.around(value, ends)

    def _from_band(self, law: Law, z: float) -> Array:
        least, greatest = law.support()
        count = np.where(self.by_band, self.value, least)
        low = np.where(self.by_band, least, count) - 1
        high = np.where(self.by_band, greatest, count)
        lower = _first_count(partial(self._band_reaches, law, z), low, count, upward=False)
        upper = _first_count(partial(self._band_reaches, law, -z), count - 1, high, upward=True)
        if not self.whole:
            # A count of k is a lifetime below k + 1.
            upper = np.where(self._band_reaches(law, -z, _JUST_AFTER_ZERO), 0.0, upper + 1)
        return np.stack([lower, upper])

    def _band_reaches(self, law: Law, z: float, time: Any) -> Array:
        """Tell where P(Y < time), moved by z errors on the scale of its interval, is at least q."""
        log_hazard = np.log(-law.log_survival(time + np.zeros_like(self.value)))
        se = delta.standard_errors(self.fit, self.fit.gradient(log_hazard, self.rows))
        moved = value_of(log_hazard) + np.where(np.isfinite(value_of(log_hazard)), z * se, 0.0)
        return moved >= np.log(-np.log1p(-self.q))


def _first_count(
    reaches: Callable[[Array], Array], low: Array, high: Array, *, upward: bool
) -> Array:
    """Give the least k in (low, high] with ``reaches(k + 1)``.

    A band need not be monotone far from the estimate, so the search strides away from that end.
    """
    stride = 1.0
    while stride < HUGE_COUNT**2:
        middle = np.floor(0.5 * (low + high))
        trial = np.minimum(low + stride, middle) if upward else np.maximum(high - stride, middle)
        is_open = (trial > low) & (trial < high)
        if not is_open.any():
            break
        hit = reaches(np.where(is_open, trial, np.maximum(low, 0.0)) + 1)
        low, high = np.where(is_open & ~hit, trial, low), np.where(is_open & hit, trial, high)
        stride *= 2
    return high

"""Standard errors and intervals of quantiles.

The delta method acts on the lifetime's quantile. A family without a lifetime has none, and under
a zero part it leaps as the share of zeros passes q, as it does at the plateau of a cure. There the
interval ends where the confidence band of the cdf crosses q.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dlreg._design import Rows
from dlreg._distribution.probabilities import HUGE_COUNT, log_mass
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.quantities import latent_quantile
from dlreg._numerics.jets import Array, Number, value_of, where
from dlreg.families._law import Law

# A time so early that only the extra zeros lie below it.
_JUST_AFTER_ZERO = 1e-300
# Halvings of the unit of time in which a band crosses q.
_HALVINGS = 30


def linearised(
    fit: Fit, rows: Rows, law: Law, q: Array, value: Array, *, whole: bool
) -> tuple[Number, Callable[[Array, float], Array]]:
    """Give a jet with the errors of quantiles, by q and row, and what gives their intervals."""
    at_end, has_cure = (q == 0) | (q == 1), value_of(law.log_never()) > -np.inf
    if law.has_lifetime:
        time = latent_quantile(law, q) + np.zeros_like(value)
        has_zero_part = fit.structure.zero is not None and ~fit.adds_no_zeros(rows)
        by_band = (value_of(time) == 0) | has_zero_part | has_cure
    else:
        # The count's cdf, joined by straight lines, stands in for a lifetime's.
        time = value + (q - np.exp(law.log_cdf(value))) * np.exp(-log_mass(law, value))
        by_band = np.ones_like(value, dtype=bool)
    time = where(at_end | (value_of(time) == 0), value_of(time), time)
    has_errors = fit.estimate.cov_factor.size > 0 and not np.isnan(fit.estimate.cov_factor).any()
    by_band = by_band & ~at_end & (np.isfinite(value) | has_cure) & has_errors
    return time, _Intervals(fit, rows, q, value, value_of(time), by_band, whole)


@dataclass(frozen=True, eq=False)
class _Intervals:
    fit: Fit
    rows: Rows
    q: Array
    value: Array
    time: Array
    by_band: Array
    whole: bool

    def __call__(self, se: Array, z: float) -> Array:
        law, value = self.fit.law(self.rows, 1), self.value
        least, greatest = law.support()
        time = np.clip(self.time, least, greatest + 1)
        ends = delta.ends_in_range(time, se, least, greatest + 1, greatest + 1 - time, z)
        if self.whole:
            ends = np.clip(np.ceil(ends) - 1, least, greatest)
        ends = np.where(se == 0, value, ends)
        if self.by_band.any():
            ends = np.where(self.by_band, self._from_band(law, z), ends)
        return delta.around(value, ends)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "fit": delta.detached(self.fit)}

    def _from_band(self, law: Law, z: float) -> Array:
        least, greatest = law.support()
        count = np.where(self.by_band, np.minimum(np.floor(self.value), greatest), least)
        low = np.where(self.by_band, least, count) - 1
        high = np.where(self.by_band, greatest, count)
        reaches, is_past = partial(self._band_reaches, law, z), count == np.inf
        lower = first_count(reaches, low, count, upward=False)
        if is_past.any():
            lower = first_count(reaches, np.where(is_past, low, lower - 1), lower, upward=True)
        upper = first_count(partial(self._band_reaches, law, -z), count - 1, high, upward=True)
        if not self.whole:
            lower, upper = self._crossing(law, z, lower), self._crossing(law, -z, upper)
        return np.stack([lower, upper])

    def _crossing(self, law: Law, z: float, count: Array) -> Array:
        """Give the time between a count and the next at which one side of the band reaches q."""
        time = count + 1
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            time = time - step * self._band_reaches(law, z, time - step)
        return np.where((count == 0) & self._band_reaches(law, z, _JUST_AFTER_ZERO), 0.0, time)

    def _band_reaches(self, law: Law, z: float, time: Any) -> Array:
        """Tell where P(Y < time), moved by z errors on the scale of its interval, is at least q."""
        log_hazard = np.log(-law.log_survival(time + np.zeros_like(self.value)))
        gradient = delta.gradient(self.fit, log_hazard, self.rows)
        se = delta.standard_errors(self.fit, gradient).reshape(self.value.shape)
        moved = value_of(log_hazard) + np.where(np.isfinite(value_of(log_hazard)), z * se, 0.0)
        return moved >= np.log(-np.log1p(-self.q))


def first_count(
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

"""Warnings for results that depend on a part of the tail that floating point cannot give."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._exceptions import warn
from dlreg._numerics.jets import Number, value_of, where
from dlreg.families._law import Law

# The share of a sum that may be lost without a warning.
_TOLERANCE = 1e-8
# A formula that cancels to zero has kept about six digits at this much more survival.
_LOG_MARGIN = np.log(1e6)
# No sum goes beyond this count.
_LAST_COUNT = 2.0**960


def _warn(lost: Any, matters: Any) -> None:
    lost, matters = np.broadcast_arrays(lost, matters & (lost < np.inf))
    if matters.any():
        warn(
            f"The family's formula rounds to a survival of 0 from t = {lost[matters].min():.4g} "
            "on, and this result depends on the tail near or beyond that, so it may be wrong. "
            "Define `survival` or `cumhaz` in a form that does not cancel for large t.",
            RuntimeWarning,
        )


def _last_log_survival(law: Law, lost: Any) -> Any:
    return law.log_survival(np.where(lost < np.inf, 0.999 * lost, 1.0))


@np.errstate(all="ignore")
def check_counts(law: Law, k: Any) -> None:
    """Warn if the tail at a count has lost the digits that a ratio or a logarithm needs."""
    if np.any((lost := law.lost_from()) < np.inf):
        is_blurred = law.log_survival(k + 1) < _last_log_survival(law, lost) + _LOG_MARGIN
        _warn(lost, is_blurred & (k < np.inf))


@np.errstate(all="ignore")
def check_moment(law: Law, order: Any, total: Any) -> None:
    """Warn if the lost tail could hold a share of a sum whose terms grow as this power."""
    if np.any((lost := law.lost_from()) < np.inf):
        missing = np.exp(_last_log_survival(law, lost) + order * np.log(lost))
        _warn(lost, missing > _TOLERANCE * total)


def check_whole_tail(law: Law, matters: Any) -> None:
    """Warn if any tail is lost, where a result depends on all of it."""
    _warn(law.lost_from(), matters)


def within_floats(total: Number, law: Law) -> Number:
    """Replace by NaN a sum that is infinite only because mass lies beyond the largest float."""
    is_beyond = np.isinf(value_of(total))
    if is_beyond.any():
        is_beyond = is_beyond & (law.plain().log_survival(np.float64(_LAST_COUNT)) > -np.inf)
    if not is_beyond.any():
        return total
    warn(
        "The distribution has mass at counts beyond the largest float, which this sum needs, so "
        "it is NaN. Check the parameters: a power near 0 spreads the counts that far.",
        RuntimeWarning,
    )
    return where(is_beyond, np.nan, total)

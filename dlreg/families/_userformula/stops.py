"""Finds where a user's survival function reaches zero, and whether it is meant to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_FARTHEST = 600.0
_SECTIONS, _ROUNDS = 16, 13
# Log odds at which rounding or underflow can have been the last step before zero.
_ROUNDED = (23.0, 1000.0)
_OVERFLOWED = 1e100


class Stop(NamedTuple):
    """The log time at which the support ends, and that at which rounding ends it. Else inf."""

    end: Any = np.inf
    lost: Any = np.inf


def find_stop(log_odds: Callable[[Any], Any], shape: tuple[int, ...]) -> Stop:
    """Locate the time from which the log odds, a function of log time, are infinite."""
    low, high = np.full(shape, -_FARTHEST), np.full(shape, _FARTHEST)
    stops = log_odds(high) == np.inf
    if not stops.any():
        return Stop()
    sections = 2 if low.size > 200 else _SECTIONS
    shares = (np.arange(1, sections) / sections).reshape(-1, *(1,) * len(shape))
    for _ in range(_ROUNDS * (4 if sections == 2 else 1)):
        grid = low + (high - low) * shares
        is_past = log_odds(grid) == np.inf
        high = np.minimum(high, np.where(is_past, grid, np.inf).min(axis=0))
        low = np.maximum(low, np.where(grid < high, grid, -np.inf).max(axis=0))
    # Toward a true end the odds keep rising, as a power of the distance or faster.
    earlier, last = log_odds(low - 1e-3), log_odds(low - 1e-7)
    is_lost = (last > _ROUNDED[0]) & (last < _ROUNDED[1]) & (last < 1.3 * earlier)
    is_end = ~is_lost & (last < _OVERFLOWED)
    return Stop(np.where(stops & is_end, high, np.inf), np.where(stops & is_lost, high, np.inf))

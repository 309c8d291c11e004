"""The expectation of a user's function, which may be rough or overflow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution.moments import mass_sum
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells, Law

# This many counts on each side of the median are all used, however smooth the function looks.
_VISITED_COUNTS = 1024


def expectation(
    function: Callable[[Any], Any] | None, law: Law, lower: Any, upper: Any, conditional: bool
) -> Array:
    """Sum the function, by default the identity, times the mass from `lower` to `upper`."""
    lower, upper = np.maximum(np.ceil(lower), 0.0), np.floor(upper)
    log_total: Any = 0.0
    if conditional:
        log_total = law.log_prob(Cells(lower, upper + 1))
        log_total = np.where((lower <= upper) & (log_total > -np.inf), log_total, np.nan)

    def term(y: Any, log_f: Any, log_total: Any) -> Any:
        values = y if function is None else _elementwise(function, y)
        log_size, log_weight = np.log(np.abs(values)), log_f - log_total
        if function is not None and np.isinf(values).any():
            log_size = _past_overflow(function, y, log_size)
        # Where the mass has long vanished, a function that breaks down says nothing of the sum.
        broken = ~np.isfinite(log_size) & (np.exp(log_weight) == 0)
        return np.where(broken, 0.0, np.sign(values) * np.exp(log_size + log_weight))

    endless = (function is None) & (upper == np.inf) & (law.tail_index() <= 1)
    total = mass_sum(
        term, law, log_total, lower=lower, upper=upper, skip=endless, visit=_VISITED_COUNTS
    )
    return total + np.where(endless, np.inf, 0.0)


def _elementwise(function: Callable[[Any], Any], y: Array) -> Array:
    values = np.asarray(function(y.flatten()), dtype=float)
    return np.broadcast_to(values, y.size).reshape(y.shape)


def _past_overflow(function: Callable[[Any], Any], y: Array, log_size: Array) -> Array:
    """Continue the logarithm of a function that grows as a power or an exponential.

    Otherwise a sum that diverges, or converges slowly, would end where the function overflows.
    """
    overflowed = log_size == np.inf
    grid = 2.0 ** np.arange(np.log2(max(y[overflowed].min(), 1.0)))
    levels = np.log(np.abs(_elementwise(function, grid)))
    grid, levels = grid[np.isfinite(levels)][-3:], levels[np.isfinite(levels)][-3:]
    if len(grid) == 3:
        for scale in (np.log, np.asarray):
            earlier, slope = np.diff(levels) / np.diff(scale(grid))
            if abs(slope - earlier) < 1e-10 * slope:
                continued = levels[-1] + slope * (scale(y) - scale(grid[-1]))
                return np.where(overflowed, continued, log_size)
    return log_size

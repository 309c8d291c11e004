"""A test of whether a function of the counts is smooth enough to be summed from a sample."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlreg._distribution.probabilities import HUGE_COUNT
from dlreg._numerics.jets import Array

_POINTS = 2**18
# A change below this share of a function's values may be rounding.
_NOISE = 1e-9
# Slopes are measured over this share of the gap between two points.
_NUDGE = 1 / 16


def is_rough(function: Callable[[Array], Array], knots: Array) -> bool:
    """Tell whether the function is seen to jump more than once between the sorted knots.

    A sum finds a single step by halving, but two steps can hide what lies between them.
    """
    if len(knots) < 2:
        return False
    # The golden ratio keeps the points from falling in step with a periodic function.
    index = np.arange(_POINTS)
    places = (index + 0.5 * (index * (np.sqrt(5) - 1) / 2 % 1)) / _POINTS
    y = np.unique(np.floor(np.interp(places, np.linspace(0, 1, len(knots)), knots)))
    return _jumps(function, y) > 1 or _ripples(function, y[y < min(HUGE_COUNT, knots[-1] - 4)]) > 4


def _jumps(function: Callable[[Array], Array], y: Array) -> int:
    """Count the gaps across which the function changes far more than its slopes explain."""
    gaps, values = np.diff(y), function(y)
    nudge = np.ceil(_NUDGE * gaps)
    # The slopes are taken outside the gap, so that a gap of one count is tested too.
    before = np.abs(values[:-1] - function(np.maximum(y[:-1] - nudge, y[0])))
    after = np.abs(function(np.minimum(y[1:] + nudge, y[-1])) - values[1:])
    explained = 4 * np.maximum(before, after) * gaps / nudge
    return int(np.count_nonzero(np.abs(np.diff(values)) > explained + _noise(values[:-1], values)))


def _ripples(function: Callable[[Array], Array], y: Array) -> int:
    """Count the points at which five neighbours are far from a cubic. One step spoils four."""
    if len(y) == 0:
        return 0
    values = function(y + np.arange(5.0)[:, None])
    bend = np.abs(np.diff(values, 4, axis=0)[0])
    return int(np.count_nonzero(bend > 0.5 * np.ptp(values, axis=0) + _noise(values[0], values)))


def _noise(here: Array, everywhere: Array) -> Array:
    """Give the change that rounding can explain, even in a difference that has cancelled."""
    sizes = np.abs(everywhere[np.isfinite(everywhere)])
    typical = np.median(sizes) if len(sizes) else 0.0
    return _NOISE * (np.abs(here) + typical) + 1e-300

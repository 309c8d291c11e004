"""The most probable count of a law that may have two peaks."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from dlreg._distribution.blocks import blockwise
from dlreg._distribution.probabilities import log_mass
from dlreg._numerics.jets import Array
from dlreg.families._law import Law

# Quantiles crowd where the mass is high, so a grid of them finds every peak that matters.
_TAIL = np.arange(5.5, 30.0)
_LOG_ODDS = np.concatenate([-_TAIL[::-1], special.logit(np.arange(1, 128) / 128), _TAIL])[:, None]
_ZOOM = np.linspace(0.0, 1.0, 17)[:, None]
# Log masses this close are equal: between neighbours, and across the support.
_TIE, _FLAT = 1e-13, 1e-11
# A flat peak is measured across the first of these widths at which the log mass drops this much.
_WIDTHS, _DROP = 2.0 ** np.arange(8, 46)[:, None], 1e-5
_MIDWAY = 1e-3


def mode(law: Law) -> Array:
    """Give the least count with the largest mass, as a float."""
    best = blockwise(_mode, law, 0.0, block=256)
    never = law.log_never()
    return np.where(never > log_mass(law, best), np.inf, best) if np.any(never > -np.inf) else best


def _mode(law: Law, zeros: Array) -> Array:
    least, greatest = (end + zeros for end in law.support())
    grid = np.floor(np.exp(law.log_time(_LOG_ODDS + zeros)))
    last = np.where(greatest < np.inf, greatest, np.fmin(2 * grid[-1] + 2, 1e300))
    grid = np.sort(np.fmin(np.fmax(np.vstack([least, least + 1, grid, last]), least), last), axis=0)
    heights = log_mass(law, grid)
    first, low, high = _zoom(law, grid, heights)
    padded = np.pad(heights, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_other = (heights >= padded[:-2]) & (heights >= padded[2:]) & ((grid < low) | (grid > high))
    second = _zoom(law, grid, np.where(is_other, heights, -np.inf))[0]
    best = np.where(log_mass(law, second) > log_mass(law, first), second, first)
    top, before = log_mass(law, best), np.maximum(best - 1, least)
    tied = log_mass(law, before) >= top - _TIE
    centre = _centre_of_flat_peak(law, best, top, np.minimum(best - least, greatest - best))
    at_last = (heights[-1] >= top - _FLAT) & (last > 1e6)
    return np.select(
        [heights[0] >= top - _FLAT, at_last, np.isfinite(centre), tied],
        [least, last, centre, before],
        best,
    )


def _centre_of_flat_peak(law: Law, best: Array, top: Array, room: Array) -> Array:
    """Place a peak that is too flat for neighbours to be compared, from a wider view, or NaN."""
    centre = np.full(best.shape, np.nan)
    if not np.any((room > _WIDTHS[0]) & (top - log_mass(law, best + 1) < _FLAT * 100)):
        return centre
    drops = top - log_mass(law, best + _WIDTHS)
    width = _WIDTHS[(drops > _DROP).argmax(axis=0), 0]
    is_flat = (width > _WIDTHS[0]) & (2 * width < room)
    far_left, left, right, far_right = (
        log_mass(law, best + np.where(is_flat, side * width, 0.0)) - top for side in (-2, -1, 1, 2)
    )
    slope, bend = (8 * (right - left) - (far_right - far_left)) / 12, left + right
    is_parabola = np.abs((far_left + far_right) / bend - 4) < 0.01
    # Midway between two counts they tie, and the lower is the mode.
    centre = best + np.ceil(-width * slope / bend - 0.5 - _MIDWAY)
    return np.where(is_flat & is_parabola, centre, np.nan)


def _zoom(law: Law, grid: Array, heights: Array) -> tuple[Array, Array, Array]:
    """Zoom in on the highest point of a grid. Gives the peak, and the bracket searched."""
    best, low, high = _bracket(grid, heights)
    searched = low, high
    while (high - low > np.maximum(2, 4 * np.spacing(high))).any():
        grid = np.round(low + (high - low) * _ZOOM)
        best, low, high = _bracket(grid, log_mass(law, grid))
    return best, *searched


def _bracket(grid: Array, heights: Array) -> tuple[Any, Any, Any]:
    best = np.take_along_axis(grid, heights.argmax(axis=0)[None], axis=0)[0]
    low = np.where(grid < best, grid, grid[0]).max(axis=0)
    return best, low, np.where(grid > best, grid, grid[-1]).min(axis=0)

"""Starting points: least squares on log time, and shapes anchored to an earlier fit."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dlreg._likelihood.centring import CentredCoordinates, OddsCoordinates
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer

# The standard deviation of log T at power 1, and its mean less the log scale, for a Weibull.
_UNIT_SPREAD, _MEAN_LOG = 1.28, -0.58
# The edges of the strata of residuals from which one row each judges an anchor.
_STRATA = np.r_[0.0, 0.01, 0.03, np.linspace(0.07, 0.93, 12), 0.97, 0.99, 1.0]
_COARSE, _FINE = np.arange(-21.0, 28.0, 3.0), np.array([-2.1, -1.4, -0.7, 0.0, 0.7, 1.4, 2.1])
_SHAPE_GRID = np.array([-12.0, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 12])
_LEVEL_GRID = np.array([-2.0, -1.0, -0.4, -0.15, 0.0, 0.15, 0.4, 1.0, 2.0])


def _log_times(rows: Observations) -> Array:
    """Give a typical log time for each row."""
    log_t = np.log(rows.lower + 0.5)
    if rows.is_censored:
        log_t = np.where(rows.upper < np.inf, np.log(0.5 * (rows.lower + rows.upper)), log_t)
    return log_t if rows.exposure is None else log_t - np.log(rows.exposure)


def first_start(surface: Maximizer) -> Array:
    """Start from least squares on log time, with powers that match the residuals' spread."""
    coordinates, rows, structure = surface.coordinates, surface.rows, surface.structure
    main, point = structure.main, coordinates.origin()
    residuals = _log_times(rows)
    if main in rows.offsets and structure.links[main].name in ("scale", "log"):
        residuals -= rows.offsets[main]
    level = rows.mean(residuals)
    basis = surface.bases.get(main)
    if basis is None or basis.has_constant or basis.columns is None:
        residuals -= level
    if basis is not None and basis.columns is not None:
        weighted = residuals if rows.weights is None else residuals * rows.weights
        slopes = basis.columns.against(weighted) / rows.nobs
        residuals -= basis.columns.times(slopes)
        if basis.has_constant or structure.links[main].name in ("scale", "log"):
            point[coordinates.slices[main]] = slopes
    spread = np.sqrt(rows.mean(residuals * residuals)) + 0.1 * np.exp(-max(level, 0.0))
    # A far outlier must not start with a hazard that takes many steps to come down.
    power = min(_UNIT_SPREAD / spread, (3 + np.log(len(rows))) / max(residuals.max(), 1e-300))
    for name in surface.shapes:
        if coordinates.search_bounds(name).is_power:
            point[coordinates.levels[name]] = np.log(power)
    for part in structure.parts:
        if part.name in coordinates.levels:
            share = part.start(rows)
            point[coordinates.levels[part.name]] = np.log(share / (1 - share))
    if structure.integer is not None:
        point[-1] = np.log(np.ceil(0.25 * coordinates.floor + 0.1))
    if (
        main in coordinates.levels
        and main in structure.links
        and not isinstance(coordinates, CentredCoordinates)
    ):
        point[coordinates.levels[main]] = level - _MEAN_LOG * spread / _UNIT_SPREAD
    point = np.clip(point, *coordinates.box)
    if main in coordinates.slices:
        point[coordinates.slices[main]] /= coordinates.log_time_unit(point)
        if structure.links[main].has_range:
            point = _within_link(surface, point)
    return point


def _within_link(surface: Maximizer, point: Array) -> Array:
    """Shrink the main slopes until every row is inside the range of a link such as identity."""
    coordinates, main = surface.coordinates, surface.structure.main
    slopes = slice(
        coordinates.slices[main].start + (main in coordinates.levels), coordinates.slices[main].stop
    )
    for share in (1.0, 0.5, 0.2, 0.05, 0.0):
        trial = point.copy()
        trial[slopes] *= share
        if surface.objective.value(trial) > -np.inf:
            return trial
    basis = surface.bases[main]
    if basis.has_constant or basis.columns is None:
        return point
    # Without an intercept, a predictor of zero may be out of range. Try to keep it level elsewhere.
    rows = surface.rows
    level = basis.columns.against(np.ones(len(rows)) if rows.weights is None else rows.weights)
    sizes = np.outer([1, -1], 10.0 ** np.arange(-4, 5)).ravel()
    trials = np.tile(point, (len(sizes), 1))
    trials[:, slopes] = np.outer(sizes, level / rows.nobs)
    return trials[np.argmax(surface.objective.value(trials))]


def _main_residuals(surface: Maximizer, point: Array) -> Array:
    """Give each row's log time less the part of it that the main covariates explain."""
    residuals, main = _log_times(surface.rows), surface.structure.main
    basis = surface.bases.get(main)
    if basis is not None and basis.columns is not None:
        slopes = point[surface.coordinates.slices[main]] * surface.coordinates.log_time_unit(point)
        residuals -= basis.columns.times(np.nan_to_num(slopes))
    effects = surface.objective.row_likelihood(point).effects.get(main)
    if effects is not None:
        residuals -= effects * surface.coordinates.log_time_unit(point)
    return residuals - surface.rows.offsets.get(main, 0.0)


class Anchor:
    """Adapts the other parameters to a new value of one shape, before any climb.

    Centred coordinates already keep each row's median. This restores the spread, by trying a grid
    of each other level on a few rows that stand for the residuals, the two extremes among them.
    """

    def __init__(self, surface: Maximizer, point: Array) -> None:
        # The effects of any groups are held, so that a few rows can stand for all.
        self.surface = self.judge = surface = surface.given_effects(point)
        residuals, rows = _main_residuals(surface, point), surface.rows
        order = np.argsort(residuals)
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights[order]
        cumulative = np.cumsum(weights) / rows.nobs
        middles = order[np.searchsorted(cumulative, 0.5 * (_STRATA[1:] + _STRATA[:-1]))]
        self._spread = max(residuals[middles[-4]] - residuals[middles[3]], 1e-3) / 2
        if len(rows) > 2 * len(_STRATA):
            shares = np.r_[weights[0], np.diff(_STRATA) * rows.nobs, weights[-1]]
            self.judge = surface.take(np.r_[order[0], middles, order[-1]], shares)

    def __call__(self, starts: Array, held: Collection[str], on_all_rows: bool = False) -> Array:
        coordinates, structure = self.surface.coordinates, self.surface.structure
        judge = self.surface if on_all_rows else self.judge
        partners = [n for n in self.surface.shapes if n not in held and n != structure.integer]
        for name in sorted(partners, key=lambda name: not coordinates.search_bounds(name).is_power):
            index = coordinates.levels[name]
            here = starts[:, index : index + 1]
            if coordinates.search_bounds(name).is_power:
                starts = _best_of(judge, starts, index, np.hstack([here, _COARSE + 0 * here]))
                starts = _best_of(judge, starts, index, starts[:, index : index + 1] + _FINE)
            else:
                starts = _best_of(judge, starts, index, np.hstack([here, _SHAPE_GRID + 0 * here]))
        if structure.main in coordinates.levels and structure.main in structure.links:
            index = coordinates.levels[structure.main]
            here = starts[:, index : index + 1]
            if isinstance(coordinates, OddsCoordinates):
                levels = np.hstack([here + _FINE, 2 * _LEVEL_GRID + 0 * here])
            else:
                levels = here + self._spread * _LEVEL_GRID
            starts = _best_of(judge, starts, index, levels)
        return starts

    def rescue(self, start: Array, held: Collection[str]) -> Array:
        """Look harder for a start, after one at which the data were impossible."""
        coordinates = self.surface.coordinates
        levels = np.zeros(coordinates.size, dtype=bool)
        levels[list(coordinates.levels.values())] = True
        starts = np.array([np.where(levels, start, start * share) for share in (1.0, 0.5, 0.0)])
        index = coordinates.levels.get(self.surface.structure.main)
        if index is not None and self.surface.structure.main in self.surface.structure.links:
            levels = starts[:, index : index + 1] + np.r_[_SHAPE_GRID, -48, -24, 24, 48]
            starts = _best_of(self.surface, starts, index, levels)
        starts = self(starts, held, on_all_rows=True)
        return starts[np.argmax(self.surface.objective.value(starts))]


def better_of(surface: Maximizer, starts: Array, others: Array) -> Array:
    """Pick the higher of each pair of starts."""
    values = surface.objective.value(np.vstack([starts, others])).reshape(2, -1)
    return np.where((values[1] > values[0])[:, None], others, starts)


def _best_of(judge: Maximizer, starts: Array, index: int, candidates: Array) -> Array:
    """Replace one coordinate of each start by the best of its row of candidates."""
    low, high = judge.coordinates.box
    trials = np.repeat(starts[:, None, :], candidates.shape[1], axis=1)
    trials[:, :, index] = np.clip(candidates, low[index], high[index])
    values = judge.objective.value(trials.reshape(-1, starts.shape[1])).reshape(candidates.shape)
    return trials[np.arange(len(starts)), values.argmax(axis=1)]

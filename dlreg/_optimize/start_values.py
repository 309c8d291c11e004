"""Start values: least squares on log time, and grid searches that adapt a start to a new shape."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dlreg._likelihood.centring import CentredCoordinates, OddsCoordinates
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end
from dlreg._optimize.local import Maximizer, Optimum, highest
from dlreg._optimize.tolerances import TOL, Stop

# For a Weibull with power 1, log T has the standard deviation pi / sqrt(6), and its mean is the log
# scale less Euler's constant.
_UNIT_SPREAD, _MEAN_LOG = 1.28, -0.58
# The edges, as quantiles of the residuals, of the strata that one row each stands for.
_STRATA = np.r_[0.0, 0.01, 0.03, np.linspace(0.07, 0.93, 12), 0.97, 0.99, 1.0]
# Grids for a log power and its refinement, for another shape, and for the main level: in units of
# the residuals' spread, and far from the data.
_COARSE, _FINE = np.arange(-21.0, 28.0, 3.0), np.array([-2.1, -1.4, -0.7, 0.0, 0.7, 1.4, 2.1])
_SHAPE_GRID = np.array([-12.0, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 12])
_LEVEL_GRID = np.array([-2.0, -1.0, -0.4, -0.15, 0.0, 0.15, 0.4, 1.0, 2.0])
_WIDE_LEVEL_GRID = np.r_[_SHAPE_GRID, -48, -24, 24, 48]
# Factors on the slopes: to get inside the range of a link, and to make the data possible.
_INTO_RANGE, _INTO_SUPPORT = (1.0, 0.5, 0.2, 0.05, 0.0), (1.0, 0.5, 0.0)
# Constant predictors that are tried where there is no intercept.
_CONSTANTS = np.outer([1, -1], 10.0 ** np.arange(-4, 5)).ravel()


def first_start(maximizer: Maximizer) -> Array:
    """Start from least squares on log time, with powers that match the residuals' spread."""
    coordinates, rows, structure = maximizer.coordinates, maximizer.rows, maximizer.structure
    main, point = structure.main, coordinates.origin()
    residuals = rows.typical_log_times()
    if main in rows.offsets and structure.links[main].is_like_log_time:
        residuals -= rows.offsets[main]
    level = rows.mean(residuals)
    basis = maximizer.bases.get(main)
    if basis is None or basis.has_constant or basis.columns is None:
        residuals -= level
    if basis is not None and basis.columns is not None:
        weighted = residuals if rows.weights is None else residuals * rows.weights
        slopes = basis.columns.against(weighted) / rows.nobs
        residuals -= basis.columns.times(slopes)
        if basis.has_constant or structure.links[main].is_like_log_time:
            point[coordinates.slices[main]] = slopes
    # The second term stands for the spread that rounding to counts hides.
    spread = np.sqrt(rows.mean(residuals * residuals)) + 0.1 * np.exp(-max(level, 0.0))
    # A far outlier starts with a cumulative hazard of at most e^3 times the number of rows, since
    # Newton's method needs a step for each factor of e.
    power = min(_UNIT_SPREAD / spread, (3 + np.log(len(rows))) / max(residuals.max(), 1e-300))
    for name in filter(maximizer.is_power, maximizer.shapes):
        point[coordinates.levels[name]] = coordinates.search_bounds(name).power_sign * np.log(power)
    for part in structure.parts:
        if part.name in coordinates.levels:
            share = part.start(rows)
            point[coordinates.levels[part.name]] = np.log(share / (1 - share))
    point = integer_end.with_first_guess(coordinates, point)
    if _has_main_level(maximizer) and not isinstance(coordinates, CentredCoordinates):
        point[coordinates.levels[main]] = level - _MEAN_LOG * spread / _UNIT_SPREAD
    point = np.clip(point, *coordinates.box)
    if main in coordinates.slices:
        point[coordinates.slices[main]] /= coordinates.log_time_unit(point)
        if structure.links[main].has_range:
            point = _within_link(maximizer, point)
    return point


def _has_main_level(maximizer: Maximizer) -> bool:
    main = maximizer.structure.main
    return main in maximizer.coordinates.levels and main in maximizer.structure.links


def _within_link(maximizer: Maximizer, point: Array) -> Array:
    """Shrink the main slopes until every row is inside the range of a link such as identity."""
    coordinates, main = maximizer.coordinates, maximizer.structure.main
    own = coordinates.slices[main]
    slopes = slice(own.start + (main in coordinates.levels), own.stop)
    for share in _INTO_RANGE:
        trial = point.copy()
        trial[slopes] *= share
        if maximizer.objective.value(trial) > -np.inf:
            return trial
    basis, rows = maximizer.bases[main], maximizer.rows
    if basis.has_constant or basis.columns is None:
        return point
    # Without an intercept, a predictor of zero may be out of range. Try other constants.
    level = basis.columns.against(np.ones(len(rows)) if rows.weights is None else rows.weights)
    trials = np.tile(point, (len(_CONSTANTS), 1))
    trials[:, slopes] = np.outer(_CONSTANTS, level / rows.nobs)
    return trials[np.argmax(maximizer.objective.value(trials))]


def _main_residuals(likelihood: RowLikelihood, point: Array) -> Array:
    """Give each row's log time less the part of it that the main predictor explains."""
    coordinates = likelihood.coordinates
    residuals, main = likelihood.rows.typical_log_times(), coordinates.structure.main
    basis = likelihood.bases.get(main)
    if basis is not None and basis.columns is not None:
        slopes = point[coordinates.slices[main]] * coordinates.log_time_unit(point)
        residuals -= basis.columns.times(np.nan_to_num(slopes))
    if (effects := likelihood.effects.get(main)) is not None:
        residuals -= effects * coordinates.log_time_unit(point)
    return residuals - likelihood.rows.offsets.get(main, 0.0)


class GridSearch:
    """Adapts the other levels of a start to a new value of one shape, a coordinate at a time.

    Centred coordinates already keep each row's median. This restores the spread. The grids are
    evaluated on a sample that is stratified by the residuals at `point`, with both extremes in it.
    """

    def __init__(self, maximizer: Maximizer, point: Array) -> None:
        self.maximizer = maximizer
        # The effects of any groups are held, so that a few rows can stand for all.
        self._all_rows = self._few_rows = maximizer.objective.row_likelihood(point)
        residuals, rows = _main_residuals(self._all_rows, point), self._all_rows.rows
        order = np.argsort(residuals)
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights[order]
        cumulative = np.cumsum(weights) / rows.nobs
        middles = order[np.searchsorted(cumulative, 0.5 * (_STRATA[1:] + _STRATA[:-1]))]
        # These two strata lie about one standard deviation to either side of the median.
        self._spread = max(residuals[middles[-4]] - residuals[middles[3]], 1e-3) / 2
        if len(rows) > 2 * len(_STRATA):
            shares = np.r_[weights[0], np.diff(_STRATA) * rows.nobs, weights[-1]]
            self._few_rows = self._all_rows.take(np.r_[order[0], middles, order[-1]], shares)

    def adapt(self, starts: Array, held: Collection[str], on_all_rows: bool = False) -> Array:
        """Give each start the best levels on the grids, apart from the `held` ones."""
        maximizer, coordinates = self.maximizer, self.maximizer.coordinates
        likelihood = self._all_rows if on_all_rows else self._few_rows
        free = [n for n in maximizer.shapes if n not in held and n not in maximizer.discrete]
        for name in sorted(free, key=lambda name: not maximizer.is_power(name)):
            index = coordinates.levels[name]
            here = starts[:, [index]]
            grid = _COARSE if maximizer.is_power(name) else _SHAPE_GRID
            starts = _best_of(likelihood, starts, index, np.hstack([here, grid + 0 * here]))
            if maximizer.is_power(name):
                starts = _best_of(likelihood, starts, index, starts[:, [index]] + _FINE)
        if _has_main_level(maximizer):
            index = coordinates.levels[maximizer.structure.main]
            here = starts[:, [index]]
            if isinstance(coordinates, OddsCoordinates):
                levels = np.hstack([here + _FINE, 2 * _LEVEL_GRID + 0 * here])
            else:
                levels = here + self._spread * _LEVEL_GRID
            starts = _best_of(likelihood, starts, index, levels)
        return starts

    def feasible(self, start: Array, held: Collection[str]) -> Array:
        """Search wider grids on all rows, after a start at which the data were impossible."""
        maximizer, coordinates = self.maximizer, self.maximizer.coordinates
        is_level = maximizer.held_mask(coordinates.levels)
        starts = np.array([np.where(is_level, start, start * share) for share in _INTO_SUPPORT])
        if _has_main_level(maximizer):
            index = coordinates.levels[maximizer.structure.main]
            starts = _best_of(self._all_rows, starts, index, starts[:, [index]] + _WIDE_LEVEL_GRID)
        starts = self.adapt(starts, held, on_all_rows=True)
        return starts[np.argmax(self._all_rows.value(starts))]


def _best_of(objective: Objective, starts: Array, index: int, candidates: Array) -> Array:
    """Replace one coordinate of each start by the best of its row of candidates."""
    low, high = objective.coordinates.box
    trials = np.repeat(starts[:, None, :], candidates.shape[1], axis=1)
    trials[:, :, index] = np.clip(candidates, low[index], high[index])
    values = objective.value(trials.reshape(-1, starts.shape[1])).reshape(candidates.shape)
    return trials[np.arange(len(starts)), values.argmax(axis=1)]


def maximize_with_restart(
    maximizer: Maximizer, start: Array, held: Collection[str] = (), stop: Stop = TOL.final
) -> Optimum:
    """Maximise, and try a better start if the data are impossible at this one or the run stalls."""
    optimum = maximizer.maximize_from(start, held, stop)
    has_stalled = optimum.gain > TOL.stalled_gain and maximizer.maxiter > TOL.iterations_to_diagnose
    if optimum.is_possible and not has_stalled:
        return optimum
    restart = GridSearch(maximizer, start).feasible(start, held)
    return highest([optimum, maximizer.maximize_from(restart, held, stop)])


def base_model(maximizer: Maximizer, origin: Array) -> Array:
    """Fit the model whose profiled shapes are held, or give `origin` if a power diverges there."""
    held, start = maximizer.held_in_base_model, origin
    if len(maximizer.shapes) > 1:
        start = GridSearch(maximizer, origin).adapt(origin[None], held)[0]
    point = maximize_with_restart(maximizer, start, held, TOL.base_model).point
    moves = np.abs(point - origin)[maximizer.held_mask(maximizer.shapes)]
    return point if moves.max() < TOL.base_model_range else origin

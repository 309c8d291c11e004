"""Standard errors and confidence intervals of predictions, by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design import Rows, Sample
from dlreg._design.table import Table
from dlreg._distribution import moments, probabilities
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.points import placed
from dlreg._inference.prediction.quantile_intervals import quantile_errors
from dlreg._inference.prediction.quantities import (
    AT_PROBABILITIES,
    Target,
    latent_quantile,
    natural_values,
    target_values,
)
from dlreg._numerics.jets import Array, Number, value_of, where
from dlreg.families._law import Law

# A table is differentiated in strips of about this many cells, which bounds the memory.
_CELLS_AT_ONCE = 2**16

# Turns a critical value into the stacked ends of the intervals, by point and row.
Ends = Callable[[float], Array]


class Prediction:
    """Predicted quantities with their standard errors and confidence intervals.

    There is one line for each row. With several `y_values`, `q` or parameters there is one for
    each row and value, the values running fastest.

    Attributes
    ----------
    predicted, se : ndarray
        The estimates and their standard errors.
    row_labels : Index
        The label of each line.
    """

    def __init__(
        self, fit: Fit, predicted: Array, se: Array, ends: list[Ends], rows: Rows, labels: pd.Index
    ) -> None:
        self._fit, self._ends, self._rows = fit, ends, rows
        self.predicted, self.se, self.row_labels = self._lines(predicted), self._lines(se), labels
        self._is_unknown = np.isnan(self.se)

    def _lines(self, table: Array) -> Array:
        return placed(table, self._rows).T.flatten()

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give confidence intervals, which stay inside the quantity's range.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.
        """
        z = self._fit.critical_value(alpha)
        with np.errstate(all="ignore"):
            lower, upper = np.concatenate([ends(z) for ends in self._ends], axis=1)
        both = np.column_stack([self._lines(lower), self._lines(upper)])
        both[self._is_unknown] = np.nan
        return both

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            With the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(table, self.row_labels, ["predicted", "se", "ci_lower", "ci_upper"])


class _Bounded(NamedTuple):
    """A jet, the ends of its range, and its distance from the upper end if that needs care.

    A probability says where it `is_tail`: one of large counts, rather than of small ones.
    """

    jet: Number
    low: Any
    high: Any
    room: Any = None
    is_tail: Any = None


def get_prediction(fit: Fit, rows: Rows, target: Target, shares: Array | None) -> Prediction:
    """Predict with errors. Given the valid rows' `shares`, predict their average."""
    if shares is not None and target.which == "quantile":
        raise ValueError(
            "An average of whole-number quantiles has no delta-method interval. Average "
            "which='latent-quantile' or which='cdf', or leave out average."
        )
    fit = delta.detached(fit)
    values = target_values(fit, rows, target)
    if not values.size:
        errors, ends = [values], [partial(_mapped_ends, np.asarray, values, values)]
    else:
        errors, ends = map(list, zip(*_strips(fit, rows, target, values, shares), strict=True))
    se = np.concatenate(errors)
    if shares is not None:
        values, rows = _averaged(values, shares), Rows(pd.RangeIndex(1), np.ones(1, bool), {})
    se = np.where(np.isfinite(values), se, np.nan)
    labels = _labels(rows.index, target, is_average=shares is not None)
    return Prediction(fit, values, se, list(ends), rows, labels)


def row_shares(rows: Rows, sample: Sample | None, weights: Any) -> Array:
    """Give each valid row's share of an average. `sample` is None for new rows."""
    if weights is None and sample is not None:
        weights = sample.weights
    if weights is None:
        weights = np.ones(len(rows.valid))
    else:
        table = Table(rows.index, labelled=True) if sample is None else sample.table
        weights = np.asarray(table.align(weights, "agg_weights"), dtype=float)
    weights = weights[rows.valid]
    if not len(weights):
        raise ValueError("No row is complete, so there is nothing to average.")
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError("agg_weights must be finite, not negative, and not all zero.")
    return weights / weights.sum()


def _labels(index: pd.Index, target: Target, *, is_average: bool) -> pd.Index:
    if target.columns is None:
        return index
    name = "q" if target.which in AT_PROBABILITIES else "y"
    columns = target.columns.rename("parameter" if target.which == "params" else name)
    if is_average:
        return columns
    if len(columns) == 1:
        return index
    levels = [index.get_level_values(i).repeat(len(columns)) for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, columns[np.tile(range(len(columns)), len(index))]])


def _strips(
    fit: Fit, rows: Rows, target: Target, values: Array, shares: Array | None
) -> Iterator[tuple[Array, Ends]]:
    """Yield the errors and intervals of a few points at a time."""
    which, law = target.which, fit.law(rows, 1)
    step = 1 if which == "params" else max(_CELLS_AT_ONCE // values.shape[1], 1)
    for start in range(0, len(values), step):
        points, value = target.points[start : start + step, None], values[start : start + step]
        if which in AT_PROBABILITIES and shares is None:
            se, ends = quantile_errors(fit, rows, law, points, value, whole=which == "quantile")
            yield np.where(fit.is_separated(rows), np.nan, se), ends
            continue
        jet, low, high, room, is_tail = _differentiated(fit, rows, law, which, points)
        room = high - value if room is None else room
        gradient = fit.gradient(jet + np.zeros_like(value), rows)
        gradient[(value == low) | (room == 0)] = 0.0
        if which in ("linear", "params"):
            unknown = delta.runs_away(fit, gradient)
            unknown |= which == "params" and _is_integer(fit, start)
            unknown = unknown if shares is None else _averaged(unknown, shares) > 0
        elif shares is None:
            unknown = fit.is_separated(rows)
        else:
            unknown = delta.rests_on_separation(fit, rows, value * shares)[:, None]
        if shares is not None:
            gradient = (shares[shares > 0] @ gradient[:, shares > 0])[:, None]
            parts = np.broadcast_arrays(value, low, high, room)
            value, low, high, room = (_averaged(part, shares) for part in parts)
            if np.ndim(is_tail):
                is_tail = _averaged(is_tail, shares) > 0.5
        se = np.where(unknown, np.nan, delta.standard_errors(fit, gradient))
        if which == "params" and shares is None:
            yield se, _parameter_ends(fit, rows, start, value)
        elif is_tail is not None:
            yield se, partial(delta.probability_ends, value, se, room, is_tail)
        else:
            yield se, partial(delta.ends_in_range, value, se, low, high, room)


def _averaged(values: Array, shares: Array) -> Array:
    return (values[:, shares > 0] @ shares[shares > 0])[:, None]


def _is_integer(fit: Fit, position: int) -> bool:
    return fit.structure.parameters[position].name == fit.structure.integer


def _differentiated(fit: Fit, rows: Rows, law: Law, which: str, points: Array) -> _Bounded:
    least, greatest = law.support()
    if which == "mean":
        return _Bounded(moments.mean(law), least, greatest)
    if which == "var":
        return _Bounded(moments.variance(law), 0.0, (0.5 * (greatest - least)) ** 2)
    if which == "linear":
        return _Bounded(fit.predictors(rows, 1)[fit.structure.main], -np.inf, np.inf)
    if which == "params":
        position = points.item()
        bounds = fit.structure.parameters[position].bounds
        return _Bounded(natural_values(fit, rows, 1)[position], *bounds)
    if which == "latent-quantile":
        return _Bounded(latent_quantile(law, points), least, greatest + 1)
    if which in ("cdf", "sf", "reliability"):
        tails = law.log_tails(points + (which != "reliability"))
        own, other = tails if which == "cdf" else tails[::-1]
        return _Bounded(np.exp(own), 0.0, 1.0, np.exp(value_of(other)), which != "cdf")
    inside = np.clip(points, least, greatest)
    if which == "prob":
        log_mass = where(inside == points, probabilities.log_mass(law, inside), -np.inf)
        is_tail = law.plain().log_survival(points) < np.log(0.5)
        return _Bounded(np.exp(log_mass), 0.0, 1.0, -np.expm1(value_of(log_mass)), is_tail)
    step = where(inside == points, probabilities.alternative_hazard(law, inside), 0.0)
    if which == "hazard":
        return _Bounded(-np.expm1(-step), 0.0, 1.0, np.exp(-value_of(step)), is_tail=False)
    return _Bounded(step, 0.0, np.inf)


def _parameter_ends(fit: Fit, rows: Rows, position: int, value: Array) -> Ends:
    """Build a parameter's interval on the scale that `natural_params` uses."""
    parameter = fit.structure.parameters[position]
    link = fit.structure.links.get(parameter.name)
    if link is None:
        return partial(_mapped_ends, np.asarray, value, 0.0)
    back: Callable[[Array], Array]
    if link.name in ("logit", "probit", "cloglog"):
        centre, back = fit.predictors(rows, 1)[parameter.name], partial(_natural_of_predictor, link)
    else:
        centre, back = fit.working(rows, 1)[parameter.name], parameter.to_natural
    centre = centre + np.zeros_like(value)
    spread = delta.standard_errors(fit, fit.gradient(centre, rows))
    return partial(_mapped_ends, back, value_of(centre), spread)


def _natural_of_predictor(link: Any, eta: Array) -> Array:
    return link.parameter.to_natural(link.to_working(eta))


def _mapped_ends(back: Callable[[Array], Array], centre: Array, spread: Any, z: float) -> Array:
    return np.sort(back(np.stack([centre - z * spread, centre + z * spread])), axis=0)

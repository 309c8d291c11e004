"""Estimates of an estimand with their errors, and the three kinds of interval."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._exceptions import UnknownKeywordError, unknown_name, warn
from dlreg._inference.fit import DataRemovedError, Fit, check_alpha
from dlreg._inference.prediction import delta, influence, refitted_bounds
from dlreg._inference.prediction.arguments import MAX_CELLS, require_smooth
from dlreg._inference.prediction.estimands import Average, ByRow, Estimand, Strip
from dlreg._inference.prediction.points import own_copy, placed, report_infinite
from dlreg._inference.prediction.quantities import AT_PROBABILITIES, Target
from dlreg._numerics.jets import Array

METHODS = ("delta", "profile", "bootstrap")
# Which of the two ends each value of `side` asks for.
SIDES = {"both": (True, True), "lower": (True, False), "upper": (False, True)}
_BOOTSTRAP_KEYWORDS = ("nrep", "kind", "groups", "rng", "n_jobs", "progress")


def tail_share(alpha: float, side: str) -> float:
    """Give the probability that lies beyond each end of an interval that is not open."""
    check_alpha(alpha)
    if not isinstance(side, str) or side not in SIDES:
        raise ValueError(unknown_name("side", side, SIDES))
    if side != "both" and alpha >= 0.5:
        raise ValueError(f"A one-sided bound needs an alpha below 0.5, such as 0.05, not {alpha}.")
    return alpha / 2 if side == "both" else alpha


def opened(ends: Array, side: str) -> Array:
    """Open the end of stacked intervals that `side` does not ask for, unless the other is NaN."""
    if side == "lower":
        ends[1] = np.where(np.isnan(ends[0]), np.nan, np.inf)
    elif side == "upper":
        ends[0] = np.where(np.isnan(ends[1]), np.nan, -np.inf)
    return ends


class Estimates:
    """An estimand's table at a fit, with delta-method errors. A pickle keeps no data."""

    def __init__(self, fit: Fit, estimand: Estimand, strips: Iterable[Strip] = ()) -> None:
        self.fit, self.estimand, self._ends = fit, estimand, []
        values, errors = [], []
        for strip in strips or estimand.strips(fit):
            se = delta.standard_errors(fit, strip.gradient).reshape(strip.value.shape)
            se = np.where(strip.unknown | ~np.isfinite(strip.value), np.nan, se)
            values.append(strip.value)
            errors.append(se)
            # A quantile past a cure's plateau is infinite, but has a lower bound.
            is_void = strip.unknown | (np.isnan(se) & (strip.value != np.inf))
            self._ends.append((partial(strip.ends, se), is_void))
        self.values = np.concatenate(values) if values else estimand.values(fit)
        self.se = np.concatenate(errors) if errors else self.values

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "fit": delta.detached(self.fit)}

    def covariance(self) -> Array:
        """Give the covariance of the table's cells, taken line by line."""
        if not self.values.size:
            return np.empty((0, 0))
        gradient = delta.Gradient.stacked([s.gradient for s in self.estimand.strips(self.fit)])
        return delta.covariance(self.fit, gradient, np.isnan(self.se).ravel())

    @np.errstate(all="ignore")
    def ends(self, alpha: float, method: str, side: str, options: Mapping[str, Any]) -> Array:
        """Stack the lower and the upper ends of the cells' intervals."""
        share = tail_share(alpha, side)
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(unknown_name("method", method, METHODS))
        for name in options:
            if name not in _BOOTSTRAP_KEYWORDS:
                valid = ("alpha", "method", "side", *_BOOTSTRAP_KEYWORDS)
                raise UnknownKeywordError(unknown_name("keyword", name, valid))
            if method != "bootstrap":
                raise ValueError(f"{name} is for method='bootstrap', not for method={method!r}.")
        if not self.values.size:
            return np.empty((2, *self.values.shape))
        if method == "delta":
            z = self.fit.critical_value(2 * share)
            parts = [np.where(is_void, np.nan, ends(z)) for ends, is_void in self._ends]
            return opened(np.concatenate(parts, axis=1), side)
        if self.fit.data is None:
            raise DataRemovedError(
                f"method={method!r} refits the model, so it needs the data, which remove_data() "
                "drops, and which a pickled prediction does not keep. Use method='delta'."
            )
        if method == "profile":
            ends = refitted_bounds.profile(self.fit, self.estimand, self.se, share, SIDES[side])
        else:
            ends = refitted_bounds.bootstrap(self.fit, self.estimand, self.se, share, options)
        return opened(ends, side)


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

    def __init__(self, fit: Fit, estimand: Estimand, target: Target, rows: Rows | None) -> None:
        # `rows` is None for a table of one column, which stands for all rows.
        self._estimates = Estimates(fit, estimand)
        self._rows = Rows(pd.RangeIndex(1), np.ones(1, bool), {}) if rows is None else rows
        self.predicted, self.se = map(self._lines, (self._estimates.values, self._estimates.se))
        self.row_labels = _labels(self._rows.index, target, is_average=rows is None)

    def _lines(self, table: Array) -> Array:
        return placed(table, self._rows).T.flatten()

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def conf_int(
        self, alpha: float = 0.05, *, method: str = "delta", side: str = "both", **options: Any
    ) -> Array:
        """Give confidence intervals, which stay inside the quantity's range.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"delta", "profile", "bootstrap"}
            ``"profile"`` gives the values that a likelihood-ratio test accepts, which is better
            with few failures. It costs two constrained maximisations a line. ``"bootstrap"`` gives
            percentile intervals.
        side : {"both", "lower", "upper"}
            ``"lower"`` gives a lower confidence bound, with all of `alpha` below it, and ``inf``
            as the other end. ``"upper"`` has ``-inf`` as its other end.
        **options
            ``nrep``, ``kind``, ``groups``, ``rng``, ``n_jobs`` and ``progress``, as in the fit's
            ``bootstrap``.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.

        Raises
        ------
        ValueError
            If the method does not hold for this fit or quantity. The message names one that does.
        """
        ends = self._estimates.ends(alpha, method, side, options)
        return np.column_stack([self._lines(end) for end in ends])

    def cov(self) -> pd.DataFrame:
        """Give the joint covariance of the lines, by the delta method.

        Returns
        -------
        DataFrame
            With `row_labels` on both axes. Its diagonal is the square of `se`.
        """
        if len(self.se) ** 2 > MAX_CELLS // 10:
            raise ValueError(
                f"The covariance of {len(self.se):,} lines is above the limit of 1e8 cells. "
                "Predict fewer rows, or their average."
            )
        with np.errstate(all="ignore"):
            known = self._estimates.covariance()
        cells = self._estimates.values
        # An incomplete row gets the last line and column, which are NaN.
        order = self._lines(np.arange(cells.size, dtype=float).reshape(cells.shape))
        order = np.nan_to_num(order, nan=cells.size).astype(int)
        matrix = np.pad(known, (0, 1), constant_values=np.nan)[np.ix_(order, order)]
        return pd.DataFrame(matrix, self.row_labels, self.row_labels)

    def summary_frame(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        **options
            The `method`, the `side` and the other keywords of `conf_int`.

        Returns
        -------
        DataFrame
            With the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. The standard
            error is always that of the delta method.
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha, **options)])
        return pd.DataFrame(table, self.row_labels, ["predicted", "se", "ci_lower", "ci_upper"])


def get_prediction(fit: Fit, rows: Rows, target: Target, shares: Array | None) -> Prediction:
    """Predict with errors. Given the valid rows' `shares`, predict their average."""
    rows = own_copy(fit, rows)
    if shares is None:
        found = Prediction(fit, ByRow(target, rows), target, rows)
    else:
        require_smooth(fit, rows, target, "An average")
        found = Prediction(fit, Average(target, rows, shares), target, None)
        warn_of_plateau(fit, target, rows)
    report_infinite(fit, rows, target, found.predicted)
    influence.warn_of_levels(fit)
    return found


def warn_of_plateau(fit: Fit, target: Target, *settings: Rows) -> None:
    """Warn if a quantile that is averaged may, in some row, lie past the plateau of a cure."""
    if target.which != "latent-quantile" or not fit.structure.cure:
        return
    for rows in settings:
        dense = {
            k: m if isinstance(m, np.ndarray) else m.toarray() for k, m in rows.matrices.items()
        }
        cured = ByRow(Target("prob-cure", np.zeros(1)), replace(rows, matrices=dense))
        if (
            Estimates(fit, cured).ends(0.05, "delta", "both", {})[1] >= 1 - target.points.max()
        ).any():
            warn(
                "In some rows the cured share may be so large that this quantile is never reached. "
                "The delta method ignores that, so its interval is too short. Use a lower q, or "
                "which='restricted-mean'."
            )
            return


def point_labels(target: Target) -> pd.Index | None:
    """Give the labels of a target's points, under the name of their kind."""
    name = "q" if target.which in AT_PROBABILITIES else "y"
    if target.columns is None:
        return None
    return target.columns.rename("parameter" if target.which == "params" else name)


def _labels(index: pd.Index, target: Target, *, is_average: bool) -> pd.Index:
    columns = point_labels(target)
    if columns is not None and is_average:
        return columns
    if columns is None or len(columns) == 1:
        return index
    levels = [index.get_level_values(i).repeat(len(columns)) for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, columns[np.tile(range(len(columns)), len(index))]])

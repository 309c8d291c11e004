"""Tables of predictions under competing risks, with their errors by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.table import Table
from dlreg._inference.competing.fit import RisksFit
from dlreg._inference.competing.incidence import Request, blocks
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.intervals import opened, tail_share
from dlreg._inference.prediction.points import placed, row_shares
from dlreg._numerics.jets import Array

# Gradients are kept, for the joint covariance, of up to this many lines.
_MOST_JOINT = 10_000
# Rows without errors that make up less than this share of an average leave its error valid.
_NEGLIGIBLE_SHARE = 1e-4
_TAILS = ("sf", "reliability", "net-sf")


@np.errstate(all="ignore")
def predict(risks: RisksFit, coded: Sequence[Rows], request: Request) -> pd.DataFrame:
    """Give a table of rows by columns."""
    parts = [block.values for block in blocks(risks, coded, request, 0)]
    values = np.hstack([np.empty((len(request.columns), 0)), *parts])
    return pd.DataFrame(placed(values, coded[0]).T, coded[0].index, request.columns)


def average_shares(risks: RisksFit, rows: Rows, table: Table, weights: Any) -> Array:
    """Give each valid row's share of an average. `table` is that of the first cause."""
    fit = next(iter(risks.causes.values()))
    if fit.data is not None and table is fit.sample.table:
        # Any cause's covariates may be those that change, which earns a warning.
        fit = max(risks.causes.values(), key=lambda own: own.problem.changes_within_subjects)
        table = fit.sample.table
    return row_shares(fit, rows, table, weights)


class RisksPrediction:
    """Predicted probabilities with their standard errors and confidence intervals.

    There is one line for each row, cause and count, the counts running fastest.

    Attributes
    ----------
    predicted, se : ndarray
        The estimates and their standard errors.
    row_labels : Index
        The label of each line.
    """

    # For a contrast, "difference" or "ratio".
    _kind: str | None = None

    @np.errstate(all="ignore")
    def __init__(
        self, risks: RisksFit, coded: Sequence[Rows], request: Request, shares: Array | None
    ) -> None:
        shared = risks.name, risks.structure, risks.design, risks.estimate, risks.covariance
        self._fit = delta.detached(Fit(*shared, risks.nobs, None))
        covariance = replace(risks.covariance, df=risks.df_inference)
        self._fit, self._is_tail = (
            replace(self._fit, covariance=covariance),
            request.which in _TAILS,
        )
        columns, size = request.columns, len(risks.labels)
        if not isinstance(columns, pd.MultiIndex):
            columns = columns.rename("y")
        if shares is not None:
            self.row_labels = columns
            self.predicted, self._gradient = np.zeros(len(columns)), np.zeros((len(columns), size))
            doubtful = np.zeros(len(columns))
            for where, values, gradient, unknown in blocks(risks, coded, request, 1):
                used, own = shares[where] > 0, shares[where][shares[where] > 0]
                self.predicted += values[:, used] @ own
                self._gradient += own @ gradient[:, used]
                doubtful += (values * unknown)[:, used] @ own
            self.se = self._errors(self._gradient, doubtful > _NEGLIGIBLE_SHARE * self.predicted)
            return
        self.row_labels = _labels(coded[0].index, columns)
        valid, is_joint = np.flatnonzero(coded[0].valid), len(self.row_labels) <= _MOST_JOINT
        table = np.full((2, len(coded[0].valid), len(columns)), np.nan)
        gradients = np.zeros((*table.shape[1:], size * is_joint))
        for where, values, gradient, unknown in blocks(risks, coded, request, 1):
            table[:, valid[where]] = values.T, self._errors(gradient, unknown).T
            if is_joint:
                gradients[valid[where]] = gradient.swapaxes(0, 1)
        self.predicted, self.se = table.reshape(2, -1)
        self._gradient = gradients.reshape(len(self.se), size * is_joint)

    @np.errstate(all="ignore")
    def _against(self, other: RisksPrediction, kind: str) -> RisksPrediction:
        """Give this less the other, or over it."""
        found, a, b = copy(self), self.predicted, other.predicted
        found._kind, found.predicted = kind, a - b if kind == "difference" else a / b
        if kind == "difference":
            found._gradient = self._gradient - other._gradient
        else:
            found._gradient = (self._gradient - (a / b)[:, None] * other._gradient) / b[:, None]
        unknown = np.isnan(self.se + other.se) | ~np.isfinite(found.predicted)
        found.se = self._errors(found._gradient, unknown)
        return found

    def _errors(self, gradient: Array, unknown: Array) -> Array:
        return np.where(unknown, np.nan, delta.standard_errors(self._fit, gradient))

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @np.errstate(all="ignore")
    def conf_int(self, alpha: float = 0.05, *, side: str = "both") -> Array:
        """Give intervals by the delta method: for a probability on the log(-log) scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        side : {"both", "lower", "upper"}
            A one-sided bound has all of `alpha` beyond it, and an infinite other end.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.
        """
        z, value = self._fit.critical_value(2 * tail_share(alpha, side)), self.predicted
        if self._kind is None:
            se = np.where((value == 0) | (value == 1), 0.0, self.se)
            ends = delta.probability_ends(value, se, 1 - value, self._is_tail, z)
        else:
            low = 0.0 if self._kind == "ratio" else -np.inf
            ends = delta.ends_in_range(value, self.se, low, np.inf, np.inf, z)
        return opened(np.where(np.isnan(self.se), np.nan, ends), side).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, at the level 1 - alpha."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(table, self.row_labels, ["predicted", "se", "ci_lower", "ci_upper"])

    def cov(self) -> pd.DataFrame:
        """Give the joint covariance of the lines, as for the error of a difference."""
        if len(self.se) > _MOST_JOINT:
            raise ValueError(
                f"The covariance of {len(self.se):,} lines is above the limit of 1e8 cells. "
                "Predict fewer rows, or their average."
            )
        matrix = delta.covariance(self._fit, delta.Gradient(self._gradient), np.isnan(self.se))
        return pd.DataFrame(matrix, self.row_labels, self.row_labels)


def _labels(index: pd.Index, columns: pd.Index) -> pd.Index:
    if len(columns) == 1:
        return index
    rows, places = np.divmod(np.arange(len(index) * len(columns)), len(columns))
    parts = index[rows], columns[places]
    return pd.MultiIndex.from_arrays(
        [x.get_level_values(i) for x in parts for i in range(x.nlevels)]
    )

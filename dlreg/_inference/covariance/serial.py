"""Sandwiches for rows that are correlated over time, with statsmodels' names and keywords."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design.columns import read_column
from dlreg._design.messages import refuse_rows
from dlreg._exceptions import unknown_name
from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.clusters import row_correction
from dlreg._inference.covariance.recipe import Recipe, spare_rows, switch
from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import Fit, FittedData
from dlreg._numerics.jets import Array

_KERNELS = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}
_REMEDY = "Use the bartlett kernel to avoid this"
_CORRECTIONS = {"hac": "hac", "cluster": "cluster", "clu": "cluster", "c": "cluster"}


class _Kernel(NamedTuple):
    """The weight of each lag from 0 up."""

    name: str
    weights: Array

    @property
    def lags(self) -> int:
        return len(self.weights) - 1

    def describe(self, subject: str, correction: Any) -> str:
        return (
            f"Standard errors are robust to {subject} up to lag {self.lags}, with the {self.name} "
            f"kernel and {'a' if correction else 'no'} small-sample correction."
        )

    def details(self, correction: Any) -> dict[str, Any]:
        return {"maxlags": self.lags, "kernel": self.name, "use_correction": correction}


def series(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Give Newey and West's (1987) sandwich, for rows in the order of time."""
    kernel = _kernel("HAC", options, data.problem.observations.nobs)
    copies, corrected = _copies(data, "HAC"), switch(options, "use_correction", False)
    spare_rows(data, "HAC")

    def squares(fit: Fit) -> tuple[Squares, ...]:
        factor = fit.nobs / spare_rows(data, "HAC", fit.parameter_count) if corrected else 1.0
        return (_by_row(np.zeros_like(copies), copies, kernel, factor),)

    description = kernel.describe("autocorrelation (HAC)", corrected)
    return Recipe(description, squares, kernel.details(corrected), remedy=_REMEDY)


def panel(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Give Newey and West's sandwich within each of a panel's independent units."""
    weights = sandwich.frequencies(data.problem)
    used = np.flatnonzero(weights)
    periods = None if options.get("time") is None else _periods(data, options["time"])
    units = _panel_units(data, options.get("groups"), periods)
    if periods is None:
        copies = _copies(data, "hac-panel")
        longest = np.bincount(units, copies).max()
    else:
        longest = periods.max() + 1
    kernel = _kernel("hac-panel", options, longest, data.problem.observations.nobs)
    correction, count = _correction(options, "hac"), len(np.unique(units[used]))

    def squares(fit: Fit) -> tuple[Squares, ...]:
        factor = _factor(correction, fit, data, units, count)
        if periods is None:
            return (_by_row(units, copies, kernel, factor),)
        return (_by_period(units, periods, weights, kernel, factor),)

    return Recipe(
        kernel.describe(f"autocorrelation within {count} units", correction),
        squares,
        {**kernel.details(correction), "n_groups": count},
        count - 1.0 if switch(options, "df_correction", True) else None,
        _REMEDY,
    )


def groupsum(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Give Driscoll and Kraay's (1998) sandwich: Newey and West's, of each period's total score."""
    if options.get("time") is None:
        raise ValueError("cov_type='hac-groupsum' needs cov_kwds={'time': ..., 'maxlags': ...}.")
    periods, weights = _periods(data, options["time"]), sandwich.frequencies(data.problem)
    count = int(np.count_nonzero(np.bincount(periods, weights)))
    if count < 2:
        raise ValueError("time has only one period. cov_type='hac-groupsum' needs many.")
    kernel, correction = _kernel("hac-groupsum", options, count), _correction(options, "cluster")

    def squares(fit: Fit) -> tuple[Squares, ...]:
        factor = _factor(correction, fit, data, periods, count)
        return (_by_period(np.zeros_like(periods), periods, weights, kernel, factor),)

    subject = f"correlation within each of {count} periods, and between them (Driscoll-Kraay)"
    return Recipe(
        kernel.describe(subject, correction),
        squares,
        {**kernel.details(correction), "n_groups": count},
        count - 1.0 if switch(options, "df_correction", True) else None,
        _REMEDY,
    )


def _by_row(units: Array, copies: Array, kernel: _Kernel, factor: float) -> Squares:
    """Take each unit's rows as consecutive periods, in the order that they come."""
    rows = np.flatnonzero(copies)
    rows = rows[np.argsort(units[rows], kind="stable")]
    cells = np.zeros(len(copies), dtype=np.int64)
    cells[rows] = np.arange(len(rows))
    # The units lie end to end on one axis of time, too far apart for any lag to join two.
    ends = np.cumsum(copies[rows]) + units[rows].astype(np.int64) * kernel.lags
    return Squares(cells, 1.0 * (copies > 0), factor, ends, copies[rows], kernel.weights)


def _by_period(
    units: Array, periods: Array, weights: Array, kernel: _Kernel, factor: float
) -> Squares:
    """Total each unit's scores by period. A period in which it has no row is a gap."""
    times = units.astype(np.int64) * (periods.max() + 1 + kernel.lags) + periods
    ends, cells = np.unique(times, return_inverse=True)
    return Squares(cells, weights, factor, ends, np.ones_like(ends), kernel.weights)


def _kernel(
    kind: str, options: Mapping[str, Any], periods: float, limit: float | None = None
) -> _Kernel:
    """Read the weights of lags, of which there must be fewer than `limit`, or than `periods`."""
    lags, limit = options.get("maxlags"), limit or periods
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or not 0 <= lags < limit:
        raise ValueError(
            f"cov_type={kind!r} needs cov_kwds={{'maxlags': ...}}, a whole number from 0 to "
            f"{limit - 1:.0f}, not {lags!r}. A common choice is "
            f"{int(4 * (periods / 100) ** (2 / 9))}."
        )
    if "kernel" in options and "weights_func" in options:
        raise ValueError("kernel and weights_func are two names for one option. Give one of them.")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel) and str(kernel) not in _KERNELS:
        raise ValueError(unknown_name("kernel", kernel, _KERNELS))
    weights = np.asarray((kernel if callable(kernel) else _KERNELS[kernel])(lags), dtype=float)
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise ValueError(
            "kernel(maxlags) must give a finite weight for each lag from 0 to maxlags."
        )
    return _Kernel(str(getattr(kernel, "__name__", kernel)), weights)


def _copies(data: FittedData, kind: str) -> Array:
    weights = sandwich.frequencies(data.problem)
    copies = np.round(weights)
    if not np.allclose(weights, copies, rtol=1e-12, atol=0):
        raise ValueError(
            f"cov_type={kind!r} needs whole freq_weights, because it takes a row's copies to be "
            "adjacent in time. If they are sampling weights, pass them as prob_weights."
        )
    return copies.astype(np.int64)


def _periods(data: FittedData, time: Any) -> Array:
    """Number the distinct times in order. A time that no fitted row has is no period."""
    column = read_column(data.sample.table.align(time, "time"), "time")
    if column.missing is not None:
        remedy = "Give every row a time, or leave those rows out with subset."
        refuse_rows(column.missing, data.sample.index, "time is missing", remedy)
    if isinstance(column.values, pd.Categorical) and not column.values.ordered:
        if not pd.api.types.is_numeric_dtype(column.values.categories):
            raise ValueError(
                "time holds labels, whose order in time is not known. Give numbers, dates, or an "
                "ordered Categorical."
            )
        return np.unique(np.asarray(column.values), return_inverse=True)[1]
    return pd.factorize(column.values, sort=True)[0]


def _panel_units(data: FittedData, groups: Any, periods: Array | None) -> Array:
    if groups is not None:
        units, *others = data.sample.clusters(groups)
        if others:
            raise ValueError("cov_type='hac-panel' takes one variable in groups: the unit.")
        return units
    if periods is None:
        raise ValueError(
            "cov_type='hac-panel' needs cov_kwds={'groups': ..., 'time': ..., 'maxlags': ...}. "
            "If the rows are sorted by unit and then by time, one of groups and time is enough."
        )
    # As in statsmodels, a new unit starts wherever time goes back.
    steps = np.diff(periods)
    if not steps.all() or not (steps < 0).any():
        raise ValueError(
            "time alone does not show where each unit starts, because it repeats in adjacent rows "
            "or never goes back. Add cov_kwds['groups'], or for one series use cov_type='HAC'."
        )
    return np.r_[0, np.cumsum(steps < 0)]


def _correction(options: Mapping[str, Any], default: str) -> str | bool:
    value = options.get("use_correction", default)
    if isinstance(value, str) and value in _CORRECTIONS:
        return _CORRECTIONS[value]
    if value is None or (np.isscalar(value) and value in (False,)):
        return False
    raise ValueError(
        f"cov_kwds['use_correction'] must be 'hac' for n / (n - k), 'cluster' for "
        f"G / (G - 1) (n - 1) / (n - k), or False, not {value!r}."
    )


def _factor(correction: str | bool, fit: Fit, data: FittedData, codes: Array, count: int) -> float:
    if correction == "cluster":
        return count / (count - 1) * row_correction(fit, data, [codes])
    return fit.nobs / spare_rows(data, "The correction", fit.parameter_count) if correction else 1.0

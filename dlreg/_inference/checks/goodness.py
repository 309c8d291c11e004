"""Goodness of fit: the Kolmogorov-Smirnov distance and Pearson's chi-square."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dlreg._inference import validity
from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.checks.frequencies import Marginal, Tally
from dlreg._inference.checks.inspections import InspectedCounts
from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.checks.risk_sets import check_risk_sets
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.calibration import describe_bootstrap, null_draws, upper_pvalue
from dlreg._inference.resampling.draws import SimulatedCounts
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_LEAST_EXPECTED = 5.0
_MOST_CELLS = 50
# Up to this many evaluations, one pass over every step costs less than a search among them.
_ONE_PASS = 8192


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """Tests of a fitted distribution against the observed counts.

    Attributes
    ----------
    ks, ks_pvalue : float
        The largest gap between the observed and the fitted cdf, and its bootstrap p-value. Under
        censoring the observed cdf is Kaplan and Meier's or Turnbull's, as far as the data reach.
    chi2 : float
        Pearson's statistic over the cells of `table`. It is NaN, and the table is empty, if
        censoring leaves the rows without common cells.
    chi2_df : int
        The number of cells, less one and the number of coefficients, or 0. An integer `a` has no
        coefficient, and does not count.
    chi2_pvalue : float
        Its p-value, by `chi2_method`.
    chi2_method : {"chi2", "bootstrap"}
        The chi-square law serves only a plain sample: no covariates, offset that varies,
        exposure, truncation or zero part, an ordinary maximum, and a positive `chi2_df`.
    chi2_pvalue_bootstrap : float
        Its bootstrap p-value. Prefer it: the chi-square law gives p-values that are somewhat too
        small, because the estimates come from the counts and not from the cells.
    table : DataFrame
        The ``start`` of each cell, and its ``observed`` and ``expected`` number of rows.
    replicates : DataFrame
        ``ks`` and ``chi2`` of each bootstrap sample that could be refitted.
    nrep, n_failed : int
        How many samples were drawn, and how many of them are left out.
    """

    ks: float
    ks_pvalue: float
    chi2: float
    chi2_df: int
    chi2_pvalue: float
    chi2_method: str
    chi2_pvalue_bootstrap: float
    table: pd.DataFrame
    replicates: pd.DataFrame
    nrep: int
    n_failed: int
    _observed: str = ""

    def __repr__(self) -> str:
        ks, chi2 = f"{self.ks:.4g}", f"{self.chi2:.4g} over {len(self.table)} cells"
        if self.chi2_method == "chi2":
            chi2 += f", p = {self.chi2_pvalue:.4g} on {self.chi2_df} df"
        if self.nrep:
            ks += f", bootstrap p = {self.ks_pvalue:.4g}"
            chi2 += f", bootstrap p = {self.chi2_pvalue_bootstrap:.4g}"
        formats = {"observed": "{:.12g}".format, "expected": "{:.2f}".format}
        cells = self.table.drop(columns="start").reset_index()
        table = ["", cells.to_string(index=False, formatters=formats)]
        if self.table.empty:
            chi2, table = "none, as the censored rows do not fall into common cells", []
        against = f", against the {self._observed} estimate" if self._observed else ""
        lines = [
            f"Goodness of fit{against}",
            f"Kolmogorov-Smirnov: {ks}",
            f"Pearson chi-square: {chi2}",
            describe_bootstrap(self.nrep, self.n_failed),
        ]
        return "\n".join(lines + table)


@np.errstate(all="ignore")
def goodness_of_fit(fit: Fit, cell_starts: Any, nrep: int, **options: Any) -> GoodnessOfFit:
    """Compute both statistics, and calibrate them with one bootstrap."""
    validity.require("goodness", fit)
    rows = FittedRows.of(fit.problem, fit.estimate)
    seen, fitted = rows.observations, rows.marginal
    if cell_starts is not None:
        starts = _checked_cells(cell_starts, rows)
    else:
        starts = _censored_cells(rows) if seen.is_censored else _default_cells(fitted)
    observed, expected = _cell_totals(rows, starts)
    life_table = LifeTable(rows) if seen.is_censored else None
    if life_table is not None:
        check_risk_sets({"": seen}, fitted=life_table.fitted_survival)
    ks, chi2 = _distance(rows, life_table), _pearson(observed, expected)

    statistics = partial(_statistics, starts, seen.is_censored)
    source = partial(InspectedCounts.of, cuts=starts) if rows.has_intervals else SimulatedCounts.of
    draws = null_draws(fit, statistics, 2, nrep, "Goodness of fit", source, **options)
    if not len(starts):
        chi2 = draws[:, 1] = np.nan
    # An integer end of the support is soon estimated without error, so it costs no freedom.
    spent = len(fit.estimate.params) - fit.constraint_count - round(fit.shrinkage)
    df = max(len(starts) - 1 - spent, 0)
    has_options = bool(fit.structure.parts or fit.problem.grouped) or seen.is_truncated
    is_plain = fitted.is_one_law and not has_options and seen.exposure is None
    by_law = is_plain and df > 0 and fit.estimate.boundary is None and _is_table(rows)
    # One cell holds everything under any model, so it tests nothing.
    bootstrap = upper_pvalue(chi2, draws[:, 1]) if len(starts) > 1 else np.nan
    return GoodnessOfFit(
        ks=ks,
        ks_pvalue=upper_pvalue(ks, draws[:, 0]),
        chi2=chi2,
        chi2_df=df,
        chi2_pvalue=float(stats.chi2.sf(chi2, df)) if by_law else bootstrap,
        chi2_method="chi2" if by_law else "bootstrap",
        chi2_pvalue_bootstrap=bootstrap,
        table=pd.DataFrame(
            {"start": starts, "observed": observed, "expected": expected}, index=_cell_names(starts)
        ),
        replicates=pd.DataFrame(draws, columns=["ks", "chi2"]),
        nrep=nrep,
        n_failed=nrep - len(draws),
        _observed="" if life_table is None else life_table.name,
    )


def _statistics(
    starts: Array, is_censored: bool, problem: Problem, estimate: Estimate
) -> tuple[float, float]:
    rows = FittedRows.of(problem, estimate)
    ks = _distance(rows, LifeTable(rows) if is_censored else None)
    return ks, _pearson(*_cell_totals(rows, starts))


def _distance(rows: FittedRows, table: LifeTable | None) -> float:
    """Give the largest gap between two step cdfs, which lies just before or after a failure."""
    cost = len(rows.marginal.weights)
    if table is None:
        tally = Tally.of(rows.observations.lower, rows.weights)
        points = np.union1d(tally.values, tally.values + 1)
        return _largest_gap(points, tally.below(points) / tally.total, rows.marginal.below, cost)
    observed = table.estimate.below(table.known)
    return _largest_gap(table.known, observed, lambda y: 1 - table.fitted_survival(y), cost)


def _largest_gap(
    points: Array, observed: Array, fitted: Callable[[Array], Array], cost: int
) -> float:
    """Give the largest gap between two cdfs at `points`. `fitted` has `cost` laws to evaluate.

    Both cdfs rise, so the ends of a stretch bound the gaps inside it. Only the stretches that could
    hold the largest are halved, which spares most evaluations when rows and counts are many.
    """
    model, size = np.full(len(points), np.nan), min(len(points), max(_ONE_PASS // cost, 16))
    new = np.linspace(0, len(points) - 1, size).round().astype(int)
    known = new[:0]
    while len(new):
        model[new] = fitted(points[new])
        known = np.union1d(known, new)
        largest = np.abs(observed[known] - model[known]).max()
        left, right = known[:-1], known[1:]
        bound = np.maximum(observed[right - 1] - model[left], model[right] - observed[left + 1])
        new = ((left + right) // 2)[(right - left > 1) & (bound > largest)]
    return float(largest)


def _cell_totals(rows: FittedRows, starts: Array) -> tuple[Array, Array]:
    tally, edges = Tally.of(rows.observations.lower, rows.weights), np.append(starts, np.inf)
    return np.diff(tally.below(edges)), tally.total * rows.marginal.between(edges)


def _pearson(observed: Array, expected: Array) -> float:
    return float(np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected).sum())


def _default_cells(fitted: Marginal) -> Array:
    """Give each count a cell, or cut a wide range at quantiles, and pool what expects too few."""
    least, sketch, total = fitted.least, fitted.sketch(), fitted.total
    if total < 2 * _LEAST_EXPECTED:
        return np.array([least])
    last = sketch.quantile(np.array([1 - _LEAST_EXPECTED / total]))[0] + 1
    if last - least < _MOST_CELLS:
        starts = np.arange(least, last + 1)
    else:
        levels = np.linspace(0, 1, 5 * _MOST_CELLS + 1)[1:-1]
        starts = np.union1d(least, sketch.quantile(levels) + 1)
        starts = _pooled(starts, sketch, max(_LEAST_EXPECTED, total / _MOST_CELLS))
    return _pooled(starts, fitted, _LEAST_EXPECTED)


def _splits_a_row(rows: FittedRows, cuts: Array) -> Array:
    """Flag the cuts that lie inside the interval of a censored row."""
    lower, upper = np.sort(rows.observations.lower), np.sort(rows.observations.upper)
    return np.searchsorted(lower, cuts) > np.searchsorted(upper, cuts, side="right")


def _is_table(rows: FittedRows) -> bool:
    """Tell whether the rows are counts of classes, so that none ends inside another's interval."""
    seen = rows.observations
    ends = np.where(rows.is_open, seen.lower, seen.upper)
    return not _splits_a_row(rows, ends).any()


def _censored_cells(rows: FittedRows) -> Array:
    """Pool the classes of a table. Other censored data get no cells."""
    if not _is_table(rows):
        return np.empty(0)
    fitted, seen = rows.marginal, rows.observations
    cuts = np.union1d(seen.lower, seen.upper[~rows.is_open])
    starts = np.append(fitted.least, cuts[(cuts > fitted.least) & ~_splits_a_row(rows, cuts)])
    if len(starts) > _MOST_CELLS:
        picks = np.unique(np.linspace(0, len(starts) - 1, 5 * _MOST_CELLS).astype(int))
        failures = rows.weights[~rows.is_open].sum()
        starts = _pooled(starts[picks], fitted, max(_LEAST_EXPECTED, failures / _MOST_CELLS))
    return _pooled(starts, fitted, _LEAST_EXPECTED)


def _pooled(starts: Array, fitted: Marginal, target: float) -> Array:
    """Keep, from the left, each start that has `target` rows expected before it and after it."""
    remaining, kept = fitted.total * fitted.from_on(starts), [0]
    for index in range(1, len(starts)):
        if min(remaining[kept[-1]] - remaining[index], remaining[index]) >= target * (1 - 1e-12):
            kept.append(index)
    return starts[kept]


def _checked_cells(cell_starts: Any, rows: FittedRows) -> Array:
    usage = "cell_starts must be two or more whole numbers that rise, such as [0, 1, 2, 5]"
    try:
        starts = np.array(cell_starts, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{usage}, not {cell_starts!r}.") from None
    is_whole = np.isfinite(starts).all() and (starts == np.floor(starts)).all()
    if starts.ndim != 1 or len(starts) < 2 or not is_whole or (np.diff(starts) <= 0).any():
        raise ValueError(f"{usage}, not {cell_starts!r}.")
    least, greatest = rows.marginal.least, np.max(rows.law.support()[1])
    if not 0 <= starts[0] <= least:
        raise ValueError(
            f"The cells must cover every possible count, so begin cell_starts at {least:.0f}, "
            f"not at {starts[0]:.0f}."
        )
    if starts[1] <= least or starts[-1] > greatest:
        raise ValueError(
            f"The model's counts run from {least:.0f} to {greatest:.0f}, and cell_starts makes a "
            "cell outside that range. Remove it."
        )
    if (splits := _splits_a_row(rows, starts)).any():
        raise ValueError(
            f"A cell starts at {starts[splits][0]:.0f}, inside the interval of a censored row, so "
            "that row's cell is unknown. Remove that start, or leave out cell_starts."
        )
    return starts


def _cell_names(starts: Array) -> pd.Index:
    names = [
        f"{first:.0f}" if first == last else f"{first:.0f}-{last:.0f}"
        for first, last in zip(starts, starts[1:] - 1, strict=False)
    ]
    return pd.Index([*names, *(f"{last:.0f}+" for last in starts[-1:])], name="cell")

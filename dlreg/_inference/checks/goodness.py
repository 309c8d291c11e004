"""Goodness of fit: the Kolmogorov-Smirnov distance and Pearson's chi-square."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dlreg._inference import validity
from dlreg._inference.checks.frequencies import Marginal, Tally, refuse_censored, row_weights
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.calibration import describe_bootstrap, null_draws, upper_pvalue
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
        The largest gap between the observed and the fitted cdf, and its bootstrap p-value.
    chi2 : float
        Pearson's statistic over the cells of `table`.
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

    def __repr__(self) -> str:
        ks, chi2 = f"{self.ks:.4g}", f"{self.chi2:.4g} over {len(self.table)} cells"
        if self.chi2_method == "chi2":
            chi2 += f", p = {self.chi2_pvalue:.4g} on {self.chi2_df} df"
        if self.nrep:
            ks += f", bootstrap p = {self.ks_pvalue:.4g}"
            chi2 += f", bootstrap p = {self.chi2_pvalue_bootstrap:.4g}"
        formats = {"observed": "{:.12g}".format, "expected": "{:.2f}".format}
        lines = [
            "Goodness of fit",
            f"Kolmogorov-Smirnov: {ks}",
            f"Pearson chi-square: {chi2}",
            describe_bootstrap(self.nrep, self.n_failed),
            "",
            self.table.drop(columns="start")
            .reset_index()
            .to_string(index=False, formatters=formats),
        ]
        return "\n".join(lines)


@np.errstate(all="ignore")
def goodness_of_fit(fit: Fit, cell_starts: Any, nrep: int, **options: Any) -> GoodnessOfFit:
    """Compute both statistics, and calibrate them with one bootstrap."""
    validity.require("goodness", fit)
    refuse_censored(fit, "gof()")
    rows, fitted = fit.problem.observations, Marginal.of(fit.problem, fit.estimate)
    tally = Tally.of(rows.lower, row_weights(rows))
    starts = _default_cells(fitted) if cell_starts is None else _checked_cells(cell_starts, fitted)
    observed, expected = _cell_totals(tally, fitted, starts)
    ks, chi2 = ks_distance(tally, fitted), _pearson(observed, expected)

    draws = null_draws(fit, partial(_statistics, starts), 2, nrep, "Goodness of fit", **options)
    # An integer end of the support is soon estimated without error, so it costs no freedom.
    df = max(len(starts) - 1 - len(fit.estimate.params), 0)
    has_options = bool(fit.structure.parts or fit.problem.grouped) or rows.is_truncated
    is_plain = fitted.is_one_law and not has_options and rows.exposure is None
    by_law = is_plain and df > 0 and fit.estimate.boundary is None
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
    )


def _statistics(starts: Array, problem: Problem, estimate: Estimate) -> tuple[float, float]:
    rows, fitted = problem.observations, Marginal.of(problem, estimate)
    tally = Tally.of(rows.lower, row_weights(rows))
    return ks_distance(tally, fitted), _pearson(*_cell_totals(tally, fitted, starts))


def ks_distance(tally: Tally, fitted: Marginal) -> float:
    """Give the largest gap between two step cdfs, which lies just before or at an observed count.

    Both cdfs rise, so the ends of a stretch bound the gaps inside it. Only the stretches that could
    hold the largest are halved, which spares most evaluations when rows and counts are many.
    """
    points = np.union1d(tally.values, tally.values + 1)
    observed, model = tally.below(points) / tally.total, np.full(len(points), np.nan)
    size = min(len(points), max(_ONE_PASS // len(fitted.weights), 16))
    new = np.linspace(0, len(points) - 1, size).round().astype(int)
    known = new[:0]
    while len(new):
        model[new] = fitted.below(points[new])
        known = np.union1d(known, new)
        largest = np.abs(observed[known] - model[known]).max()
        left, right = known[:-1], known[1:]
        bound = np.maximum(observed[right - 1] - model[left], model[right] - observed[left + 1])
        new = ((left + right) // 2)[(right - left > 1) & (bound > largest)]
    return float(largest)


def _cell_totals(tally: Tally, fitted: Marginal, starts: Array) -> tuple[Array, Array]:
    edges = np.append(starts, np.inf)
    return np.diff(tally.below(edges)), tally.total * fitted.between(edges)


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


def _pooled(starts: Array, fitted: Marginal, target: float) -> Array:
    """Keep, from the left, each start that has `target` rows expected before it and after it."""
    remaining, kept = fitted.total * fitted.from_on(starts), [0]
    for index in range(1, len(starts)):
        if min(remaining[kept[-1]] - remaining[index], remaining[index]) >= target * (1 - 1e-12):
            kept.append(index)
    return starts[kept]


def _checked_cells(cell_starts: Any, fitted: Marginal) -> Array:
    usage = "cell_starts must be two or more whole numbers that rise, such as [0, 1, 2, 5]"
    try:
        starts = np.array(cell_starts, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{usage}, not {cell_starts!r}.") from None
    is_whole = np.isfinite(starts).all() and (starts == np.floor(starts)).all()
    if starts.ndim != 1 or len(starts) < 2 or not is_whole or (np.diff(starts) <= 0).any():
        raise ValueError(f"{usage}, not {cell_starts!r}.")
    least, greatest = fitted.least, np.max(fitted.law.support()[1])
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
    return starts


def _cell_names(starts: Array) -> pd.Index:
    names = [
        f"{first:.0f}" if first == last else f"{first:.0f}-{last:.0f}"
        for first, last in zip(starts, starts[1:] - 1, strict=False)
    ]
    return pd.Index([*names, f"{starts[-1]:.0f}+"], name="cell")

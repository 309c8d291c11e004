"""Reads the counts of new rows, and how they were observed, and scores a fit on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.columns import read_column, read_numbers
from dlreg._design.design import FormulaDesign
from dlreg._design.episodes import check_episodes
from dlreg._design.messages import name_rows
from dlreg._design.options import (
    OUTCOME_OPTIONS,
    checked_upper_ends,
    given_options,
    read_options,
    take_rows,
)
from dlreg._design.rows import complete_options
from dlreg._design.table import Table
from dlreg._exceptions import warn
from dlreg._inference.fit import Fit, seen_range
from dlreg._inference.prediction import points
from dlreg._inference.validation import scores
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array

_CENSORING, _WEIGHTS = {"status", "endog_upper"}, {"freq_weights", "prob_weights"}


def evaluate(fit: Fit, data: Any, response: str, options: Mapping[str, Any]) -> pd.Series:
    """Give the scores of new rows, or without `data` those of the fitted ones."""
    return pd.Series(scores.totals(fit, *_scored(fit, data, response, options)).scores())


def log_score(fit: Fit, data: Any, response: str, options: Mapping[str, Any]) -> float:
    """Give the first of those scores, which costs far less than the others."""
    _, seen, log_probs = _scored(fit, data, response, options)
    return float(seen.mean(log_probs) / seen.mean(seen.is_first))


def _scored(
    fit: Fit, data: Any, response: str, options: Mapping[str, Any]
) -> tuple[Rows, Observations, Array]:
    """Give the rows that count, their intervals, and their log-probabilities."""
    own = ("endog", *OUTCOME_OPTIONS)
    outcome = {name: options[name] for name in own if options.get(name) is not None}
    options = {name: value for name, value in options.items() if name not in own}
    if data is None and "endog" in outcome and not any(fit.design.variables):
        # A model without covariates needs no more than the counts.
        endog = outcome["endog"]
        index = endog.index if isinstance(endog, pd.Series) else pd.RangeIndex(np.size(endog))
        data = pd.DataFrame(index=index)
    rows = points.rows_for(fit, data, options, own)
    if points.means_fitted_rows(data, options):
        if given := [
            n for n, x in {**outcome, **options}.items() if x is not None and n != "random"
        ]:
            raise ValueError(f"{given[0]} describes new rows, so pass those as data.")
        seen = fit.problem.observations
    else:
        table = points.table_of(fit, data, options, rows)
        if not isinstance(data, pd.DataFrame | pd.Series):
            table = replace(table, labelled=False)
        rows, seen = _observed(fit, rows, table, response, outcome)
    if seen.weights is not None:
        counted = np.flatnonzero(seen.weights)
        rows, seen = points.some_rows(rows, counted), seen.take(counted)
    log_probs = scores.log_probabilities(fit, rows, seen)
    if (is_impossible := log_probs == -np.inf).any():
        warn(
            f"The log score is -inf, because this {fit.name} fit gives no probability to "
            f"{name_rows(is_impossible, rows.index[rows.valid])}."
        )
    return rows, seen, log_probs


def _observed(
    fit: Fit, rows: Rows, table: Table, response: str, outcome: dict[str, Any]
) -> tuple[Rows, Observations]:
    """Give the complete rows, and their intervals."""
    y = _counts(fit, table, response, outcome.pop("endog", None))
    given = given_options(_with_fitted_sources(fit, table, outcome), "drop")
    options = read_options(given, table)
    valid = rows.valid & ~np.isnan(y) & complete_options(options, len(y))
    if not valid.any():
        raise ValueError("No row is complete, so there is nothing to score.")
    if not valid.all():
        warn(f"The scores leave out {name_rows(~valid, rows.index)}, for missing values.")
    rows, y = points.only_rows(rows, valid), y[valid]
    options = take_rows(options, np.flatnonzero(valid))
    for name in ("truncation", "truncation_upper"):
        if (values := getattr(rows, name)) is not None:
            options[name] = values
    what = f"The response {response!r}"
    upper = checked_upper_ends(y, what, options, given, rows.index[valid]) + 1
    subjects = None
    if "subject" in options:
        check_episodes(y, upper - 1, options, given, table.keep(np.flatnonzero(valid)))
        subjects = np.unique(options["subject"], return_inverse=True)[1]
    weights = np.prod([np.ones(len(y)), *(options[n] for n in _WEIGHTS if n in options)], axis=0)
    if not weights.any():
        raise ValueError("Every row has a weight of zero, so there is nothing to score.")
    first, end = seen_range(rows)
    lower = y if first is None else np.maximum(y, first)
    upper = upper if end is None else np.minimum(upper, end)
    return rows, Observations(lower, upper, first, end, weights, subjects=subjects)


def _counts(fit: Fit, table: Table, response: str, endog: Any) -> Array:
    design, what = fit.design, f"The response {response!r}"
    if endog is not None:
        return read_numbers(table.align(endog, "endog"), "endog", table.index)
    factor = design.response if isinstance(design, FormulaDesign) else None
    if factor is not None and factor.expression.variables:
        names = factor.expression.variables
        columns = {n: read_column(table.column(n, what), f"Column {n!r}") for n in names}
        factor.warn_if_not_row_wise()
        return factor.code(columns, table.index)[0][:, 0]
    if not table.has(response):
        raise ValueError(f"A score needs the counts. Pass endog=, or add the column {response!r}.")
    return read_numbers(table.column(response, what), what, table.index)


def _with_fitted_sources(fit: Fit, table: Table, given: Mapping[str, Any]) -> dict[str, Any]:
    """Take censoring and weights, unless they are given, from where the fit took them."""
    sources = fit.design.outcome_sources
    if sources is None:  # Format 1 did not record them.
        is_censored = fit.data is None or fit.sample.upper is not None
        is_weighted = fit.data is None or fit.sample.weights is not None
        unknown = ["status"] * is_censored + ["freq_weights"] * is_weighted
        sources = dict.fromkeys(unknown)
    options = dict(given)
    for name, source in sources.items():
        if name in given or (name in _CENSORING and _CENSORING & given.keys()):
            continue
        if source is None or (isinstance(source, str) and not table.has(source)):
            column = "" if source is None else f", or add the column {source!r}"
            hint = " Use status=1 for no censoring." * (name in _CENSORING)
            hint += " Use 1 for equal weights." * (name in _WEIGHTS)
            raise ValueError(
                f"A score needs the rows' {name}, as the fit may have had it. "
                f"Pass {name}={column}.{hint}"
            )
        options[name] = source
    return options

"""Reads and checks the response and the row options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .columns import read_numbers
from .dropped import Source
from .group_input import read_labels
from .groups import combine
from .messages import listing, refuse_rows
from .misreadings import check_identifiers
from .table import Table

MAX_COUNT = 1e12


def _whole(values: np.ndarray) -> np.ndarray:
    return np.floor(values) == values


@dataclass(frozen=True)
class RowOption:
    """Which values an option takes, that `rule` in words, and where they go.

    `field` is the attribute of a `Sample` that holds them. New rows need an option that is
    `in_prediction`. One that `is_label` takes any labels, which are numbered.
    """

    is_valid: Callable[[np.ndarray], np.ndarray]
    rule: str
    field: str | None = None
    in_prediction: bool = False
    is_label: bool = False


ROW_OPTIONS = {
    "status": RowOption(
        lambda v: (v == 0) | (v == 1),
        "Use 1 or True for an observed count and 0 or False for a right-censored one. "
        "For R's 1/2 coding, subtract 1.",
    ),
    "endog_upper": RowOption(
        lambda v: _whole(v) & ((v <= MAX_COUNT) | (v == np.inf)),
        "Use a whole number up to 1e12, or inf for right censoring.",
    ),
    "truncation": RowOption(
        lambda v: _whole(v) & (v >= -1) & (v <= MAX_COUNT),
        "Use a whole number up to 1e12: 0 is zero truncation and -1 is none.",
        field="truncation",
        in_prediction=True,
    ),
    "truncation_upper": RowOption(
        lambda v: _whole(v) & (v >= 0) & ((v <= MAX_COUNT) | (v == np.inf)),
        "Use a whole number from 0 to 1e12, or inf for none.",
        field="truncation_upper",
        in_prediction=True,
    ),
    "freq_weights": RowOption(
        lambda v: (v >= 0) & (v < np.inf),
        "A weight must be finite and not negative.",
        field="weights",
    ),
    "prob_weights": RowOption(
        lambda v: (v >= 0) & (v < np.inf),
        "A weight must be finite and not negative.",
        field="sampling_weights",
    ),
    "exposure": RowOption(
        lambda v: (v > 0) & (v < np.inf),
        "An exposure must be positive and finite. Pass the exposure itself, not its log, "
        "and remove rows that had none.",
        field="exposure",
        in_prediction=True,
    ),
    "offset": RowOption(
        np.isfinite, "An offset must be finite.", field="offset", in_prediction=True
    ),
    "subject": RowOption(np.isfinite, "Give each row a label.", field="subjects", is_label=True),
}
PREDICTION_OPTIONS = tuple(name for name, option in ROW_OPTIONS.items() if option.in_prediction)
# The options that a row needs only if its count is to be scored.
OUTCOME_OPTIONS = tuple(name for name in ROW_OPTIONS if name not in PREDICTION_OPTIONS)
_WEIGHTS = ("freq_weights", "prob_weights")


def given_options(row_options: Mapping[str, Any], missing: str) -> dict[str, Any]:
    """Check the keywords, and return the options that were given."""
    if missing not in ("drop", "raise", "none"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")
    unknown = [name for name in row_options if name not in ROW_OPTIONS]
    if unknown:
        raise ValueError(f"Unknown option {listing(unknown)}. Use {', '.join(ROW_OPTIONS)}.")
    given = {name: value for name, value in row_options.items() if value is not None}
    if "status" in given and "endog_upper" in given:
        raise ValueError(
            "Give status or endog_upper, not both. In endog_upper, inf marks right censoring."
        )
    return given


def given_keywords(**values: Any) -> dict[str, Any]:
    """Keep the keywords that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def _column_of(name: str, given: Mapping[str, Any]) -> str | None:
    value = given.get(name)
    column = value if isinstance(value, str) else getattr(value, "name", None)
    return column if isinstance(column, str) else None


def describe(name: str, given: Mapping[str, Any]) -> str:
    """Name an option, with its column if it has one."""
    column = _column_of(name, given)
    return name if column is None else f"{name} (column {column!r})"


def read_options(given: Mapping[str, Any], table: Table) -> dict[str, np.ndarray]:
    """Copy each option to floats for the selected rows, with NaN where it is missing."""
    return {
        name: _label_numbers(value, table, describe(name, given))
        if name in ROW_OPTIONS and ROW_OPTIONS[name].is_label
        else read_numbers(table.align(value, name), describe(name, given), table.index)
        for name, value in given.items()
    }


def _label_numbers(value: Any, table: Table, what: str) -> np.ndarray:
    column = read_labels(value, table, what)
    check_identifiers(column, what)
    codes = combine([column])[0]
    return np.where(codes < 0, np.nan, codes)


def option_sources(
    given: Mapping[str, Any], names: tuple[str, ...] = PREDICTION_OPTIONS
) -> dict[str, str | float | None]:
    """Record the column name or scalar behind each option that new rows need, else None."""
    sources: dict[str, str | float | None] = {}
    for name in names:
        value = given.get(name)
        if isinstance(value, str):
            sources[name] = str(value)
        elif value is not None:
            sources[name] = None if pd.api.types.is_list_like(value) else float(value)
    return sources


def check_options(
    options: Mapping[str, np.ndarray], given: Mapping[str, Any], index: pd.Index
) -> None:
    """Check complete rows of the options."""
    for name, values in options.items():
        option, problem = ROW_OPTIONS[name], f"{describe(name, given)} is invalid"
        refuse_rows(~option.is_valid(values), index, problem, option.rule, values)
    if "truncation" in options and "truncation_upper" in options:
        refuse_rows(
            options["truncation"] >= options["truncation_upper"],
            index,
            f"{describe('truncation', given)} is not below {describe('truncation_upper', given)}",
            "A row can be sampled only if truncation < Y <= truncation_upper.",
        )


def frequencies(
    options: Mapping[str, np.ndarray], given: Mapping[str, Any], index: pd.Index
) -> np.ndarray:
    """Give the number of rows that each complete row stands for: 0 if either weight is zero."""
    weights = {name: options[name] for name in _WEIGHTS if name in options}
    check_options(weights, given, index)
    counts = weights.get("freq_weights", np.ones(len(index)))
    if "prob_weights" in weights:
        counts = counts * (weights["prob_weights"] > 0)
    if not counts.any():
        names = " or ".join(describe(name, given) for name in weights)
        raise no_rows(f"{names} is zero in every row")
    return counts


def check_counts(y: np.ndarray, what: str, index: pd.Index) -> None:
    """Check that values without NaN are counts."""
    if y.min() >= 0 and y.max() <= MAX_COUNT and _whole(y).all():
        return
    for bad, problem, remedy in (
        (np.isinf(y), "infinite", "Give a censored row its last known count, with status 0."),
        (y < 0, "negative", "Counts start at 0. Replace any code for 'missing' by NaN."),
        (y > MAX_COUNT, "above the limit of 1e12", "Count in larger units."),
    ):
        refuse_rows(bad, index, f"{what} is {problem}", remedy, y)
    refuse_rows(~_whole(y), index, f"{what} is not a whole number", _advice_on_fractions(y), y)


def _advice_on_fractions(y: np.ndarray) -> str:
    """Advise a unit that loses nothing. Rounding to a coarse one moves the early quantiles."""

    def is_whole_times(factor: int) -> bool:
        return np.allclose(y * factor, np.rint(y * factor), rtol=1e-13, atol=1e-9)

    if is_whole_times(1):
        return "The values are whole but for floating-point error, which np.round removes."
    factor = next(filter(is_whole_times, (2, 4, 10, 100, 1000)), None)
    unit = f"multiply by {factor}" if factor else "multiply until a unit is negligible"
    return (
        f"Count a lifetime in a finer unit: {unit}, then round. For a rate, give its count, with "
        "exposure=. For an amount, use statsmodels' GLM with the Poisson family and cov_type='HC0'."
    )


def checked_upper_ends(
    y: np.ndarray,
    what: str,
    options: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    index: pd.Index,
) -> np.ndarray:
    """Check the response against the options, and return the inclusive upper end of each row."""
    check_counts(y, what, index)
    check_options(options, given, index)
    upper = y
    if "status" in options:
        upper = np.where(options["status"] == 1, y, np.inf)
    elif "endog_upper" in options:
        upper = options["endog_upper"]
        problem = f"{describe('endog_upper', given)} is below {what}"
        refuse_rows(upper < y, index, problem, "It must satisfy y <= Y <= endog_upper.", upper)
    if "truncation" in options:
        problem = f"{what} is not above {describe('truncation', given)}"
        remedy = "A row is sampled only if Y > truncation. For Y >= entry, pass entry - 1."
        refuse_rows(upper <= options["truncation"], index, problem, remedy, y)
    if "truncation_upper" in options:
        problem = f"{what} is above {describe('truncation_upper', given)}"
        remedy = "A row is sampled only if Y <= truncation_upper."
        refuse_rows(y > options["truncation_upper"], index, problem, remedy, y)
    return upper


def upper_ends(
    y: np.ndarray,
    what: str,
    options: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    index: pd.Index,
) -> np.ndarray | None:
    """Do the same for rows that are to be fitted. It gives None if all are exact."""
    upper = checked_upper_ends(y, what, options, given, index)
    counted = frequencies(options, given, index) > 0
    if upper is not y and np.isinf(upper[counted]).all():
        source = describe("status" if "status" in options else "endog_upper", given)
        raise ValueError(
            f"By {source}, every row is right-censored, so the likelihood has no maximum. "
            "At least one count must be observed (status 1)."
        )
    if y[counted].max() == 0:
        raise ValueError(
            f"{what} has only zeros, so the likelihood has no maximum. "
            "At least one count must be positive."
        )
    return None if upper is y or np.array_equal(upper, y) else upper


def no_rows(cause: str) -> ValueError:
    """Build the error for an empty sample."""
    return ValueError(f"No rows are left to fit: {cause}.")


def complete_rows(
    gaps: Mapping[Source, np.ndarray | None], missing: str, index: pd.Index
) -> np.ndarray | None:
    """Apply the `missing` rule to named masks. Return the positions to keep, or None for all."""
    found = {s.subject: gap for s, gap in gaps.items() if gap is not None and gap.any()}
    if not found:
        return None
    if missing != "drop":
        what, gap = next(iter(found.items()))
        refuse_rows(gap, index, f"{what} is missing", "Fill it in, or pass missing='drop'.")
    rows = np.flatnonzero(~np.logical_or.reduce(list(found.values())))
    if not len(rows):
        counts = "; ".join(f"{what} in {gap.sum()}" for what, gap in found.items())
        raise no_rows(f"each of the {len(index)} rows has a missing value ({counts})")
    return rows


def option_gaps(
    options: Mapping[str, np.ndarray], given: Mapping[str, Any]
) -> dict[Source, np.ndarray]:
    """Return the named masks of the options' missing values."""
    return {
        Source(_column_of(name, given) or name, describe(name, given)): np.isnan(values)
        for name, values in options.items()
    }


def take_rows(arrays: Mapping[str, np.ndarray], rows: np.ndarray | None) -> dict[str, np.ndarray]:
    """Select the same rows of several arrays."""
    return {name: values if rows is None else values[rows] for name, values in arrays.items()}

"""The checks of a request for a quantity: `which`, and the points at which it is wanted."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._distribution import quantiles
from dlreg._distribution.arguments import as_numbers
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.quantities import AT_COUNTS, AT_PROBABILITIES, Target
from dlreg._numerics.jets import Array

MAX_CELLS = 10**9
WHICH = (
    *("mean", "var", "median", "prob-zero", "linear", "mean-main", "prob-main", "prob-cure"),
    *AT_PROBABILITIES,
    *AT_COUNTS,
    "params",
)
_OF_ONE_EPISODE = ("linear", "params", "mean-main", "prob-base", "prob-main")
# The default counts reach this quantile once the data, and so their largest count, are gone.
_DEFAULT_QUANTILE = 0.999


def choose_target(
    fit: Fit, rows: Rows, which: Any, y_values: Any, q: Any, y_per_row: Array | None = None
) -> Target:
    """Check a request. The median becomes a quantile, and P(Y = 0) a cdf.

    `y_per_row` has a number for each valid row.
    """
    if not isinstance(which, str) or which not in WHICH:
        raise ValueError(unknown_name("which", which, WHICH))
    given = {"y_values": y_values, "y_per_row": y_per_row, "q": q}
    for name, value in given.items():
        users = AT_PROBABILITIES if name == "q" else AT_COUNTS
        if value is not None and which not in users:
            raise ValueError(
                f"which={which!r} takes no {name}. It is for which={', '.join(map(repr, users))}."
            )
    _check_model(fit, rows, which)
    if y_per_row is not None:
        if y_values is not None:
            raise ValueError("Give y_values for a table, or y_per_row for a value a row, not both.")
        return Target(which, _whole(y_per_row, "y_per_row", which), per_row=True)
    if which in AT_COUNTS:
        counts = _counts(fit, rows, which, y_values)
        labels = counts.astype(np.int64) if np.abs(counts).max() < 2.0**63 else counts
        return Target(which, counts, pd.Index(labels))
    if which in AT_PROBABILITIES:
        levels = _probabilities(which, q, rows)
        return Target(which, levels, pd.Index(levels) if np.ndim(q) else None)
    if which == "params":
        names = [parameter.name for parameter in fit.structure.parameters]
        return Target(which, np.arange(len(names)), pd.Index(names))
    which, point = {"median": ("quantile", 0.5), "prob-zero": ("cdf", 0.0)}.get(which, (which, 0.0))
    return Target(which, np.array([point]))


def _check_model(fit: Fit, rows: Rows, which: str) -> None:
    """Refuse a quantity that this model does not have."""
    structure = fit.structure
    if rows.later and which in _OF_ONE_EPISODE:
        raise ValueError(
            f"which={which!r} belongs to one episode, and not to a path. Leave subject out."
        )
    if which == "latent-quantile" and not fit.law(rows).has_lifetime:
        raise ValueError(
            f"{fit.name} has no continuous lifetime, so it has no latent quantile. "
            "Use which='quantile'."
        )
    if which == "linear" and structure.main not in structure.links:
        raise ValueError(
            f"{structure.main} has no coefficients, so there is no linear predictor. "
            "Use which='params'."
        )
    if which == "prob-main" and structure.zero is None:
        raise ValueError(
            "which='prob-main' is the probability of passing a zero part, and this model has "
            "none. For P(Y > 0), use which='sf' with y_values=0."
        )
    if which == "prob-cure" and not structure.cure:
        raise ValueError(
            "which='prob-cure' is the probability of never failing, so it needs a model with "
            "cure=True. For the share that outlives a count, use which='sf'."
        )
    if which == "params" and fit.design.grouped_terms and max(fit.inputs(rows)) >= len(fit.slices):
        raise ValueError(
            "An average over groups, which is also what an unseen level gets, is no member of the "
            "family, so it has no parameters. Use random='zero' for those of a typical group."
        )


def require_smooth(fit: Fit, rows: Rows, target: Target, operation: str) -> None:
    """Refuse an `operation`, the subject of a sentence, on a quantity that moves in steps."""
    if target.which == "quantile":
        other = "'latent-quantile'" if fit.law(rows).has_lifetime else "'restricted-mean'"
        raise ValueError(
            f"{operation} of whole-number quantiles has no standard error, because they move in "
            f"steps. Use which={other} or which='cdf'."
        )


def check_size(rows: Rows, columns: int, remedy: str) -> None:
    """Refuse a table that is too large, before it takes any memory."""
    if max(len(rows.valid), 1) * columns > MAX_CELLS:
        raise ValueError(
            f"A table of {len(rows.valid):,} rows by {columns:,} columns is above the limit of "
            f"1e9 cells. {remedy}, or take fewer rows at a time."
        )


def _counts(fit: Fit, rows: Rows, which: str, y_values: Any) -> Array:
    if y_values is None:
        if which == "restricted-mean":
            raise ValueError(
                "which='restricted-mean' is E min(Y, y), so it needs y_values, such as the length "
                "of the follow-up."
            )
        y_values = _default_counts(fit, rows)
    counts = _whole(_flat(y_values, "y_values", rows), "y_values", which)
    if (
        isinstance(y_values, pd.Series)
        and len(counts) > 1
        and _is_by_row(fit, rows, y_values.index)
    ):
        warn(
            "y_values is a Series on the rows' index, but every row is evaluated at every one of "
            "its values. For each row at its own value, pass it as y_per_row."
        )
    return counts


def _is_by_row(fit: Fit, rows: Rows, index: pd.Index) -> bool:
    is_like_data = fit.data is not None and rows.index is fit.sample.index
    return index.equals(rows.index) or (is_like_data and index.equals(fit.sample.table.full_index))


def _default_counts(fit: Fit, rows: Rows) -> range:
    if fit.data is None:
        largest = np.fmax.reduce(quantiles.ppf(fit.law(rows), _DEFAULT_QUANTILE), initial=0.0)
    else:
        largest = fit.sample.y[fit.sample.counted].max()
    return range(int(min(largest, 1e18)) + 1)


def _flat(values: Any, name: str, rows: Rows) -> Array:
    if isinstance(values, Sized) and getattr(values, "shape", None) != ():
        check_size(rows, len(values), f"Pass fewer {name}")
    if isinstance(values, range):
        values = np.arange(values.start, values.stop, values.step)
    numbers = np.array(as_numbers(values, name), ndmin=1)
    if numbers.ndim > 1 or not numbers.size:
        raise ValueError(f"{name} must be a number or a flat list, not of shape {numbers.shape}.")
    return numbers


def _whole(counts: Array, name: str, which: str) -> Array:
    wrong = ~np.isfinite(counts) | (counts != np.floor(counts))
    if wrong.any():
        raise ValueError(f"{name} must be whole numbers, but has {counts[wrong][0]:g}.")
    if which == "restricted-mean" and (counts < 0).any():
        raise ValueError(f"A restricted mean needs {name} from 0 up, not {counts.min():g}.")
    return counts


def _probabilities(which: str, q: Any, rows: Rows) -> Array:
    if q is None:
        raise ValueError(f"which={which!r} needs q, such as q=0.1 for the B10 life.")
    levels = _flat(q, "q", rows)
    wrong = ~((levels >= 0) & (levels <= 1))
    if wrong.any():
        raise ValueError(f"q must lie between 0 and 1, such as 0.1, but has {levels[wrong][0]:g}.")
    return levels

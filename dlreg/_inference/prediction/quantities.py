"""What each `which` of a prediction means, and the checks of its arguments."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._distribution import quantiles
from dlreg._distribution.arguments import as_numbers
from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import unknown_name
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array, Number
from dlreg.families._law import Law

MAX_CELLS = 10**9
AT_COUNTS = ("prob", "cdf", "sf", "reliability", "hazard", "alternative_hazard")
AT_PROBABILITIES = ("quantile", "latent-quantile")
WHICH = ("mean", "var", "median", "prob-zero", "linear", *AT_PROBABILITIES, *AT_COUNTS, "params")
# The default counts reach this quantile once the data, and so their largest count, are gone.
_DEFAULT_REACH = 0.999


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity to predict, at each of `points`. `columns` is None for one value a row."""

    which: str
    points: Array
    columns: pd.Index | None = None


def choose_target(fit: Fit, rows: Rows, which: Any, y_values: Any, q: Any) -> Target:
    """Check a request. The median becomes a quantile, and P(Y = 0) a cdf."""
    if not isinstance(which, str) or which not in WHICH:
        raise ValueError(unknown_name("which", which, WHICH))
    for name, value, users in (("y_values", y_values, AT_COUNTS), ("q", q, AT_PROBABILITIES)):
        if value is not None and which not in users:
            raise ValueError(
                f"which={which!r} takes no {name}. It is for which={', '.join(map(repr, users))}."
            )
    if which in AT_COUNTS:
        counts = _counts(_default_counts(fit, rows) if y_values is None else y_values, rows)
        labels = counts.astype(np.int64) if np.abs(counts).max() < 2.0**63 else counts
        return Target(which, counts, pd.Index(labels))
    if which in AT_PROBABILITIES:
        levels = _probabilities(which, q, rows)
        if which == "latent-quantile" and not fit.law(rows).has_lifetime:
            raise ValueError(
                f"{fit.name} has no continuous lifetime, so it has no latent quantile. "
                "Use which='quantile'."
            )
        return Target(which, levels, pd.Index(levels) if np.ndim(q) else None)
    if which == "params":
        names = [parameter.name for parameter in fit.structure.parameters]
        return Target(which, np.arange(len(names)), pd.Index(names))
    if which == "linear" and fit.structure.main not in fit.structure.links:
        raise ValueError(
            f"{fit.structure.main} has no coefficients, so there is no linear predictor. "
            "Use which='params'."
        )
    which, point = {"median": ("quantile", 0.5), "prob-zero": ("cdf", 0.0)}.get(which, (which, 0.0))
    return Target(which, np.array([point]))


def check_size(rows: Rows, columns: int, remedy: str) -> None:
    """Refuse a table that is too large, before it takes any memory."""
    if max(len(rows.valid), 1) * columns > MAX_CELLS:
        raise ValueError(
            f"A table of {len(rows.valid):,} rows by {columns:,} columns is above the limit of "
            f"1e9 cells. {remedy}, or take fewer rows at a time."
        )


def _default_counts(fit: Fit, rows: Rows) -> range:
    if fit.data is None:
        largest = np.fmax.reduce(quantiles.ppf(fit.law(rows), _DEFAULT_REACH), initial=0.0)
    else:
        y, weights = fit.sample.y, fit.sample.weights
        largest = (y if weights is None else y[weights > 0]).max()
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


def _counts(y_values: Any, rows: Rows) -> Array:
    counts = _flat(y_values, "y_values", rows)
    wrong = ~np.isfinite(counts) | (counts != np.floor(counts))
    if wrong.any():
        raise ValueError(f"y_values must be whole numbers, but has {counts[wrong][0]:g}.")
    return counts


def _probabilities(which: str, q: Any, rows: Rows) -> Array:
    if q is None:
        raise ValueError(f"which={which!r} needs q, such as q=0.1 for the B10 life.")
    levels = _flat(q, "q", rows)
    wrong = ~((levels >= 0) & (levels <= 1))
    if wrong.any():
        raise ValueError(f"q must lie between 0 and 1, such as 0.1, but has {levels[wrong][0]:g}.")
    return levels


def target_values(fit: Fit, rows: Rows, target: Target) -> Array:
    """Evaluate a target. The result has a line for each point and a column for each valid row."""
    which, points = target.which, target.points[:, None]
    shape = len(points), int(rows.valid.sum())
    if not shape[1]:
        return np.empty(shape)
    if which == "params":
        return np.array([np.broadcast_to(x, shape[1]) for x in natural_values(fit, rows)], float)
    if which == "linear":
        return np.array(fit.predictors(rows)[fit.structure.main], ndmin=2)
    law = fit.law(rows)
    if which in ("mean", "var"):
        values = getattr(Distribution(law), which)()
    elif which == "quantile":
        values = quantiles.ppf(law, points)
    elif which == "latent-quantile":
        least, greatest = law.support()
        values = np.clip(latent_quantile(law, points), least, greatest + 1)
        values = np.select([points == 0, points == 1], [least, greatest + 1], values)
    else:
        values = getattr(Distribution(law), "pmf" if which == "prob" else which)(points)
    return values if np.shape(values) == shape else np.array(np.broadcast_to(values, shape))


def natural_values(fit: Fit, rows: Rows, order: int = 0) -> list[Number]:
    """Give each parameter on its natural scale."""
    working, fixed = fit.working(rows, order), fit.structure.fixed
    return [
        fixed[p.name] if p.name in fixed else p.to_natural(working[p.name])
        for p in fit.structure.parameters
    ]


def latent_quantile(law: Law, q: Array) -> Number:
    """Give the time at which the lifetime's cdf, or the count's interpolated one, reaches q."""
    return np.exp(law.log_time(np.log(q) - np.log1p(-q)))

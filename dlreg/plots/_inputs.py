"""Reading the results that a plot is given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.fit import Fit
from dlreg._inference.units import crossed

T = TypeVar("T")
_MOST_CURVES = 12


def fit_of(result: Any) -> Fit:
    """Give the record inside a result."""
    fit = getattr(result, "_fit", None)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"This plot takes the result of a dlreg model's fit(), not {type(result).__name__}."
        )
    return fit


def rows_of(fits: dict[str, Fit], random: str, chosen: Any = True) -> dict[str, FittedRows]:
    """Give each fit's `chosen` rows. One without random effects may stand beside one with some."""
    has_effects = {label: fit.problem.has_random_effects for label, fit in fits.items()}
    spares = any(has_effects.values())
    return {
        label: FittedRows.under(fit, "predicted" if spares and not has else random, chosen)
        for (label, fit), has in zip(fits.items(), has_effects.values(), strict=True)
    }


def subsets(fits: dict[str, Fit], by: Any) -> dict[str, Any]:
    """Flag the fitted rows of each value of `by`, under its label. Without `by` that is ""."""
    if by is None:
        return {"": True}
    first, *others = fits.values()
    if not all(fit.sample.index.equals(first.sample.index) for fit in others):
        raise ValueError("With by, the fits must have the same rows. Plot each on its own axes.")
    is_names = isinstance(by, list | tuple) and 0 < len(by) < len(first.sample.y)
    counted = first.sample.counted
    codes, parts = np.zeros(len(counted), dtype=np.int64), []
    for part in by if is_names and all(isinstance(name, str) for name in by) else [by]:
        values = pd.Series(column_of(first, part, "by"))
        if values[counted].isna().any():
            raise ValueError("by is missing in some fitted rows. Give those a label of their own.")
        own, levels = pd.factorize(values, sort=True)
        codes = crossed(codes, own + 1)
        parts.append((part if isinstance(part, str) else getattr(part, "name", None), own, levels))
    rows = np.flatnonzero(counted)[np.unique(codes[counted], return_index=True)[1]]
    check_curve_count(len(rows), "Group its values first, as pd.qcut(data.x, 3) does.")
    names = [", ".join(setting(name, at[own[row]]) for name, own, at in parts) for row in rows]
    return {name: codes == codes[row] for name, row in zip(names, rows, strict=True)}


def column_of(fit: Fit, value: Any, what: str) -> Any:
    """Resolve the name of a column or of a variable, an array or a Series, for the fitted rows."""
    frame = fit.sample.frame
    if isinstance(value, str) and frame is not None and value in frame:
        return frame[value]
    return fit.sample.table.align(value, what)


def check_curve_count(count: int, remedy: str) -> None:
    if count > _MOST_CURVES:
        raise ValueError(
            f"by has {count:,} values, and more than {_MOST_CURVES} curves cannot be told apart. "
            + remedy
        )


def setting(name: Any, value: Any, digits: int = 10) -> str:
    """Word the value of a variable for a legend."""
    text = f"{value:.{digits}g}" if isinstance(value, float | np.floating) else str(value)
    return text if name is None else f"{name} = {text}"


def has_bands(fit: Fit) -> bool:
    """Tell whether binomial bands hold. Under sampling weights they would be too narrow."""
    return not fit.design.has_sampling_weights


def has_errors(fit: Fit) -> bool:
    """Tell whether predictions have standard errors, as those of a penalised fit do not."""
    return fit.estimate.elastic_net is None


def labelled(items: Any, name: Callable[[T], str]) -> dict[str, T]:
    """Read one item, a list or a dict. Items without a key get their name, numbered if need be."""
    if isinstance(items, Mapping) or hasattr(items, "to_dict"):
        named = {str(key): item for key, item in items.items()}
    else:
        items = items if isinstance(items, list | tuple) else [items]
        names = [name(item) for item in items]
        repeats = Counter(names)
        named = {
            text if repeats[text] == 1 else f"{text} ({place})": item
            for place, (text, item) in enumerate(zip(names, items, strict=True), start=1)
        }
    if not named:
        raise ValueError("There is nothing to plot: the list or dict is empty.")
    return named


def results_of(results: Any) -> dict[str, Any]:
    """Read one result or several."""
    return labelled(results, lambda result: fit_of(result).title)


def fits_of(results: Any) -> dict[str, Fit]:
    """Read one result or several, which must be fits to the same counts."""
    fits = {label: fit_of(result) for label, result in results_of(results).items()}
    first, *others = fits
    for label in others:
        if not np.array_equal(_counts(fits[first]), _counts(fits[label])):
            raise ValueError(
                f"{first} and {label} were fitted to different counts, so they cannot share the "
                "observed ones. Fit them to the same rows, or plot each on its own axes."
            )
    return fits


def _counts(fit: Fit) -> np.ndarray:
    """List the distinct intervals of counts, with their weights."""
    rows = fit.problem.compact.observations
    cells, groups = np.unique([rows.lower, rows.upper], axis=1, return_inverse=True)
    return np.vstack([cells, np.bincount(groups.ravel(), rows.weights)])

"""Reading the results that a plot is given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from dlreg._inference.checks.frequencies import Marginal, row_weights
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.points import rows_for
from dlreg.families._law import Law

T = TypeVar("T")


def fit_of(result: Any) -> Fit:
    """Give the record inside a result."""
    fit = getattr(result, "_fit", None)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"This plot takes the result of a dlreg model's fit(), not {type(result).__name__}."
        )
    return fit


def other_law(fit: Fit, random: str) -> Law | None:
    """Give the law of each fitted row under `random`, or None if that is the fit's own."""
    return None if random == "predicted" else fit.law(rows_for(fit, None, {"random": random}))


def marginal_of(fit: Fit, random: str) -> Marginal:
    """Give the law of a fitted row that is picked at random."""
    if (law := other_law(fit, random)) is None:
        return Marginal.of(fit.problem, fit.estimate)
    return Marginal(law, row_weights(fit.problem.observations))


def random_by_fit(fits: dict[str, Fit], random: str) -> dict[str, str]:
    """Spare the fits without random effects, if they stand beside one that has some."""
    has_effects = {label: fit.problem.has_random_effects for label, fit in fits.items()}
    spares = any(has_effects.values())
    return {
        label: "predicted" if spares and not has else random for label, has in has_effects.items()
    }


def has_bands(fit: Fit) -> bool:
    """Tell whether binomial bands hold. Under sampling weights they would be too narrow."""
    return not fit.design.has_sampling_weights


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


def fits_of(results: Any) -> dict[str, Fit]:
    """Read one result or several, which must be fits to the same counts."""
    named: dict[str, Any] = labelled(results, lambda result: fit_of(result).title)
    fits = {label: fit_of(result) for label, result in named.items()}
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

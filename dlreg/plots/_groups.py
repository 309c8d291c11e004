"""Which group a plot of predictions is for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._inference.checks.frequencies import row_weights
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array


class HeldGroups(NamedTuple):
    """The value of `random`, the level of each grouping variable, and how a legend says that.

    `arrays` names the groupings that were given as arrays, whose labels are no columns.
    """

    random: str
    levels: dict[str, Any]
    arrays: list[str]
    label: str

    def options(self, size: int) -> dict[str, Any]:
        """Give the keywords of a prediction for so many rows."""
        groups = {name: [self.levels[name]] * size for name in self.arrays}
        return {"random": self.random, "groups": groups or None}


def labels_by_row(fit: Fit) -> pd.DataFrame:
    """Give the fitted rows' grouping variables. An array of labels goes by its grouping's name."""
    sample, columns = fit.sample, {}
    for name, grouping in fit.design.groupings.items():
        for variable in grouping.variables:
            columns[variable] = pd.Series(sample.table.column(variable, "The plot")).array
        if not grouping.variables:
            columns[name] = grouping.levels[sample.codes[name]].array
    return pd.DataFrame(columns, pd.RangeIndex(len(sample.y)))


def held_groups(
    fit: Fit, labels: pd.DataFrame, used: Array, at: Mapping[str, Any], random: str | None
) -> HeldGroups:
    """Complete the levels in `at`. `labels` are those of the `used` rows."""
    given = {name: at[name] for name in labels if name in at}
    if random is None:
        random = "average" if fit.problem.has_random_effects and not given else "predicted"
    if random != "predicted":
        text = "Average over groups" if random == "average" else "Typical group"
        return HeldGroups(random, {}, [], text)
    if labels.empty:
        return HeldGroups(random, {}, [], "")
    # Levels that share a row are nested as they should be, and their effects are estimable.
    matches = np.ones(len(used), dtype=bool)
    for name, level in given.items():
        matches &= (labels[name] == level).to_numpy(dtype=bool)
    places = np.flatnonzero(matches if matches.any() else ~matches)
    place = places[_median_row(fit, used[places])]
    levels = {name: labels[name].iloc[place] for name in labels} | given
    arrays = [name for name, grouping in fit.design.groupings.items() if not grouping.variables]
    return HeldGroups(random, levels, arrays, ", ".join(f"{k} = {v}" for k, v in levels.items()))


def _median_row(fit: Fit, rows: Array) -> int:
    """Find the place among `rows` of the one whose group effects have the median sum."""
    assert fit.estimate.effects is not None
    terms = zip(fit.design.grouped_terms, fit.estimate.effects.values, strict=True)
    sums = sum(values[fit.sample.codes[term.group][rows], 0] for term, values in terms)
    order = np.argsort(sums, kind="stable")
    totals = np.cumsum(row_weights(fit.problem.observations)[rows][order])
    return int(order[np.searchsorted(totals, totals[-1] / 2)])

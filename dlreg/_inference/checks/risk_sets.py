"""Warns of risk sets that make a product-limit estimate mislead, whatever the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dlreg._design.messages import listing
from dlreg._exceptions import warn
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array

# An early risk set is small if it is below both this size and this share of the largest.
_FEW_ROWS, _SMALL_SHARE = 20, 0.25
# Small sets matter once they alone give the whole later curve this relative standard error.
_LARGE_ERROR = 0.1

Survival = Callable[[Array], Array]


class _Steps(NamedTuple):
    """The counts at which the risk set changes, its size from each on, and the failures there."""

    counts: Array
    at_risk: Array
    failures: Array

    @classmethod
    def of(cls, rows: Observations, failed: Array) -> _Steps:
        entry = np.zeros(len(rows)) if rows.first is None else rows.first
        sizes = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
        counts, places = np.unique(
            np.r_[entry, rows.lower + failed, rows.lower], return_inverse=True
        )
        entering, leaving, failing = (
            np.bincount(place, weights, len(counts))
            for place, weights in zip(
                np.split(places, 3), (sizes, sizes, sizes * failed), strict=True
            )
        )
        return cls(counts, np.cumsum(entering - leaving), failing)


def check_risk_sets(
    groups: Mapping[str, Observations], *, fitted: Survival | None = None, late_entry: bool = True
) -> None:
    """Warn once for each fault that some groups have. The label "" stands for all the rows.

    Groups with intervals are passed over, since their rows at risk are not known. A bootstrap
    passes the `fitted` P(Y >= y), because its samples fail where the data may not have.
    """
    tied, starts = [], {}
    for label, rows in groups.items():
        failed = rows.upper == rows.lower + 1
        if not (failed | (rows.upper >= (np.inf if rows.end is None else rows.end))).all():
            continue
        is_last = rows.lower == rows.lower.max()
        if failed[is_last].any() and not failed[is_last].all():
            tied.append(label)
        if late_entry and rows.first is not None:
            start = _sound_start(_Steps.of(rows, failed), rows.first.max(), fitted)
            if start is not None:
                starts[label] = start
    if tied:
        warn(
            f"Censored rows share the count of the last failure{_among(tied)}, and no row outlives "
            "it. A row censored at y is not at risk at y, so the observed survival drops to 0 "
            "there. If they did outlive that failure, as in a test that stopped at it, refit with "
            "y + 1 for them, which is how dlreg.type2_censored lays them out."
        )
    if starts:
        start, among = int(max(starts.values())), _among(list(starts))
        warn(
            f"Under late entry, few rows are at risk before the count {start}{among}. A failure "
            "among them moves the whole observed curve, and ends it if it leaves none at risk, so "
            "this check says little about the model. For the check, refit the rows with "
            f"y >= {start}, with np.maximum(truncation, {start - 1}) as their truncation."
        )


def _among(labels: list[str]) -> str:
    return f" for {listing(labels, 3)}" if any(labels) else ""


@np.errstate(all="ignore")
def _sound_start(steps: _Steps, last_entry: float, fitted: Survival | None) -> float | None:
    """Give the count from which enough rows are at risk, if the earlier ones spoil the estimate."""
    counts, at_risk, failures = steps
    ends = np.flatnonzero(
        (failures > 0) & (failures >= at_risk * (1 - 1e-9)) & (counts < last_entry)
    )
    # An end matters if a tenth of the failures follow it. Otherwise it only cuts off a thin tail.
    ends = ends[np.cumsum(failures)[ends] <= 0.9 * failures.sum()]
    after = ends[-1] + 1 if len(ends) else 0
    enough = min(_FEW_ROWS, _SMALL_SHARE * at_risk[after:].max())
    start = after + int(np.argmax(at_risk[after:] >= enough))
    if len(ends):
        return float(counts[start])
    if not start:
        return None
    sizes = np.where(at_risk[:start] > 1e-9, at_risk[:start], np.inf)
    # Aalen's variance of the cumulative hazard, as observed and as the model expects it.
    variance = (failures[:start] / sizes**2).sum()
    if fitted is not None:
        hazards = -np.diff(np.log(fitted(counts[: start + 1])))
        variance = max(variance, np.nansum(hazards / sizes))
    return float(counts[start]) if variance > _LARGE_ERROR**2 else None

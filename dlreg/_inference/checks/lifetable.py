"""Survival and hazard of the rows at risk: Kaplan and Meier's, and the model's."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from dlreg._distribution import probabilities
from dlreg._distribution.frozen import Distribution
from dlreg._inference.checks.frequencies import Marginal, Tally, row_weights
from dlreg._inference.fit import Fit
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array
from dlreg.families._law import Law


def has_life_table(rows: Observations) -> bool:
    """Tell whether every row is exact or right-censored."""
    end = np.inf if rows.end is None else rows.end
    return bool(((rows.upper == rows.lower + 1) | (rows.upper >= end)).all())


class LifeTable:
    """Rows that are at risk at the counts from `entry` up to, but not including, `exit`.

    A row that is censored at y is known to have outlived y - 1, so it is not at risk at y.
    `law` is that of each fitted row, in place of the one given the estimated effects of groups.
    """

    def __init__(self, fit: Fit, law: Law | None = None) -> None:
        problem = fit.problem.compact
        rows = problem.observations
        if not has_life_table(rows):
            raise ValueError(
                "The Kaplan-Meier estimate needs rows that are exact or right-censored, and some "
                "are left- or interval-censored. Use dlreg.plots.worm(), qq() or pit()."
            )
        self.weights, self.failed = row_weights(rows), rows.upper == rows.lower + 1
        self.entry = np.zeros(len(rows)) if rows.first is None else rows.first
        self.exit = rows.lower + self.failed
        self.first, self.end = float(self.entry.min()), float(self.exit.max())
        self.failures = Tally.of(rows.lower, self.weights * self.failed)
        self.is_complete = bool(self.failed.all() and (self.entry == self.first).all())

        times, deaths = self.failures.values, np.diff(self.failures.cumulative)
        entered, left = (
            Tally.of(y, self.weights).below(times + 1) for y in (self.entry, self.exit)
        )
        at_risk = np.maximum(entered - left, deaths)
        self._survival = np.append(1.0, np.cumprod(1 - deaths / at_risk))
        self._greenwood = np.append(0.0, np.cumsum(deaths / at_risk / (at_risk - deaths)))

        if law is None:
            common_entry = problem.observing(
                first=None if rows.first is None else np.full(len(rows), self.first)
            )
            marginal = Marginal.of(common_entry, fit.estimate)
            self._law = common_entry.law(fit.estimate)
        else:
            # Rows of groups are never merged, so the compact ones are those that have a weight.
            weights = row_weights(fit.problem.observations)
            self._law = law.take(np.flatnonzero(weights), weights.shape)
            marginal = Marginal(self._law, self.weights)
        self._marginal = marginal if self.is_complete or marginal.is_one_law else None

    def survival(self, y: Array) -> Array:
        """Give the Kaplan-Meier estimate of P(Y >= y)."""
        return self._survival[np.searchsorted(self.failures.values, y)]

    def survival_band(self, y: Array, z: float) -> tuple[Array, Array]:
        """Give Greenwood's interval, on the scale of log(-log S)."""
        survival = self.survival(y)
        error = np.sqrt(self._greenwood[np.searchsorted(self.failures.values, y)])
        factor = np.where(survival % 1 > 0, np.exp(-z * error / np.log(survival)), 1.0)
        return survival**factor, survival ** (1 / factor)

    def trials(self, low: float, high: float) -> tuple[float, float]:
        """Give how many counts low <= y < high the rows spent at risk, and the mean of those y."""
        start, stop = np.clip(self.entry, low, high), np.clip(self.exit, low, high)
        spells = self.weights * (stop - start)
        return spells.sum(), spells @ (start + stop - 1) / (2 * spells.sum())

    def fitted_survival(self, grid: Array) -> Array:
        """Give what `survival` estimates if the model holds, on a grid that starts at `first`.

        Where entry or censoring changes the mix of rows, each step averages over those at risk.
        """
        if self._marginal is not None:
            return self._marginal.from_on(grid)
        steps = [self._mean_at_risk(low, high, _outlives) for low, high in pairwise(grid)]
        return np.append(1.0, np.cumprod(np.nan_to_num(steps, nan=1.0)))

    def fitted_hazard(self, y: Array) -> Array:
        """Give the model's hazard among the rows at risk, which is NaN if there are none."""
        marginal = self._marginal
        if marginal is None:
            return np.array([self._mean_at_risk(k, k + 1, _hazard) for k in y])
        if marginal.is_one_law:
            return probabilities.hazard(marginal.law, y)
        return 1 - marginal.from_on(y + 1) / marginal.from_on(y)

    def fitted_mean(self) -> float:
        """Give the model's mean count, if the table `is_complete`."""
        marginal = self._marginal
        assert marginal is not None
        return float((marginal.weights * Distribution(marginal.law).mean()).sum() / marginal.total)

    def _mean_at_risk(self, low: Any, high: Any, quantity: Callable[..., Any]) -> float:
        rows = np.flatnonzero((self.entry < high) & (self.exit > low))
        if not len(rows):
            return np.nan
        values = quantity(self._law.take(rows, self.weights.shape), low, high)
        return float((self.weights[rows] * values).sum() / self.weights[rows].sum())


def _outlives(law: Law, low: Any, high: Any) -> Array:
    return np.exp(law.log_survival(high) - law.log_survival(low))


def _hazard(law: Law, y: Any, _: Any) -> Array:
    return probabilities.hazard(law, y)

"""Survival and hazard: the nonparametric estimate, and what that estimates if the model holds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dlreg._distribution import probabilities
from dlreg._distribution.frozen import Distribution
from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.checks.frequencies import CELLS_AT_ONCE, Marginal, Tally
from dlreg._inference.checks.nonparametric import Nonparametric
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells
from dlreg.families._wrappers import Truncated

# The rows at risk are followed count by count, or in about this many steps if that is fewer.
_MOST_STEPS = 400


class LifeTable:
    """Observed and fitted survival from the count `first` on. The data reach as far as `end`.

    A row is at risk at the counts from `entry` up to, but not including, `exit`. One that is
    censored at y is known to have outlived y - 1, so it is not at risk at y.

    Kaplan and Meier's estimate takes the counts that an upper truncation let through as they are.
    With `untruncates`, or with intervals, Turnbull's allows for those that it hid.
    """

    def __init__(self, rows: FittedRows, *, untruncates: bool = False) -> None:
        seen = rows.observations
        self.rows, self.weights, self.failed = rows, rows.weights, rows.is_exact
        self.entry, self.exit = rows.first, seen.lower + self.failed
        self.is_turnbull = rows.has_intervals or (untruncates and rows.end.min() < rows.end.max())
        self.first = float(self.entry.min())
        self.end = float(np.where(rows.is_open, seen.lower, seen.upper).max())
        self.failures = Tally.of(seen.lower, self.weights * self.failed)
        is_level = bool((self.entry == self.first).all())
        self.is_complete = is_level and bool(self.failed.all()) and not self.is_turnbull
        # Late entry, or censoring among the failures, can change the mix of the rows at risk.
        self._keeps_mix = is_level and (seen.lower[rows.is_open] == self.end).all()
        upper = seen.upper if self.is_turnbull else np.where(self.failed, seen.upper, np.inf)
        end = rows.end if self.is_turnbull else None
        self.estimate = Nonparametric.of(seen.lower, upper, self.weights, self.entry, end)

    @property
    def name(self) -> str:
        """What the observed curve is called."""
        if self.is_turnbull:
            return "Turnbull"
        return "Observed" if self.is_complete else "Kaplan-Meier"

    @cached_property
    def known(self) -> Array:
        """The counts y at which the data determine P(Y >= y), and between which it is linear."""
        ends = np.union1d(self.estimate.left, self.estimate.right)
        return np.union1d(ends[ends < self.end], [self.first, self.end])

    def survival(self, y: Any) -> Array:
        """Give the estimate of P(Y >= y)."""
        return 1 - self.estimate.below(y)

    def survival_band(self, y: Array, z: float) -> tuple[Array, Array]:
        """Give the interval on the scale of log(-log S). For Kaplan and Meier it is Greenwood's."""
        survival, sizes = self.survival(y), self.estimate.sizes[self.estimate.passed(y)]
        error = np.sqrt((1 - survival) / survival / sizes)
        factor = np.where(survival % 1 > 0, np.exp(-z * error / np.log(survival)), 1.0)
        return survival**factor, survival ** (1 / factor)

    def trials(self, low: float, high: float) -> tuple[float, float]:
        """Give how many counts low <= y < high the rows spent at risk, and the mean of those y."""
        start, stop = np.clip(self.entry, low, high), np.clip(self.exit, low, high)
        spells = self.weights * (stop - start)
        return spells.sum(), spells @ (start + stop - 1) / (2 * spells.sum())

    @cached_property
    def population(self) -> Marginal:
        """The law of the population that truncation selected the rows from."""
        rows = self.rows
        if not rows.observations.is_truncated:
            return rows.marginal
        log_seen = rows.population().log_prob(Cells(rows.first, rows.end))
        weights = self.weights * np.exp(np.min(log_seen) - log_seen)
        return Marginal.merging(rows.population(), weights)

    @cached_property
    def marginal(self) -> Marginal | None:
        """The mixture that the estimate tends to, unless the mix of the rows at risk changes."""
        rows = self.rows
        shares_end = rows.end.min() == rows.end.max()
        if not rows.observations.is_truncated:
            is_fixed = self._keeps_mix or self.is_turnbull or rows.marginal.is_one_law
            return rows.marginal if is_fixed else None
        if self._keeps_mix and (shares_end or not self.is_turnbull):
            return rows.marginal
        if not (self.is_turnbull or (shares_end and self.population.is_one_law)):
            return None
        if rows.observations.subjects is not None and not self.population.is_one_law:
            raise ValueError(
                "Turnbull's estimate of intervals has no fitted counterpart for episodes with "
                "covariates. Check the fit with dlreg.plots.pp(), qq(), worm() or pit()."
            )
        law, weights = self.population.law, self.population.weights
        seen = np.float64(self.first), rows.end.max()
        log_weights = np.log(weights) + law.log_prob(Cells(*seen))
        return Marginal(Truncated(law, *seen), np.exp(log_weights - log_weights.max()))

    def fitted_survival(self, y: Array) -> Array:
        """Give what `survival` estimates if the model holds."""
        if self.marginal is not None:
            return self.marginal.from_on(y)
        return np.exp(np.interp(y, *self._log_survival_at_risk))

    @cached_property
    def _log_survival_at_risk(self) -> tuple[Array, Array]:
        """Multiply, step by step, the mean chance of outliving it among the rows at risk."""
        span, part = self.end - self.first, _MOST_STEPS // 4
        grid = np.arange(self.first, self.first + min(span, _MOST_STEPS) + 1)
        if span > _MOST_STEPS:
            spaced = self.first + np.append(np.linspace(0, span, part), np.geomspace(1, span, part))
            levels = np.linspace(0, 1, part)
            events = (np.quantile(y, levels, method="lower") for y in (self.entry, self.known))
            grid = np.unique(np.concatenate([spaced.round(), *events]))
        outliving, at_risk = np.zeros((2, len(grid) - 1))
        size, step = len(self.weights), CELLS_AT_ONCE // len(grid)
        for start in range(0, size, step):
            rows = slice(start, start + step)
            own = Marginal(self.rows.law.take(rows, (size,)), self.weights[rows])
            is_at_risk = (self.entry[rows] <= grid[:-1, None]) & (self.exit[rows] > grid[:-1, None])
            chances = np.exp(np.diff(own.by_row("log_survival", grid), axis=0))
            outliving += (np.nan_to_num(chances) * is_at_risk) @ own.weights
            at_risk += is_at_risk @ own.weights
        steps = np.where(at_risk > 0, np.clip(outliving / at_risk, 1e-300, 1.0), 1.0)
        return grid, np.append(0.0, np.cumsum(np.log(steps)))

    def fitted_hazard(self, y: Array) -> Array:
        """Give the model's hazard among the rows at risk, which is NaN if there are none."""
        marginal = self.marginal
        if marginal is None:
            return np.array([self._hazard_at_risk(k) for k in y])
        if marginal.is_one_law:
            return probabilities.hazard(marginal.law, y)
        return 1 - marginal.from_on(y + 1) / marginal.from_on(y)

    def _hazard_at_risk(self, y: Any) -> float:
        rows = np.flatnonzero((self.entry <= y) & (self.exit > y))
        if not len(rows):
            return np.nan
        values = probabilities.hazard(self.rows.law.take(rows, self.weights.shape), y)
        return float((self.weights[rows] * values).sum() / self.weights[rows].sum())

    def fitted_mean(self) -> float:
        """Give the model's mean count, if the table `is_complete`."""
        marginal = self.rows.marginal
        return float((marginal.weights * Distribution(marginal.law).mean()).sum() / marginal.total)

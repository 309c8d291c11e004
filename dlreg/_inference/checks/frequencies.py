"""The distribution of a row picked at random: observed, and averaged over the fitted laws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._distribution.blocks import BLOCK
from dlreg._distribution.interpolation import tabulated
from dlreg._distribution.quantiles import ppf
from dlreg._inference.fit import Fit
from dlreg._inference.units import crossed
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg.families._law import Law

# This many rows place cells and grids well enough.
_SKETCH_ROWS = 256
_LARGEST_COUNT = 1e300
# The size of a table of counts by rows.
CELLS_AT_ONCE = 2**21


def row_weights(rows: Observations) -> Array:
    """Give the frequency weights, which are ones if there are none."""
    return np.ones(len(rows)) if rows.weights is None else rows.weights


def even_picks(weights: Array, size: int) -> Array:
    """Pick evenly spaced rows of the expanded data. With `size` the total, that is all of them."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(size) + 0.5) * (totals[-1] / size))


def refuse_censored(fit: Fit, what: str) -> None:
    """Raise ValueError if a row that counts is censored."""
    if fit.problem.compact.observations.is_censored:
        raise ValueError(
            f"{what} needs exact counts, and some rows are censored. Check the fit with "
            "gof() or dlreg.plots.diagnostics(), which allow for censoring."
        )


@dataclass(frozen=True, eq=False)
class Tally:
    """The distinct counts in order, and the weight of the rows before each and after the last."""

    values: Array
    cumulative: Array

    @classmethod
    def of(cls, counts: Array, weights: Array) -> Tally:
        used = weights > 0
        values, groups = np.unique(counts[used], return_inverse=True)
        return cls(values, np.append(0.0, np.cumsum(np.bincount(groups, weights[used]))))

    @property
    def total(self) -> float:
        return float(self.cumulative[-1])

    def below(self, y: Any) -> Array:
        """Give the weight of the rows whose count is less than y."""
        return self.cumulative[np.searchsorted(self.values, y)]

    def quantile(self, q: Any) -> Array:
        """Give the least count at or below which a share q of the weight lies."""
        return self.values[np.searchsorted(self.cumulative[1:], q * self.total * (1 - 1e-14))]


@dataclass(frozen=True, eq=False)
class Marginal:
    """A mixture of the rows' laws, in proportion to their weights."""

    law: Law
    weights: Array

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> Marginal:
        problem = problem.compact
        return cls.merging(problem.law(estimate), row_weights(problem.observations))

    @classmethod
    def merging(cls, law: Law, weights: Array) -> Marginal:
        """Merge the rows that have the same law, but for the rounding of their predictors."""
        shape = weights.shape
        columns = [np.broadcast_to(x, shape) for x in law.arrays() if np.ndim(x)]
        columns = [x for x in columns if not np.allclose(x, x[0], rtol=1e-13, atol=0)]
        codes = np.zeros(shape, dtype=np.int64)
        for column in columns:
            codes = crossed(codes, np.unique(column, return_inverse=True)[1])
        rows = np.unique(codes, return_index=True)[1]
        return cls(law.take(rows, shape), np.bincount(codes, weights))

    @cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def is_one_law(self) -> bool:
        return len(self.weights) == 1

    @property
    def least(self) -> float:
        return float(np.min(self.law.support()[0]))

    def below(self, y: Any) -> Array:
        """Give P(Y < y)."""
        return self._average("log_cdf", y)

    def from_on(self, y: Any) -> Array:
        """Give P(Y >= y)."""
        return self._average("log_survival", y)

    def between(self, edges: Array) -> Array:
        """Give the probability from each edge up to the next, by way of the smaller tail."""
        below = self.below(edges)
        masses, far = np.diff(below), below > 1 - 1e-4
        if far.sum() > 1:
            masses[far[:-1]] = -np.diff(self.from_on(edges[far]))
        return np.maximum(masses, 0.0)

    def _average(self, log_tail: str, y: Any) -> Array:
        y, count = np.asarray(y, dtype=float), len(self.weights)
        sums, step = np.zeros(len(y)), max(1, CELLS_AT_ONCE // count)
        for first in range(0, len(y), step):
            points = y[first : first + step]
            sums[first : first + step] = np.exp(self.by_row(log_tail, points)) @ self.weights
        return sums / self.total

    def by_row(self, log_tail: str, y: Array) -> Array:
        """Give the law's method `log_tail` at each count, by row."""

        def log_tails(law: Law, points: Array) -> Array:
            step = max(1, BLOCK // math.prod(law.shape))
            tail = getattr(law, log_tail)
            return np.vstack([tail(points[i : i + step]) for i in range(0, len(points), step)])

        tails = np.empty((len(y), len(self.weights)))
        # A tail outside the support is 0 or 1 in some rows, and would keep all from interpolation.
        least, greatest = self.law.support()
        is_inside = (y > np.max(least)) & (y <= np.min(greatest)) & (y < np.inf)
        inside = y[is_inside, None]
        table = tabulated(lambda law: log_tails(law, inside), self.law) if len(inside) else None
        is_left = ~is_inside | (table is None)
        if table is not None:
            tails[is_inside] = table
        if is_left.any():
            tails[is_left] = log_tails(self.law, y[is_left, None])
        return tails

    def quantile(self, q: Array) -> Array:
        """Give the least count k with P(Y <= k) >= q, for q inside (0, 1)."""
        if self.is_one_law:
            return ppf(self.law, q)
        # Bisect on k + 1, which lies above `low` and at most at `high`.
        low, high = np.zeros(len(q)), np.full(len(q), _LARGEST_COUNT)
        while True:
            middle = np.floor(np.minimum(low / 2 + high / 2, 2 * (low + 1) ** 1.5))
            unsettled = np.flatnonzero((middle > low) & (middle < high))
            if not len(unsettled):
                return high - 1
            points, groups = np.unique(middle[unsettled], return_inverse=True)
            enough = self.below(points)[groups] >= q[unsettled]
            high[unsettled[enough]] = middle[unsettled[enough]]
            low[unsettled[~enough]] = middle[unsettled[~enough]]

    def sketch(self) -> Marginal:
        """Give a mixture of few rows, spread evenly over the order of their medians."""
        if self.is_one_law or self.total <= _SKETCH_ROWS:
            return self
        shape = self.weights.shape
        order = np.argsort(np.broadcast_to(self.law.log_time(np.float64(0.0)), shape))
        picks = order[even_picks(self.weights[order], _SKETCH_ROWS)]
        rows, repeats = np.unique(picks, return_counts=True)
        return Marginal(self.law.take(rows, shape), repeats * (self.total / _SKETCH_ROWS))

"""Left and interval censoring for simulated counts, as the data suggest that it happens.

The data show only the two inspections around each failure. But if censoring is ignorable, an
interval A is reported with the same probability q(A) for every count in it, and the nonparametric
estimate of that is the share of the rows that report A, over Turnbull's estimate of P(A) (Gill, van
der Laan and Robins 1997). That reproduces a table of classes exactly. If each row had only one
inspection, the data show the whole scheme, and each row keeps its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlreg._inference.checks.frequencies import Tally
from dlreg._inference.checks.nonparametric import Nonparametric
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.draws import (
    LARGEST_COUNT,
    Batch,
    SimulatedCounts,
    batches_of,
    expanded,
)
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

# Inspections may depend on entry, on the arms of a test, and on how soon units are expected to
# fail. So each stratum gets a scheme of its own. A variable with few values splits the rows if its
# values have so many rows on average, and any other variable makes parts of so many rows.
_FEW_VALUES, _ROWS_PER_VALUE, _ROWS_PER_PART = 10, 10, 100
_PROPOSALS = 4096


@dataclass(frozen=True, eq=False)
class Scheme:
    """The intervals that were reported, by their lower ends, and the probability q of each."""

    lower: Array
    upper: Array
    chances: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> Scheme:
        (lower, upper), counts = np.unique([lower, upper], axis=1, return_counts=True)
        estimate = Nonparametric.of(lower, upper, 1.0 * counts)
        masses = estimate.cdf[estimate.passed(upper)] - estimate.cdf[estimate.passed(lower)]
        return cls(lower, upper, counts / counts.sum() / masses)

    def draw(self, y: Array, generator: np.random.Generator) -> Array:
        """Stack the ends of an interval for each count. What probability is left over gives NaN."""
        totals, by_upper = np.append(0.0, np.cumsum(self.chances)), np.argsort(self.upper)
        ended = np.append(0.0, np.cumsum(self.chances[by_upper]))
        start = np.searchsorted(np.maximum.accumulate(self.upper), y, side="right")
        stop = np.searchsorted(self.lower, y, side="right")
        holding = totals[stop] - ended[np.searchsorted(self.upper[by_upper], y, side="right")]
        picks = np.full(len(y), -1)
        waiting = np.flatnonzero((generator.random(len(y)) < holding) & (start < stop))
        # Propose among the intervals from `start` to `stop`, until one does not end too early.
        while len(waiting):
            tries = np.repeat(waiting, max(1, _PROPOSALS // len(waiting)))
            marks = generator.uniform(totals[start[tries]], totals[stop[tries]])
            proposed = np.minimum(np.searchsorted(totals, marks, side="right"), stop[tries]) - 1
            holds = self.upper[proposed] > y[tries]
            picks[tries[holds]] = proposed[holds]
            waiting = waiting[picks[waiting] < 0]
        return np.where(picks < 0, np.nan, [self.lower[picks], self.upper[picks]])

    def gaps(self, y: Array) -> Array:
        """Stack the ends of the gap between intervals that each count is in, or else 0 and inf."""
        started = np.searchsorted(self.lower, y, side="right")
        reached = np.append(0.0, np.maximum.accumulate(self.upper))[started]
        ends = [reached, np.append(self.lower, np.inf)[started]]
        return np.where(reached <= y, ends, [[0.0], [np.inf]])


@dataclass(frozen=True, eq=False)
class InspectedCounts:
    """Draws counts from a fit, and reports them as intervals like those of its data.

    What a stratum's scheme leaves over goes to the `pooled` one. What that leaves over falls
    between two neighbouring `edges`, or is exact where `is_fine` says that the rows beside it are.
    `visits` has each row's inspection, if none had more than one.
    """

    counts: SimulatedCounts
    strata: list[tuple[Array, Scheme]]
    pooled: Scheme
    edges: Array
    is_fine: Array
    visits: Array | None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fit: Fit, cuts: Array) -> InspectedCounts:
        """Estimate the schemes. No interval will straddle any `cuts` that the data's do not."""
        problem = expanded(fit.problem)
        rows = problem.observations
        # An interval that reaches an end of its row's range does so for the row that gets it too.
        lower = np.where(rows.lower > (0 if rows.first is None else rows.first), rows.lower, 0)
        upper = np.where(
            rows.upper < (np.inf if rows.end is None else rows.end), rows.upper, np.inf
        )
        strata = [
            (own, Scheme.of(lower[own], upper[own])) for own in _strata(problem, fit.estimate)
        ]
        edges = np.unique(np.concatenate([[0.0, np.inf], cuts, rows.lower, rows.upper]))
        is_exact = np.isin(edges[:-1], rows.lower[rows.upper == rows.lower + 1])
        is_fine = np.convolve(is_exact, np.ones(3))[1:-1] > 0
        is_single = ((lower == 0) | (upper == np.inf)).all()
        visits = np.where(upper < np.inf, upper, lower) if is_single else None
        counts = SimulatedCounts(problem, fit.estimate, None)
        return cls(counts, strata, Scheme.of(lower, upper), edges, is_fine, visits)

    @property
    def problem(self) -> Problem:
        return self.counts.problem

    @property
    def estimate(self) -> Estimate:
        return self.counts.estimate

    def batches(self, generator: np.random.Generator, count: int) -> Iterator[Batch]:
        y, rows = self.counts.draw(generator, count)["lower"], self.problem.observations
        if self.visits is None:
            lower, upper = self._by_stratum(y, generator)
        else:
            lower = np.where(y < self.visits, 0.0, self.visits)
            upper = np.where(y < self.visits, self.visits, np.inf)
        lower = lower if rows.first is None else np.maximum(lower, rows.first)
        upper = upper if rows.end is None else np.minimum(upper, rows.end)
        return batches_of(self.problem, {"lower": lower, "upper": upper})

    def _by_stratum(self, counts: Array, generator: np.random.Generator) -> Array:
        reported = np.empty((2, *counts.shape))
        for own, scheme in self.strata:
            y = counts[:, own].ravel()
            ends = scheme.draw(y, generator)
            is_left = np.isnan(ends[0])
            ends[:, is_left] = np.clip(
                self._pooled(y[is_left], generator), *scheme.gaps(y[is_left])
            )
            reported[..., own] = ends.reshape(2, len(counts), -1)
        return reported

    def _pooled(self, y: Array, generator: np.random.Generator) -> Array:
        cells = np.searchsorted(self.edges, y, side="right") - 1
        is_exact = self.is_fine[cells] & (y < LARGEST_COUNT)
        rest = np.where(is_exact, [y, y + 1], [self.edges[cells], self.edges[cells + 1]])
        ends = self.pooled.draw(y, generator)
        return np.where(np.isnan(ends), rest, ends)


def _strata(problem: Problem, estimate: Estimate) -> list[Array]:
    size, first = len(problem.observations), problem.observations.first
    # A low quantile of life stays finite if some never fail.
    times = problem.observing(first=None, end=None).law(estimate).log_time(np.float64(-2.0))
    arms = [x for m in problem.matrices.values() for x in m.T if len(np.unique(x)) <= _FEW_VALUES]
    strata = [np.arange(size)]
    for key in [*([] if first is None else [first]), *arms, np.broadcast_to(times, size).round(9)]:
        strata = [part for rows in strata for part in _split(rows, key[rows])]
    return strata


def _split(rows: Array, key: Array) -> list[Array]:
    tally = Tally.of(key, np.ones(len(key)))
    tops = tally.values
    if len(tops) > min(_FEW_VALUES, len(key) // _ROWS_PER_VALUE):
        count = min(_FEW_VALUES, len(key) // _ROWS_PER_PART)
        tops = tally.quantile(np.arange(1, count) / count)
    codes = np.searchsorted(tops, key)
    return [rows[codes == code] for code in np.unique(codes)]

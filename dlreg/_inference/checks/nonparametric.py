"""The nonparametric maximum-likelihood estimate of a distribution from censored, truncated rows.

It is Turnbull's (1976), with Frydman's (1994) intervals under truncation. If every row is exact or
right-censored, or the rows are a table of disjoint classes, it is Kaplan and Meier's, in closed
form. Otherwise steps of EM alternate with those of the iterative convex minorant algorithm, as in
Wellner and Zhan (1997), on the cumulative hazard H = -log S.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dlreg._exceptions import warn
from dlreg._numerics.jets import Array

# The iterations stop once no probability moves by more than this share of the mass before the last.
_TOLERANCE, _MOST_ITERATIONS = 1e-8, 2000
# A jump of H below this share of the largest is one that the iterations are taking to zero.
_NO_JUMP = 1e-7
# And one above this, which no row is known to outlive, they are taking to infinity.
_ENDLESS_JUMP = 9.0
# The variance treats H as free at this many places at most, and interpolates between them.
_MOST_KNOTS = 400


@dataclass(frozen=True, eq=False)
class Nonparametric:
    """Masses on the disjoint intervals left <= T < right. Within one, the data say nothing.

    `hazard` is H before each interval, and the last takes all that remains. `at_risk` is the weight
    of the rows that are known to outlive each, or to fail in it.
    """

    left: Array
    right: Array
    hazard: Array
    at_risk: Array
    _likelihood: _Likelihood
    # The position of each interval among the likelihood's cells.
    _cells: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, lower: Array, upper: Array, weights: Array, first: Any = None, end: Any = None
    ) -> Nonparametric:
        """Estimate from rows that say lower <= T < upper, and are seen only if first <= T < end."""
        first = np.broadcast_to(-np.inf if first is None else first, lower.shape)
        end = np.broadcast_to(np.inf if end is None else end, lower.shape)
        left, right = _innermost(np.append(lower, end), np.append(upper, first))
        # The rows' ends, as the number of cells before them.
        ends = [np.searchsorted(left, x) for x in (first, lower, upper, end)]
        likelihood = _Likelihood.of(ends, weights, len(left))
        hazard = likelihood.maximize()
        if (is_final := (np.diff(hazard) > _ENDLESS_JUMP) & (likelihood.survivors == 0)).any():
            likelihood = _Likelihood.of(ends, weights, len(left), int(is_final.argmax()))
            hazard = likelihood.maximize()
        cells = np.flatnonzero(np.append(np.diff(hazard) > 0, True))
        exits = ends[1] + (ends[2] == ends[1] + 1)
        at_risk = _covering(ends[0], exits, weights, len(left))[cells]
        return cls(left[cells], right[cells], hazard[cells], at_risk, likelihood, cells)

    @cached_property
    def cdf(self) -> Array:
        """P(T < left) for each interval, and then 1."""
        return np.append(-np.expm1(-self.hazard), 1.0)

    def passed(self, t: Any) -> Array:
        """Count the intervals that end by t."""
        return np.searchsorted(self.right, t, side="right")

    def below(self, t: Any) -> Array:
        """Give P(T < t). The mass of a bounded interval is spread evenly over it."""
        passed = np.minimum(self.passed(t), len(self.left) - 1)
        with np.errstate(all="ignore"):
            share = (t - self.left[passed]) / (self.right - self.left)[passed]
        share = np.clip(np.nan_to_num(share), 0.0, 1.0)
        return self.cdf[passed] + share * np.diff(self.cdf)[passed]

    @cached_property
    def sizes(self) -> Array:
        """For each value of `cdf`, the size of a complete sample that would give it as precisely.

        For complete data that is their number, and under right censoring Greenwood's F S / var.
        """
        with np.errstate(all="ignore"):
            inner = np.expm1(self.hazard[1:]) / np.where(
                self._variances > 0, self._variances, np.nan
            )
        last = self.at_risk[-1] * np.exp(self.hazard[-1])
        return np.concatenate([self.at_risk[:1], inner, [last]])

    def variance_between(self, start: Array, stop: Array) -> Array:
        """Give the variance of ``hazard[stop] - hazard[start]``."""
        if self._likelihood.is_product_limit:
            variances = np.append(0.0, self._variances)
            return variances[stop] - variances[start]
        shape, covariance = self._covariance
        steps = (shape[self._cells[stop]] - shape[self._cells[start]]).toarray()
        return ((steps @ covariance) * steps).sum(axis=1)

    @cached_property
    def _variances(self) -> Array:
        """Those of `hazard` from the second interval on, by the observed information."""
        if self._likelihood.is_product_limit:
            return np.cumsum(np.expm1(np.diff(self.hazard)) / self.at_risk[:-1])
        knots = self._knots
        return np.interp(self.hazard[1:], self.hazard[knots], self._covariance[1].diagonal())

    @property
    def _knots(self) -> Array:
        """Pick the intervals at which H is free. They are closer in the tails."""
        count = len(self.left) - 1
        if count <= _MOST_KNOTS:
            return np.arange(count + 1)
        even, tail = (
            np.linspace(0, count, _MOST_KNOTS // 2),
            np.geomspace(1, count, _MOST_KNOTS // 4),
        )
        return np.unique(np.round([*even, *tail, *(count - tail)])).astype(int)

    @cached_property
    def _covariance(self) -> tuple[Any, Array]:
        """Give H before each cell as a matrix times H at the knots, and the covariance of that."""
        cells, knots = np.arange(self._cells[-1] + 1), self._knots
        hazard = self.hazard[np.searchsorted(self._cells, cells)]
        place = np.interp(hazard, self.hazard[knots], np.arange(len(knots)))
        low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
        entries = np.append(1 - place + low, place - low), (np.tile(cells, 2), np.append(low, high))
        shape = sparse.csr_matrix(entries, (len(cells), len(knots)))
        steps = shape[self._likelihood.stop] - shape[self._likelihood.start]
        curvature = sparse.diags(self._likelihood.curvatures(hazard))
        information = (steps.T @ curvature @ steps).toarray()
        covariance = np.zeros_like(information)
        covariance[1:, 1:] = np.linalg.pinv(information[1:, 1:], 1e-13, hermitian=True)
        return shape, covariance


def _innermost(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Give the intervals from a start to the next stop that hold no other start."""
    starts, stops = np.unique(starts[starts < np.inf]), np.unique(stops)
    following = np.searchsorted(stops, starts, side="right")
    is_last = (following != np.append(following[1:], len(stops))) & (following < len(stops))
    return starts[is_last], stops[following[is_last]]


def _covering(start: Array, stop: Array, values: Array, size: int) -> Array:
    """Sum, for each of `size` cells, the values of the runs start <= cell < stop that hold it."""
    changes = np.bincount(start, values, size + 1) - np.bincount(stop, values, size + 1)
    return np.cumsum(changes[:size], dtype=float)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The log-likelihood of H, which has a value before each cell, and is infinite after the last.

    It is ``-survivors @ diff(H) + weights @ log(1 - exp(H[start] - H[stop]))``. A run of cells with
    a positive weight holds failures, and one with a negative weight is a range of truncation.
    """

    survivors: Array
    start: Array
    stop: Array
    weights: Array

    @classmethod
    def of(
        cls, ends: list[Array], weights: Array, size: int, last: int | None = None
    ) -> _Likelihood:
        """Take rows whose ends count cells, of `size` in all. Cell `last` gets all that remains."""
        (first, lower, upper, end), ones = ends, np.ones(len(weights))
        is_passed = _covering(first, lower, ones, size) > 0
        if last is None:
            may_fail = _covering(lower, upper, ones * (upper < size), size) > 0
            hides = _covering(first, end, ones * (end < size), size) > 0
            # As Kaplan and Meier's does, the estimate ends where all at risk may have failed.
            last = np.append(np.flatnonzero(may_fail & ~is_passed & ~hides), size - 1)[0]
        survivors = (_covering(first, lower, weights, size) * is_passed)[:last]
        start, stop = np.append(lower, first), np.append(upper, end)
        is_bounded = stop <= last
        runs, which = np.unique(start[is_bounded] * size + stop[is_bounded], return_inverse=True)
        totals = np.bincount(which, np.append(weights, -weights)[is_bounded], len(runs))
        start, stop = np.divmod(runs[totals != 0], size)
        return cls(survivors, start, stop, totals[totals != 0])

    @cached_property
    def is_product_limit(self) -> bool:
        return bool(((self.stop == self.start + 1) & (self.weights > 0)).all())

    def maximize(self) -> Array:
        """Give H."""
        spans, size = self.stop - self.start, len(self.survivors)
        failures = _covering(self.start, self.stop, np.maximum(self.weights, 0) / spans, size)
        if self.is_product_limit:
            return self._from_life_table(failures, self.survivors)
        hazard = self._from_life_table(failures, self.survivors + failures)
        for _ in range(_MOST_ITERATIONS):
            before, hazard = hazard, self._minorant_step(self._em_step(hazard))
            if np.abs(np.exp(-hazard) - np.exp(-before)).max() <= -_TOLERANCE * np.expm1(
                -hazard[-1]
            ):
                break
        else:
            warn(
                "Turnbull's estimate has not settled, so it is approximate. That happens when the "
                "rows' ranges of truncation hardly overlap. Check rows with similar ranges apart."
            )
        jumps = np.diff(hazard)
        is_kept = (jumps > _NO_JUMP * hazard[-1]) | self._is_needed(jumps > _NO_JUMP * hazard[-1])
        return np.append(0.0, np.cumsum(jumps * is_kept))

    def _is_needed(self, has_mass: Array) -> Array:
        """Flag the cells of the runs of failures that would otherwise have no mass at all."""
        counts = np.append(0, np.cumsum(has_mass))
        is_empty = (counts[self.stop] == counts[self.start]) & (self.weights > 0)
        return _covering(self.start, self.stop, 1.0 * is_empty, len(has_mass)) > 0

    def _from_life_table(self, failures: Array, survivors: Array) -> Array:
        is_possible = self._is_needed(np.zeros(len(failures), dtype=bool))
        odds = np.where(is_possible, np.fmin(np.maximum(failures, 0.0) / survivors, 1e15), 0.0)
        return np.append(0.0, np.cumsum(np.log1p(odds)))

    def _value(self, hazard: Array) -> float:
        shares = -np.expm1(hazard[self.start] - hazard[self.stop])
        return float(self.weights @ np.log(shares) - self.survivors @ np.diff(hazard))

    def _slopes(self, hazard: Array) -> Array:
        """Give the derivative of each run's term by the rise of H over it."""
        return self.weights / np.expm1(hazard[self.stop] - hazard[self.start])

    def curvatures(self, hazard: Array) -> Array:
        """Give minus the second derivative of the same."""
        return self.weights / (2 * np.sinh((hazard[self.stop] - hazard[self.start]) / 2)) ** 2

    def _em_step(self, hazard: Array) -> Array:
        """Share each failure among its cells, and add the survivors that truncation hid."""
        alive, slopes, size = np.exp(-hazard), self._slopes(hazard), len(self.survivors)
        density = _covering(self.start, self.stop, np.maximum(slopes, 0) / alive[self.stop], size)
        later = density * alive[1:] - _covering(self.start, self.stop, slopes, size)
        failures = density * alive[1:] * np.expm1(np.diff(hazard))
        return self._from_life_table(failures, self.survivors + np.maximum(later, 0.0))

    def _minorant_step(self, hazard: Array) -> Array:
        """Take a Newton step with the Hessian's diagonal, and project it on the rising curves."""
        size, slopes = len(hazard), self._slopes(hazard)
        gradient = np.bincount(self.stop, slopes, size) - np.bincount(self.start, slopes, size)
        gradient += np.diff(self.survivors, prepend=0.0, append=0.0)
        bends = np.maximum(self.curvatures(hazard), 0.0)
        diagonal = np.bincount(self.stop, bends, size) + np.bincount(self.start, bends, size)
        diagonal = np.maximum(diagonal, 1e-9 * bends.mean())
        target = np.maximum(_isotonic((hazard + gradient / diagonal)[1:], diagonal[1:]), 0.0)
        value, step = self._value(hazard), np.append(0.0, target) - hazard
        for share in (1.0, 0.5, 0.1):
            if value <= self._value(hazard + share * step) < np.inf:
                return np.maximum.accumulate(hazard + share * step)
        return hazard


def _isotonic(values: Array, weights: Array) -> Array:
    """Give the rising sequence that is nearest in least squares, by pooling adjacent violators."""
    sums, lengths = values * weights, np.ones(len(values), dtype=int)
    while not (rises := np.diff(sums / weights) >= 0).all() and len(sums) > 1:
        starts = np.flatnonzero(np.append(True, rises))
        sums, weights, lengths = (np.add.reduceat(x, starts) for x in (sums, weights, lengths))
    return np.repeat(sums / weights, lengths)

"""The one form that the meat of every sandwich takes: a sum of squares of total scores."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class Squares:
    """Totals the rows' scores by cell, and sums the totals' squares and any lagged products.

    Attributes
    ----------
    cells : array of int
        The cell of each row: its cluster, its period, or the row itself.
    weights : array
        How many times each row counts in its cell.
    multiple : float or array
        What multiplies the sum. Without lags, each cell may have its own.
    ends, copies, lag_weights : array, optional
        A cell stands for `copies` adjacent periods, of which the last is its entry in `ends`. Those
        rise. The product of two periods has the weight of the lag between them.
    """

    cells: Array
    weights: Array
    multiple: Array | float = 1.0
    ends: Array | None = None
    copies: Array | None = None
    lag_weights: Array | None = None

    def of(self, scores: Array) -> Array:
        used = np.flatnonzero(self.weights)
        shape = self.cells.max() + 1, len(scores)
        totals = sparse.csr_matrix((self.weights[used], (self.cells[used], used)), shape) @ scores
        if self.lag_weights is None:
            return (totals.T * self.multiple) @ totals
        assert self.ends is not None and self.copies is not None
        return self.multiple * _lagged(totals, self.ends, self.copies, self.lag_weights)


def meat_of(parts: Iterable[Squares], scores: Array) -> Array:
    """Give the meat of a sandwich, from scores by row that include any sampling weights."""
    return sum((part.of(scores) for part in parts), np.zeros((scores.shape[1],) * 2))


def _lagged(totals: Array, ends: Array, copies: Array, lag_weights: Array) -> Array:
    """Give Newey and West's (1987) sum, without repeating a cell for each of its periods."""
    lags = len(lag_weights) - 1
    # The sum of (l - d) k(l) over l > d. Its differences sum k over two runs of copies.
    ramps = np.r_[np.cumsum(np.cumsum(lag_weights[:0:-1]))[::-1], 0.0]

    def ramp(distance: Array) -> Array:
        return ramps[np.minimum(distance, lags)]

    within = copies * (lag_weights.sum() - lag_weights[0] / 2) - (ramps[0] - ramp(copies))
    partners = totals * within[:, None]
    for back in range(1, min(lags, len(totals) - 1) + 1):
        a, b = copies[:-back], copies[back:]
        gap = ends[back:] - b - ends[:-back]
        between = ramp(gap) - ramp(gap + a) - ramp(gap + b) + ramp(gap + a + b)
        partners[back:] += between[:, None] * totals[:-back]
    half = totals.T @ partners
    return half + half.T

"""Sums of squared scores, the meats of sandwich covariances.

Scores are whitened by the estimate's `cov_factor` before they are squared, so the observed
information is the identity here, whatever the units of the covariates.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dlreg._inference.fit import Fit
from dlreg._likelihood.evaluation import row_scores
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_CELLS_AT_ONCE = 2**20
# An eigenvalue below this share of the largest is rounding.
_SINGULAR = 1e-13


def row_blocks(count: int, width: int) -> Iterator[slice]:
    """Split rows into blocks that take bounded memory."""
    step = max(_CELLS_AT_ONCE // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def inverse(matrix: Array) -> Array:
    """Invert a whitened information, or give NaN if it is singular."""
    if matrix.size and np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > _SINGULAR * values[-1]:
            return (vectors / values) @ vectors.T
    return np.full_like(matrix, np.nan)


def _scores(fit: Fit, problem: Problem) -> Array:
    return row_scores(problem, fit.estimate.params, fit.estimate.integer) @ fit.estimate.cov_factor


def _weights(problem: Problem) -> Array:
    weights = problem.observations.weights
    return np.ones(len(problem.observations)) if weights is None else weights


def row_squares(fit: Fit) -> Array:
    """Sum w s s' over the rows."""
    problem, (width, size) = fit.problem.compact, fit.estimate.cov_factor.shape
    weights, total = _weights(problem), np.zeros((size, size))
    for block in row_blocks(len(weights), width):
        scores = _scores(fit, problem.take(block)) * np.sqrt(weights[block, None])
        total += scores.T @ scores
    return total


def cluster_squares(fit: Fit, codes: Array) -> Array:
    """Sum the squares of each cluster's total score."""
    weights, (width, size) = _weights(fit.problem), fit.estimate.cov_factor.shape
    order = np.argsort(codes, kind="stable")
    order = order[weights[order] > 0]
    total, unfinished, last_code = np.zeros((size, size)), np.zeros(size), -1
    for block in row_blocks(len(order), width):
        rows = order[block]
        scores = _scores(fit, fit.problem.take(rows)) * weights[rows, None]
        # The last cluster of one block may go on in the next.
        starts = np.flatnonzero(np.diff(np.r_[last_code, codes[rows]])) + 1
        sums = np.add.reduceat(np.vstack([unfinished, scores]), np.r_[0, starts])
        total += sums[:-1].T @ sums[:-1]
        unfinished, last_code = sums[-1], codes[rows[-1]]
    return total + np.outer(unfinished, unfinished)


def lagged_squares(fit: Fit, lag_weights: Array) -> Array:
    """Sum the products of scores, weighted by their lag. A row's copies are adjacent."""
    weights, (width, size) = _weights(fit.problem), fit.estimate.cov_factor.shape
    used = np.flatnonzero(weights)
    copies, lags = weights[used].astype(np.int64), len(lag_weights) - 1
    ends = np.cumsum(copies)
    # The sum of (l - d) k(l) over l > d. Its differences sum k over two runs of copies.
    ramps = np.r_[np.cumsum(np.cumsum(lag_weights[:0:-1]))[::-1], 0.0]

    def ramp(distance: Array) -> Array:
        return ramps[np.minimum(distance, lags)]

    half, earlier = np.zeros((size, size)), np.empty((0, size))
    for block in row_blocks(len(used), width):
        own, scores = copies[block], _scores(fit, fit.problem.take(used[block]))
        within = own * (lag_weights.sum() - lag_weights[0] / 2) - (ramps[0] - ramp(own))
        partners, window = scores * within[:, None], np.vstack([earlier, scores])
        for back in range(1, min(lags, block.stop - 1) + 1):
            skipped = max(back - block.start, 0)
            late = slice(block.start + skipped, block.stop)
            early = slice(late.start - back, late.stop - back)
            gap, a, b = ends[late] - copies[late] - ends[early], copies[early], copies[late]
            between = ramp(gap) - ramp(gap + a) - ramp(gap + b) + ramp(gap + a + b)
            partners[skipped:] += between[:, None] * window[len(earlier) + skipped - back : -back]
        half += scores.T @ partners
        earlier = window[max(len(window) - lags, 0) :]
    return half + half.T

"""Stretches of the negative binomial's power series, with derivatives, for rows that share alpha.

The mass at j is P(Y = 0) c_j x^j, with x = mean / (1 + alpha mean) and c_j the product of
(1 + i alpha) / (1 + i) over i < j. So the probability of a range of counts is a polynomial in x
whose coefficients all rows share. Its logarithm's derivatives are moments of j and of the score
of c_j within the range, and one matrix product gives them all.
"""

from __future__ import annotations

import numpy as np

from dlreg._numerics.jets import Array, Number, compose_many, value_of

# Rows whose powers stay in the processor's cache.
_BLOCK = 512
# A long polynomial is one in x to this power, whose coefficients are short polynomials.
_STRIDE = 24
# A sum below this share of the largest coefficient may have lost terms to underflow.
_LEAST_SHARE = 1e-280


def log_partial_sum(log_x: Number, log_alpha: Number, start: Array, stop: Array) -> Number:
    """Give the log of the sum of c_j x^j over start <= j < stop, or NaN where floats cannot.

    The last axis is the row. `log_alpha` does not vary along it, and the ends vary only along it.
    """
    log_xs, log_alphas = value_of(log_x), value_of(log_alpha)
    shape = np.broadcast_shapes(np.shape(log_xs), np.shape(log_alphas), stop.shape)
    log_xs = np.broadcast_to(log_xs, shape).reshape(-1, len(stop))
    alphas = np.broadcast_to(np.exp(log_alphas), (*shape[:-1], 1)).reshape(-1)
    order = np.argsort(stop, kind="stable")
    sums = np.empty((6, *log_xs.shape))
    for member, (row, alpha) in enumerate(zip(log_xs, alphas, strict=True)):
        sums[:, member, order] = _sums(row[order], alpha, start[order], stop[order])
    total, *others = sums.reshape(6, *shape)
    count, score, count_square, cross, score_square = (other / total for other in others)
    curvatures = {
        (0, 0): count_square - count * count,
        (0, 1): cross - count * score,
        (1, 1): score_square - score * score,
    }
    return compose_many(np.log(total), (log_x, log_alpha), (count, score), curvatures)


def _sums(log_x: Array, alpha: float, start: Array, stop: Array) -> Array:
    """Sum the terms times 1, j, s, j^2, j s and s^2 + s', where s is the score. `stop` rises."""
    j = np.arange(stop[-1])
    excess = np.maximum(j - 1, 0.0) * alpha
    # Measured against the largest x, no power overflows.
    log_largest = np.fmax.reduce(log_x)
    ratios = (1 + excess) * (np.exp(log_largest) / np.maximum(j, 1.0))
    ratios[0] = 1.0
    coefficients, share = ratios.cumprod(), excess / (1 + excess)
    score, bend = share.cumsum(), (share / (1 + excess)).cumsum()
    weights = np.array([j**0, j, score, j * j, j * score, score * score + bend]) * coefficients
    x, sums = np.exp(log_x - log_largest), np.empty((6, len(stop)))
    for first in range(0, len(x), _BLOCK):
        rows = slice(first, first + _BLOCK)
        # The terms that all of these rows have need no mask.
        common, end = (0 if start[rows].any() else int(stop[first])), int(stop[rows][-1])
        sums[:, rows] = _polynomials(weights[:, :common], x[rows]) if common else 0.0
        if common < end:
            others = j[common:end, None]
            powers = _powers(x[rows], end - common) * (others < stop[rows])
            powers = powers if common else powers * (others >= start[rows])
            sums[:, rows] += (weights[:, common:end] @ powers) * x[rows] ** common
    is_usable = np.isfinite(sums.sum(axis=0)) & (sums[0] > _LEAST_SHARE * coefficients.max())
    return np.where(is_usable, sums, np.nan)


def _polynomials(coefficients: Array, x: Array) -> Array:
    """Evaluate one polynomial for each row of coefficients, by Paterson and Stockmeyer's method."""
    count, length = coefficients.shape
    strides = -(-length // _STRIDE)
    padded = np.zeros((count, strides * _STRIDE))
    padded[:, :length] = coefficients
    low = _powers(x, _STRIDE)
    inner = (padded.reshape(-1, _STRIDE) @ low).reshape(count, strides, len(x))
    return np.einsum("csr,sr->cr", inner, _powers(low[-1] * x, strides))


def _powers(x: Array, count: int) -> Array:
    """Give x^j for j below `count`, by doubling."""
    powers, done = np.empty((count, len(x))), 1
    powers[0] = 1.0
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], powers[done - 1] * x, out=powers[done : done + more])
        done += more
    return powers

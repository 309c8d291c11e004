"""Rules that sum a smooth function over 2^level consecutive integers from its values at 16."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from dlreg._numerics.jets import Array

# A panel of this level has as many integers as nodes, so its sum is exact.
EXACT_LEVEL = 4
NODES = 2**EXACT_LEVEL
# From this level on, the rule is the same up to a factor.
_CONTINUOUS_LEVEL = 60


def panel_rule(level: int) -> tuple[Array, Array]:
    """Give the nodes, as whole offsets from the panel's start, and three rows of weights.

    The first row sums the polynomial through the nodes. The others give its two highest
    Chebyshev coefficients times the panel's length, which measure the error.
    """
    offsets, weights = _rule(min(level, _CONTINUOUS_LEVEL))
    stretch = 2.0 ** max(level - _CONTINUOUS_LEVEL, 0)
    return offsets * stretch, weights * stretch


@functools.cache
def _rule(level: int) -> tuple[Array, Array]:
    index = np.arange(NODES, dtype=float)
    if level == EXACT_LEVEL:
        return index, np.vstack([np.ones(NODES), np.zeros((2, NODES))])
    last, half = 2.0**level - 1, index[: NODES // 2]
    # Chebyshev's extreme points, moved to distinct integers. Both ends are nodes, so no step hides.
    lower = np.maximum(np.round(last * np.sin(0.5 * np.pi * half / (NODES - 1)) ** 2), half)
    offsets = np.concatenate([lower, last - lower[::-1]])
    to_coefficients = np.linalg.inv(chebyshev.chebvander(2 * offsets / last - 1, NODES - 1))
    weights = _chebyshev_sums(2 / last) @ to_coefficients
    return offsets, np.vstack([weights, (last + 1) * to_coefficients[-2:]])


def _chebyshev_sums(step: float) -> Array:
    """Sum each Chebyshev polynomial over a grid from -1 to 1, by Euler and Maclaurin's formula."""
    bernoulli = special.bernoulli(NODES)
    sums = np.zeros(NODES)
    for degree in range(0, NODES, 2):
        sums[degree] = 1 + 2 / ((1 - degree**2) * step)
        derivative_at_one = 1.0
        for order in range(1, degree):
            derivative_at_one *= (degree**2 - (order - 1) ** 2) / (2 * order - 1)
            factor = bernoulli[order + 1] / math.factorial(order + 1)
            sums[degree] += 2 * factor * step**order * derivative_at_one
    return sums

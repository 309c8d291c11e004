"""Starts at which the extra zeros are just those at one end of a covariate.

If the last few rows along a covariate are zeros, a step there explains them wholly. Where there is
little other inflation that step is the supremum, and no gentle slope leads to it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dlreg._estimation.exploration import MARGIN, challenge
from dlreg._estimation.problem import Problem
from dlreg._estimation.surface import Summit, Surface
from dlreg._numerics.jets import Array

_ZERO = "inflate"
# The log odds of an extra zero rise by this much across the gap, and are this low without any.
_RISE, _NONE = 8.0, -30.0


def from_zero_steps(problem: Problem, surface: Surface, best: Summit) -> list[Summit]:
    """Climb from the most promising steps, and give the summit if it beats `best`."""
    if _ZERO not in surface.chart.levels or not best.value > -np.inf:
        return []
    if not (steps := list(_steps(problem, surface.bases[_ZERO].to_coefficients))):
        return []
    own, start = surface.chart.slices[_ZERO], best.point.copy()
    start[own], start[own.start] = 0.0, _NONE
    held = best.held | {_ZERO}
    plain = surface.climb([start], [held], tolerance=1e-3, rival=best.value, margin=4 * MARGIN)[0]
    starts = np.tile(plain.point, (len(steps), 1))
    starts[:, own] = steps
    # A step gains more once the other coefficients need no longer suit its rows.
    gains = surface.likelihood.value(starts) - plain.value
    starts = starts[plain.value + 2 * gains + MARGIN > best.value]
    return challenge(surface, starts, best.value) if len(starts) else []


def _steps(problem: Problem, to_coefficients: Array) -> Iterator[Array]:
    """Yield the zero part's coordinates for each end of a column that has only zeros."""
    rows, matrix = problem.compact.observations, problem.compact.matrices[_ZERO]
    # A row that is truncated from below says nothing of extra zeros.
    is_telling = np.full(len(rows), True) if rows.first is None else rows.first == 0
    is_positive = is_telling & (rows.lower > 0)
    if not is_positive.any():
        return
    for index, column in enumerate(matrix.T):
        for sign in (1.0, -1.0):
            x = sign * column
            edge = x[is_positive].max()
            beyond = x[is_telling & (x > edge)]
            if len(beyond):
                slope = _RISE / (beyond.min() - edge)
                coefficients = np.zeros(matrix.shape[1])
                coefficients[index] = sign * slope
                step = np.linalg.solve(to_coefficients, coefficients)
                step[0] -= slope * edge + _RISE / 2
                yield step

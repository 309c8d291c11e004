"""Starts at which the extra zeros are confined to one end of a covariate.

Where there is little inflation overall, each end can make a peak of its own, and no gentle slope
leads there. If the last few rows are all zeros, a step explains them wholly.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.exploration import MARGIN, challenge
from dlreg._optimize.local import Maximizer, Summit

_ZERO = "inflate"
# The log odds of an extra zero where there are none, and their rise across a step and a ramp.
_NONE, _STEP_RISE, _RAMP_RISE = -30.0, 8.0, 2.0
# The shares of the rows that lie beyond the top of a ramp, and the log odds there.
_RAMP_SHARES, _RAMP_TOPS = (0.005, 0.02, 0.08, 0.25), (-3.0, -1.0)
_RAMPS_CLIMBED, _SAMPLE_ROWS = 4, 10_000


def from_local_zeros(problem: Problem, surface: Maximizer, best: Summit) -> list[Summit]:
    """Climb from the most promising steps and ramps, and give the summits that beat `best`."""
    if _ZERO not in surface.coordinates.varying or not best.value > -np.inf:
        return []
    steps: list[Array] = []
    ramps: list[list[Array]] = []
    for end in _ends(problem, surface):
        steps += end.steps()
        if own := list(end.ramps()):
            ramps.append(own)
    return _from_steps(surface, best, steps) + _from_ramps(surface, best, ramps)


def _from_steps(surface: Maximizer, best: Summit, steps: list[Array]) -> list[Summit]:
    if not steps:
        return []
    plain = _without_zeros(surface, best, rival=best.value)
    starts = _with_zeros(surface, plain, steps)
    # A step gains more once the other coefficients need no longer suit its rows.
    gains = surface.objective.value(starts) - plain.value
    starts = starts[plain.value + 2 * gains + MARGIN > best.value]
    return challenge(surface, starts, best.value) if len(starts) else []


def _from_ramps(surface: Maximizer, best: Summit, ramps: list[list[Array]]) -> list[Summit]:
    """Try the best ramp of each end, for the best few ends. On large data a sample goes first."""
    if not ramps:
        return []
    sample = surface.sample(_SAMPLE_ROWS)
    plain, leaders = _without_zeros(sample, best), []
    for some in ramps:
        starts = _with_zeros(sample, plain, some)
        values = sample.objective.value(starts)
        leaders.append((values.max(), starts[values.argmax()]))
    leaders.sort(key=lambda leader: -leader[0])
    starts = np.array([start for _, start in leaders[:_RAMPS_CLIMBED]])
    if sample is not surface:
        here = sample.climb([best.point], [best.held], maxiter=30)[0]
        starts = np.array([summit.point for summit in challenge(sample, starts, here.value)])
    return challenge(surface, starts, best.value) if len(starts) else []


def _without_zeros(surface: Maximizer, best: Summit, rival: float | None = None) -> Summit:
    own, start = surface.coordinates.slices[_ZERO], best.point.copy()
    start[own], start[own.start] = 0.0, _NONE
    held = best.held | {_ZERO}
    return surface.climb([start], [held], tolerance=1e-3, rival=rival, margin=4 * MARGIN)[0]


def _with_zeros(surface: Maximizer, plain: Summit, coordinates: list[Array]) -> Array:
    starts = np.tile(plain.point, (len(coordinates), 1))
    starts[:, surface.coordinates.slices[_ZERO]] = coordinates
    return starts


class _End:
    """The upper end of `x`, whose coordinates in the zero part's basis are `direction`."""

    def __init__(self, x: Array, is_positive: Array, direction: Array) -> None:
        self.x, self.is_positive, self.direction = x, is_positive, direction

    def _line(self, low: float, high: float, top: float, rise: float) -> Array:
        """Give the coordinates of log odds that rise from `low` to `high`, and are `top` there."""
        slope = rise / (high - low)
        line = slope * self.direction
        line[0] += top - slope * high
        return line

    def steps(self) -> Iterator[Array]:
        edge = self.x[self.is_positive].max()
        if (self.x > edge).any():
            yield self._line(edge, self.x[self.x > edge].min(), _STEP_RISE / 2, _STEP_RISE)

    def ramps(self) -> Iterator[Array]:
        x = self.x[:: max(len(self.x) // _SAMPLE_ROWS, 1)]
        # A dummy has no ramp, and its slope is found without help.
        if len(np.unique(x)) < 3:
            return
        shares = np.array(_RAMP_SHARES)
        highs, lows = np.quantile(x, [1 - shares, 1 - 2.5 * shares], method="lower")
        for high, low in dict(zip(highs, lows, strict=True)).items():
            if (x < high).any():
                for top in _RAMP_TOPS:
                    yield self._line(min(low, x[x < high].max()), high, top, _RAMP_RISE)


def _ends(problem: Problem, surface: Maximizer) -> Iterator[_End]:
    """Yield both ends of each column of the zero part."""
    rows, matrix = problem.compact.observations, problem.compact.matrices[_ZERO]
    # A row that is truncated from below says nothing of extra zeros.
    telling = slice(None) if rows.first is None else rows.first == 0
    is_positive = rows.lower[telling] > 0
    if is_positive.any():
        directions = np.linalg.inv(surface.bases[_ZERO].to_coefficients).T
        for column, direction in zip(matrix[telling].T, directions, strict=True):
            for sign in (1.0, -1.0):
                yield _End(sign * column, is_positive, sign * direction)

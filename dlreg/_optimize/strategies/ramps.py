"""Starts at which a parameter acts only at one end of a covariate.

A mixture part, such as the extra zeros, does nothing at one end of its range, and nor does a shape
at a limit. Its slopes then have no score, though each end of a covariate can make a local maximum.
A ramp in the predictor leads there. If a part can explain all of the last rows, a step separates
them. Predictors are signed here so that they rise away from the `idle_side`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.parts import Part
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.strategies.state import SearchState, improvement, screened_improvement
from dlreg._optimize.tolerances import TOL
from dlreg.families._law import Cells

# The log odds at which the part is absent, and their rise across a step and across a ramp.
_ABSENT, _STEP_RISE, _RAMP_RISE = -30.0, 8.0, 2.0
# The shares of the rows beyond the top of a ramp, and how many times as many lie beyond its foot.
_RAMP_SHARES, _RAMP_WIDTH = (0.005, 0.02, 0.08, 0.25), 2.5
# The predictor at the top of a ramp.
_PART_TOPS, _SHAPE_TOPS = (-3.0, -1.0), (-5.0, -3.0, -1.0, 1.0, 3.0, 5.0)
# Factors on a predictor that is steep already.
_STEEPER = np.array([3.0, 10.0, 40.0])


def from_local_parts(state: SearchState) -> list[Optimum]:
    """Start from the most promising steps and ramps in the probability of each mixture part."""
    maximizer, best, optima = state.maximizer, state.incumbent, []
    for part in maximizer.structure.parts:
        if not part.truncates and part.name in maximizer.coordinates.varying and best.is_possible:
            admits, excludes = _membership(state, part)
            if excludes.any():
                telling = admits | excludes
                target = _Target(part.name, part.idle_side, -part.idle_side * _ABSENT, _PART_TOPS)
                ends = list(_ends(state, part.name, telling))
                steps = [step for end in ends for step in end.steps(excludes[telling])]
                optima += _from_steps(maximizer, target, best, steps)
                optima += _from_ramps(maximizer, target, best, ends)
    return optima


def from_local_shapes(state: SearchState) -> list[Optimum]:
    """Start from the most promising ramps in each shape that has covariates and is at a limit."""
    maximizer, best, optima = state.maximizer, state.incumbent, []
    for name in maximizer.varying_shapes:
        position = best.point[maximizer.coordinates.levels[name]]
        if abs(position) > TOL.far and best.is_possible:
            target = _Target(name, int(np.sign(position)), position, _SHAPE_TOPS)
            optima += _from_ramps(maximizer, target, best, list(_ends(state, name)))
    return optima


def from_steeper_shapes(state: SearchState) -> list[Optimum]:
    """Start from multiples of each shape's predictor that already spans most of its range.

    In the limit that is a step, and each gap between the rows can hold a local maximum.
    """
    maximizer, best, starts = state.maximizer, state.incumbent, []
    for name in maximizer.varying_shapes if best.is_possible else ():
        values = maximizer.row_values(best.point, name)
        if values.min() < -TOL.vague and values.max() > TOL.vague:
            own, block = maximizer.coordinates.slices[name], np.tile(best.point, (len(_STEEPER), 1))
            block[:, own] *= _STEEPER[:, None]
            starts += list(block)
    return screened_improvement(maximizer, starts, best)


@dataclass(frozen=True)
class _Target:
    """A parameter, the level at which it does nothing, and the tops of the ramps to try."""

    name: str
    idle_side: int
    idle_level: float
    tops: tuple[float, ...]

    def idle_fit(self, maximizer: Maximizer, best: Optimum, incumbent: float | None) -> Optimum:
        """Fit the model in which the parameter does nothing in any row, roughly."""
        own, start = maximizer.coordinates.slices[self.name], best.point.copy()
        start[own], start[own.start] = 0.0, self.idle_level
        held = best.held | {self.name}
        return maximizer.maximize([start], [held], TOL.nested_start, incumbent, 4 * TOL.margin)[0]

    def starts(self, maximizer: Maximizer, idle: Optimum, lines: list[Array]) -> Array:
        """Put each of some predictors, given in the parameter's basis, into that fit."""
        own = maximizer.coordinates.slices[self.name]
        starts = np.tile(idle.point, (len(lines), 1))
        starts[:, own] = -self.idle_side * np.array(lines)
        bounds = maximizer.coordinates.search_bounds(self.name)
        starts[:, own.start] = bounds.to_position(starts[:, own.start])
        return starts


def _from_steps(
    maximizer: Maximizer, target: _Target, best: Optimum, steps: list[Array]
) -> list[Optimum]:
    if not steps:
        return []
    idle = target.idle_fit(maximizer, best, best.value)
    starts = target.starts(maximizer, idle, steps)
    # A step gains up to twice as much once the other coefficients need no longer suit its rows.
    gains = maximizer.objective.value(starts) - idle.value
    may_win = idle.value + 2 * gains + TOL.margin > best.value
    return improvement(maximizer, starts[may_win], best.value)


def _from_ramps(
    maximizer: Maximizer, target: _Target, best: Optimum, ends: list[_End]
) -> list[Optimum]:
    """Try the best ramp of each end, for the best few ends."""
    ramps = [some for end in ends if (some := list(end.ramps(target.tops)))]
    if not ramps:
        return []
    sample = maximizer.subsample(TOL.screening_rows)
    idle, leaders = target.idle_fit(sample, best, None), []
    for some in ramps:
        trials = target.starts(sample, idle, some)
        values = sample.objective.value(trials)
        leaders.append((values.max(), trials[values.argmax()]))
    leaders.sort(key=lambda leader: -leader[0])
    return screened_improvement(maximizer, [x for _, x in leaders[: TOL.ramps_tried]], best)


@dataclass(frozen=True, eq=False)
class _End:
    """The upper end of `x`, whose coordinates in the parameter's basis are `direction`."""

    x: Array
    direction: Array

    def _line(self, low: float, high: float, top: float, rise: float) -> Array:
        """Give the coordinates of a line that rises from `low` to `high`, and is `top` there."""
        slope = rise / (high - low)
        line = slope * self.direction
        line[0] += top - slope * high
        return line

    def steps(self, excludes_part: Array) -> Iterator[Array]:
        edge = self.x[excludes_part].max()
        if (self.x > edge).any():
            yield self._line(edge, self.x[self.x > edge].min(), _STEP_RISE / 2, _STEP_RISE)

    def ramps(self, tops: tuple[float, ...]) -> Iterator[Array]:
        x = self.x[:: max(len(self.x) // TOL.screening_rows, 1)]
        # A dummy has no ramp, and its slope is found without help.
        if len(np.unique(x)) < 3:
            return
        # The last row can make a maximum by itself, however many there are.
        for top in tops:
            yield self._line(self.x[self.x < self.x.max()].max(), self.x.max(), top, _STEP_RISE)
        shares = np.array(_RAMP_SHARES)
        highs, lows = np.quantile(x, [1 - shares, 1 - _RAMP_WIDTH * shares], method="lower")
        for high, low in dict(zip(highs, lows, strict=True)).items():
            if (x < high).any():
                for top in tops:
                    yield self._line(min(low, x[x < high].max()), high, top, _RAMP_RISE)


def _ends(state: SearchState, name: str, rows: Array | slice = slice(None)) -> Iterator[_End]:
    """Yield both ends of each column of a parameter's design, in some of its rows."""
    matrix = state.problem.compact.matrices[name][rows]
    directions = np.linalg.inv(state.maximizer.bases[name].to_coefficients).T
    for column, direction in zip(matrix.T, directions, strict=True):
        for sign in (1.0, -1.0):
            yield _End(sign * column, sign * direction)


def _membership(state: SearchState, part: Part) -> tuple[Array, Array]:
    """Flag the rows that can belong to the part, and those that cannot.

    As the part's probability nears 1, that of the first nears 1 and that of the second vanishes.
    A row that does neither says nothing of the part, as one truncated below says nothing of zeros.
    """
    problem, coordinates = state.problem.compact, state.maximizer.coordinates
    rows, structure = problem.observations, problem.structure
    predictors = problem.predictors(coordinates.coefficients(state.origin)[0])
    values = structure.working(predictors, coordinates.integer(state.origin))

    def log_probabilities(log_odds: float) -> Array:
        changed = {**values, part.name: np.float64(-part.idle_side * log_odds)}
        law = structure.law(changed, rows.exposure, rows.first, rows.end)
        return np.broadcast_to(law.log_prob(Cells(rows.lower, rows.upper)), len(rows))

    likely, certain = log_probabilities(-_ABSENT), log_probabilities(-2 * _ABSENT)
    return certain > -TOL.equal, certain < likely - 1

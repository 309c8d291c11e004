"""Starts at which a mixture part, such as the extra zeros, is confined to one end of a covariate.

Where the part is rare overall, each end can make a local maximum, and no small slope leads there.
If the part can explain all of the last rows, a step in its probability separates them. Log odds
are signed here so that the part grows with them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.parts import Part
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.strategies.state import SearchState, improvement
from dlreg._optimize.tolerances import TOL
from dlreg.families._law import Cells

# The log odds at which the part is absent, and their rise across a step and across a ramp.
_ABSENT, _STEP_RISE, _RAMP_RISE = -30.0, 8.0, 2.0
# The shares of the rows beyond the top of a ramp, the log odds there, and how many times as many
# rows lie beyond its foot.
_RAMP_SHARES, _RAMP_TOPS, _RAMP_WIDTH = (0.005, 0.02, 0.08, 0.25), (-3.0, -1.0), 2.5


def from_local_parts(state: SearchState) -> list[Optimum]:
    """Start from the most promising steps and ramps in the probability of each mixture part."""
    maximizer, best, optima = state.maximizer, state.incumbent, []
    for part in maximizer.structure.parts:
        if not part.truncates and part.name in maximizer.coordinates.varying and best.is_possible:
            ends = list(_ends(state, part))
            steps = [step for end in ends for step in end.steps()]
            ramps = [some for end in ends if (some := list(end.ramps()))]
            optima += _from_steps(maximizer, part, best, steps) if steps else []
            optima += _from_ramps(maximizer, part, best, ramps) if ramps else []
    return optima


def _from_steps(
    maximizer: Maximizer, part: Part, best: Optimum, steps: list[Array]
) -> list[Optimum]:
    plain = _without(maximizer, part, best, best.value)
    starts = _with(maximizer, part, plain, steps)
    # A step gains up to twice as much once the other coefficients need no longer suit its rows.
    gains = maximizer.objective.value(starts) - plain.value
    may_win = plain.value + 2 * gains + TOL.margin > best.value
    return improvement(maximizer, starts[may_win], best.value)


def _from_ramps(
    maximizer: Maximizer, part: Part, best: Optimum, ramps: list[list[Array]]
) -> list[Optimum]:
    """Try the best ramp of each end, for the best few ends. Large data are subsampled first."""
    sample = maximizer.subsample(TOL.ramp_rows)
    plain, leaders = _without(sample, part, best, None), []
    for some in ramps:
        trials = _with(sample, part, plain, some)
        values = sample.objective.value(trials)
        leaders.append((values.max(), trials[values.argmax()]))
    leaders.sort(key=lambda leader: -leader[0])
    starts = [start for _, start in leaders[: TOL.ramps_tried]]
    if sample is not maximizer:
        here = sample.maximize_from(best.point, best.held, TOL.nearby)
        starts = [optimum.point for optimum in improvement(sample, starts, here.value)]
    return improvement(maximizer, starts, best.value)


def _without(maximizer: Maximizer, part: Part, best: Optimum, incumbent: float | None) -> Optimum:
    """Fit the model without the part, roughly."""
    own, start = maximizer.coordinates.slices[part.name], best.point.copy()
    start[own], start[own.start] = 0.0, -part.idle_side * _ABSENT
    held = best.held | {part.name}
    return maximizer.maximize([start], [held], TOL.nested_start, incumbent, 4 * TOL.margin)[0]


def _with(maximizer: Maximizer, part: Part, plain: Optimum, lines: list[Array]) -> Array:
    starts = np.tile(plain.point, (len(lines), 1))
    starts[:, maximizer.coordinates.slices[part.name]] = -part.idle_side * np.array(lines)
    return starts


@dataclass(frozen=True, eq=False)
class _End:
    """The upper end of `x`, whose coordinates in the part's basis are `direction`."""

    x: Array
    excludes_part: Array
    direction: Array

    def _line(self, low: float, high: float, top: float, rise: float) -> Array:
        """Give the coordinates of log odds that rise from `low` to `high`, and are `top` there."""
        slope = rise / (high - low)
        line = slope * self.direction
        line[0] += top - slope * high
        return line

    def steps(self) -> Iterator[Array]:
        edge = self.x[self.excludes_part].max()
        if (self.x > edge).any():
            yield self._line(edge, self.x[self.x > edge].min(), _STEP_RISE / 2, _STEP_RISE)

    def ramps(self) -> Iterator[Array]:
        x = self.x[:: max(len(self.x) // TOL.ramp_rows, 1)]
        # A dummy has no ramp, and its slope is found without help.
        if len(np.unique(x)) < 3:
            return
        shares = np.array(_RAMP_SHARES)
        highs, lows = np.quantile(x, [1 - shares, 1 - _RAMP_WIDTH * shares], method="lower")
        for high, low in dict(zip(highs, lows, strict=True)).items():
            if (x < high).any():
                for top in _RAMP_TOPS:
                    yield self._line(min(low, x[x < high].max()), high, top, _RAMP_RISE)


def _ends(state: SearchState, part: Part) -> Iterator[_End]:
    """Yield both ends of each column of the part's design."""
    admits, excludes = _membership(state, part)
    if excludes.any():
        telling = admits | excludes
        matrix = state.problem.compact.matrices[part.name][telling]
        directions = np.linalg.inv(state.maximizer.bases[part.name].to_coefficients).T
        for column, direction in zip(matrix.T, directions, strict=True):
            for sign in (1.0, -1.0):
                yield _End(sign * column, excludes[telling], sign * direction)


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

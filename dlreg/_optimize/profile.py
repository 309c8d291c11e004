"""Profiles of the likelihood over one shape, from one end of its reach to the other."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.start_values import Anchor, better_of

# A profile that never falls this far on the way to an end is rising toward a limit.
LEVEL = 1e-4
# From this far out, a profile that has levelled off stays level.
FAR = 7.5
# A direction that is falling is given up this far below the best.
_FAR_BELOW = 10.0
_RUNG_TOLERANCE, _RUNG_MAXITER = 1e-6, 60
_HALVINGS = 3
# A gap that closes as a power of the working value has vanished this far out.
_REMOTE = 60.0
_DISTANCES = np.array([1.0, 2, 3, 4, 6, 8, 12, 16, 24, 36, 64, 128])
# The rungs that are climbed together lie within this distance, or a further one if stretched.
_INNER, _INNER_STRETCHED = 4.0, 12.0


class Ladder:
    """The likelihood maximised with one parameter's level held, at rungs of that level."""

    def __init__(self, surface: Maximizer, name: str, origin: Array) -> None:
        self.surface, self.name = surface, name
        self.index = surface.coordinates.levels[name]
        self.search_bounds = surface.coordinates.search_bounds(name)
        self.rungs: dict[float, Summit] = {}
        low, high = self.search_bounds.positions
        if name == surface.structure.integer:
            floor = surface.coordinates.floor
            excesses = np.r_[1, 2, 4, np.round(floor * 4.0 ** np.r_[-3:4, 5:18:2])]
            grid = np.log(excesses[excesses >= 1])
            self._inner = (0.0, np.log(16 * floor + 4))
        else:
            centre = origin[self.index] if self.search_bounds.is_power else 0.0
            grid = centre + np.r_[-_DISTANCES, 0.0, _DISTANCES]
            self._inner = (
                centre - (_INNER_STRETCHED if self.search_bounds.stretch_low else _INNER),
                centre + (_INNER_STRETCHED if self.search_bounds.stretch_high else _INNER),
            )
        self.grid = np.unique(np.r_[low, grid[(grid > low) & (grid < high - 0.5)], high])

    def moved_to(self, surface: Maximizer) -> Ladder:
        """Give the same rungs, none of them climbed yet, on another surface."""
        moved = copy.copy(self)
        moved.surface, moved.index, moved.rungs = surface, surface.coordinates.levels[self.name], {}
        return moved

    def at(self, point: Array, position: float) -> Array:
        moved = point.copy()
        moved[self.index] = position
        return moved

    def inner_starts(self, origin: Array, anchor: Anchor) -> Array:
        inner = self.grid[(self.grid >= self._inner[0]) & (self.grid <= self._inner[1])]
        return anchor(np.array([self.at(origin, position) for position in inner]), [self.name])

    def record(self, summit: Summit, unless_beside_rung: bool = False) -> None:
        position = float(summit.point[self.index])
        if unless_beside_rung and any(abs(position - other) < 0.05 for other in self.rungs):
            return
        if position not in self.rungs or summit.value > self.rungs[position].value:
            self.rungs[position] = summit

    def span(self, threshold: float) -> float:
        """Give the distance between the outermost rungs above a value."""
        above = [position for position, rung in self.rungs.items() if rung.value > threshold]
        return max(above, default=0.0) - min(above, default=0.0)

    def around(self, threshold: float) -> list[Summit]:
        """List the rungs above a value, with their neighbours."""
        profile = self.profile()
        above = np.r_[False, [rung.value > threshold for rung in profile], False].astype(bool)
        return [profile[i] for i in np.flatnonzero(above[:-2] | above[1:-1] | above[2:])]

    def profile(self, side: int = 1) -> list[Summit]:
        """List the rungs that are possible, heading toward one side."""
        ordered = (self.rungs[position] for position in sorted(self.rungs)[::side])
        return [summit for summit in ordered if summit.value > -np.inf]

    def next_position(self, side: int) -> float | None:
        """Give the rung beyond all that were tried on one side, if the reach has one."""
        last = side * max(side * position for position in self.rungs)
        beyond = self.grid[side * (self.grid - last) > 0.3]
        return float(beyond[0 if side > 0 else -1]) if len(beyond) else None

    def is_promising(self, side: int, best: float) -> bool:
        """Tell whether a further rung on one side might come near the best value."""
        values = [summit.value for summit in self.profile(side)[-3:]]
        if self.next_position(side) is None or not values:
            return False
        outermost = self.rungs[side * max(side * position for position in self.rungs)]
        deficit, changes = best - outermost.value, np.diff(values)
        if deficit > _FAR_BELOW and not (len(changes) and changes[-1] > 0.05 * deficit):
            return False
        if len(changes) < 2:
            return True
        return np.abs(changes).max() > max(LEVEL, 0.05 * deficit) and self.rest(side) > 0.1 * LEVEL

    def rest(self, side: int) -> float:
        """Estimate how much the profile can still change beyond the last rung on one side."""
        profile = self.profile(side)[-3:]
        changes = np.diff([summit.value for summit in profile])
        if len(changes) == 0 or side * profile[-1].point[self.index] < FAR:
            return np.inf
        is_fading = len(changes) == 2 and changes[0] > changes[1] > 0
        return changes[1] ** 2 / (changes[0] - changes[1]) if is_fading else abs(changes[-1])

    def crawl(self, side: int) -> float:
        """Give the gap left beyond a remote end, if it closes only as 1 / position. Else zero."""
        profile = self.profile(side)[-3:]
        positions = np.array([side * summit.point[self.index] for summit in profile])
        if len(profile) < 3 or positions[0] < _REMOTE:
            return 0.0
        earlier, last = np.diff([summit.value for summit in profile]) / -np.diff(1 / positions)
        return float(last / positions[-1]) if last > 0.5 * earlier > 0 else 0.0

    def next_start(self, side: int, anchor: Anchor, held: Collection[str] = ()) -> Array:
        """Continue from the last rungs: unchanged, extrapolated or anchored, whichever is best."""
        position, rungs = self.next_position(side), self.profile(side)
        assert position is not None
        last = rungs[-1].point
        starts = [self.at(last, position)]
        if len(rungs) > 1:
            trend, stride = last - rungs[-2].point, abs(position - last[self.index])
            behind = abs(trend[self.index])
            # A coordinate either runs along with the level, or settles as its exponential.
            running = trend * stride / behind
            settling = trend * -np.expm1(-stride) / np.expm1(behind)
            runs = self.surface.held_mask(self.surface.shapes) & (np.abs(trend) > 0.3 * behind)
            with_level = np.where(runs, np.round(trend / behind) * stride, 0.0)
            remainder = (
                (trend - with_level * behind / stride) * -np.expm1(-stride) / np.expm1(behind)
            )
            for ahead in (running, np.where(runs, running, settling), with_level + remainder):
                starts.append(
                    np.clip(self.at(last + ahead, position), *self.surface.coordinates.box)
                )
        starts.append(anchor(starts[0][None], [self.name, *held])[0])
        return starts[int(np.argmax(self.surface.objective.value(np.array(starts))))]

    def step_back(self, side: int, anchor: Anchor, held: Collection[str]) -> None:
        """Add a rung one unit before the last on a side."""
        point = self.profile(side)[-1].point
        start = self.at(point, point[self.index] - side)[None]
        start = better_of(self.surface, start, anchor(start, [self.name, *held]))
        climb_rungs([self], start, anchor, -np.inf, held)

    def hidden_peaks(self, threshold: float) -> list[Array]:
        """Give starts midway between rungs where the profile bends enough to hide a contender.

        The more rows, the sharper its peaks. A gap beside a rung that is a peak is left to the
        free climb from there.
        """
        profile = self.profile()
        if len(profile) < 3 or self.name == self.surface.structure.integer:
            return []
        values = np.array([summit.value for summit in profile])
        gaps = np.diff([summit.point[self.index] for summit in profile])
        bends = np.abs(np.diff(np.diff(values) / gaps)) / (gaps[1:] + gaps[:-1])
        # A parabola rises this far above its chord. The gentler bend at either end is the guide.
        bulges = np.minimum(np.r_[bends[0], bends], np.r_[bends, bends[-1]]) * gaps**2 / 4
        tops = _is_peak(values)
        suspect = (np.maximum(values[1:], values[:-1]) + 3 * bulges > threshold) & (bulges > 0.1)
        suspect &= (gaps > 0.3) & ~((tops[1:] | tops[:-1]) & (gaps < 1.5))
        return [(profile[i].point + profile[i + 1].point) / 2 for i in np.flatnonzero(suspect)]

    def peaks(self) -> tuple[list[Summit], dict[int, Summit]]:
        """Give the inner rungs that top their neighbours, and the ends that are rising, by side."""
        profile = self.profile()
        values = np.array([summit.value for summit in profile])
        inner, ends = [], {}
        for i in np.flatnonzero(_is_peak(values)):
            if (
                self.name != self.surface.structure.integer
                and values[: i + 1].min() > values[i] - LEVEL
            ):
                ends[-1] = profile[0]
            elif values[i:].min() > values[i] - LEVEL:
                ends[1] = profile[-1]
            else:
                inner.append(profile[i])
        return inner, ends


def _is_peak(values: Array) -> Array:
    padded = np.r_[-np.inf, values, -np.inf]
    return (values >= padded[:-2]) & (values > padded[2:])


def climb_rungs(
    ladders: Sequence[Ladder],
    starts: Sequence[Array] | Array,
    anchor: Anchor,
    best: float,
    also_held: Collection[str] = (),
) -> float:
    """Climb from each start with its ladder's level held, record it, and give the best value."""
    surface = ladders[0].surface
    held = [[ladder.name, *also_held] for ladder in ladders]

    def climb(points: Sequence[Array] | Array, names: Sequence[Collection[str]]) -> list[Summit]:
        return surface.climb(
            points, names, tolerance=_RUNG_TOLERANCE, maxiter=_RUNG_MAXITER, rival=best
        )

    for ladder, names, summit in zip(ladders, held, climb(starts, held), strict=True):
        if not summit.value > -1e30 and surface.structure.has_walls:
            summit = climb([anchor.rescue(summit.point, names)], [names])[0]
        ladder.record(summit)
        best = max(best, summit.value)
    return best


def _extend(ladders: Sequence[Ladder], anchor: Anchor, best: float) -> float:
    """Walk every promising end outward, a rung at a time, and give the best value."""
    while ends := [(x, side) for x in ladders for side in (-1, 1) if x.is_promising(side, best)]:
        starts = [ladder.next_start(side, anchor) for ladder, side in ends]
        best = climb_rungs([ladder for ladder, _ in ends], starts, anchor, best)
    return best


def complete(ladders: Sequence[Ladder], anchor: Anchor, best: float, margin: float) -> None:
    """Extend the ladders, then fill the gaps that may hide a peak within `margin` of the best."""
    best = _extend(ladders, anchor, best)
    for _ in range(_HALVINGS):
        if gaps := [(x, start) for x in ladders for start in x.hidden_peaks(best - margin)]:
            best = climb_rungs([x for x, _ in gaps], [start for _, start in gaps], anchor, best)

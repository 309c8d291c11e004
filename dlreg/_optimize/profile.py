"""The profile likelihood of one shape's level, on a grid that spans its search bounds.

A profile is traced by numerical continuation: each grid point starts from an extrapolation of the
last ones, and Newton's method corrects it. See Allgower and Georg (1990), Numerical Continuation
Methods, chapter 2. A `side` is -1 toward the lower bound, and 1 toward the upper.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end
from dlreg._optimize.local import Maximizer, Optimum, highest
from dlreg._optimize.start_values import GridSearch
from dlreg._optimize.tolerances import TOL

# The distances of the grid points from the base model.
_DISTANCES = np.array([1.0, 2, 3, 4, 6, 8, 12, 16, 24, 36, 64, 128])


class Profile:
    """The likelihood maximised with one parameter's level held. `optima` is keyed by position."""

    def __init__(self, maximizer: Maximizer, name: str, origin: Array) -> None:
        self.maximizer, self.name = maximizer, name
        self.index = maximizer.coordinates.levels[name]
        self.bounds = maximizer.coordinates.search_bounds(name)
        self.is_discrete = name in maximizer.discrete
        self.optima: dict[float, Optimum] = {}
        if self.is_discrete:
            grid, self._inner = integer_end.profile_grid(maximizer.coordinates)
        else:
            centre = origin[self.index] if self.bounds.is_power else 0.0
            grid = centre + np.r_[-_DISTANCES, 0.0, _DISTANCES]
            below, above = (
                TOL.inner_if_stretched if self.is_stretched(side) else TOL.inner for side in (-1, 1)
            )
            self._inner = centre - below, centre + above
        low, high = self.bounds.positions
        inside = grid[(grid > low) & (grid < high - TOL.least_last_step)]
        self.grid = np.unique(np.r_[low, inside, high])

    @property
    def open_sides(self) -> tuple[int, ...]:
        """The sides on which a limit may lie. The data bound the end of a support from below."""
        return (1,) if self.is_discrete else (-1, 1)

    def is_stretched(self, side: int) -> bool:
        return self.bounds.stretch_high if side > 0 else self.bounds.stretch_low

    def moved_to(self, maximizer: Maximizer) -> Profile:
        """Give an empty profile on the same grid, of another objective."""
        moved = copy.copy(self)
        moved.maximizer, moved.optima = maximizer, {}
        moved.index = maximizer.coordinates.levels[self.name]
        return moved

    def at(self, point: Array, position: float) -> Array:
        moved = point.copy()
        moved[self.index] = position
        return moved

    def position(self, optimum: Optimum) -> float:
        return float(optimum.point[self.index])

    def record(self, optimum: Optimum) -> None:
        position = self.position(optimum)
        if position not in self.optima or optimum.value > self.optima[position].value:
            self.optima[position] = optimum

    def points(self, side: int = 1) -> list[Optimum]:
        """List the grid points at which the data are possible, heading toward one side."""
        ordered = (self.optima[position] for position in sorted(self.optima)[::side])
        return [optimum for optimum in ordered if optimum.value > -np.inf]

    def outermost(self, side: int) -> float:
        """Give the last position that was tried on one side."""
        return side * max(side * position for position in self.optima)

    def next_position(self, side: int) -> float | None:
        """Give the grid point beyond all that were tried on one side, if there is one."""
        beyond = self.grid[side * (self.grid - self.outermost(side)) > TOL.least_step]
        return float(beyond[0 if side > 0 else -1]) if len(beyond) else None

    def span(self, threshold: float) -> float:
        """Give the distance between the outermost grid points above a value."""
        above = [position for position, x in self.optima.items() if x.value > threshold]
        return max(above, default=0.0) - min(above, default=0.0)

    def around(self, threshold: float) -> list[Optimum]:
        """List the grid points above a value, with their neighbours."""
        points = self.points()
        above = np.r_[False, [point.value > threshold for point in points], False].astype(bool)
        return [points[i] for i in np.flatnonzero(above[:-2] | above[1:-1] | above[2:])]

    def remaining_change(self, side: int) -> float:
        """Estimate how much the profile can still change on one side, by Aitken's delta-squared."""
        points = self.points(side)[-3:]
        changes = np.diff([optimum.value for optimum in points])
        if len(changes) == 0 or side * self.position(points[-1]) < TOL.far:
            return np.inf
        is_fading = len(changes) == 2 and changes[0] > changes[1] > 0
        return changes[1] ** 2 / (changes[0] - changes[1]) if is_fading else abs(changes[-1])

    def harmonic_gap(self, side: int) -> float:
        """Give c / position at a remote end, if the profile nears its supremum so slowly, or 0."""
        points = self.points(side)[-3:]
        positions = np.array([side * self.position(optimum) for optimum in points])
        if len(points) < 3 or positions[0] < TOL.remote:
            return 0.0
        earlier, last = np.diff([optimum.value for optimum in points]) / -np.diff(1 / positions)
        return float(last / positions[-1]) if last > 0.5 * earlier > 0 else 0.0

    def inner_starts(self, base: Array, grids: GridSearch) -> Array:
        inner = self.grid[(self.grid >= self._inner[0]) & (self.grid <= self._inner[1])]
        return grids.adapt(np.array([self.at(base, position) for position in inner]), [self.name])

    def next_start(self, side: int, grids: GridSearch, held: Collection[str]) -> Array:
        """Give the best of the last point, its extrapolations, and a grid search from it."""
        position, points = self.next_position(side), self.points(side)
        assert position is not None
        last = points[-1].point
        starts = [self.at(last, position)]
        if len(points) > 1:
            starts += [
                np.clip(self.at(last + move, position), *self.maximizer.coordinates.box)
                for move in self._moves(last - points[-2].point, abs(position - last[self.index]))
            ]
        starts.append(grids.adapt(starts[0][None], [self.name, *held])[0])
        return starts[int(np.argmax(self.maximizer.objective.value(np.array(starts))))]

    def _moves(self, trend: Array, step: float) -> tuple[Array, ...]:
        """Extrapolate the last move over a further `step` of the position t.

        Toward a limit each coordinate is about a + b t + c exp(-t), where b is often a whole
        number, and is zero unless the coordinate is a shape that diverges too.
        """
        behind = abs(trend[self.index])
        diverges = self.maximizer.held_mask(self.maximizer.shapes)
        diverges &= np.abs(trend) > TOL.joint_rate * behind
        linear = trend * step / behind
        decaying = trend * -np.expm1(-step) / np.expm1(behind)
        whole = np.where(diverges, np.round(trend / behind) * step, 0.0)
        remainder = (trend - whole * behind / step) * -np.expm1(-step) / np.expm1(behind)
        return linear, np.where(diverges, linear, decaying), whole + remainder

    def step_back(self, side: int, grids: GridSearch, held: Collection[str]) -> None:
        """Add a grid point one unit before the last on a side."""
        point = self.points(side)[-1].point
        start = self.at(point, point[self.index] - side)[None]
        starts = np.vstack([start, grids.adapt(start, [self.name, *held])])
        start = starts[np.argmax(self.maximizer.objective.value(starts))]
        add_points([self], [start], grids, held=held)

    def midpoints(self, threshold: float) -> list[Array]:
        """Give starts in the intervals where the profile bends enough to exceed a value unseen.

        The more rows, the sharper its maxima. An interval beside a grid point that is a maximum is
        left to the free optimisation from there.
        """
        points = self.points()
        if len(points) < 3 or self.is_discrete:
            return []
        values = np.array([optimum.value for optimum in points])
        gaps = np.diff([self.position(optimum) for optimum in points])
        bends = np.abs(np.diff(np.diff(values) / gaps)) / (gaps[1:] + gaps[:-1])
        # A parabola rises this far above its chord, with the smaller divided difference of the two.
        excess = np.minimum(np.r_[bends[0], bends], np.r_[bends, bends[-1]]) * gaps**2 / 4
        tops = _is_peak(values)
        suspect = np.maximum(values[1:], values[:-1]) + TOL.excess_safety * excess > threshold
        suspect &= (excess > TOL.least_excess) & (gaps > TOL.least_step)
        suspect &= ~((tops[1:] | tops[:-1]) & (gaps < TOL.peak_width))
        return [(points[i].point + points[i + 1].point) / 2 for i in np.flatnonzero(suspect)]

    def peaks(self) -> tuple[list[Optimum], dict[int, Optimum]]:
        """Give the inner grid points that top their neighbours, and the rising ends by side."""
        points = self.points()
        values = np.array([optimum.value for optimum in points])
        inner, ends = [], {}
        for i in np.flatnonzero(_is_peak(values)):
            if -1 in self.open_sides and values[: i + 1].min() > values[i] - TOL.tie:
                ends[-1] = points[0]
            elif values[i:].min() > values[i] - TOL.tie:
                ends[1] = points[-1]
            else:
                inner.append(points[i])
        return inner, ends


def _is_peak(values: Array) -> Array:
    padded = np.r_[-np.inf, values, -np.inf]
    return (values >= padded[:-2]) & (values > padded[2:])


def add_points(
    profiles: Sequence[Profile],
    starts: Sequence[Array] | Array,
    grids: GridSearch,
    incumbent: float = -np.inf,
    held: Collection[str] = (),
) -> float:
    """Maximise from each start with its profile's level held, and give the best value so far."""
    maximizer = profiles[0].maximizer
    names = [[profile.name, *held] for profile in profiles]
    optima = maximizer.maximize(starts, names, TOL.grid_point, incumbent)
    for profile, own, optimum in zip(profiles, names, optima, strict=True):
        if not optimum.is_possible and maximizer.structure.is_constrained:
            restart = grids.feasible(optimum.point, own)
            optimum = maximizer.maximize([restart], [own], TOL.grid_point, incumbent)[0]
        profile.record(optimum)
        incumbent = max(incumbent, optimum.value)
    return incumbent


def extend(
    ends: Sequence[tuple[Profile, int]],
    goes_on: Callable[[Profile, int, float], bool],
    grids: GridSearch,
    incumbent: float | None = None,
    held: Collection[str] = (),
) -> float:
    """Trace profiles outward on the given sides, a grid point at a time and all in one batch.

    An end stops at its search bound, or once ``goes_on(profile, side, best)`` is false. With an
    `incumbent` value, points far below the best are maximised only roughly. Returns that best.
    """
    best = -np.inf if incumbent is None else incumbent
    while live := [
        (profile, side)
        for profile, side in ends
        if profile.points()
        and profile.next_position(side) is not None
        and goes_on(profile, side, best)
    ]:
        starts = [profile.next_start(side, grids, held) for profile, side in live]
        value = add_points([profile for profile, _ in live], starts, grids, best, held)
        best = best if incumbent is None else value
    return best


def _is_promising(profile: Profile, side: int, best: float) -> bool:
    """Tell whether a further grid point on one side might come near the best value."""
    changes = np.diff([optimum.value for optimum in profile.points(side)[-3:]])
    deficit = best - profile.optima[profile.outermost(side)].value
    if deficit > TOL.hopeless and not (len(changes) and changes[-1] > TOL.catching_up * deficit):
        return False
    if len(changes) < 2:
        return True
    is_moving = np.abs(changes).max() > max(TOL.tie, TOL.catching_up * deficit)
    return is_moving and profile.remaining_change(side) > TOL.settled


def complete(profiles: Sequence[Profile], grids: GridSearch, best: float, margin: float) -> None:
    """Extend the profiles, then bisect where a maximum within `margin` of the best may hide."""
    best = extend([(x, side) for x in profiles for side in (-1, 1)], _is_promising, grids, best)
    for _ in range(TOL.bisections):
        if gaps := [(x, start) for x in profiles for start in x.midpoints(best - margin)]:
            best = add_points([x for x, _ in gaps], [start for _, start in gaps], grids, best)


def profile_shapes(
    maximizer: Maximizer, base: Array, origin: Array, margin: float = 0.0, best: float = -np.inf
) -> list[Profile]:
    """Profile every shape that may have several maxima, starting from the `base` model."""
    grids, profiles = GridSearch(maximizer, base), []
    # A discrete parameter goes first, because the other profiles hold it where it is best.
    for name in sorted(
        maximizer.profiled, key=lambda n: (n not in maximizer.discrete, maximizer.is_power(n))
    ):
        profile = Profile(maximizer, name, origin)
        starts = profile.inner_starts(base, grids)
        best = add_points([profile] * len(starts), starts, grids, best)
        if profile.is_discrete and profile.points():
            base = profile.at(base, profile.position(highest(profile.points())))
        profiles.append(profile)
    complete(profiles, grids, best, margin)
    return profiles


def local_optima(maximizer: Maximizer, profiles: Sequence[Profile]) -> list[Optimum]:
    """Maximise freely from every inner maximum of the profiles, and add their rising ends."""
    best = max(optimum.value for profile in profiles for optimum in profile.optima.values())
    if best == -np.inf:
        return [next(iter(profiles[0].optima.values()))]
    starts, ends = [], []
    for profile in profiles:
        inner, rising = profile.peaks()
        starts += [peak.point for peak in inner]
        for side, end in rising.items():
            is_varying = profile.name in maximizer.coordinates.varying
            if is_varying and maximizer.has_near_rows(end.point, profile.name):
                starts.append(end.point)
            # An end that was abandoned before it settled is no mode.
            if end.value > best - TOL.close_end or profile.remaining_change(side) < TOL.reached:
                ends.append(end)
    optima = maximizer.maximize(starts, None, TOL.trial, best, 2 * TOL.margin) if starts else []
    return integer_end.refine_best(maximizer, optima) + integer_end.refine_best(maximizer, ends)

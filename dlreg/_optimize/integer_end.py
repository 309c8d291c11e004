"""All that the likelihood search needs only for an integer end of the support, such as EMOU's `a`.

Its coordinate is log(a - largest count). Newton's method holds it, and it moves by a search over
whole numbers on the profile likelihood. Without such a parameter, these functions change nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.evaluation import best_whole_number
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum, highest
from dlreg._optimize.tolerances import TOL

# A profile's excesses over the largest count: in counts, and as multiples of that count.
_SMALL_EXCESSES, _RELATIVE_EXCESSES = (1, 2, 4), 4.0 ** np.r_[-3:4, 5:18:2]
# The multiples of an excess that bracket the best one.
_BRACKET = 2.0 ** np.arange(-2, 3)


def value_at(coordinates: Coordinates, point: Array) -> float | None:
    """Give the end of the support at a point, if it is estimated."""
    end = coordinates.integer(point)
    return None if end is None else float(end)


def with_excesses(coordinates: Coordinates, point: Array, excesses: Sequence[float]) -> Array:
    """Repeat a point, with the end at each of these distances beyond the largest count."""
    assert coordinates.structure.integer is not None
    points = np.tile(point, (len(excesses), 1))
    points[:, coordinates.levels[coordinates.structure.integer]] = np.log(excesses)
    return points


def with_first_guess(coordinates: Coordinates, point: Array) -> Array:
    """Put the end a quarter of the data's range beyond them."""
    if coordinates.structure.integer is None:
        return point
    return with_excesses(coordinates, point, [np.ceil(0.25 * coordinates.floor + 0.1)])[0]


def profile_grid(coordinates: Coordinates) -> tuple[Array, tuple[float, float]]:
    """Give the positions of a profile over the end, and the range of its first batch."""
    excesses = np.r_[_SMALL_EXCESSES, np.round(coordinates.floor * _RELATIVE_EXCESSES)]
    inner = np.log(TOL.far_end * coordinates.floor + max(_SMALL_EXCESSES))
    return np.log(excesses[excesses >= 1]), (0.0, inner)


def is_far(coordinates: Coordinates, point: Array) -> bool:
    """Tell whether the support ends so far beyond the data that it may be diverging."""
    end = coordinates.integer(point)
    return end is not None and end > TOL.far_end * (coordinates.floor + 1)


def refine(maximizer: Maximizer, optimum: Optimum) -> Optimum:
    """Move the end to the best whole number nearby: bracket it, then narrow the bracket."""
    coordinates, name = maximizer.coordinates, maximizer.structure.integer
    if name is None or name in optimum.held or not optimum.value > -np.inf:
        return optimum
    excess = float(coordinates.integer(optimum.point) - coordinates.floor)
    known = {excess: optimum}

    def values(excesses: Array) -> Array:
        leader = highest(known.values())
        if new := [float(x) for x in excesses if x not in known]:
            starts = with_excesses(coordinates, leader.point, new)
            optima = maximizer.maximize(starts, [optimum.held] * len(new), TOL.nearby, leader.value)
            known.update(zip(new, optima, strict=True))
        return np.array([known[x].value for x in excesses])

    farthest = np.floor(np.exp(coordinates.box[1][coordinates.levels[name]]))
    while True:
        grid = np.unique(np.clip(np.round(excess * _BRACKET), 1, farthest))
        best = float(grid[np.argmax(values(grid))])
        has_risen = known[best].value > known[excess].value + TOL.equal
        if best not in (grid[0], grid[-1]) or not has_risen:
            break
        excess = best
    return known[best_whole_number(values, grid, tie=TOL.equal)]


def refine_best(maximizer: Maximizer, optima: list[Optimum]) -> list[Optimum]:
    """Refine the optima that may win, and keep one of any that tie."""
    if maximizer.structure.integer is None:
        return optima
    refined: list[Optimum] = []
    ranked = sorted(optima, key=lambda optimum: -optimum.value)
    for place, optimum in enumerate(ranked):
        if place == 0 or ranked[place - 1].value - optimum.value > TOL.tie:
            may_win = optimum.value > ranked[0].value - TOL.margin
            refined.append(refine(maximizer, optimum) if may_win else optimum)
    return refined

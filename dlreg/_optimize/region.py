"""The likelihood region: where the log-likelihood stays within some drop of its supremum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.profile import Profile, extend, profile_shapes
from dlreg._optimize.start_values import GridSearch, base_model, first_start
from dlreg._optimize.tolerances import TOL


@dataclass(frozen=True, eq=False)
class LikelihoodRegion:
    """Points at which the log-likelihood is within some drop of its highest value, `top`.

    `points` has coefficients in rows. `is_open` tells, by coefficient and side (down, up), whether
    the region is unbounded. `origin` is a plain first guess, near no limit. With `has_peaks`, the
    likelihood may have several local maxima.
    """

    top: float
    points: Array
    is_open: Array
    origin: Array
    has_peaks: bool


def coefficient_units(problem: Problem) -> Array:
    """Give the change in each coefficient that moves its linear predictor by about 1."""
    units = np.ones(len(problem.all_labels))
    for name, where in problem.slices.items():
        matrix = problem.compact.matrices[name]
        spread = np.ptp(matrix, axis=0)
        units[where] = 1 / np.where(spread > 0, spread, np.abs(matrix[0]))
    return units


def likelihood_region(problem: Problem, llf: float, drop: float) -> LikelihoodRegion:
    """Explore the region along the profile of every shape that may have several maxima."""
    maximizer = Maximizer.of(problem)
    origin, profiles = first_start(maximizer), []
    if maximizer.profiled:
        profiles = profile_shapes(maximizer, base_model(maximizer, origin), origin, best=llf)
    starts = [peak.point for profile in profiles for peak in profile.peaks()[0]]
    optima = maximizer.maximize(starts, None, TOL.grid_point, llf) if starts else []
    top = max([llf, *(x.value for x in optima), *(x.value for p in profiles for x in p.points())])

    def coefficients(some: list[Optimum]) -> Array:
        rows = [maximizer.coordinates.coefficients(optimum.point)[0] for optimum in some]
        return np.reshape(rows, (len(some), len(problem.all_labels)))

    is_open = np.zeros((len(problem.all_labels), 2), dtype=bool)
    for profile in profiles:
        for side in profile.open_sides:
            if tail := _tail_above(profile, side, top - drop):
                changes = np.diff(coefficients(tail), axis=0) / coefficient_units(problem)
                steps = np.abs(np.diff([profile.position(optimum) for optimum in tail]))
                before, last = changes / steps[:, None]
                diverges = np.abs(changes[1]) > TOL.unbounded_move
                diverges &= last / before > TOL.unbounded_rate
                is_open |= diverges[:, None] & np.column_stack([last < 0, last > 0])
        optima += profile.points()
    points = coefficients([optimum for optimum in optima if optimum.value > top - drop])
    first_guess = maximizer.coordinates.coefficients(origin)[0]
    return LikelihoodRegion(top, points, is_open, first_guess, bool(profiles))


def _tail_above(profile: Profile, side: int, cutoff: float) -> list[Optimum]:
    """Give the last three grid points on a side, if the profile settles there above the cutoff."""

    def tail() -> list[Optimum]:
        points = profile.points(side)[-3:]
        return points if len(points) == 3 and points[-1].value > cutoff else []

    def goes_on(*_: object) -> bool:
        if not (points := tail()):
            return False
        return abs(points[2].value - points[1].value) >= min(TOL.tie, points[2].value - cutoff)

    if goes_on():
        extend([(profile, side)], goes_on, GridSearch(profile.maximizer, tail()[-1].point))
    return tail()

"""Where a likelihood stays high: along ridges, on other peaks, and out to its limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.exploration import simple_fit, walk
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.profile import LEVEL, Ladder, climb_rungs
from dlreg._optimize.start_values import Anchor, first_start

# A coefficient runs off along a ridge if it moves this far over the last rung, in `units` ...
_MOVES = 0.1
# ... at this share, at least, of its pace over the rung before. One that settles slows faster.
_KEEPS_PACE = 0.8


@dataclass(frozen=True, eq=False)
class LikelihoodRegion:
    """Points at which the log-likelihood is within some drop of its highest value, `top`.

    `points` has coefficients in rows. `is_open` tells, by coefficient and side (down, up), whether
    such points go on for ever. `origin` is a plain first guess, near no limit.
    """

    top: float
    points: Array
    is_open: Array
    origin: Array
    has_peaks: bool


def coefficient_units(problem: Problem) -> Array:
    """Give the change in each coefficient that moves its linear predictor by about 1."""
    spreads = [np.ptp(problem.compact.matrices[name], axis=0) for name in problem.slices]
    sizes = [np.abs(problem.compact.matrices[name][0]) for name in problem.slices]
    spread, size = np.concatenate([[], *spreads]), np.concatenate([[], *sizes])
    return 1 / np.where(spread > 0, spread, size)


def likelihood_region(problem: Problem, llf: float, drop: float) -> LikelihoodRegion:
    """Walk every shape that may have several peaks, in coordinates that straighten its ridge."""
    surface = Maximizer.of(problem)
    origin = first_start(surface)
    ladders = walk(surface, simple_fit(surface, origin), origin, best=llf) if surface.walked else []
    starts = [peak.point for ladder in ladders for peak in ladder.peaks()[0]]
    summits = surface.climb(starts, maxiter=60, tolerance=1e-6, rival=llf) if starts else []
    top = max([llf, *(s.value for s in summits), *(s.value for x in ladders for s in x.profile())])

    def coefficients(some: list[Summit]) -> Array:
        rows = [surface.coordinates.coefficients(summit.point)[0] for summit in some]
        return np.reshape(rows, (len(some), len(problem.all_labels)))

    is_open = np.zeros((len(problem.all_labels), 2), dtype=bool)
    for ladder in ladders:
        for side in (-1,) * (ladder.name != problem.structure.integer) + (1,):
            rungs = _endless(ladder, side, top - drop)
            if rungs:
                changes = np.diff(coefficients(rungs), axis=0) / coefficient_units(problem)
                strides = np.abs(np.diff([rung.point[ladder.index] for rung in rungs]))
                before, last = changes / strides[:, None]
                runs = (np.abs(changes[1]) > _MOVES) & (last / before > _KEEPS_PACE)
                is_open |= runs[:, None] & np.column_stack([last < 0, last > 0])
        summits += ladder.profile()
    points = coefficients([summit for summit in summits if summit.value > top - drop])
    return LikelihoodRegion(
        top, points, is_open, surface.coordinates.coefficients(origin)[0], bool(ladders)
    )


def _endless(ladder: Ladder, side: int, cutoff: float) -> list[Summit]:
    """Give the last three rungs on a side, if the profile settles there above the cutoff."""
    while len(rungs := ladder.profile(side)[-3:]) == 3 and rungs[-1].value > cutoff:
        is_level = abs(rungs[-1].value - rungs[-2].value) < min(LEVEL, rungs[-1].value - cutoff)
        if is_level or ladder.next_position(side) is None:
            return rungs
        anchor = Anchor(ladder.surface, rungs[-1].point)
        climb_rungs([ladder], [ladder.next_start(side, anchor)], anchor, -np.inf)
    return []

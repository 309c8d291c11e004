"""Walks every ladder of a surface, and climbs from the peaks that they show."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dlreg._likelihood.evaluation import best_whole_number
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.profile import LEVEL, Ladder, climb_rungs, complete
from dlreg._optimize.start_values import Anchor

# A rung this far below the best on a sample will not win on all rows.
MARGIN = 5.0
_SCATTERED = 24
# The spread of a cloud of starts, in the levels and in the slopes.
_NEAR_CLOUD, _WIDE_CLOUD = (1.5, 0.2), (4.0, 0.5)
# Up to this many rows, steep slopes can make a distant peak by suiting a few of them.
_FEW_ROWS = 400
_CREEP = 0.005


def simple_fit(surface: Maximizer, origin: Array) -> Array:
    """Fit the simple family. If one of its powers runs off, that fit is no anchor for the rest."""
    held = surface.simple_shapes
    start = Anchor(surface, origin)(origin[None], held)[0] if len(surface.shapes) > 1 else origin
    point = careful_climb(surface, start, held, tolerance=1e-6, maxiter=30).point
    shapes = surface.held_mask(surface.shapes)
    return point if np.abs(point - origin)[shapes].max() < 4 else origin


def careful_climb(surface: Maximizer, start: Array, held: Collection[str], **limits: Any) -> Summit:
    """Climb, and try a better start if the data are impossible there or the climb stalls."""
    summit = surface.climb([start], [held], **limits)[0]
    if not summit.value > -1e30 or (summit.gain > 1.0 and surface.maxiter > 30):
        rescued = Anchor(surface, start).rescue(start, held)
        again = surface.climb([rescued], [held], **limits)[0]
        return again if again.value > summit.value else summit
    return summit


def walk(
    surface: Maximizer, base: Array, origin: Array, margin: float = 0.0, best: float = -np.inf
) -> list[Ladder]:
    """Climb each ladder's inner rungs as one batch, then walk its ends outward."""
    anchor, integer = Anchor(surface, base), surface.structure.integer
    ladders = []
    # The integer goes first, because the other ladders hold it where it is best.
    for name in sorted(
        surface.walked, key=lambda n: (n != integer, surface.coordinates.search_bounds(n).is_power)
    ):
        ladder = Ladder(surface, name, origin)
        starts = ladder.inner_starts(base, anchor)
        best = climb_rungs([ladder] * len(starts), starts, anchor, best)
        if name == integer and ladder.profile():
            base = ladder.at(base, max(ladder.profile(), key=lambda rung: rung.value).point[-1])
        ladders.append(ladder)
    complete(ladders, anchor, best, margin)
    return ladders


def summits_of(surface: Maximizer, ladders: Sequence[Ladder]) -> list[Summit]:
    """Climb freely from every inner peak, and add the rising ends."""
    best = max(rung.value for ladder in ladders for rung in ladder.rungs.values())
    if best == -np.inf:
        return [next(iter(ladders[0].rungs.values()))]
    starts, ends = [], []
    for ladder in ladders:
        inner, rising = ladder.peaks()
        starts += [peak.point for peak in inner]
        if ladder.name in surface.coordinates.varying:
            starts += [e.point for e in rising.values() if surface.straddles(e.point, ladder.name)]
        # An end that was given up before it settled is no mode.
        ends += [e for side, e in rising.items() if e.value > best - 1 or ladder.rest(side) < 0.01]
    summits = surface.climb(starts, maxiter=60, rival=best, margin=2 * MARGIN) if starts else []
    if surface.structure.integer is not None:
        summits, ends = _refine_integers(surface, summits), _refine_integers(surface, ends)
    return summits + ends


def has_rough_slopes(surface: Maximizer) -> bool:
    """Tell whether the slopes may have several peaks, which no ladder would show.

    Truncation can hide the scale. Slopes on a shape, or on one of two hazards, can pick their rows.
    """
    main = surface.bases.get(surface.structure.main)
    competes = main is not None and main.size > 1 and surface.structure.family.has_competing_hazards
    return surface.is_truncated or competes or bool(surface.varying_shapes)


def scatter(surface: Maximizer, origin: Array, best: float) -> list[Summit]:
    """Climb freely from a fixed cloud of starts, and give the summit if it beats `best`."""
    coordinates, generator = surface.coordinates, np.random.default_rng(0)
    is_level = surface.held_mask(coordinates.levels)
    clouds = [_NEAR_CLOUD]
    if len(surface.rows) <= _FEW_ROWS and not is_level.all():
        clouds.append(_WIDE_CLOUD)
    spreads = np.repeat([np.where(is_level, *cloud) for cloud in clouds], _SCATTERED, axis=0)
    starts = origin + generator.standard_normal(spreads.shape) * spreads
    if surface.structure.integer is not None:
        starts[:, -1] = origin[-1]
    return challenge(surface, np.clip(starts, *coordinates.box), best)


def challenge(surface: Maximizer, starts: Array, best: float) -> list[Summit]:
    """Climb freely from each start, and give the highest summit if it beats `best`."""
    top = max(surface.climb(starts, maxiter=60, rival=best), key=lambda summit: summit.value)
    if not top.value > best + LEVEL:
        return []
    top = refine_integer(surface, surface.climb([top.point])[0])
    # A climb that creeps just past a ladder's end is on the ridge that this end already names.
    return [] if top.exhausted and top.value < best + _CREEP else [top]


def _refine_integers(surface: Maximizer, summits: Sequence[Summit]) -> list[Summit]:
    refined: list[Summit] = []
    ranked = sorted(summits, key=lambda summit: -summit.value)
    for place, summit in enumerate(ranked):
        if place == 0 or ranked[place - 1].value - summit.value > LEVEL:
            near = summit.value > ranked[0].value - MARGIN
            refined.append(refine_integer(surface, summit) if near else summit)
    return refined


def refine_integer(surface: Maximizer, summit: Summit) -> Summit:
    """Move the end of the support to the best whole number nearby."""
    if surface.structure.integer is None or surface.structure.integer in summit.held:
        return summit
    if surface.maxiter == 0 or not summit.value > -np.inf:
        return summit
    excess = float(surface.coordinates.integer(summit.point) - surface.coordinates.floor)
    known = {excess: summit}

    def values(excesses: Array) -> Array:
        leader = max(known.values(), key=lambda other: other.value)
        new = [float(x) for x in excesses if x not in known]
        if new:
            starts = np.column_stack([np.tile(leader.point[:-1], (len(new), 1)), np.log(new)])
            climbs = surface.climb(starts, [summit.held] * len(new), maxiter=30, rival=leader.value)
            known.update(zip(new, climbs, strict=True))
        return np.array([known[x].value for x in excesses])

    farthest = np.exp(surface.coordinates.box[1][-1])
    while True:
        grid = np.unique(np.clip(np.round(excess * 2.0 ** np.arange(-2, 3)), 1, np.floor(farthest)))
        best = float(grid[np.argmax(values(grid))])
        has_risen = known[best].value > known[excess].value + 1e-9
        if best not in (grid[0], grid[-1]) or not has_risen:
            break
        excess = best
    return known[best_whole_number(values, grid, tie=1e-9)]

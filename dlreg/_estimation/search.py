"""The search for the global maximum."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from dlreg._estimation.boundary import estimate_from
from dlreg._estimation.estimate import Estimate
from dlreg._estimation.evaluation import best_integer, best_whole_number
from dlreg._estimation.ladder import LEVEL, Ladder, climb_rungs, complete
from dlreg._estimation.problem import Problem
from dlreg._estimation.starts import Anchor, first_start
from dlreg._estimation.surface import Summit, Surface
from dlreg._estimation.verdict import judge
from dlreg._numerics.jets import Array

# Another optimiser, which takes the first leg: from a surface and a start to a point, and
# whether it used up the iterations that the user allowed.
FirstLeg = Callable[[Surface, Array], tuple[Array, bool]]

# Above this many distinct rows, or this cost of a Hessian, the ladders are walked on a sketch.
_MANY_ROWS, _WIDE = 6000, 5e6
_SKETCH_ROWS, _GROWTH = 2000, 16
# A rung this far below the best on a sample will not win on all rows.
_MARGIN = 5.0
# Contenders on a sample that lie this close together on every ladder belong to one peak.
_ONE_PEAK_SPAN = 1.5


def search(
    problem: Problem,
    start: Array | None = None,
    *,
    maxiter: int | None = None,
    first_leg: FirstLeg | None = None,
) -> Estimate:
    """Find the supremum of the likelihood, or with `start` the one uphill from there."""
    with np.errstate(all="ignore"):
        surface = Surface.of(problem, maxiter)
        origin = first_start(surface)
        if start is None:
            point = origin
        else:
            point = surface.chart.point(start, best_integer(problem, start))
            if not np.isfinite(surface.likelihood.value(point)):
                raise ValueError(
                    "The data are impossible at start_params, which are on the link scale. Give "
                    "values nearer the data, or leave start_params out."
                )
        if first_leg is not None:
            point, exhausted = first_leg(surface, point)
            surface.maxiter = 0 if exhausted else Surface.of(problem).maxiter
        ladders: list[Ladder] = []
        if start is not None or surface.maxiter == 0:
            summits = [_refine_integer(surface, surface.climb([point])[0])]
        else:
            summits, ladders = _explore(surface, point)
        # A free climb that only ties with a rising end was on its way there.
        best = max(summits, key=lambda summit: summit.value + 0.1 * LEVEL * bool(summit.held))
        if not best.value > -1e30:
            raise ValueError(
                "No coefficients were found under which these data are possible. Check fixed= and "
                "the links, add an intercept, or give start_params."
            )
        verdict = judge(surface, best, origin, ladders)
        if start is None and (twin := surface.relabelled(verdict.summit.point)) is not None:
            again = judge(surface, surface.climb([twin])[0], origin, [])
            verdict = again if again.summit.value > verdict.summit.value - LEVEL else verdict
        others = [summit.value for summit in summits if summit is not best and _is_mode(summit)]
        return estimate_from(problem, surface, verdict, others)


def _is_mode(summit: Summit) -> bool:
    return bool(summit.held) or summit.gain < 1e-3


def _explore(surface: Surface, origin: Array) -> tuple[list[Summit], list[Ladder]]:
    """Give the local maxima and rising ends, and any ladders on all rows that led to them."""
    chart, walked = surface.chart, surface.walked
    if not walked:
        return [_first_climb(surface, _warmed(surface, origin, ())[0], ())], []
    # The first fit is the simple family in the middle of all the ladders.
    held = [n for n in walked if not chart.reach(n).is_power]
    count = len(surface.rows)
    if count <= _MANY_ROWS and count * chart.size**2 <= _WIDE:
        ladders = _walk(surface, _base(surface, origin, held), origin)
        return _summits(surface, ladders), ladders
    point, is_warm = _warmed(surface, origin, held)
    if not is_warm:
        point = _base(surface, origin, held)
    return _explore_sketches(surface, point, origin)


def _base(surface: Surface, origin: Array, held: Collection[str]) -> Array:
    """Fit the simple family. If one of its powers runs off, that fit is no anchor for the rest."""
    start = Anchor(surface, origin)(origin[None], held)[0] if len(surface.shapes) > 1 else origin
    point = _first_climb(surface, start, held, tolerance=1e-6, maxiter=30).point
    shapes = surface.held_mask(surface.shapes)
    return point if np.abs(point - origin)[shapes].max() < 4 else origin


def _first_climb(surface: Surface, start: Array, held: Collection[str], **limits: Any) -> Summit:
    summit = surface.climb([start], [held], **limits)[0]
    if not summit.value > -1e30 or (summit.gain > 1.0 and surface.maxiter > 30):
        rescued = Anchor(surface, start).rescue(start, held)
        again = surface.climb([rescued], [held], **limits)[0]
        return again if again.value > summit.value else summit
    return summit


def _warmed(surface: Surface, start: Array, held: Collection[str]) -> tuple[Array, bool]:
    """Climb on growing samples, so that few passes over all rows remain.

    A sample that misses a rare level, or separates it, is no guide and is passed over.
    """
    count, is_warm = len(surface.rows), False
    sizes = [count // _GROWTH**power for power in (3, 2) if count // _GROWTH**power > 3000]
    for size in [*sizes, max(count // _GROWTH, 3000)]:
        if 30 * surface.chart.size < size < count / 2:
            sample = surface.sample(size)
            summit = sample.climb([start], [held], tolerance=0.05, maxiter=12)[0]
            free = ~surface.held_mask(held)
            information = np.linalg.eigvalsh(-summit.hessian[np.ix_(free, free)])
            if not summit.exhausted and information.min(initial=np.inf) > 3e-3 * size:
                start, is_warm = summit.point, True
    return start, is_warm


def _walk(surface: Surface, base: Array, origin: Array, margin: float = 0.0) -> list[Ladder]:
    """Climb each ladder's inner rungs as one batch, then walk its ends outward."""
    anchor, best = Anchor(surface, base), -np.inf
    integer = surface.structure.integer
    ladders = []
    # The integer goes first, because the other ladders hold it where it is best.
    for name in sorted(
        surface.walked, key=lambda n: (n != integer, surface.chart.reach(n).is_power)
    ):
        ladder = Ladder(surface, name, origin)
        starts = ladder.inner_starts(base, anchor)
        best = climb_rungs([ladder] * len(starts), starts, anchor, best)
        if name == integer and ladder.profile():
            base = ladder.at(base, max(ladder.profile(), key=lambda rung: rung.value).point[-1])
        ladders.append(ladder)
    complete(ladders, anchor, best, margin)
    return ladders


def _summits(surface: Surface, ladders: Sequence[Ladder]) -> list[Summit]:
    """Climb freely from every inner peak, and add the rising ends."""
    best = max(rung.value for ladder in ladders for rung in ladder.rungs.values())
    if best == -np.inf:
        return [next(iter(ladders[0].rungs.values()))]
    starts, ends = [], []
    for ladder in ladders:
        inner, rising = ladder.peaks()
        starts += [peak.point for peak in inner]
        # An end that was given up before it settled is no mode.
        ends += [e for side, e in rising.items() if e.value > best - 1 or ladder.rest(side) < 0.01]
    summits = surface.climb(starts, maxiter=60, rival=best, margin=2 * _MARGIN) if starts else []
    if surface.structure.integer is not None:
        summits, ends = _refine_integers(surface, summits), _refine_integers(surface, ends)
    return summits + ends


def _refine_integers(surface: Surface, summits: Sequence[Summit]) -> list[Summit]:
    refined: list[Summit] = []
    ranked = sorted(summits, key=lambda summit: -summit.value)
    for place, summit in enumerate(ranked):
        if place == 0 or ranked[place - 1].value - summit.value > LEVEL:
            near = summit.value > ranked[0].value - _MARGIN
            refined.append(_refine_integer(surface, summit) if near else summit)
    return refined


def _refine_integer(surface: Surface, summit: Summit) -> Summit:
    """Move the end of the support to the best whole number nearby."""
    if surface.structure.integer is None or surface.structure.integer in summit.held:
        return summit
    if surface.maxiter == 0 or not summit.value > -np.inf:
        return summit
    excess = float(surface.chart.integer(summit.point) - surface.chart.floor)
    known = {excess: summit}

    def values(excesses: Array) -> Array:
        leader = max(known.values(), key=lambda other: other.value)
        new = [float(x) for x in excesses if x not in known]
        if new:
            starts = np.column_stack([np.tile(leader.point[:-1], (len(new), 1)), np.log(new)])
            climbs = surface.climb(starts, [summit.held] * len(new), maxiter=30, rival=leader.value)
            known.update(zip(new, climbs, strict=True))
        return np.array([known[x].value for x in excesses])

    farthest = np.exp(surface.chart.box[1][-1])
    while True:
        grid = np.unique(np.clip(np.round(excess * 2.0 ** np.arange(-2, 3)), 1, np.floor(farthest)))
        best = float(grid[np.argmax(values(grid))])
        if best not in (grid[0], grid[-1]) or known[best].value < known[excess].value + 1e-9:
            break
        excess = best
    return known[best_whole_number(values, grid, tie=1e-9)]


def _explore_sketches(
    surface: Surface, base: Array, origin: Array
) -> tuple[list[Summit], list[Ladder]]:
    """Walk the ladders on a sample with reduced designs, and carry the contenders to more rows."""
    count = len(surface.rows)
    size = _SKETCH_ROWS if count > _MANY_ROWS else count
    sketch, lift = surface.sample(size).along(base)
    ladders = _walk(sketch, lift.T @ base, lift.T @ origin, _MARGIN)
    while True:
        summits = sorted(_summits(sketch, ladders), key=lambda summit: -summit.value)
        # With all columns free, a limit can gain more than a maximum does.
        threshold = summits[0].value - _MARGIN - (size >= count) * len(base) / 2
        close = _distinct([summit for summit in summits if summit.value > threshold])
        for ladder in ladders:
            for summit in close:
                if ladder.name != sketch.structure.integer:
                    ladder.record(summit, unless_beside_rung=True)
        has_limit = any(summit.held for summit in summits if summit.value > threshold)
        is_clear = len(close) == 1 and all(x.span(threshold) <= _ONE_PEAK_SPAN for x in ladders)
        if not has_limit and (is_clear or size >= count):
            return _polish(surface, [lift @ summit.point for summit in close[:3]]), []
        if size >= count:
            rungs = [_near_peaks(ladder, threshold) for ladder in ladders]
            ladders = _carried(surface, ladders, rungs, lift, base, 0.0)
            return _summits(surface, ladders), ladders
        size, previous = size * _GROWTH, lift
        sketch, lift = surface.sample(size).along(base)
        rungs = [ladder.around(threshold) for ladder in ladders]
        ladders = _carried(sketch, ladders, rungs, lift.T @ previous, lift.T @ base, _MARGIN)


def _carried(
    surface: Surface,
    ladders: Sequence[Ladder],
    rungs: Sequence[Sequence[Summit]],
    lift: Array,
    base: Array,
    margin: float,
) -> list[Ladder]:
    """Climb some rungs of each ladder again on a larger surface, and go on from there."""
    anchor, best, carried = Anchor(surface, base), -np.inf, []
    for ladder, kept in zip(ladders, rungs, strict=True):
        if kept:
            carried.append(ladder.moved_to(surface))
            starts = np.array([lift @ rung.point for rung in kept])
            # Rows that the sample lacked may lie outside a sharp edge.
            lost = ~(
                surface.likelihood.value(starts)
                > 2 * kept[0].value * surface.rows.nobs / ladder.surface.rows.nobs
            )
            if lost.any():
                starts[lost] = anchor(starts[lost], [ladder.name])
            best = climb_rungs([carried[-1]] * len(kept), starts, anchor, best)
    complete(carried, anchor, best, margin)
    return carried


def _near_peaks(ladder: Ladder, threshold: float) -> list[Summit]:
    """Keep the inner peaks, and for a rising end a rung from which to walk out again."""
    inner, ends = ladder.peaks()
    kept = [rung for rung in inner if rung.value > threshold]
    for side, end in ends.items():
        if end.value > threshold:
            approach = [rung for rung in ladder.profile(side) if rung.value < end.value - 0.1]
            kept.append(approach[-1] if approach and approach[-1] not in kept else end)
    return kept


def _distinct(summits: Sequence[Summit]) -> list[Summit]:
    return [s for i, s in enumerate(summits) if i == 0 or summits[i - 1].value - s.value > 1e-2]


def _polish(surface: Surface, starts: Sequence[Array]) -> list[Summit]:
    return [
        _refine_integer(surface, _first_climb(surface, _warmed(surface, start, ())[0], ()))
        for start in starts
    ]

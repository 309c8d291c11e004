"""The search on large data, which does most of its work on samples and reduced designs."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.exploration import (
    MARGIN,
    careful_climb,
    refine_integer,
    simple_fit,
    summits_of,
    walk,
)
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.profile import Ladder, climb_rungs, complete
from dlreg._optimize.start_values import Anchor

# Above this many distinct rows, or this cost of a Hessian, the ladders are walked on a sketch.
_MANY_ROWS, _WIDE = 6000, 5e6
_SKETCH_ROWS, _GROWTH = 2000, 16
_ROWS_FOR_CURVATURE = 3000  # for each coordinate
# Contenders on a sample that lie this close together on every ladder belong to one peak.
_ONE_PEAK_SPAN = 1.5


def is_large(surface: Maximizer) -> bool:
    """Tell whether the ladders are too costly on all rows and columns."""
    count = len(surface.rows)
    return count > _MANY_ROWS or count * surface.coordinates.size**2 > _WIDE


def climb_from_samples(surface: Maximizer, start: Array) -> Summit:
    """Climb freely, with as few passes over all rows as may be."""
    warm = _warm(surface, start, ())
    if warm is not None:
        start = _stepped(surface, *warm)
    return refine_integer(surface, careful_climb(surface, start, ()))


def _warm(
    surface: Maximizer, start: Array, held: Collection[str]
) -> tuple[Maximizer, Summit] | None:
    """Climb on growing samples, and give the last sample that has a clear summit, with it.

    A sample that misses a rare level, or separates it, is no guide and is passed over.
    """
    count, warm = len(surface.rows), None
    sizes = [count // _GROWTH**power for power in (3, 2) if count // _GROWTH**power > 3000]
    for size in [*sizes, max(count // _GROWTH, 3000)]:
        if 30 * surface.coordinates.size < size < count / 2:
            sample = surface.sample(size)
            summit = sample.climb([start], [held], tolerance=0.05, maxiter=12)[0]
            free = ~surface.held_mask(held)
            information = np.linalg.eigvalsh(-summit.hessian[np.ix_(free, free)])
            if not summit.exhausted and information.min(initial=np.inf) > 3e-3 * size:
                start, warm = summit.point, (sample, summit)
    return warm


def _stepped(surface: Maximizer, sample: Maximizer, summit: Summit) -> Array:
    """Take a Newton step on all rows from a sample's summit, and a second on the sample alone.

    The sample tells how the curvature changes along the first step, which saves a pass.
    """
    if surface.structure.integer is not None or surface.structure.family.has_joint_range:
        return summit.point
    ratio, size = surface.rows.nobs / sample.rows.nobs, surface.coordinates.size
    # A large sample knows the curvature itself well enough.
    order = 1 if len(sample.rows) > _ROWS_FOR_CURVATURE * size else 2
    _, score, hessian = surface.objective.derivatives(summit.point, order=order)
    hessian = ratio * summit.hessian if order == 1 else hessian
    try:
        np.linalg.cholesky(-hessian)
        step = np.linalg.solve(-hessian, score)
        _, slope, bend = sample.objective.derivatives(summit.point + step)
        remainder = ratio * (slope - summit.gradient - summit.hessian @ step)
        second = np.linalg.solve(-hessian - ratio * (bend - summit.hessian), remainder)
    except np.linalg.LinAlgError:
        return summit.point
    # Sampling error explains a gain of about size * ratio / 2. Beyond that, climb with care.
    is_tame = step @ score < 10 * size * ratio and second @ second < 0.25 * (step @ step)
    return (
        np.clip(summit.point + step + second, *surface.coordinates.box) if is_tame else summit.point
    )


def explore_sketches(surface: Maximizer, origin: Array) -> tuple[list[Summit], list[Ladder]]:
    """Walk the ladders on a sample with reduced designs, and carry the contenders to more rows."""
    count, warm = len(surface.rows), _warm(surface, origin, surface.simple_shapes)
    base = simple_fit(surface, origin) if warm is None else warm[1].point
    size = _SKETCH_ROWS if count > _MANY_ROWS else count
    sketch, lift = surface.sample(size).along(base)
    ladders = walk(sketch, lift.T @ base, lift.T @ origin, MARGIN)
    while True:
        summits = sorted(summits_of(sketch, ladders), key=lambda summit: -summit.value)
        # With all columns free, a limit can gain more than a maximum does.
        threshold = summits[0].value - MARGIN - (size >= count) * len(base) / 2
        close = _distinct([summit for summit in summits if summit.value > threshold])
        for ladder in ladders:
            for summit in close:
                if ladder.name != sketch.structure.integer:
                    ladder.record(summit, unless_beside_rung=True)
        has_limit = any(summit.held for summit in summits if summit.value > threshold)
        is_clear = len(close) == 1 and all(x.span(threshold) <= _ONE_PEAK_SPAN for x in ladders)
        if not has_limit and (is_clear or size >= count):
            return [climb_from_samples(surface, lift @ summit.point) for summit in close[:3]], []
        if size >= count:
            rungs = [_near_peaks(ladder, threshold) for ladder in ladders]
            ladders = _carried(surface, ladders, rungs, lift, base, 0.0)
            return summits_of(surface, ladders), ladders
        size, previous = size * _GROWTH, lift
        sketch, lift = surface.sample(size).along(base)
        rungs = [ladder.around(threshold) for ladder in ladders]
        ladders = _carried(sketch, ladders, rungs, lift.T @ previous, lift.T @ base, MARGIN)


def _carried(
    surface: Maximizer,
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
                surface.objective.value(starts)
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

"""Decides whether the best point found is an ordinary maximum, or on the way to a limit."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.flatness import flat_directions, informed_directions
from dlreg._optimize.local import CONVERGED, Maximizer, Summit
from dlreg._optimize.profile import FAR, LEVEL, Ladder, climb_rungs
from dlreg._optimize.start_values import Anchor

# A level whose standard error exceeds this may be running away, so it is tried further out.
_VAGUE = 4.0
# Allowed fewer iterations than this, a climb may have stopped before a runaway could show.
_RUNAWAY_ITERATIONS = 30
# Below this, a curvature may be rounding.
_LEAST_CURVATURE = 1e-8


@dataclass
class Verdict:
    """The final point, and what runs away there."""

    summit: Summit
    # For each level that is held at a limit, the points of its last two rungs.
    paths: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    # For each of those whose likelihood is level from end to end, a point on the other side.
    unidentified: dict[str, Array] = field(default_factory=dict)
    # The parameters with a path that run away in some rows only.
    partial: list[str] = field(default_factory=list)
    # The levels whose profile was seen to fall on both sides, however gently.
    peaked: list[str] = field(default_factory=list)
    # For each path, how far the log-likelihood may still be below the supremum.
    shortfalls: dict[str, float] = field(default_factory=dict)
    # Coordinates by directions: the root of the inverse information, and the flat directions.
    cov_factor: Array = field(default_factory=lambda: np.empty((0, 0)))
    flat: Array = field(default_factory=lambda: np.empty((0, 0)))
    is_concave: bool = True

    @property
    def shortfall(self) -> float:
        return max((self.shortfalls[name] for name in self.paths), default=0.0)


def judge(surface: Maximizer, summit: Summit, origin: Array, ladders: Sequence[Ladder]) -> Verdict:
    """Follow whatever runs away from a summit to its end. `origin` is where the search began."""
    verdict = Verdict(summit)
    was_cut_short = summit.exhausted and surface.maxiter < _RUNAWAY_ITERATIONS
    if was_cut_short or surface.is_ordinary(summit):
        return _with_information(surface, verdict, None)
    closed: set[str] = set()
    while name := _vaguest(surface, verdict.summit, {*verdict.paths, *closed}):
        before = verdict.summit.value
        if not _follow(surface, verdict, name, origin, ladders):
            # What was closed at a lower point may be open from the new one.
            closed = {name} if verdict.summit.value > before + LEVEL else closed | {name}
            if name in verdict.summit.held:
                held = verdict.summit.held - {name}
                verdict.summit = _climb_on(surface, verdict.summit, held)
    if verdict.paths and verdict.summit.gain > 1e-10 and verdict.summit.iterations < 8:
        verdict.summit = _climb_on(surface, verdict.summit, verdict.paths, maxiter=30)
    verdict.peaked = [name for name in closed if _is_stationary(surface, verdict.summit, name)]
    verdict.partial = [
        n for n in verdict.paths if not _is_far_in_all_rows(surface, verdict, n, origin)
    ]
    if verdict.partial and (freed := _with_partial_freed(surface, verdict, origin)):
        return freed
    return _with_information(surface, verdict, origin)


def _climb_on(surface: Maximizer, summit: Summit, held: Collection[str], **limits: Any) -> Summit:
    """Climb with other levels held. Where their derivatives overflow, stay put, unconverged."""
    higher = surface.climb([summit.point], [held], **limits)[0]
    return higher if higher.value > -np.inf else replace(summit, held=higher.held, gain=np.inf)


def _is_far_in_all_rows(surface: Maximizer, verdict: Verdict, name: str, origin: Array) -> bool:
    """Tell whether a parameter runs away as a whole. Its mean also does if only some rows do."""
    if name not in surface.bases or surface.bases[name].size == 1:
        return True
    start, end = (surface.row_values(point, name) for point in (origin, verdict.summit.point))
    return bool((end - start > _VAGUE).all() or (start - end > _VAGUE).all())


def _with_partial_freed(surface: Maximizer, verdict: Verdict, origin: Array) -> Verdict | None:
    """Free the levels that are far out in some rows, if that shows separation or a maximum."""
    paths = {name: path for name, path in verdict.paths.items() if name not in verdict.partial}
    summit = _climb_on(surface, verdict.summit, paths, maxiter=60)
    unidentified = {name: point for name, point in verdict.unidentified.items() if name in paths}
    freed = Verdict(summit, paths, unidentified, shortfalls=verdict.shortfalls)
    freed = _with_information(surface, freed, origin)
    has_arrived = summit.gain < (LEVEL if freed.flat.size else CONVERGED)
    return freed if has_arrived and freed.is_concave else None


def _vaguest(surface: Maximizer, summit: Summit, tried: Collection[str]) -> str | None:
    """Pick the level that is most likely to be running away, if any is."""
    coordinates = surface.coordinates
    untried = [name for name in surface.shapes if name not in tried]
    for name in untried:
        if name in summit.held or (name == surface.structure.integer and surface.is_far(summit)):
            return name
    free = ~surface.held_mask(summit.held)
    eigenvalues, vectors = np.linalg.eigh(-summit.hessian[np.ix_(free, free)])
    variances = np.zeros(coordinates.size)
    variances[free] = (vectors**2 / np.maximum(np.abs(eigenvalues), 1e-12)).sum(axis=1)
    low, high = coordinates.box
    stuck = (
        summit.exhausted or summit.gain > CONVERGED + summit.rounding or (eigenvalues <= 0).any()
    )
    suspects = [
        name
        for name in untried
        if free[i := coordinates.levels[name]]
        and (stuck or variances[i] > _VAGUE**2 or not low[i] < summit.point[i] < high[i])
    ]
    # A shape drags its power along, so the shape is the one to hold.
    return max(
        suspects,
        key=lambda n: (
            not coordinates.search_bounds(n).is_power,
            abs(summit.point[coordinates.levels[n]]),
        ),
        default=None,
    )


def _follow(
    surface: Maximizer, verdict: Verdict, name: str, origin: Array, known: Sequence[Ladder]
) -> bool:
    """Walk one level each way. If its profile never falls on the way to an end, hold it there."""
    summit, others = verdict.summit, list(verdict.paths)
    anchor = Anchor(surface, summit.point)
    outward = 1 if summit.point[surface.coordinates.levels[name]] >= 0 else -1
    for side in (
        (outward,) if name in (*summit.held, surface.structure.integer) else (outward, -outward)
    ):
        ladder = Ladder(surface, name, origin)
        for earlier in (x for x in known if x.name == name and summit in x.profile(side)[-1:]):
            ladder.rungs = {float(r.point[ladder.index]): r for r in earlier.profile(side)[-3:]}
        ladder.record(summit)
        if len(ladder.rungs) == 1 and side * summit.point[ladder.index] >= FAR:
            ladder.step_back(side, anchor, others)
        if _walk_out(ladder, side, anchor, others):
            break
        peak = max(ladder.profile(), key=lambda rung: rung.value)
        if peak.value > summit.value + 1e-9:
            verdict.summit = _climb_on(surface, peak, others)
            return False
    else:
        return False
    shortfall, crawl = ladder.rest(side), ladder.crawl(side)
    if len(ladder.profile()) == 1 or (shortfall > 10 * LEVEL and not crawl):
        ladder.step_back(side, anchor, others)
    if len(ladder.profile()) == 1:
        return False
    previous, last = ladder.profile(side)[-2:]
    if previous.value > last.value + LEVEL:
        verdict.summit = _climb_on(surface, previous, others)
        return False
    verdict.summit = replace(last, held=last.held | summit.held | {name})
    verdict.paths[name] = previous.point, last.point
    # Over one unit, a gap that closes as a power of the working value loses a third of itself.
    stride = abs(last.point[ladder.index] - previous.point[ladder.index])
    change = (last.value - previous.value) / np.expm1(0.5 * stride)
    verdict.shortfalls[name] = max(crawl, min(change, shortfall))
    if (across := _level_across(ladder, side, anchor, origin, known)) is not None:
        verdict.unidentified[name] = across
    return True


def _walk_out(ladder: Ladder, side: int, anchor: Anchor, others: Collection[str]) -> bool:
    """Add rungs until the profile settles. Return False if it falls first."""
    is_stretched = (
        ladder.search_bounds.stretch_high if side > 0 else ladder.search_bounds.stretch_low
    )
    top = max(rung.value for rung in ladder.profile())
    if ladder.profile(side)[-1].value < top - LEVEL:
        return False
    # Beside a peak the profile looks settled, and a fall beyond it is real.
    is_peak = is_stretched and _is_stationary(ladder.surface, ladder.profile(side)[-1], ladder.name)
    while (position := ladder.next_position(side)) is not None:
        profile = ladder.profile(side)
        change = profile[-1].value - profile[-2].value if len(profile) > 1 else np.inf
        is_far = side * profile[-1].point[ladder.index] >= FAR
        # Where rungs are cheap the walk goes on, so that a limit ties with the family that it is.
        is_cheap = not is_stretched and all(rung.iterations < 5 for rung in profile[-3:])
        if not is_peak and ladder.rest(side) < (1e-8 if is_cheap else 0.1 * LEVEL):
            break
        climb_rungs([ladder], [ladder.next_start(side, anchor, others)], anchor, -np.inf, others)
        rung = ladder.rungs[position]
        if rung.value < top - LEVEL:
            del ladder.rungs[position]
            # Far out, a fall after a rise may be rounding, or a climb that did not finish.
            is_doubtful = (is_stretched and not is_peak) or rung.gain > CONVERGED
            is_rising = -1e-7 < change < 100 * LEVEL and is_doubtful
            return is_far and (is_rising or (change > 0 and rung.value == -np.inf))
        top = max(top, rung.value)
    return True


def _is_stationary(surface: Maximizer, summit: Summit, name: str) -> bool:
    """Tell whether a free climb has come to rest in a level. Toward a limit its steps stay long."""
    eigenvalues, vectors = informed_directions(surface, summit)
    along = vectors[surface.coordinates.levels[name]]
    if not along.any() or not eigenvalues[0] > _LEAST_CURVATURE:
        return False
    return bool(abs(along @ (summit.gradient @ vectors / eigenvalues)) < 0.02)


def _level_across(
    ladder: Ladder, side: int, anchor: Anchor, origin: Array, known: Sequence[Ladder]
) -> Array | None:
    """Give a point on the other side of a level's reach that is just as high, if there is one."""
    last, name = ladder.profile(side)[-1], ladder.name
    seen = [rung for x in (*known, ladder) if x.name == name for rung in x.profile()]
    inner = (r for r in seen if side * r.point[ladder.index] >= -1)
    if name == ladder.surface.structure.integer or any(r.value < last.value - LEVEL for r in inner):
        return None
    starts = [ladder.at(origin, -side), anchor(ladder.at(last.point, -side)[None], [name])[0]]
    tries = ladder.surface.climb(starts, [[name]] * 2, maxiter=30, tolerance=1e-8, rival=last.value)
    other = max(tries, key=lambda summit: summit.value)
    return other.point if abs(other.value - last.value) < CONVERGED else None


def _with_information(surface: Maximizer, verdict: Verdict, origin: Array | None) -> Verdict:
    """Add the information. Without the search's `origin`, no direction is tried for flatness."""
    summit = verdict.summit
    hessian = surface.objective.exact_hessian(summit.point, summit.hessian)
    verdict.summit = replace(summit, hessian=hessian)
    eigenvalues, vectors = informed_directions(surface, verdict.summit)
    is_flat = np.zeros(len(eigenvalues), dtype=bool)
    if origin is not None:
        is_flat = flat_directions(
            surface, verdict.summit, eigenvalues, vectors, origin, verdict.peaked
        )
    verdict.flat = vectors[:, is_flat]
    verdict.is_concave = bool((eigenvalues[~is_flat] > 0).all())
    verdict.cov_factor = vectors[:, ~is_flat] / np.sqrt(eigenvalues[~is_flat])
    return verdict

"""Decides whether the best point found is an ordinary maximum, or on the way to a limit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from dlreg._estimation.ladder import LEVEL, Ladder, climb_rungs
from dlreg._estimation.starts import Anchor
from dlreg._estimation.surface import Summit, Surface
from dlreg._numerics.jets import Array

# A climb has converged if no step promises more than this.
CONVERGED = 1e-6
# A level whose standard error exceeds this may be running away, so it is tried further out.
_VAGUE = 4.0
# Information below this is none at all: the standard error would be in the thousands.
_NO_INFORMATION = 1e-7


@dataclass
class Verdict:
    """The final point, and what runs away there."""

    summit: Summit
    # For each level that is held at a limit, the points of its last two rungs.
    paths: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    unidentified: list[str] = field(default_factory=list)
    # The change in the log-likelihood at the last rung.
    last_change: float = 0.0
    # Coordinates by directions: the root of the inverse information, and the flat directions.
    root: Array = field(default_factory=lambda: np.empty((0, 0)))
    flat: Array = field(default_factory=lambda: np.empty((0, 0)))
    is_concave: bool = True


def judge(surface: Surface, summit: Summit, origin: Array) -> Verdict:
    """Follow whatever runs away from a summit to its end. `origin` is where the search began."""
    verdict = Verdict(summit)
    if summit.exhausted and surface.maxiter < 30:
        return _with_information(surface, verdict, origin, probe=False)
    if surface.is_ordinary(summit):
        return _with_information(surface, verdict, origin, probe=False)
    closed: set[str] = set()
    for _ in range(4 * len(surface.shapes) + 1):
        held = verdict.paths.keys()
        name = _vaguest(surface, verdict.summit, held, closed)
        if name is None:
            if verdict.summit.held <= held:
                break
        elif _follow(surface, verdict, name, origin):
            continue
        else:
            closed.add(name)
        if not verdict.summit.held <= held | (verdict.summit.held - closed):
            verdict.summit = surface.climb([verdict.summit.point], [verdict.summit.held - closed])[
                0
            ]
    if verdict.paths:
        point, held = verdict.summit.point, verdict.paths.keys()
        verdict.summit = surface.climb([point], [held], maxiter=40)[0]
    return _with_information(surface, verdict, origin, probe=True)


def _vaguest(
    surface: Surface, summit: Summit, held: Collection[str], closed: Collection[str]
) -> str | None:
    """Pick the level that is most likely to be running away, if any is."""
    chart = surface.chart
    untried = [name for name in surface.shapes if name not in held and name not in closed]
    for name in untried:
        if name in summit.held or (name == surface.structure.integer and surface.is_far(summit)):
            return name
    free = ~surface.held_mask(summit.held)
    eigenvalues, vectors = np.linalg.eigh(-summit.hessian[np.ix_(free, free)])
    variances = np.zeros(chart.size)
    variances[free] = (vectors**2 / np.maximum(np.abs(eigenvalues), 1e-12)).sum(axis=1)
    low, high = chart.box
    stuck = summit.exhausted or summit.gain > CONVERGED or (eigenvalues <= 0).any()
    suspects = [
        name
        for name in untried
        if free[i := chart.levels[name]]
        and (stuck or variances[i] > _VAGUE**2 or not low[i] < summit.point[i] < high[i])
    ]
    # A shape drags its power along, so the shape is the one to hold.
    return max(
        suspects,
        key=lambda n: (not chart.reach(n).is_power, abs(summit.point[chart.levels[n]])),
        default=None,
    )


def _follow(surface: Surface, verdict: Verdict, name: str, origin: Array) -> bool:
    """Walk one level outward. Keep the end, and return True, if the profile never falls."""
    summit = verdict.summit
    ladder, anchor = Ladder(surface, name, origin), Anchor(surface, summit.point)
    start = origin[ladder.index] if ladder.reach.is_power else 0.0
    here = summit.point[ladder.index]
    side = 1 if here >= start else -1
    others = [other for other in verdict.paths if other != name]
    ladder.record(summit)
    # One rung inward shows what moves with this level, and lets the walk extrapolate.
    inward = ladder.grid[side * (here - ladder.grid) > 0.9]
    if len(inward):
        behind = ladder.at(summit.point, inward[-1 if side > 0 else 0])[None]
        starts = np.vstack([behind, anchor(behind, [name, *others])])
        starts = starts[[np.argmax(surface.likelihood.value(starts))]]
        climb_rungs([ladder], starts, anchor, -np.inf, others)
        if ladder.profile(side)[0].value > summit.value + LEVEL:
            verdict.summit = surface.climb([ladder.profile(side)[0].point], [others])[0]
            return False
    is_stretched = ladder.reach.stretch_high if side > 0 else ladder.reach.stretch_low
    settled = LEVEL if is_stretched else 1e-7
    top, change = summit.value, np.inf
    while True:
        profile = ladder.profile(side)
        if len(profile) > 1:
            change = profile[-1].value - profile[-2].value
        far = abs(profile[-1].point[ladder.index] - start) >= 8
        if ladder.next_position(side) is None or (far and abs(change) < settled):
            break
        position = ladder.next_position(side)
        climb_rungs([ladder], [ladder.next_start(side, anchor, others)], anchor, -np.inf, others)
        rung = ladder.rungs[position]  # type: ignore[index]
        if rung.value < top - LEVEL:
            # Far out, a fall after a level stretch is rounding, or a link that has run out.
            if far and (0 <= change < 100 * LEVEL or rung.value == -np.inf):
                del ladder.rungs[position]  # type: ignore[arg-type]
                break
            if top > summit.value + LEVEL:
                peak = max(profile, key=lambda rung: rung.value)
                verdict.summit = surface.climb([peak.point], [others])[0]
            return False
        top = max(top, rung.value)
    profile = ladder.profile(side)
    if len(profile) < 2:
        return False
    last = profile[-1]
    verdict.summit = Summit(**{**vars(last), "held": last.held | summit.held | {name}})
    verdict.paths[name] = profile[-2].point, last.point
    verdict.last_change = max(verdict.last_change, change)
    if name != surface.structure.integer:
        across = np.array([ladder.at(point, start - side) for point in (last.point, origin)])
        across = np.vstack([across[1:], anchor(across[:1], [name, *others])])
        tries = surface.climb(across, [[name]] * 2, maxiter=30, tolerance=1e-8, rival=last.value)
        if abs(max(other.value for other in tries) - last.value) < CONVERGED:
            verdict.unidentified.append(name)
    return True


def _with_information(surface: Surface, verdict: Verdict, origin: Array, probe: bool) -> Verdict:
    """Split the free coordinates into directions that are informed and directions that are flat."""
    summit = verdict.summit
    free = ~surface.held_mask(summit.held)
    information = -summit.hessian if free.all() else -summit.hessian[np.ix_(free, free)]
    eigenvalues, free_vectors = np.linalg.eigh(information)
    vectors = np.zeros((surface.chart.size, len(eigenvalues)))
    vectors[free] = free_vectors
    count = 0
    if probe:
        count = int((np.abs(eigenvalues) < surface.weak_information(eigenvalues)).sum())
        order = np.argsort(np.abs(eigenvalues))
        eigenvalues, vectors = eigenvalues[order], vectors[:, order]
        while count and abs(eigenvalues[count - 1]) > _NO_INFORMATION:
            if _is_open(surface, summit, vectors[:, :count], eigenvalues[count - 1], origin):
                break
            count -= 1
    verdict.flat = vectors[:, :count]
    verdict.is_concave = bool((eigenvalues[count:] > 0).all())
    verdict.root = vectors[:, count:] / np.sqrt(eigenvalues[count:])
    return verdict


def _is_open(
    surface: Surface, summit: Summit, vectors: Array, largest: float, origin: Array
) -> bool:
    """Tell whether the likelihood stays level when the path so far is continued in a subspace."""
    direction = vectors @ (vectors.T @ (summit.point - origin))
    length = np.linalg.norm(direction)
    if length == 0 or abs(direction @ vectors[:, -1]) < 1e-4 * length:
        return False
    # An informed direction would lose far more than rounding over this distance.
    distance = max(3.0, np.sqrt(1e-3 / abs(largest)))
    ahead = np.clip(summit.point + direction * min(distance / length, 10.0), *surface.chart.box)
    value = surface.likelihood.value(ahead)
    return bool(value > summit.value - CONVERGED - 1e-13 * abs(summit.value))

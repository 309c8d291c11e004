"""Decides whether the best point found is a regular maximum, or on the way to a limit.

A shape diverges if its profile likelihood never falls on the way to a search bound. It is then
held there, and the information is that of the other coordinates.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end
from dlreg._optimize.flatness import flat_directions, information_spectrum
from dlreg._optimize.local import Maximizer, Optimum, highest
from dlreg._optimize.profile import Profile, extend
from dlreg._optimize.start_values import GridSearch
from dlreg._optimize.tolerances import TOL, Stop


@dataclass
class Diagnosis:
    """The final point, and what diverges there. All is in the search's coordinates."""

    optimum: Optimum
    # For each level that is held at a limit, the last two points of its profile.
    paths: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    # For each of those whose profile is constant from end to end, a point on the other side.
    unidentified: dict[str, Array] = field(default_factory=dict)
    # The parameters with a path that diverge in some rows only.
    partial: list[str] = field(default_factory=list)
    # The levels whose profile was seen to fall on both sides, however gently.
    peaked: list[str] = field(default_factory=list)
    # For each path, how far the log-likelihood may still be below the supremum.
    shortfalls: dict[str, float] = field(default_factory=dict)
    # How much more there may be to gain beyond the search bounds of the levels that are not held.
    beyond_bounds: float = 0.0
    # Coordinates by directions: a factor of the inverse information, and the flat directions.
    cov_factor: Array = field(default_factory=lambda: np.empty((0, 0)))
    flat: Array = field(default_factory=lambda: np.empty((0, 0)))
    is_concave: bool = True

    @property
    def shortfall(self) -> float:
        return max([self.beyond_bounds, *(self.shortfalls[name] for name in self.paths)])


def diagnose(
    maximizer: Maximizer, optimum: Optimum, origin: Array, known: Sequence[Profile] = ()
) -> Diagnosis:
    """Follow whatever diverges from an optimum to its end. `origin` is where the search began."""
    diagnosis = Diagnosis(optimum)
    was_cut_short = optimum.exhausted and maximizer.maxiter < TOL.iterations_to_diagnose
    if was_cut_short or is_regular(maximizer, optimum):
        return _with_information(maximizer, diagnosis, None)
    finite: set[str] = set()
    repeated: set[str] = set()
    while name := _next_suspect(maximizer, diagnosis.optimum, {*diagnosis.paths, *finite}):
        before = diagnosis.optimum.value
        if not _follow(maximizer, diagnosis, name, origin, known):
            # A level that was finite at a lower point may diverge from the new one.
            finite = {name} if diagnosis.optimum.value > before + TOL.tie else finite | {name}
            if name in diagnosis.optimum.held:
                held = diagnosis.optimum.held - {name}
                diagnosis.optimum = _resume(maximizer, diagnosis.optimum, held)
        elif diagnosis.optimum.value > before + TOL.reached and name not in repeated:
            # The profiles that ended at the lower point may go further from this one.
            for earlier in diagnosis.paths.keys() - {name, *repeated}:
                del diagnosis.paths[earlier]
                repeated.add(earlier)
    last = diagnosis.optimum
    if diagnosis.paths and last.gain > TOL.final.gain and last.iterations < TOL.few_iterations:
        diagnosis.optimum = _resume(maximizer, last, diagnosis.paths, TOL.nearby)
    diagnosis.beyond_bounds = _gain_beyond_bounds(maximizer, diagnosis.optimum)
    diagnosis.peaked = [n for n in finite if _is_stationary(maximizer, diagnosis.optimum, n)]
    diagnosis.partial = [
        name
        for name in diagnosis.paths
        if not _is_far_in_all_rows(maximizer, diagnosis.optimum.point, name, origin)
    ]
    if diagnosis.partial and (freed := _with_partial_freed(maximizer, diagnosis, origin)):
        return freed
    return _with_information(maximizer, diagnosis, origin)


def _gain_beyond_bounds(maximizer: Maximizer, optimum: Optimum) -> float:
    """Give the gap that is left if it closes as 1 / position, for levels at their bounds."""
    low, high = maximizer.coordinates.box
    is_stopped = (optimum.point == low) | (optimum.point == high)
    is_stopped &= ~maximizer.held_mask(optimum.held)
    return float((optimum.gradient * optimum.point)[is_stopped].max(initial=0.0))


def is_regular(maximizer: Maximizer, optimum: Optimum) -> bool:
    """Tell whether an optimum is clearly an interior maximum."""
    if (
        optimum.held - maximizer.discrete
        or optimum.gain > TOL.regular_gain + optimum.rounding
        or integer_end.is_far(maximizer.coordinates, optimum.point)
    ):
        return False
    free = ~maximizer.held_mask(())
    eigenvalues = np.linalg.eigvalsh(-optimum.hessian[free][:, free])
    low, high = maximizer.coordinates.box
    inside = ((low < optimum.point) & (optimum.point < high))[free].all()
    return bool(inside and (eigenvalues > maximizer.weak_information(eigenvalues)).all())


def _resume(
    maximizer: Maximizer, optimum: Optimum, held: Collection[str], stop: Stop = TOL.final
) -> Optimum:
    """Maximise with other levels held. Where their derivatives overflow, stay put, unconverged."""
    higher = maximizer.maximize_from(optimum.point, held, stop)
    return higher if higher.value > -np.inf else replace(optimum, held=higher.held, gain=np.inf)


def _is_far_in_all_rows(maximizer: Maximizer, point: Array, name: str, origin: Array) -> bool:
    """Tell whether a parameter diverges as a whole. Its mean also does if only some rows do."""
    if name not in maximizer.bases or maximizer.bases[name].size == 1:
        return True
    moves = maximizer.row_values(point, name) - maximizer.row_values(origin, name)
    return bool((moves > TOL.vague).all() or (moves < -TOL.vague).all())


def _with_partial_freed(
    maximizer: Maximizer, diagnosis: Diagnosis, origin: Array
) -> Diagnosis | None:
    """Free the levels that are far out in some rows, if that shows separation or a maximum."""
    paths = {name: path for name, path in diagnosis.paths.items() if name not in diagnosis.partial}
    optimum = _resume(maximizer, diagnosis.optimum, paths, TOL.trial)
    unidentified = {name: x for name, x in diagnosis.unidentified.items() if name in paths}
    freed = Diagnosis(optimum, paths, unidentified, shortfalls=diagnosis.shortfalls)
    freed = _with_information(maximizer, freed, origin)
    has_arrived = optimum.gain < (TOL.tie if freed.flat.size else TOL.converged_gain)
    return freed if has_arrived and freed.is_concave else None


def _next_suspect(maximizer: Maximizer, optimum: Optimum, tried: Collection[str]) -> str | None:
    """Pick the level that is most likely to be diverging, if any is."""
    coordinates = maximizer.coordinates
    untried = [name for name in maximizer.shapes if name not in tried]
    has_far_end = integer_end.is_far(coordinates, optimum.point)
    for name in untried:
        if name in optimum.held or (name in maximizer.discrete and has_far_end):
            return name
    free = ~maximizer.held_mask(optimum.held)
    eigenvalues, vectors = information_spectrum(maximizer, optimum)
    variances = (vectors**2 / np.maximum(np.abs(eigenvalues), TOL.relative_rounding)).sum(axis=1)
    low, high = coordinates.box
    is_stuck = optimum.exhausted or not optimum.has_converged or (eigenvalues <= 0).any()
    suspects = [
        name
        for name in untried
        if free[i := coordinates.levels[name]]
        and (is_stuck or variances[i] > TOL.vague**2 or not low[i] < optimum.point[i] < high[i])
    ]
    # Where a power and another shape diverge together, as in EDW with alpha ~ 1 / log(gamma), the
    # power is the slower. Holding the other shape leaves the power well determined.
    return max(
        suspects,
        key=lambda n: (not maximizer.is_power(n), abs(optimum.point[coordinates.levels[n]])),
        default=None,
    )


def _follow(
    maximizer: Maximizer, diagnosis: Diagnosis, name: str, origin: Array, known: Sequence[Profile]
) -> bool:
    """Profile one level each way. If it never falls on the way to a bound, hold it there."""
    optimum, others = diagnosis.optimum, list(diagnosis.paths)
    grids = GridSearch(maximizer, optimum.point)
    outward = 1 if optimum.point[maximizer.coordinates.levels[name]] >= 0 else -1
    for side in (outward,) if name in optimum.held | maximizer.discrete else (outward, -outward):
        profile = Profile(maximizer, name, origin)
        for earlier in (x for x in known if x.name == name and optimum in x.points(side)[-1:]):
            profile.optima = {profile.position(x): x for x in earlier.points(side)[-3:]}
        profile.record(optimum)
        if len(profile.optima) == 1 and side * profile.position(optimum) >= TOL.far:
            profile.step_back(side, grids, others)
        if _rises_to_the_end(profile, side, grids, others):
            break
        peak = highest(profile.points())
        if peak.value > optimum.value + TOL.equal:
            diagnosis.optimum = _resume(maximizer, peak, others)
            return False
    else:
        return False
    remaining, harmonic = profile.remaining_change(side), profile.harmonic_gap(side)
    if len(profile.points()) == 1 or (remaining > TOL.unsettled and not harmonic):
        profile.step_back(side, grids, others)
    if len(profile.points()) == 1:
        return False
    previous, last = profile.points(side)[-2:]
    if previous.value > last.value + TOL.tie:
        diagnosis.optimum = _resume(maximizer, previous, others)
        return False
    diagnosis.optimum = replace(last, held=last.held | optimum.held | {name})
    diagnosis.paths[name] = previous.point, last.point
    # The gap that is left if it closes as exp(-position / 2), the slowest usual rate.
    step = abs(profile.position(last) - profile.position(previous))
    gap = (last.value - previous.value) / np.expm1(0.5 * step)
    diagnosis.shortfalls[name] = max(harmonic, min(gap, remaining))
    if (across := _equally_high_across(profile, side, grids, origin, known)) is not None:
        diagnosis.unidentified[name] = across
    return True


def _rises_to_the_end(
    profile: Profile, side: int, grids: GridSearch, others: Collection[str]
) -> bool:
    """Extend a profile until it settles. Return False if it falls first."""

    def has_fallen() -> bool:
        last = profile.optima[profile.outermost(side)]
        return last.value < highest(profile.points()).value - TOL.tie

    def goes_on(*_: object) -> bool:
        # Where grid points are cheap they go further, so that a limit ties with the family it is.
        steps = max(optimum.iterations for optimum in profile.points(side)[-3:])
        is_cheap = not is_stretched and steps < TOL.cheap_iterations
        enough = TOL.settled_if_cheap if is_cheap else TOL.settled
        return not has_fallen() and (is_peak or not profile.remaining_change(side) < enough)

    if has_fallen():
        return False
    # Beside a maximum the profile looks settled, and a fall beyond it is real.
    is_stretched, first = profile.is_stretched(side), profile.points(side)[-1]
    is_peak = is_stretched and _is_stationary(profile.maximizer, first, profile.name)
    extend([(profile, side)], goes_on, grids, held=others)
    if not has_fallen():
        return True
    # A long step can miss a narrow ridge. Continuation then goes on with short ones.
    lost = profile.optima[position := profile.outermost(side)]
    if lost.gain > TOL.converged_gain and len(profile.points()) > 1:
        del profile.optima[position]
        steps = np.arange(profile.outermost(side), position, side)[1 : TOL.short_steps + 1]
        if len(steps) and profile.remaining_change(side) > TOL.unsettled:
            profile.grid = np.union1d(profile.grid, steps)
            extend([(profile, side)], goes_on, grids, held=others)
            if not has_fallen():
                return True
        else:
            profile.record(lost)
    fallen, points = profile.optima.pop(profile.outermost(side)), profile.points(side)
    change = points[-1].value - points[-2].value if len(points) > 1 else np.inf
    # Far out, a fall after a rise may be rounding, or an optimisation that did not finish.
    is_doubtful = (is_stretched and not is_peak) or fallen.gain > TOL.converged_gain
    is_rising = TOL.doubtful_change[0] < change < TOL.doubtful_change[1] and is_doubtful
    is_far = side * profile.position(points[-1]) >= TOL.far
    return is_far and (is_rising or (change > 0 and fallen.value == -np.inf))


def _is_stationary(maximizer: Maximizer, optimum: Optimum, name: str) -> bool:
    """Tell whether a free optimisation has come to rest in a level."""
    eigenvalues, vectors = information_spectrum(maximizer, optimum)
    along = vectors[maximizer.coordinates.levels[name]]
    if not along.any() or not eigenvalues[0] > TOL.least_curvature:
        return False
    return bool(abs(along @ (optimum.gradient @ vectors / eigenvalues)) < TOL.resting_step)


def _equally_high_across(
    profile: Profile, side: int, grids: GridSearch, origin: Array, known: Sequence[Profile]
) -> Array | None:
    """Give a point a unit past the middle of a profile that is as high as its end, if any is."""
    last, name = profile.points(side)[-1], profile.name
    seen = [optimum for x in (*known, profile) if x.name == name for optimum in x.points()]
    between = (optimum for optimum in seen if side * profile.position(optimum) >= -1)
    if profile.is_discrete or any(optimum.value < last.value - TOL.tie for optimum in between):
        return None
    adapted = grids.adapt(profile.at(last.point, -side)[None], [name])[0]
    starts = [profile.at(origin, -side), adapted]
    other = highest(profile.maximizer.maximize(starts, [[name]] * 2, TOL.ridge, last.value))
    return other.point if abs(other.value - last.value) < TOL.converged_gain else None


def _with_information(
    maximizer: Maximizer, diagnosis: Diagnosis, origin: Array | None
) -> Diagnosis:
    """Add the information. Without the search's `origin`, no direction is tried for flatness."""
    hessian = maximizer.objective.exact_hessian(diagnosis.optimum.point, diagnosis.optimum.hessian)
    optimum = diagnosis.optimum = replace(diagnosis.optimum, hessian=hessian)
    eigenvalues, vectors = information_spectrum(maximizer, optimum)
    is_flat = np.zeros(len(eigenvalues), dtype=bool)
    if origin is not None:
        is_flat = flat_directions(
            maximizer, optimum, eigenvalues, vectors, origin, diagnosis.peaked
        )
    diagnosis.flat = vectors[:, is_flat]
    diagnosis.is_concave = bool((eigenvalues[~is_flat] > 0).all())
    diagnosis.cov_factor = vectors[:, ~is_flat] / np.sqrt(eigenvalues[~is_flat])
    return diagnosis

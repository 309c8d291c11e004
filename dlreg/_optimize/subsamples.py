"""The search on large data, which does most of its work on subsamples and reduced designs."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.profile import Profile, add_points, complete, local_optima, profile_shapes
from dlreg._optimize.start_values import GridSearch, base_model, maximize_with_restart
from dlreg._optimize.tolerances import TOL

# A profile is resumed from a grid point at least this far below its rising end.
_APPROACH = 0.1


def is_large(maximizer: Maximizer) -> bool:
    """Tell whether profiles are too costly on all rows and columns."""
    count = len(maximizer.rows)
    return count > TOL.many_rows or count * maximizer.coordinates.size**2 > TOL.costly_hessian


def maximize_with_warm_start(maximizer: Maximizer, start: Array) -> Optimum:
    """Maximise freely, with as few passes over all rows as may be."""
    warm = _warm_start(maximizer, start, ())
    if warm is not None:
        start = _two_steps(maximizer, *warm)
    return integer_end.refine(maximizer, maximize_with_restart(maximizer, start))


def _warm_start(
    maximizer: Maximizer, start: Array, held: Collection[str]
) -> tuple[Maximizer, Optimum] | None:
    """Maximise on growing subsamples, and give the last that has a clear optimum, with it.

    A subsample that misses a rare level, or separates it, is no guide and is passed over.
    """
    count, warm = len(maximizer.rows), None
    sizes = [size for power in (3, 2) if (size := count // TOL.growth**power) > TOL.warm_rows]
    for size in [*sizes, max(count // TOL.growth, TOL.warm_rows)]:
        if TOL.rows_for_start * maximizer.coordinates.size < size < count / 2:
            sample = maximizer.subsample(size)
            optimum = sample.maximize_from(start, held, TOL.subsample_start)
            free = ~maximizer.held_mask(held)
            least = np.linalg.eigvalsh(-optimum.hessian[np.ix_(free, free)]).min(initial=np.inf)
            if not optimum.exhausted and least > TOL.subsample_information * size:
                start, warm = optimum.point, (sample, optimum)
    return warm


def _two_steps(maximizer: Maximizer, sample: Maximizer, optimum: Optimum) -> Array:
    """Take a Newton step on all rows from a subsample's optimum, and a second on that alone.

    The subsample tells how the curvature changes along the first step, which saves a pass.
    """
    if maximizer.discrete or maximizer.structure.family.has_joint_range:
        return optimum.point
    ratio, size = maximizer.rows.nobs / sample.rows.nobs, maximizer.coordinates.size
    order = 1 if len(sample.rows) > TOL.rows_for_hessian * size else 2
    _, score, hessian = maximizer.objective.derivatives(optimum.point, order=order)
    hessian = ratio * optimum.hessian if order == 1 else hessian
    try:
        np.linalg.cholesky(-hessian)
        step = np.linalg.solve(-hessian, score)
        _, slope, bend = sample.objective.derivatives(optimum.point + step)
        remainder = ratio * (slope - optimum.gradient - optimum.hessian @ step)
        second = np.linalg.solve(-hessian - ratio * (bend - optimum.hessian), remainder)
    except np.linalg.LinAlgError:
        return optimum.point
    # Sampling error alone gives step @ score a mean of size * ratio. Ten times that, or a second
    # step half as long as the first, shows that the quadratic model needs its trust region.
    if step @ score < 10 * size * ratio and second @ second < 0.25 * (step @ step):
        return np.clip(optimum.point + step + second, *maximizer.coordinates.box)
    return optimum.point


def profile_on_subsamples(
    maximizer: Maximizer, origin: Array
) -> tuple[list[Optimum], list[Profile]]:
    """Profile a subsample with reduced designs, and carry what may win to ever more rows.

    Returns the local optima, and the profiles if they had to be carried to the whole problem.
    """
    count = len(maximizer.rows)
    warm = _warm_start(maximizer, origin, maximizer.held_in_base_model)
    base = base_model(maximizer, origin) if warm is None else warm[1].point
    size = TOL.profile_rows if count > TOL.many_rows else count
    sample, lift = maximizer.subsample(size).reduced(base)
    profiles = profile_shapes(sample, lift.T @ base, lift.T @ origin, TOL.margin)
    while True:
        optima = sorted(local_optima(sample, profiles), key=lambda optimum: -optimum.value)
        # With all columns free, a limit can gain more than a maximum does.
        threshold = optima[0].value - TOL.margin - (size >= count) * len(base) / 2
        close = _distinct([optimum for optimum in optima if optimum.value > threshold])
        for profile in (x for x in profiles if not x.is_discrete):
            for optimum in close:
                distances = np.abs(np.array(list(profile.optima)) - profile.position(optimum))
                if distances.min() >= TOL.same_position:
                    profile.record(optimum)
        has_limit = any(optimum.held for optimum in optima if optimum.value > threshold)
        is_clear = len(close) == 1 and all(x.span(threshold) <= TOL.peak_width for x in profiles)
        if not has_limit and (is_clear or size >= count):
            finalists = (lift @ optimum.point for optimum in close[: TOL.finalists])
            return [maximize_with_warm_start(maximizer, start) for start in finalists], []
        if size >= count:
            points = [_near_peaks(profile, threshold) for profile in profiles]
            profiles = _carried(maximizer, profiles, points, lift, base, 0.0)
            return local_optima(maximizer, profiles), profiles
        size, previous = size * TOL.growth, lift
        sample, lift = maximizer.subsample(size).reduced(base)
        points = [profile.around(threshold) for profile in profiles]
        profiles = _carried(sample, profiles, points, lift.T @ previous, lift.T @ base, TOL.margin)


def _carried(
    maximizer: Maximizer,
    profiles: Sequence[Profile],
    points: Sequence[Sequence[Optimum]],
    lift: Array,
    base: Array,
    margin: float,
) -> list[Profile]:
    """Maximise some grid points of each profile again on a larger problem, and go on from them."""
    grids, best, carried = GridSearch(maximizer, base), -np.inf, []
    for profile, kept in zip(profiles, points, strict=True):
        if kept:
            carried.append(profile.moved_to(maximizer))
            starts = np.array([lift @ optimum.point for optimum in kept])
            # Rows that the subsample lacked may lie outside the support, or nearly so.
            expected = kept[0].value * maximizer.rows.nobs / profile.maximizer.rows.nobs
            lost = ~(maximizer.objective.value(starts) > 2 * expected)
            if lost.any():
                starts[lost] = grids.adapt(starts[lost], [profile.name])
            best = add_points([carried[-1]] * len(kept), starts, grids, best)
    complete(carried, grids, best, margin)
    return carried


def _near_peaks(profile: Profile, threshold: float) -> list[Optimum]:
    """Keep the inner maxima, and for a rising end a grid point from which to trace it again."""
    inner, ends = profile.peaks()
    kept = [optimum for optimum in inner if optimum.value > threshold]
    for side, end in ends.items():
        if end.value > threshold:
            approach = [x for x in profile.points(side) if x.value < end.value - _APPROACH]
            kept.append(approach[-1] if approach and approach[-1] not in kept else end)
    return kept


def _distinct(ranked: Sequence[Optimum]) -> list[Optimum]:
    gaps = -np.diff([optimum.value for optimum in ranked], prepend=np.inf)
    return [x for x, gap in zip(ranked, gaps, strict=True) if gap > TOL.distinct_on_subsample]

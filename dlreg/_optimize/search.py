"""The search for the global maximum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import best_integer
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.boundary import estimate_from
from dlreg._optimize.diagnosis import Verdict, judge
from dlreg._optimize.exploration import (
    has_rough_slopes,
    refine_integer,
    scatter,
    simple_fit,
    summits_of,
    walk,
)
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.local_zeros import from_local_zeros
from dlreg._optimize.nested import from_freed_shapes, from_plain_shapes
from dlreg._optimize.profile import LEVEL, Ladder
from dlreg._optimize.start_values import first_start
from dlreg._optimize.subsamples import climb_from_samples, explore_sketches, is_large

# Another optimiser, which takes the first leg: from a surface and a start to a point, and
# whether it used up the iterations that the user allowed.
FirstLeg = Callable[[Maximizer, Array], tuple[Array, bool]]


def search(
    problem: Problem,
    start: Array | None = None,
    *,
    maxiter: int | None = None,
    first_leg: FirstLeg | None = None,
) -> Estimate:
    """Find the supremum of the likelihood, or with `start` the one uphill from there."""
    with np.errstate(all="ignore"):
        surface = Maximizer.of(problem, maxiter)
        origin = first_start(surface)
        if start is None:
            point = origin
        else:
            point = surface.coordinates.point(start, best_integer(problem, start))
            if not np.isfinite(surface.objective.value(point)):
                raise ValueError(
                    "The data are impossible at start_params, which are on the link scale. Give "
                    "values nearer the data, or leave start_params out."
                )
        if first_leg is not None:
            point, exhausted = first_leg(surface, point)
            surface.maxiter = 0 if exhausted else Maximizer.of(problem).maxiter
        ladders: list[Ladder] = []
        if start is not None or surface.maxiter == 0:
            summits = [refine_integer(surface, surface.climb([point])[0])]
        else:
            summits, ladders = _explore(surface, point)
            summits += from_freed_shapes(problem, surface)
            summits += from_plain_shapes(problem, surface, surface.varying_shapes, search)
            summits += from_local_zeros(problem, surface, max(summits, key=lambda s: s.value))
        # A free climb that only ties with a rising end was on its way there.
        best = max(summits, key=lambda summit: summit.value + 0.1 * LEVEL * bool(summit.held))
        if not best.value > -1e30:
            raise ValueError(
                "No coefficients were found under which these data are possible. Check fixed= and "
                "the links, add an intercept, or give start_params."
            )
        verdict = judge(surface, best, origin, ladders)
        if start is None and surface.maxiter > 0:
            for summit in _tidier(problem, surface, verdict):
                again = judge(surface, summit, origin, []) if summit.value > -np.inf else verdict
                verdict = again if again.summit.value > verdict.summit.value - LEVEL else verdict
        others = [summit.value for summit in summits if summit is not best and _is_mode(summit)]
        estimate = estimate_from(problem, surface, verdict, others)
        return surface.objective.completed(estimate, verdict.summit.point, verdict.cov_factor)


def _tidier(problem: Problem, surface: Maximizer, verdict: Verdict) -> list[Summit]:
    """Give summits that are to be preferred if they tie with the verdict's."""
    if (twin := surface.relabelled(verdict.summit.point)) is not None:
        return surface.climb([twin])
    # Separated rows say nothing of their shapes, which can drift until a tail has no mean.
    slices, structure = surface.coordinates.slices, surface.structure
    flat = [name for name, where in slices.items() if np.linalg.norm(verdict.flat[where]) > 0.01]
    shapes = [
        name for name in surface.coordinates.varying if name in flat and not structure.is_part(name)
    ]
    return from_plain_shapes(problem, surface, shapes, search) if structure.main in flat else []


def _is_mode(summit: Summit) -> bool:
    return bool(summit.held) or summit.gain < 1e-3


def _explore(surface: Maximizer, origin: Array) -> tuple[list[Summit], list[Ladder]]:
    """Give the local maxima and rising ends, and any ladders on all rows that led to them."""
    if not surface.walked:
        return [climb_from_samples(surface, origin)], []
    if is_large(surface):
        return explore_sketches(surface, origin)
    ladders = walk(surface, simple_fit(surface, origin), origin)
    summits = summits_of(surface, ladders)
    if has_rough_slopes(surface):
        summits += scatter(surface, origin, max(summit.value for summit in summits))
    return summits, ladders

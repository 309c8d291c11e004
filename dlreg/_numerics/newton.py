"""Trust-region Newton ascent for a batch of small problems.

Each step maximises the quadratic model g's + s'Hs / 2 within a radius, which follows the ratio of
the actual to the predicted gain. See Nocedal and Wright (2006), Numerical Optimization, algorithm
4.1. The region here is a cube along the eigenvectors of H, in which the model separates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlreg._numerics.jets import Array

# Maps points (batch by coordinates), and their numbers in the batch, to values, gradients and
# Hessians.
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]

# The first radius, and the ratios of actual to predicted gain at which it shrinks and grows.
_FIRST_RADIUS, _POOR_RATIO, _GOOD_RATIO = 2.0, 0.25, 0.75
# A Newton step that promises less than this gain is taken without another evaluation if it is
# this short. The first length ends a run, and the second serves one that ends anyway.
_LAST_GAIN, _LAST_STEP, _CLOSING_STEP = 1e-4, 1e-6, 1e-4
# The shares of a value that no step can gain, and that rounding may take from a step's gain.
_RESOLUTION, _ROUNDING = 4e-16, 1e-14
# A run has stalled once its radius allows only this share of the tolerance.
_STALLED = 1e-3
# A run that trails the best may stop once it can gain only a share of its deficit, which grows
# with the deficit between these two. After `_PATIENCE` iterations it is enough to be that slow.
_LEAST_SHARE, _MOST_SHARE, _PATIENCE = 2e-3, 0.1, 8
# A direction is left alone if its optimum is further than this, and all such directions together
# offer less than this share of the tolerance. Rounding would otherwise steer it.
_IDLE_DISTANCE, _IDLE_SHARE = 1e-2, 0.1


@dataclass
class Ascent:
    """Where each run ended. `gain` is what a further step of length 1 promises."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    gain: Array
    iterations: Array
    exhausted: Array


def ascend(
    objective: Objective,
    starts: Array,
    *,
    held: Array | None = None,
    box: tuple[Array, Array] | None = None,
    tolerance: float = 1e-10,
    maxiter: int = 200,
    incumbent: float | None = None,
    margin: float = 0.0,
    is_smooth: bool = True,
) -> Ascent:
    """Maximise from each start, leaving `held` coordinates alone and staying inside `box`.

    The box is one for all starts, or one for each. A point with anything not finite counts as
    infinitely bad. With an `incumbent` value, runs that can come within `margin` of neither it nor
    one another stop early. Unless the objective `is_smooth` over tiny distances, no step is taken
    on trust.
    """
    count = len(starts)
    live = np.arange(count)
    x = np.array(starts, dtype=float)
    f, g, h = _evaluate(objective, x, live)
    end = Ascent(x, f, g, h, np.full(count, np.inf), np.zeros(count, int), np.zeros(count, bool))
    radius = np.full(count, _FIRST_RADIUS)
    for iteration in range(maxiter + 1):
        pinned = None if held is None else held[live]
        if box is not None and ((x <= box[0]) | (x >= box[1])).any():
            outward = ((x <= box[0]) & (g <= 0)) | ((x >= box[1]) & (g >= 0))
            pinned = outward if pinned is None else pinned | outward
        goal = np.maximum(tolerance, _RESOLUTION * np.abs(f))
        step, predicted, gain = _propose(g, h, pinned, radius, goal)
        length = np.abs(step).max(axis=1, initial=0.0)
        if incumbent is not None:
            incumbent = max(incumbent, f.max())
            deficit = np.maximum(incumbent - margin - f, 0.0)
            goal = np.maximum(goal, deficit * np.minimum(_LEAST_SHARE * (1 + deficit), _MOST_SHARE))
            if iteration >= _PATIENCE:
                gain = np.where((predicted < goal) & (deficit > 1), np.minimum(gain, goal), gain)
        newton_length = (
            np.where(predicted == gain, length, np.inf) if is_smooth else length + np.inf
        )
        # Under a huge information, as with counts in the millions, a tiny step can still gain.
        is_last = gain < _LAST_GAIN
        exact = is_last & (newton_length < _LAST_STEP)
        done = exact | ~(gain > goal) | (predicted < _STALLED * tolerance)
        if iteration == maxiter:
            end.exhausted[live] = ~done
            done[:] = True
        if done.any():
            finish = done & (newton_length < _CLOSING_STEP) & is_last
            finish &= maxiter > 0
            ended = live[done]
            end.point[ended] = (x + step * finish[:, None])[done]
            end.value[ended] = (f + predicted * finish)[done]
            end.gradient[ended], end.hessian[ended] = g[done], h[done]
            end.gain[ended], end.iterations[ended] = (gain * ~finish)[done], iteration
            if len(ended) == len(live):
                break
            live, x, f, g, h, step, predicted, radius = (
                a[~done] for a in (live, x, f, g, h, step, predicted, radius)
            )
            if box is not None and box[0].ndim > 1:
                box = box[0][~done], box[1][~done]
        trial = x + step
        if box is not None:
            trial = np.minimum(np.maximum(trial, box[0]), box[1])
        f_new, g_new, h_new = _evaluate(objective, trial, live)
        rounding = _ROUNDING * np.abs(f)
        ratio = (f_new - f + rounding) / predicted
        size = np.sqrt((step * step).sum(axis=1))
        radius = np.where(ratio > _GOOD_RATIO, np.maximum(radius, 2 * size), radius)
        radius = np.where(ratio > _POOR_RATIO, radius, 0.25 * np.minimum(size, radius))
        better = ratio > 0
        if better.all():
            x, f, g, h = trial, f_new, g_new, h_new
        else:
            x, f = np.where(better[:, None], trial, x), np.where(better, f_new, f)
            g, h = np.where(better[:, None], g_new, g), np.where(better[:, None, None], h_new, h)
    return end


def _evaluate(objective: Objective, x: Array, live: Array) -> tuple[Array, Array, Array]:
    f, g, h = objective(x, live)
    sound = np.isfinite(f + g.sum(axis=1) + h.sum(axis=(1, 2)))
    if not sound.all():
        f[~sound], g[~sound], h[~sound] = -np.inf, 0.0, 0.0
    return f, g, h


def _propose(
    g: Array, h: Array, pinned: Array | None, radius: Array, goal: Array
) -> tuple[Array, Array, Array]:
    """Give each step, its predicted gain, and the gain within a radius of at least 1."""
    curvature = -h
    if pinned is not None:
        free = ~pinned
        g = g * free
        curvature *= free[:, :, None] & free[:, None, :]
        curvature.reshape(len(g), -1)[:, :: g.shape[1] + 1] += pinned
    try:
        np.linalg.cholesky(curvature)
        step = np.linalg.solve(curvature, g[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        step, predicted, gain = _boxed_steps(g, curvature, radius, goal)
    else:
        gain = predicted = 0.5 * (step * g).sum(axis=1)
        far = ~((step * step).sum(axis=1) <= radius * radius)
        if far.any():
            gain = gain.copy()
            step[far], predicted[far], gain[far] = _boxed_steps(
                g[far], curvature[far], radius[far], goal[far]
            )
    return step if pinned is None else step * free, predicted, gain


def _boxed_steps(
    g: Array, curvature: Array, radius: Array, goal: Array
) -> tuple[Array, Array, Array]:
    """Maximise the quadratic model in a cube along its eigenvectors, where it separates."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    slopes = (g[:, None, :] @ vectors)[:, 0]
    pull = np.abs(slopes)
    distance = np.where(eigenvalues > 0, pull / eigenvalues, np.inf)

    def gains(lengths: Array) -> Array:
        return lengths * (pull - 0.5 * eigenvalues * lengths)

    available = gains(np.minimum(distance, np.maximum(radius, 1.0)[:, None]))
    idle = (distance > _IDLE_DISTANCE) & (available < (_IDLE_SHARE / g.shape[1]) * goal[:, None])
    lengths = np.where(idle, 0.0, np.minimum(distance, radius[:, None]))
    step = (vectors @ np.copysign(lengths, slopes)[:, :, None])[:, :, 0]
    return step, gains(lengths).sum(axis=1), np.where(idle, 0.0, available).sum(axis=1)

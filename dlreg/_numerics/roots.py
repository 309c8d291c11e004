"""Vectorised inversion of monotone functions, with exact derivatives of the root."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlreg._numerics.jets import Number, Result, order_of, value_of, variable, where

# The unknown is a logarithm, and exp overflows beyond this.
_FARTHEST = 700.0
_MAX_STEPS = 200
# Where a function of unknown direction is probed.
_PROBES = np.array([-_FARTHEST, -200, -64, -24, -8, -2, 2, 8, 24, 64, 200, _FARTHEST])


def invert(
    function: Callable[..., Number],
    target: Number,
    args: Sequence[Number] = (),
    *,
    start: Any = 0.0,
    rising: Any = True,
) -> Result:
    """Solve ``function(x, *args) = target`` for x. A root beyond +-700 comes back as +-inf.

    The function must accept jets. If `target` or `args` are jets, so is the root.
    """
    root, slope = _newton(function, value_of(target), [value_of(a) for a in args], start, rising)
    # At the root, each step with the slope held makes one more order of derivative exact.
    x: Number = root
    for _ in range(order_of(target, *args)):
        residual = function(x, *args) - target
        x = x - (residual - value_of(residual)) / slope
    is_infinite = np.isinf(root)
    return where(is_infinite, root, x) if is_infinite.any() else x


def invert_either_way(
    function: Callable[..., Number], target: Number, args: Sequence[Number] = ()
) -> Result:
    """Do as `invert`, for a function that may rise or fall.

    Two probes cannot tell which, since both may round to one value. So the direction is that in
    which the function crosses the target, nearest to zero if it does so more than once.
    """
    plain, level = [value_of(a) for a in args], value_of(target)
    ndim = max(map(np.ndim, (level, *plain)))
    values = function(_PROBES.reshape(-1, *(1,) * ndim), *plain)
    values, level = np.broadcast_arrays(values, level)
    middles = (0.5 * (_PROBES[1:] + _PROBES[:-1])).reshape(-1, *(1,) * (values.ndim - 1))
    above, below = values >= level, values < level
    up, down = below[:-1] & above[1:], above[:-1] & below[1:]
    distances = np.where(up | down, np.abs(middles), np.inf)
    nearest, crosses = distances.argmin(axis=0), (up | down).any(axis=0)
    rising = np.take_along_axis(up, nearest[None], axis=0)[0]
    # Without a crossing, the root lies beyond the end toward which the function nears the target.
    trend = np.nansum(np.diff(np.arctan(values), axis=0), axis=0)
    start = np.where(crosses, middles.reshape(-1)[nearest], 0.0)
    return invert(function, target, args, start=start, rising=np.where(crosses, rising, trend > 0))


def _newton(
    function: Callable[..., Result], target: Any, args: list[Any], start: Any, rising: Any
) -> tuple[Any, Any]:
    """Take Newton steps inside a bracket, and halve or widen the bracket where they leave it."""
    shape = np.broadcast_shapes(np.shape(target), np.shape(start), *map(np.shape, args))
    sign = np.where(rising, 1.0, -1.0)
    x = np.clip(np.nan_to_num(np.broadcast_to(start, shape).astype(float)), -_FARTHEST, _FARTHEST)
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    stride, moved = np.full(shape, 4.0), np.full(shape, np.inf)
    done = np.broadcast_to(~np.isfinite(target), shape)
    for _ in range(_MAX_STEPS):
        jet = function(variable(x, 0, order=1), *args)
        excess, slope = sign * (jet.value - target), jet.grad[0]
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        step = -excess / (sign * slope)
        settled = (np.abs(step) <= 1e-11 * (1 + np.abs(x))) & np.isfinite(slope)
        bracketed = np.isfinite(high - low)
        trusted = (x + step > low) & (x + step < high) & (np.abs(step) <= stride)
        trusted &= np.abs(step) < 0.75 * moved
        fallback = np.where(bracketed, 0.5 * (low + high) - x, -np.sign(excess) * stride)
        step = np.where(done, 0.0, np.where(trusted | settled, step, fallback))
        stride = np.where(trusted, stride, 2 * stride)
        previous, x = x, np.clip(x + step, -_FARTHEST, _FARTHEST)
        moved = np.abs(x - previous)
        done = done | settled | ~(moved > 0)
        if done.all():
            break
    x = np.where(np.abs(x) >= _FARTHEST, x * np.inf, x)
    return np.where(np.isfinite(target), x, sign * target), slope

"""Vectorised inversion of monotone functions, with exact derivatives of the root."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlreg._numerics.jets import Number, order_of, value_of, variable, where

# The unknown is a logarithm, and exp overflows beyond this.
_FARTHEST = 700.0
_MAX_STEPS = 200


def invert(
    function: Callable[..., Number],
    target: Number,
    args: Sequence[Number] = (),
    *,
    start: Any = 0.0,
    rising: Any = True,
) -> Number:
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


def _newton(
    function: Callable[..., Number], target: Any, args: list[Any], start: Any, rising: Any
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

"""Proximal Newton descent of -llf / n + sum of l1 |x| + l2 x^2 / 2.

Each step minimises a quadratic model of the likelihood plus the exact penalty (Lee, Sun and
Saunders, 2014). The likelihood need not be concave, so the model is damped as in Levenberg and
Marquardt's method. The gradient is always exact. A costly Hessian is carried from step to step, and
from one penalty to the next, by BFGS updates, and is computed again when convergence slows.
"""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.objective import Objective
from dlreg._numerics.jets import Array
from dlreg._optimize.elastic_net.quadratic import l1_norm, minimize_quadratic

_MOST_STEPS = 300
# A run ends when a step promises less than this share of the value. It has converged if no
# coordinate by itself offers more than the second share.
_TOLERANCE, _CONVERGED = 1e-11, 1e-7
# A last step this short is taken without an evaluation, and no step is longer than the second.
_SHORT_STEP, _LONGEST_STEP = 1e-4, 3.0
# The ratios of actual to promised gain at which the damping rises and falls.
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75
# The least damping, as a share of the largest curvature. Collinear columns need some.
_LEAST_DAMPING = 1e-12
# A Hessian is computed at every step up to this many coordinates, or rows times their square.
_FEW_COORDINATES, _CHEAP_WORK = 24, 2e7
# Otherwise it is computed if a step promises more than this share of the one before.
_SLOW = 0.02


class ProximalNewton:
    """A point with the derivatives there, which serve as the warm start for the next penalty.

    `value` and `gradient` are those of -llf / n. `steps` counts the steps of the last run.
    """

    def __init__(self, objective: Objective, point: Array, nobs: float) -> None:
        self._nobs = nobs
        self.objective, self.point, self.steps = objective, point, 0
        self.value, self.gradient, self._hessian = self._derivatives(point, 2)
        self._is_exact, self._damping = True, 0.0
        size = len(point)
        self._is_cheap = size <= _FEW_COORDINATES or len(objective.rows) * size**2 < _CHEAP_WORK

    def _derivatives(self, point: Array, order: int) -> tuple[float, Array, Array]:
        factor = -1 / self._nobs
        value, gradient, hessian = self.objective.derivatives(point, order=order)
        if not np.isfinite(value + gradient.sum() + hessian.sum()):
            return np.inf, np.zeros_like(gradient), np.zeros_like(hessian)
        return factor * float(value), factor * gradient, factor * hessian

    def minimize(self, l1: Array, l2: Array) -> bool:
        """Move to a local minimum, and tell whether one was reached."""
        self.steps, self._damping, last_gain = 0, 0.0, np.inf
        while self.steps < _MOST_STEPS and self.value < np.inf:
            trial = self._proposal(l1, l2)
            step = trial - self.point
            bend = self._hessian @ step
            rise = step @ (self.gradient + 0.5 * bend)
            relief = penalty_at(self.point, l1, l2) - penalty_at(trial, l1, l2)
            gain = relief - rise
            is_last = abs(gain) < _TOLERANCE * self._size
            if is_last and np.abs(step).max(initial=0.0) < _SHORT_STEP and not self._damping:
                self.point, self.value = trial, self.value + rise
                self.gradient = self.gradient + bend
                break
            self.steps += 1
            renews = self._is_cheap or gain > _SLOW * last_gain
            value, gradient, hessian = self._derivatives(trial, 2 if renews else 1)
            ratio = (self.value - value + relief) / gain if gain > 0 else -1.0
            was_exact, last_gain = self._is_exact, gain
            if ratio > 0:
                if not renews:
                    hessian = _bfgs(self._hessian, step, bend, gradient - self.gradient)
                self.point, self.value, self.gradient = trial, value, gradient
                self._hessian, self._is_exact = hessian, renews
            if is_last and (was_exact or ratio > _POOR_RATIO):
                break
            if ratio > _GOOD_RATIO:
                self._damping *= 0.1
            elif ratio < _POOR_RATIO and was_exact:
                self._damping = 2 * self._damping + 3 * abs(gain) / (step @ step)
            elif ratio < _POOR_RATIO and not self._is_exact:
                self.value, self.gradient, self._hessian = self._derivatives(self.point, 2)
                self._is_exact = True
        return self._is_stationary(l1, l2)

    @property
    def _size(self) -> float:
        return abs(self.value) + 1e-5

    def _held(self) -> Array:
        """Flag an integer parameter, and the levels that press against their search bounds."""
        coordinates, x, g = self.objective.coordinates, self.point, self.gradient
        low, high = coordinates.box
        held = ((x <= low) & (g >= 0)) | ((x >= high) & (g <= 0))
        held[coordinates.continuous :] = True
        return held

    def _proposal(self, l1: Array, l2: Array) -> Array:
        held, point = self._held(), self.point
        largest = np.abs(self._hessian.diagonal()).max(initial=0.0) + self._size
        start, weights = np.where(held, 0.0, point), np.where(held, np.inf, l1)
        while True:
            diagonal = l2 + (self._damping + _LEAST_DAMPING * largest)
            try:
                end = minimize_quadratic(
                    start, self.gradient + l2 * point, self._hessian, diagonal, weights
                )
                break
            except np.linalg.LinAlgError:
                self._damping = 4 * max(self._damping, _LEAST_DAMPING * largest)
        trial = np.where(held, point, end)
        if (length := np.abs(trial - point).max(initial=0.0)) > _LONGEST_STEP:
            trial = point + (trial - point) * (_LONGEST_STEP / length)
        return np.clip(trial, *self.objective.coordinates.box)

    def _is_stationary(self, l1: Array, l2: Array) -> bool:
        """Check the Karush-Kuhn-Tucker conditions."""
        x = self.point
        slopes = self.gradient + l2 * x
        excess = np.where(x == 0, np.abs(slopes) - l1, np.abs(slopes + np.copysign(l1, x)))
        curvature = np.maximum(self._hessian.diagonal() + l2, self._size)
        gains = np.where(self._held(), 0.0, np.maximum(excess, 0.0) ** 2 / (2 * curvature))
        return bool(self.value < np.inf and gains.max(initial=0.0) < _CONVERGED * self._size)


def penalty_at(point: Array, l1: Array, l2: Array) -> float:
    return l1_norm(point, l1) + 0.5 * float(l2 @ (point * point))


def _bfgs(hessian: Array, step: Array, bend: Array, change: Array) -> Array:
    """Correct a Hessian, which gave `bend` for a step, by the `change` that the gradient made."""
    old, new = step @ bend, step @ change
    if not (old > 0 and 0.1 * old < new < 10 * old):
        return hessian
    return hessian + np.column_stack([change / new, -bend / old]) @ np.vstack([change, bend])

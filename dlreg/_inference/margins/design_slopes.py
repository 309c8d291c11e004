"""The derivative of a formula's factors in one raw variable.

A formula may call any function, so each factor is differentiated numerically, row by row, and
the product rule does the rest. Nothing of the model's own is differentiated that way.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dlreg._design.columns import Column, read_column
from dlreg._design.design import FormulaDesign
from dlreg._design.factors import Factor, evaluate_factor
from dlreg._numerics.jets import Array

# The steps shrink from a share of the variable's range, so neither unit nor origin matters.
_FIRST_STEP = 1e-4
_SHRINK = 8.0
_MAX_STEPS = 24
# Shares of a slope: the error at which a row is done, and that at which it has no derivative.
_GOOD = 1e-7
_USELESS = 1e-3
_EPS = np.finfo(float).eps

Columns = Mapping[str, Column]
Span = tuple[float, float]


def factor_slopes(factor: Factor, columns: Columns, name: str, span: Span, base: Array) -> Array:
    """Differentiate a numeric factor, whose values are `base`, in a variable that covers `span`.

    A row without a derivative gives NaN. One whose missing value the factor fills in gives zero.
    """
    if factor.expression.bare_variable is not None:
        return np.ones((len(base), 1))
    slopes, present = np.zeros_like(base), np.flatnonzero(~np.isnan(columns[name].floats()))
    used = {variable: columns[variable].take(present) for variable in factor.expression.variables}
    if len(present):
        slopes[present] = _Differences(factor, used, name, span, base[present]).slopes()
    return slopes


def has_steps(design: FormulaDesign, columns: Columns, name: str, span: Span) -> bool:
    """Tell whether a number enters some term by steps alone, as in ``np.where(x > 0, 1, 0)``."""
    if not design.variables[name].smooth:
        return True
    for factor in design.factors.values():
        if name in factor.expression.variables and factor.expression.bare_variable is None:
            base = factor.code(columns, pd.RangeIndex(len(columns[name].values)))[0]
            if _Differences(factor, columns, name, span, base).is_stepped():
                return True
    return False


def can_code(design: FormulaDesign, columns: Columns, name: str, x: Array, span: Span) -> Array:
    """Flag the rows whose factors are defined when `name` takes the values x."""
    defined, rows = np.ones(len(x), dtype=bool), np.arange(len(x))
    for factor in design.factors.values():
        if factor.levels is not None and factor.expression.bare_variable == name:
            defined &= np.isin(x, factor.levels)
        elif factor.levels is None and name in factor.expression.variables:
            base = factor.code(columns, pd.RangeIndex(len(x)))[0]
            values = _Differences(factor, columns, name, span, base).values(rows, x)
            defined &= np.isfinite(values).all(axis=1)
    return defined


class _Differences:
    """One numeric factor as a function of one variable. `base` has its present values."""

    def __init__(
        self, factor: Factor, columns: Columns, name: str, span: Span, base: Array
    ) -> None:
        self.expression, self.columns, self.name = factor.expression, columns, name
        self.span, self.base, self.x = span, base, columns[name].floats()

    def values(self, rows: Array, x: Array) -> Array:
        """Evaluate some rows at x, with NaN where the factor is refused, as by a spline's ends."""
        columns = {name: self.columns[name].take(rows) for name in self.expression.variables}
        columns[self.name] = read_column(x, self.name)
        try:
            numbers = evaluate_factor(self.expression, columns, pd.RangeIndex(len(x))).numbers
        except ValueError:
            numbers = None
        if numbers is not None:
            return numbers
        values = np.full((len(x), self.base.shape[1]), np.nan)
        inside = (x >= self.span[0]) & (x <= self.span[1])
        if not inside.all():
            parts = [inside]
        else:
            # Another variable takes part in the refusal, so the rows are found by halving.
            first = np.arange(len(x)) < len(x) // 2
            parts = [first, ~first] if len(x) > 1 else []
        for part in parts:
            if part.any():
                values[part] = self.values(rows[part], x[part])
        return values

    def is_stepped(self) -> bool:
        """Tell whether the factor changes over the span, yet is level just beside every row."""
        x, rows = self.x, np.arange(len(self.x))
        step = 0.01 * _FIRST_STEP * (self.span[1] - self.span[0])
        if not np.array_equal(self.values(rows, x + step), self.values(rows, x + 2 * step)):
            return False
        return any((self.values(rows, 0 * x + end) != self.base).any() for end in self.span)

    def _difference(self, rows: Array, step: Array) -> Array:
        """Give the slope of the parabola through three points: around x, or else to one side."""
        x, base = self.x[rows], self.base[rows]
        slopes, todo = np.full(base.shape, np.nan), np.arange(len(rows))
        for multiples in ((-1, 1), (1, 2), (-1, -2)):
            nodes = [x[todo] + multiple * step[todo] for multiple in multiples]
            # These are the steps as rounding has left them.
            a, b = ((node - x[todo])[:, None] for node in nodes)
            fa, fb = (self.values(rows[todo], node) - base[todo] for node in nodes)
            slopes[todo] = (fa / a * b - fb / b * a) / (b - a)
            todo = todo[~np.isfinite(slopes[todo]).all(axis=1)]
            if not len(todo):
                break
        return slopes

    def slopes(self) -> Array:
        """Shrink each row's step until two slopes agree, or rounding takes over."""
        x, rows = self.x, np.arange(len(self.x))
        width = self.span[1] - self.span[0] or abs(self.span[0]) or 1.0
        least = 4 * np.spacing(np.abs(x))
        step = np.maximum(_FIRST_STEP * width, _SHRINK * least)
        best, error = np.full(self.base.shape, np.nan), np.full(len(x), np.inf)
        size = np.abs(self.base).max(axis=1)
        coarse = self._difference(rows, step)
        # Near a turning point, an error is judged against the slopes a little way off.
        nearby = np.abs(self._difference(rows, 100 * step)).max(axis=1)
        floor = np.fmax(np.where(np.isfinite(nearby), nearby, 0.0), size / width) * _USELESS
        for _ in range(_MAX_STEPS):
            step = step / _SHRINK
            fine = self._difference(rows, step)
            noise = _EPS * size[rows] / step
            doubt = np.abs(fine - coarse).max(axis=1) + noise
            better = doubt < error[rows]
            best[rows[better]] = (fine + (fine - coarse) / (_SHRINK**2 - 1))[better]
            error[rows[better]] = doubt[better]
            done = error[rows] <= _GOOD * (np.abs(best[rows]).max(axis=1) + floor[rows])
            go_on = ~done & (_SHRINK * noise < error[rows]) & (step >= _SHRINK * least[rows])
            rows, step, coarse = rows[go_on], step[go_on], fine[go_on]
            if not len(rows):
                break
        best[~(error <= _USELESS * (np.abs(best).max(axis=1) + floor))] = np.nan
        return best

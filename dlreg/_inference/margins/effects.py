"""The effect of a variable on a quantity, by row and on average, with the average's gradient."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows
from dlreg._inference.fit import Fit
from dlreg._inference.margins.scenario import Scenario
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.delta import Gradient
from dlreg._inference.prediction.estimands import (
    Estimand,
    Strip,
    rests_on_limit,
    unbounded_strip,
)
from dlreg._inference.prediction.quantities import (
    Target,
    evaluate,
    is_share_at_limit,
    parameters_used,
)
from dlreg._numerics.jets import Array, Jet, Number, safe_log, value_of, variable

# An effect has settled if it changes by less than this share as separated predictors move by 1.
_SETTLED = 1e-3


class Effect(NamedTuple):
    """A derivative in the variable `name`, or a discrete change in it.

    A change goes between two `values`, or for a count from x - 1 to x + 1.
    """

    label: str
    name: str
    values: tuple[Any, Any] | None = None
    is_count: bool = False

    @property
    def is_discrete(self) -> bool:
        return self.is_count or self.values is not None


class Found(NamedTuple):
    """An effect in each row, the gradient of its average, and what is wrong with it.

    It is `unknown` if no standard error holds, and `unsettled` if under separation the value
    itself depends on where the search stopped.
    """

    by_row: Array
    gradient: Gradient
    unknown: bool = False
    unsettled: bool = False
    is_infinite: bool = False
    lacks_derivative: bool = False


@dataclass(frozen=True, eq=False)
class Margins(Estimand):
    """Average effects in a table of one column: by effect, then by point, then by scenario."""

    effects: list[Effect]
    target: Target
    scenarios: list[Scenario]
    method: str

    def __getstate__(self) -> dict[str, Any]:
        # A scenario holds the data and the formulas, which a pickle leaves behind.
        return {**vars(self), "scenarios": []}

    def found(self, fit: Fit) -> Iterator[tuple[int, Array, Found]]:
        """Yield each effect with its line and its rows' shares, in no particular order."""
        count, points = len(self.scenarios), len(self.target)
        for s, scenario in enumerate(self.scenarios):
            for p in range(points):
                at_point = _AtPoint(fit, scenario, self.target.at(slice(p, p + 1)), self.method)
                for e, effect in enumerate(self.effects):
                    yield (e * points + p) * count + s, scenario.shares, at_point.effect(effect)

    def averaged(self, fit: Fit) -> list[Found]:
        """Give the lines in order, each with its average in place of `by_row`."""
        lines = {i: x._replace(by_row=shares @ x.by_row) for i, shares, x in self.found(fit)}
        return [lines[i] for i in range(len(lines))]

    def values(self, fit: Fit) -> Array:
        return np.array([[line.by_row] for line in self.averaged(fit)])

    def strips(self, fit: Fit) -> Iterator[Strip]:
        yield strip_of(self.averaged(fit))

    def cell(self, line: int, column: int) -> Margins:
        e, p, s = np.unravel_index(line, (len(self.effects), len(self.target), len(self.scenarios)))
        target = self.target.at(slice(p, p + 1))
        return Margins([self.effects[e]], target, [self.scenarios[s]], self.method)


def strip_of(lines: list[Found]) -> Strip:
    """Gather averaged effects."""
    values, unknown = np.array([[x.by_row] for x in lines]), np.array([[x.unknown] for x in lines])
    return unbounded_strip(values, Gradient.stacked([x.gradient for x in lines]), unknown)


class _Level(NamedTuple):
    """The quantity, or its logarithm, at one setting of the variables."""

    rows: Rows
    outcome: Number
    is_infinite: bool


# One end of a discrete change, and the gradient of its part of the average effect.
_Side = tuple[_Level, Gradient]


class _AtPoint:
    """The effects on a quantity at one point, in one scenario."""

    def __init__(self, fit: Fit, scenario: Scenario, target: Target, method: str) -> None:
        self.fit, self.scenario, self.target, self.method = fit, scenario, target, method
        # The levels of a factor share their reference.
        self._reference: tuple[str, _Side] | None = None

    def effect(self, effect: Effect) -> Found:
        name, x = effect.name, self.scenario.covariates.values[effect.name]
        if effect.is_count:
            low, high = (np.where(self.scenario.allows(name, x + s), x + s, x) for s in (-1, 1))
            width = self.scenario.reduced(np.where(np.isnan(x), 1.0, high - low))
            return self._change(self._side(name, low, width), self._side(name, high, width), width)
        if effect.values is None:
            return self._derivative(name)
        start, end = (np.full(len(x), value) for value in effect.values)
        if self._reference is None or self._reference[0] != name:
            self._reference = name, self._side(name, start, 1.0)
        return self._change(self._reference[1], self._side(name, end, 1.0), 1.0)

    def _evaluated(self, rows: Rows, order: int) -> _Level:
        found: Any = evaluate(self.fit, rows, self.target, order)
        outcome: Any = found.jet[0]
        is_infinite = np.isinf(value_of(outcome))
        if self.method.startswith("ey"):
            outcome = (
                safe_log(outcome) if found.log is None else found.log + 0 * value_of(found.jet)
            )
            outcome = outcome[0] if np.ndim(value_of(outcome)) > 1 else outcome
        if not np.isfinite(value_of(outcome)).all():
            outcome = outcome * np.where(np.isfinite(value_of(outcome)), 1.0, np.nan)
        return _Level(rows, outcome, bool(is_infinite.any()))

    def _side(self, name: str, values: Array, width: Any) -> _Side:
        level = self._evaluated(self.scenario.rows({name: values}), 1)
        weights = self.scenario.shares / width
        return level, delta.total_gradient(self.fit, level.outcome, level.rows, weights)

    def _change(self, before: _Side, after: _Side, width: Any) -> Found:
        fit, start, end, gradient = (
            self.fit,
            before[0],
            after[0],
            after[1].plus(before[1].times(-1)),
        )
        by_row = (value_of(end.outcome) - value_of(start.outcome)) / width
        found = Found(by_row, gradient, is_infinite=start.is_infinite or end.is_infinite)
        if fit.estimate.boundary is None:
            return found
        moves = {
            key: matrix - start.rows.matrices[key] for key, matrix in end.rows.matrices.items()
        }
        return self._diagnosed(found, moves, start.rows, end.rows)

    @cached_property
    def _curved(self) -> _Level:
        """The outcome with two derivatives. An exposure that is a variable is numbered last."""
        rows = varied = self.scenario.rows()
        if "exposure" in self.scenario.tied:
            varied = replace(rows, exposure=variable(rows.exposure, self.fit.input_count))
        return self._evaluated(varied, 2)._replace(rows=rows)

    def _derivative(self, name: str) -> Found:
        """Apply the chain rule through the inputs, each of which moves with the variable."""
        fit, scenario, (rows, outcome, is_infinite) = self.fit, self.scenario, self._curved
        slopes = scenario.slopes(name)
        moved = fit.inputs(rows, slopes)
        speeds: dict[int, Any] = {index: term.value for index, term in moved.items()}
        lacks_derivative = any(np.isnan(m @ np.ones(m.shape[1])).any() for m in slopes.values())
        if scenario.tied.get("offset") == name:
            main = list(fit.slices).index(fit.structure.main)
            speeds[main] = speeds.get(main, 0.0) + 1.0
        if scenario.tied.get("exposure") == name:
            speeds[fit.input_count] = 1.0
        factor: Any = 1.0
        if self.method.endswith("ex"):
            # A term may fill in a missing value, which then has no effect.
            factor = np.nan_to_num(scenario.reduced(scenario.covariates.values[name]))
        first, second = (outcome.grad, outcome.hess or {}) if type(outcome) is Jet else ({}, {})
        by_row = factor * sum(first.get(i, 0.0) * speed for i, speed in speeds.items())
        inputs, weights = fit.inputs(rows), scenario.shares * factor
        bends = {
            j: sum(second.get((min(i, j), max(i, j)), 0.0) * v for i, v in speeds.items())
            for j in inputs
        }
        gradient = delta.chained(fit, inputs, bends, weights).plus(
            delta.chained(fit, moved, first, weights)
        )
        by_row = np.where(np.isnan(value_of(outcome)), np.nan, by_row)
        found = Found(by_row, gradient, is_infinite=is_infinite, lacks_derivative=lacks_derivative)
        return found if fit.estimate.boundary is None else self._diagnosed(found, slopes, rows)

    def _diagnosed(self, found: Found, moves: dict[str, Any], *settings: Rows) -> Found:
        """Say whether an effect depends on coefficients that run away.

        `moves` has the changes in the rows' matrices, or their derivatives.
        """
        fit, rows, structure = self.fit, settings[0], self.fit.structure
        if self.target.which == "linear":
            return found._replace(unknown=bool(rests_on_limit(fit, self.target, found.gradient)[0]))
        if is_share_at_limit(fit, self.target):
            return found._replace(unknown=True)
        among, ones = parameters_used(fit, self.target), np.ones(len(found.by_row))
        columns = np.zeros(len(fit.estimate.params), dtype=bool)
        for name, span in fit.slices.items():
            if name in moves and (among is None or name in among):
                columns[span] = ones @ abs(moves[name]) != 0
        moved = [name for name, span in fit.slices.items() if columns[span].any()]
        spared = fit.adds_no_zeros(rows) & fit.adds_no_zeros(settings[-1])
        # A variable that acts only through a vanished zero part, or through a shape at its limit,
        # has an effect of pure rounding.
        is_rounding = (np.all(spared) and moved == [structure.zero]) or (
            moved and structure.main not in moved and fit.estimate.unbounded[columns].all()
        )
        if is_rounding or fit.is_separated(replace(rows, matrices=moves), spared, among).any():
            return found._replace(unknown=True)
        parts = found.by_row * self.scenario.shares
        if not any(delta.rests_on_separation(fit, x, parts, among) for x in settings):
            return found
        # Separated rows may have an effect that is identified, as is a semi-elasticity of a mean
        # that runs to zero. It then stays as it is along every direction of separation.
        directions = fit.estimate.open_directions
        steps = [
            np.abs(rows.matrices[p] @ directions[at]).max(axis=0) for p, at in fit.slices.items()
        ]
        drift = np.abs(found.gradient.coefficients[0] @ directions)
        allowed = _SETTLED * np.abs(parts).sum() * np.max(steps, axis=0)
        unsettled = not ((drift < allowed) | (np.max(steps, axis=0) < 1e-8 * np.max(steps))).all()
        return found._replace(unknown=unsettled, unsettled=unsettled)

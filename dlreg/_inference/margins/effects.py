"""Marginal effects on the mean, by variable, with their gradients in the coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows
from dlreg._distribution import moments
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Fit
from dlreg._inference.margins.scenario import AT, Scenario
from dlreg._inference.prediction import delta
from dlreg._numerics.jets import Array, Jet, Result, value_of, variable

# Each method, and its symbol.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class Effects(NamedTuple):
    """All effects, and the labels of those that are `discrete`. Rows' own have no covariance."""

    labels: list[str]
    discrete: list[str]
    values: Array
    covariance: Array | None


class _Effect(NamedTuple):
    """An effect in each row, and the gradient of its average. That is NaN if no error holds."""

    label: str
    by_row: Array
    gradient: Array
    is_discrete: bool = False


class _Level(NamedTuple):
    """The mean, or its logarithm, at one setting of the variables."""

    rows: Rows
    values: Array
    gradient: Array


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: Any, dummy: bool, count: bool
) -> Effects:
    """Check the options, and gather the effect of every variable."""
    if at not in AT:
        raise ValueError(unknown_name("at", at, AT))
    if method not in METHODS:
        raise ValueError(unknown_name("method", method, METHODS))
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(
            f"A discrete change has no elasticity, so method={method!r} does not go with dummy or "
            "count. Use 'dydx' or 'eydx'."
        )
    scenario = Scenario(fit, at, atexog)
    for name in fit.design.variables.keys() - scenario.setting.keys():
        warn(f"{name!r} holds dates, so it has no marginal effect. Make it a column of numbers.")
    margins = _Margins(fit, scenario, method)
    effects = [e for name in scenario.setting for e in margins.effects(name, dummy, count)]
    if not effects:
        raise ValueError("The model has no covariates, so it has no marginal effects.")
    margeff = np.column_stack([effect.by_row for effect in effects])
    covariance = None
    if at != "all":
        margeff = scenario.shares @ margeff
        covariance = fit.covariance_of(np.array([effect.gradient for effect in effects]))
        covariance[np.isnan(margeff)] = covariance[:, np.isnan(margeff)] = np.nan
    if margins.met_infinite_mean:
        warn(
            "The mean is infinite in some rows, so effects on it are NaN. Compare quantiles or "
            "probabilities from get_prediction instead."
        )
    elif fit.structure.family.has_joint_range and np.isnan(margeff).any():
        warn(
            f"Some effects are NaN, because they need rows beyond the joint range of {fit.name}'s "
            "parameters. Use at='mean', or fit a family such as DW or DG."
        )
    if at not in ("overall", "all") and fit.is_separated(scenario.rows()).any():
        warn(
            f"Under separation the row at={at!r} is not estimated, so these effects depend on "
            "where the search stopped. Use at='overall', or fit without the separated rows."
        )
    labels = [effect.label for effect in effects]
    discrete = [effect.label for effect in effects if effect.is_discrete]
    return Effects(labels, discrete, margeff, covariance)


class _Margins:
    def __init__(self, fit: Fit, scenario: Scenario, method: str) -> None:
        self.fit, self.scenario, self.method = fit, scenario, method
        self.met_infinite_mean = False

    def effects(self, name: str, dummy: bool, count: bool) -> Iterator[_Effect]:
        """Yield a number's effect, or that of each level of a factor but the reference."""
        scenario, described = self.scenario, self.fit.design.variables.get(name)
        x, observed = scenario.setting[name], scenario.counted(name)
        is_binary = np.isin(observed, (0, 1)).all()
        if described is not None and described.levels is not None:
            reference = self._level(name, np.full(len(x), 0))
            for position, level in enumerate(described.levels[1:], start=1):
                other = self._level(name, np.full(len(x), position))
                yield self._change(described.label(level), reference, other)
        elif is_binary and (dummy or scenario.covariates.is_labelled(name)):
            yield self._change(name, *(self._level(name, np.full(len(x), v)) for v in (0.0, 1.0)))
        elif count and not is_binary and ((observed >= 0) & (observed % 1 == 0)).all():
            low, high = (np.where(scenario.allows(name, x + s), x + s, x) for s in (-1, 1))
            width = scenario.reduced(high - low)
            yield self._change(name, self._level(name, low), self._level(name, high), width)
        else:
            yield self._derivative(name)

    def _outcome(self, rows: Rows, order: int) -> Result:
        mean = moments.mean(self.fit.law(rows, order))
        is_infinite = np.isinf(value_of(mean))
        if is_infinite.any():
            self.met_infinite_mean = True
            mean = mean * np.where(is_infinite, np.nan, 1.0)
        return np.log(mean) if self.method.startswith("ey") else mean

    def _level(self, name: str, values: Array) -> _Level:
        rows = self.scenario.rows({name: values})
        outcome = self._outcome(rows, 1)
        return _Level(rows, value_of(outcome), self.fit.gradient(outcome, rows))

    def _change(self, label: str, start: _Level, end: _Level, width: Any = 1.0) -> _Effect:
        shares = self.scenario.shares
        gradient = (shares / width) @ (end.gradient - start.gradient)
        moves = {p: end.rows.matrices[p] - start.rows.matrices[p] for p in self.fit.slices}
        by_row = (end.values - start.values) / width
        if self._is_unknown(moves, by_row, start.rows, end.rows):
            gradient = gradient * np.nan
        return _Effect(label, by_row, gradient, is_discrete=True)

    @cached_property
    def _rows(self) -> Rows:
        return self.scenario.rows()

    @cached_property
    def _curved_outcome(self) -> Jet:
        """The outcome with two derivatives. An exposure that is a variable is numbered last."""
        rows = self._rows
        if "exposure" in self.scenario.tied:
            rows = replace(rows, exposure=variable(rows.exposure, len(self.fit.slices)))
        return self._outcome(rows, 2)

    def _derivative(self, name: str) -> _Effect:
        fit, scenario, rows, outcome = self.fit, self.scenario, self._rows, self._curved_outcome
        slopes = scenario.covariates.slopes(scenario.setting, name)
        slopes = {p: scenario.reduced(m) for p, m in slopes.items() if p in fit.slices}
        if any(np.isnan(slope).any() for slope in slopes.values()):
            warn(
                f"A term has no derivative in {name!r} at some rows, so that effect is NaN. Use "
                "count=True, another at or atexog, or make the term a column."
            )
        elif scenario.covariates.has_steps(name):
            warn(
                f"{name!r} enters a term as labels or steps, whose jumps its derivative leaves "
                "out. Make that term a column, or use count=True."
            )
        # How fast each of the jet's variables moves with this one.
        numbers = {parameter: index for index, parameter in enumerate(fit.slices)}
        speeds: dict[int, Any] = {
            numbers[p]: m @ fit.estimate.params[fit.slices[p]] for p, m in slopes.items()
        }
        if scenario.tied.get("offset") == name:
            main = numbers[fit.structure.main]
            speeds[main] = speeds.get(main, 0.0) + 1.0
        if scenario.tied.get("exposure") == name:
            speeds[len(numbers)] = 1.0
        factor = scenario.reduced(scenario.setting[name]) if self.method.endswith("ex") else 1.0
        shares, first, second = scenario.shares * factor, outcome.grad, outcome.hess or {}
        by_row = factor * sum(first.get(i, 0.0) * speed for i, speed in speeds.items())
        gradient = np.zeros(len(fit.estimate.params))
        for j, (parameter, where) in enumerate(fit.slices.items()):
            bend = sum(second.get((min(i, j), max(i, j)), 0.0) * v for i, v in speeds.items())
            gradient[where] = (shares * bend) @ rows.matrices[parameter]
            if parameter in slopes:
                gradient[where] += (shares * first.get(j, 0.0)) @ slopes[parameter]
        by_row = np.where(np.isnan(outcome.value), np.nan, by_row)
        if self._is_unknown(slopes, by_row, rows):
            gradient = gradient * np.nan
        return _Effect(name, by_row, gradient)

    def _is_unknown(self, moves: dict[str, Array], by_row: Array, *settings: Rows) -> bool:
        """Tell whether an effect depends on coefficients that separation leaves open."""
        fit, rows, parts = self.fit, settings[0], by_row * self.scenario.shares
        if fit.estimate.boundary is None:
            return False
        moved = {p: moves[p] if p in moves else 0 * m for p, m in rows.matrices.items()}
        spared = fit.adds_no_zeros(rows) & fit.adds_no_zeros(settings[-1])
        # A variable that acts only through a vanished zero part has an effect of pure rounding.
        if np.all(spared) and [p for p, m in moved.items() if m.any()] == [fit.structure.zero]:
            return True
        # So has one that acts only through a shape at its limit.
        columns = np.concatenate([moved[p].any(axis=0) for p in fit.slices])
        is_shape_only = fit.structure.main not in moved or not moved[fit.structure.main].any()
        if is_shape_only and columns.any() and fit.estimate.unbounded[columns].all():
            return True
        return bool(fit.is_separated(replace(rows, matrices=moved), spared).any()) or any(
            delta.rests_on_separation(fit, setting, parts) for setting in settings
        )

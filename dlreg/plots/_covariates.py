"""Predictions along some covariates, with the others held at typical values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design.design import ArrayDesign
from dlreg._exceptions import unknown_name
from dlreg._inference.checks.fitted_rows import UNTRUNCATED
from dlreg._inference.checks.frequencies import row_weights
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction.points import rows_for
from dlreg._numerics.jets import Array
from dlreg.plots import _groups
from dlreg.plots._inputs import check_curve_count, fit_of, has_errors, setting

_GRID = 100
# A number with up to so many values gets a curve for each.
_FEW_VALUES = 6
_TARGET = ("which", "q", "y_values")


class Curve(NamedTuple):
    """Predictions with their band. `groups` and `point` word what they are for, or are ""."""

    y: Array
    low: Array
    high: Array
    is_separated: Array
    groups: str
    point: str


class Covariates:
    """The variables and groupings of a fit, in its rows of positive weight."""

    def __init__(self, result: Any) -> None:
        self.result, self.fit = result, fit_of(result)
        weights = row_weights(self.fit.problem.observations)
        self.used = np.flatnonzero(weights)
        self.frame, self.weights = _variables(self.fit).iloc[self.used], weights[self.used]
        self.groupings = _groups.labels_by_row(self.fit).iloc[self.used]
        variables = self.fit.design.variables
        self.levels = {name: v.levels for name, v in variables.items() if v.levels is not None}

    def column(self, name: str) -> pd.Series:
        for table in (self.frame, self.groupings):
            if name in table:
                return table[name]
        raise ValueError(unknown_name("variable", name, [*self.frame, *self.groupings]))

    def grid(self, variable: str, given: Any) -> tuple[Any, bool]:
        """Give the values along an axis, and whether they are levels."""
        if variable not in self.frame:
            raise ValueError(unknown_name("variable", variable, [*self.frame]))
        column = self.frame[variable]
        if variable in self.levels:
            return (self._levels_of(variable) if given is None else list(given)), True
        if given is not None:
            return np.sort(np.ravel(given)), False
        if not pd.api.types.is_numeric_dtype(column):
            return pd.date_range(column.min(), column.max(), periods=_GRID), False
        if set(column.unique()) == {0, 1}:
            return [0, 1], True
        grid = np.linspace(column.min(), column.max(), _GRID)
        return (np.unique(grid.round()) if pd.api.types.is_integer_dtype(column) else grid), False

    def _levels_of(self, name: str) -> list[Any]:
        column = self.column(name)
        levels = self.levels.get(name, ()) or pd.factorize(column, sort=True)[1]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return [level for level in column.cat.categories if level in levels] or list(levels)
        return list(levels)

    def settings(self, variable: str, by: Any, at: Any) -> dict[str, dict[str, Any]]:
        """Give the values that are held for each curve, under its label."""
        at = dict(at or {})
        if by is None:
            return {"": at}
        if not (isinstance(by, str) or (isinstance(by, Mapping) and len(by) == 1)):
            raise ValueError("by must name one variable, or be a dict such as {'age': [30, 60]}.")
        name = by if isinstance(by, str) else next(iter(by))
        if name == variable or name in at:
            raise ValueError(f"by names {name!r}, which is on the axis or in at. Give it once.")
        if isinstance(by, Mapping):
            values = list(by[name]) if pd.api.types.is_list_like(by[name]) else [by[name]]
        else:
            values = self._levels_of(name)
            if len(values) > _FEW_VALUES and name not in (*self.levels, *self.groupings):
                values = [self._quantile(self.column(name), q) for q in (0.1, 0.5, 0.9)]
                labels = [setting(name, value, digits=4) for value in values]
                if len(set(labels)) == len(set(values)):
                    return {k: {**at, name: v} for k, v in zip(labels, values, strict=True)}
        check_curve_count(len(values), f"Choose some, as in by={{{name!r}: [...]}}.")
        return {setting(name, value): {**at, name: value} for value in values}

    def _quantile(self, column: pd.Series, q: float) -> Any:
        """Give a weighted quantile, which is a value that occurs."""
        codes, distinct = pd.factorize(column, sort=True)
        totals = np.bincount(codes, self.weights).cumsum()
        return distinct[np.argmax(totals >= q * totals[-1])]

    def _typical(self, name: str) -> Any:
        if name not in self.levels:
            return self._quantile(self.frame[name], 0.5)
        codes, distinct = pd.factorize(self.frame[name])
        return distinct[np.argmax(np.bincount(codes, self.weights))]

    def _typical_options(self) -> dict[str, float]:
        options = {}
        for name in ("exposure", "offset", *UNTRUNCATED):
            if (values := getattr(self.fit.sample, name)) is not None:
                column = pd.Series(values[self.used])
                varies = name in UNTRUNCATED and column.nunique() > 1
                options[name] = UNTRUNCATED[name] if varies else self._quantile(column, 0.5)
        return options

    def curves(
        self,
        values: Mapping[str, Any],
        size: int,
        request: Mapping[str, Any],
        alpha: float,
        random: str | None,
    ) -> list[Curve]:
        """Predict `size` rows with these values. Each q, count or parameter makes a curve.

        `request` has the keywords of `get_prediction`. What is infinite, or separated, is NaN.
        """
        check_alpha(alpha)
        fit, at = self.fit, {n: v for n, v in values.items() if not pd.api.types.is_list_like(v)}
        for name in values:
            self.column(name)
        labels = self.groupings.drop(columns=[*values.keys() - at.keys()], errors="ignore")
        groups = _groups.held_groups(fit, labels, self.used, at, random)
        held = {name: self._typical(name) for name in self.frame if name not in values}
        rows = pd.DataFrame({**held, **groups.levels, **values}, pd.RangeIndex(size))
        target = {name: request.get(name) for name in _TARGET}
        options = {name: value for name, value in request.items() if name not in _TARGET}
        options = {**self._typical_options(), **groups.options(size), **options}
        if isinstance(fit.design, ArrayDesign):
            rows, options["exog_params"] = _as_designs(fit, rows)
        if has_errors(fit):
            found = self.result.get_prediction(rows, **target, **options)
            table = np.reshape([found.predicted, *found.conf_int(alpha).T], (3, size, -1))
        else:
            predicted = np.reshape(
                np.array(self.result.predict(rows, **target, **options)), (size, -1)
            )
            table = np.array([predicted, *np.full((2, *predicted.shape), np.nan)])
        # Such a value is only where the search stopped, and would set the scale of the plot.
        separated = fit.is_separated(rows_for(fit, rows, options))
        if np.isinf(table[0]).all():
            raise ValueError(
                f"which={target['which']!r} is infinite throughout, as the tail is too heavy, or "
                "some never fail. Plot a lower quantile, or which='restricted-mean'."
            )
        table = np.where(separated[:, None] | np.isinf(table), np.nan, table)
        points = _point_labels(fit, target) if table.shape[2] > 1 else [""]
        return [
            Curve(y, low, high, separated, groups.label, point)
            for (y, low, high), point in zip(np.moveaxis(table, 2, 0), points, strict=True)
        ]


def _point_labels(fit: Fit, target: Mapping[str, Any]) -> list[str]:
    if target["which"] == "params":
        return [parameter.name for parameter in fit.structure.parameters]
    # A count is called k, because the response itself is often called y.
    letter, points = ("k", target["y_values"]) if target["q"] is None else ("q", target["q"])
    return [setting(letter, point) for point in points]


def _array_names(fit: Fit) -> dict[str, list[str]]:
    """Name each design's columns. Those with one name and equal values are one variable."""
    seen: dict[str, Array] = {}
    names: dict[str, list[str]] = {}
    for parameter in fit.design.parameters:
        matrix = fit.sample.matrices[parameter]
        if isinstance(fit.design, ArrayDesign) and fit.design.forms[parameter] != "intercept":
            for name, column in zip(fit.design.columns[parameter], matrix.T, strict=True):
                is_same = np.array_equal(seen.setdefault(name, column), column)
                label = name if is_same else fit.design.prefix(parameter) + name
                names.setdefault(parameter, []).append(label)
    return names


def _variables(fit: Fit) -> pd.DataFrame:
    sample = fit.sample
    columns = {
        name: column
        for parameter, names in _array_names(fit).items()
        for name, column in zip(names, sample.matrices[parameter].T, strict=True)
    }
    return pd.DataFrame(columns, sample.index) if sample.frame is None else sample.frame


def _as_designs(fit: Fit, rows: pd.DataFrame) -> tuple[Any, dict[str, Any]]:
    designs = {name: rows[names].to_numpy() for name, names in _array_names(fit).items()}
    return designs.pop(fit.structure.main, None), designs

"""The fitted rows with some variables set: the meaning of `at`, `atexog` and `by`."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.columns import Column, read_column, read_numbers
from dlreg._design.groups import combine
from dlreg._design.messages import refuse_rows
from dlreg._design.options import PREDICTION_OPTIONS, check_options, take_rows
from dlreg._exceptions import unknown_name
from dlreg._inference.fit import Fit
from dlreg._inference.margins.covariates import (
    Setting,
    covariates_of,
    level_position,
    level_positions,
)
from dlreg._inference.prediction import group_effects
from dlreg._inference.prediction.points import check_averaging, check_support, check_takes
from dlreg._numerics.jets import Array

AT = ("overall", "mean", "median", "zero", "all")
_SMOOTH_OPTIONS = ("exposure", "offset")


class Scenario:
    """Some fitted rows, with their variables and options set. No method changes an instance.

    `kept` are their positions. At the mean, the median or zero the designs are averaged into one
    row, and `shares` are the weights of the rows that result. `tied` names the variable, if any,
    that is also the column behind the exposure or the offset. Rows stay in their groups.
    """

    def __init__(self, fit: Fit, kept: Array, weights: Array, random: str) -> None:
        sample, design = fit.sample, fit.design
        self._fit, self._random, self.kept, self._weights = fit, random, kept, weights
        self.covariates = covariates_of(sample, kept)
        present = {name: getattr(sample, name) for name in PREDICTION_OPTIONS}
        self._options = {name: x[kept] for name, x in present.items() if x is not None}
        self._codes = take_rows(sample.codes, kept)
        self.tied = {
            option: source
            for option, source in design.sources.items()
            if option in _SMOOTH_OPTIONS
            and source in design.variables
            and source not in self.covariates.levels
        }
        self.is_one_row = False

    @property
    def shares(self) -> Array:
        return np.ones(1) if self.is_one_row else self._row_shares

    @property
    def _row_shares(self) -> Array:
        return self._weights / self._weights.sum()

    def by(self, by: Any) -> Iterator[tuple[dict[str, Any], Scenario]]:
        """Split the rows by the sorted values of some columns, and yield each group with those."""
        sample = self._fit.sample
        is_names = isinstance(by, list | tuple) and 0 < len(by) < len(sample.y)
        columns: dict[str, Column] = {}
        for part in by if is_names else [by]:
            name = str(part if isinstance(part, str) else getattr(part, "name", None) or "by")
            what = f"by (column {part!r})" if isinstance(part, str) else "by"
            column = read_column(sample.table.align(part, "by"), what).take(self.kept)
            if column.missing is not None:
                remedy = "Give those rows a label of their own, as with fillna."
                refuse_rows(column.missing, self.covariates.index, f"{what} is missing", remedy)
            columns[name if name not in columns else f"{name}_{len(columns) + 1}"] = column
        codes = combine(list(columns.values()))[0]
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            new = copy.copy(self)
            new.covariates, new.kept = self.covariates.take(rows), self.kept[rows]
            new._options, new._codes = take_rows(self._options, rows), take_rows(self._codes, rows)
            new._weights = self._weights[rows]
            yield {name: column.values[rows[0]] for name, column in columns.items()}, new

    def at(self, at: str, values: Mapping[Any, Any], what: str) -> Scenario:
        """Move the rows to their centre if `at` asks for one, and then set some `values`."""
        new = copy.copy(self)
        new._options, new.tied = dict(self._options), dict(self.tied)
        new.is_one_row = at not in ("overall", "all")
        setting = new._centre(at) if new.is_one_row else {}
        setting |= new._set(values, what)
        new.covariates = self.covariates.at(setting)
        new.covariates.warn_if_extrapolated(setting)
        return new

    def _centre(self, at: str) -> dict[str, Array]:
        """Centre the options, and give the variables' centres."""
        setting: dict[str, Array] = {}
        centre: Any
        for name, x in self.covariates.values.items():
            if not self.covariates.is_labelled(name):
                centre = {"mean": self._mean(x), "zero": 0.0}.get(at)
                centre = np.mean(self._middle_values(x)) if centre is None else centre
                setting[name] = np.full(len(x), centre)
            elif at != "mean" and name not in self.covariates.levels:
                setting[name] = np.full(len(x), self._middle_values(x)[0] * (at == "median"))
            elif at != "mean":
                totals = np.bincount(x[x >= 0], self._weights[x >= 0], 1)
                has_majority = at == "median" and 2 * totals.max() > totals.sum()
                setting[name] = np.full(len(x), totals.argmax() if has_majority else 0)
        for name, x in self._options.items():
            middle = self._middle_values(x)
            if name not in _SMOOTH_OPTIONS:
                centre = middle[0]
            else:
                centre = np.mean(middle) if at == "median" else self._mean(x)
            self._options[name] = np.full(len(x), centre)
        return setting

    def _mean(self, x: Array) -> float:
        """Average the values that are present. A term may fill in the others."""
        weights = np.where(np.isnan(x), 0.0, self._weights)
        return (weights / weights.sum()) @ np.nan_to_num(x)

    def _middle_values(self, x: Array) -> Array:
        """Give the two middle values of the expanded rows, which are equal for an odd number."""
        order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
        totals = np.cumsum(self._weights[order])
        half = 0.5 * totals[-1]
        return x[order[[totals.searchsorted(half, "left"), totals.searchsorted(half, "right")]]]

    def _set(self, values: Mapping[Any, Any], argument: str) -> dict[str, Array]:
        """Set the options among `values`, and give the variables."""
        sample, covariates, setting = self._fit.sample, self.covariates, {}
        by_column = option_columns(self._fit)
        for key, value in values.items():
            name, what = variable_name(self._fit, key), f"{argument}[{key!r}]"
            valid = dict.fromkeys([*covariates.values, *by_column, *PREDICTION_OPTIONS])
            if name not in valid:
                raise ValueError(unknown_name(f"variable in {argument}", name, valid))
            if name in covariates.levels:
                setting[name] = self._levels(covariates.levels[name], value, what)
                continue
            numbers = read_numbers(sample.table.align(value, what), what, sample.index)[self.kept]
            if name in covariates.values:
                if not np.isfinite(numbers).all():
                    raise ValueError(f"{what} must be finite.")
                setting[name] = numbers
            if name in by_column or name not in covariates.values:
                if np.isnan(numbers).any():
                    raise ValueError(f"{what} must not be missing.")
                option = by_column.get(name, name)
                self._options[option] = numbers
                if name not in covariates.values:
                    self.tied.pop(option, None)
        check_takes(self._fit, self._options)
        check_support(self._fit, self._options.get("truncation"), covariates.index)
        return setting

    def _levels(self, levels: tuple, value: Any, what: str) -> Array:
        """Read one level of a factor, or one for each row, as positions."""
        if not pd.api.types.is_list_like(value) or (isinstance(value, tuple) and value in levels):
            return np.full(len(self.kept), level_position(levels, value, what))
        column = read_column(self._fit.sample.table.align(value, what), what).take(self.kept)
        return level_positions(levels, column, what, self.covariates.index)

    def reduced(self, by_row: Array) -> Array:
        """Average over the rows, if the effects are wanted at one."""
        if not self.is_one_row:
            return by_row
        return by_row[:1] if (by_row == by_row[0]).all() else (self._row_shares @ by_row)[None]

    def _all_rows(self, changes: Setting) -> Rows:
        covariates = self.covariates.at(changes)
        options = {**self._options, **{n: covariates.values[s] for n, s in self.tied.items()}}
        valid, matrices = np.ones(len(self.kept), dtype=bool), dict[str, Any](covariates.matrices)
        rows = Rows(covariates.index, valid, matrices, frame=None, codes=self._codes, **options)
        return group_effects.with_random(self._fit.design, rows, self._random)

    def _averaged(self, rows: Rows, matrices: Mapping[str, Any]) -> tuple[dict, dict]:
        """Average designs into one row, and give its codes."""
        design, shares = self._fit.design, self._row_shares
        grouped, codes = group_effects.averaged_matrices(design, rows, matrices, shares)
        fixed = {p: (shares @ matrices[p])[None] for p in design.parameters if p in matrices}
        return fixed | grouped, codes

    def rows(self, changes: Setting | None = None) -> Rows:
        """Code the rows, with some variables changed."""
        rows = self._all_rows(changes or {})
        options: dict[str, Any] = {
            n: self.reduced(x) for n in PREDICTION_OPTIONS if (x := getattr(rows, n)) is not None
        }
        if self.is_one_row:
            matrices, codes = self._averaged(rows, rows.matrices)
            rows = replace(rows, index=pd.RangeIndex(1), valid=rows.valid[:1], matrices=matrices)
            rows = replace(rows, codes=codes, **options)
        check_options(options, {}, rows.index)
        check_averaging(self._fit, rows)
        return rows

    def slopes(self, name: str) -> dict[str, Any]:
        """Differentiate the matrices of `rows` in a number. A grouped one brings its fixed one."""
        slopes: dict[str, Any] = self.covariates.slopes(name)
        for term in self._fit.design.grouped_terms:
            if term.key in slopes and term.parameter not in slopes:
                unchanged = self.covariates.matrices[term.parameter]
                slopes[term.parameter] = unchanged - unchanged
        return self._averaged(self._all_rows({}), slopes)[0] if self.is_one_row else slopes

    def allows(self, name: str, values: Array) -> Array:
        """Flag the rows in which a number can take these values."""
        allowed = self.covariates.allows(name, values)
        return allowed & (values > 0) if self.tied.get("exposure") == name else allowed


def option_columns(fit: Fit) -> dict[str, str]:
    """Give the row option behind each column that was named for one."""
    return {name: option for option, name in fit.design.sources.items() if isinstance(name, str)}


def variable_name(fit: Fit, key: Any) -> Any:
    """Read a name, or a position in the main design."""
    columns = next(iter(fit.design.columns.values()))
    return columns[key] if isinstance(key, int | np.integer) and 0 <= key < len(columns) else key


def as_setting(values: Any, what: str) -> dict[Any, Any]:
    if not isinstance(values, Mapping | pd.Series):
        raise ValueError(f"{what} must be a dict of values by variable, such as {{'x': 1.5}}.")
    return dict(values.items())


def grid_of(root: Scenario, fit: Fit, atexog: Any) -> Iterator[tuple[dict, dict]]:
    """Yield each combination of the lists in `atexog`: those values by name, and all values.

    A Series, and numbers as many as the rows, are a value for each row and no list.
    """
    values = {} if atexog is None else as_setting(atexog, "atexog")
    lengths = len(fit.sample.y), len(fit.sample.table.full_index)
    lists = {
        key: list(value)
        for key, value in values.items()
        if pd.api.types.is_list_like(value)
        and not isinstance(value, pd.Series | pd.DataFrame)
        and (len(value) not in lengths or variable_name(fit, key) in root.covariates.levels)
    }
    for key, options in lists.items():
        if not options or any(map(pd.api.types.is_list_like, options)):
            raise ValueError(f"atexog[{key!r}] must be a value, or a flat list of one or more.")
    for combination in itertools.product(*lists.values()):
        chosen = dict(zip(lists, combination, strict=True))
        yield {str(variable_name(fit, k)): v for k, v in chosen.items()}, {**values, **chosen}

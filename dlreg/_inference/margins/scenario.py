"""Where marginal effects are evaluated: the meaning of `at` and `atexog`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.columns import read_numbers
from dlreg._design.options import PREDICTION_OPTIONS, check_options
from dlreg._exceptions import unknown_name
from dlreg._inference.fit import Fit
from dlreg._inference.margins.covariates import covariates_of, level_position
from dlreg._inference.prediction.points import check_support, check_takes
from dlreg._numerics.jets import Array

AT = ("overall", "mean", "median", "zero", "all")
_SMOOTH_OPTIONS = ("exposure", "offset")


class Scenario:
    """The fitted rows with their variables and options set as asked.

    At the mean, the median or zero the designs are then averaged into one row. `shares` are the
    weights of the rows that result. `tied` names the variable, if any, that is also the column
    behind the exposure or the offset.
    """

    def __init__(self, fit: Fit, at: str, atexog: Any) -> None:
        sample = fit.sample
        weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
        self._fit, self._kept = fit, np.flatnonzero((weights > 0) | (at == "all"))
        self._weights = weights[self._kept]
        self.covariates = covariates_of(fit, self._kept)
        self.setting = dict(self.covariates.observed)
        present = {name: getattr(sample, name) for name in PREDICTION_OPTIONS}
        self._options = {name: x[self._kept] for name, x in present.items() if x is not None}
        self.tied = {
            option: source
            for option, source in fit.design.sources.items()
            if option in _SMOOTH_OPTIONS
            and source in fit.design.variables
            and source not in self.covariates.levels
        }
        self._is_one_row = at not in ("overall", "all")
        self._row_shares = self._weights / self._weights.sum()
        self.shares = np.ones(1) if self._is_one_row else self._row_shares
        if self._is_one_row:
            self._centre(at)
        if atexog is not None:
            self._set(atexog)

    def _centre(self, at: str) -> None:
        shares = self._row_shares
        for name, x in self.setting.items():
            if not self.covariates.is_labelled(name):
                centre = {"mean": shares @ x, "zero": 0.0}.get(at)
                centre = np.mean(self._middle_values(x)) if centre is None else centre
                self.setting[name] = np.full(len(x), centre)
            elif at != "mean" and name not in self.covariates.levels:
                self.setting[name] = np.full(len(x), self._middle_values(x)[0] * (at == "median"))
            elif at != "mean":
                totals = np.bincount(x, self._weights)
                has_majority = at == "median" and 2 * totals.max() > totals.sum()
                self.setting[name] = np.full(len(x), totals.argmax() if has_majority else 0)
        for name, x in self._options.items():
            middle = self._middle_values(x)
            if name not in _SMOOTH_OPTIONS:
                centre = middle[0]
            else:
                centre = np.mean(middle) if at == "median" else shares @ x
            self._options[name] = np.full(len(x), centre)

    def _middle_values(self, x: Array) -> Array:
        """Give the two middle values of the expanded rows, which are equal for an odd number."""
        order = np.argsort(x)
        totals = np.cumsum(self._weights[order])
        half = 0.5 * totals[-1]
        return x[order[[totals.searchsorted(half, "left"), totals.searchsorted(half, "right")]]]

    def _set(self, atexog: Any) -> None:
        if not isinstance(atexog, Mapping | pd.Series):
            raise ValueError("atexog must be a dict of values by variable, such as {'x': 1.5}.")
        design, sample, n = self._fit.design, self._fit.sample, len(self._kept)
        by_column = {s: option for option, s in design.sources.items() if isinstance(s, str)}
        main_columns = next(iter(design.columns.values()))
        for key, value in atexog.items():
            is_position = isinstance(key, int | np.integer) and 0 <= key < len(main_columns)
            name, what = main_columns[key] if is_position else key, f"atexog[{key!r}]"
            valid = dict.fromkeys([*self.setting, *by_column, *PREDICTION_OPTIONS])
            if name not in valid:
                raise ValueError(unknown_name("variable in atexog", name, valid))
            if name in self.covariates.levels:
                position = level_position(self.covariates.levels[name], value, what)
                self.setting[name] = np.full(n, position)
                continue
            numbers = read_numbers(sample.table.align(value, what), what, sample.index)[self._kept]
            if name in self.setting:
                if not np.isfinite(numbers).all():
                    raise ValueError(f"{what} must be finite.")
                self.setting[name] = numbers
            if name in by_column or name not in self.setting:
                option = by_column.get(name, name)
                self._options[option] = numbers
                if name not in self.setting:
                    self.tied.pop(option, None)
        check_takes(self._fit, self._options)
        check_support(self._fit, self._options.get("truncation"), sample.index[self._kept])

    def reduced(self, by_row: Array) -> Array:
        """Average over the rows, if the effects are wanted at one."""
        if not self._is_one_row:
            return by_row
        if (by_row == by_row[0]).all():
            return by_row[:1]
        return (self._row_shares @ by_row)[None]

    def rows(self, changes: Mapping[str, Array] | None = None) -> Rows:
        """Code the rows, with some variables changed."""
        setting = {**self.setting, **(changes or {})}
        options = {**self._options, **{option: setting[s] for option, s in self.tied.items()}}
        options = {name: self.reduced(x) for name, x in options.items()}
        index = pd.RangeIndex(1) if self._is_one_row else self._fit.sample.index[self._kept]
        check_options(options, {}, index)
        matrices = {p: self.reduced(m) for p, m in self.covariates.matrices(setting).items()}
        return Rows(index, np.ones(len(index), dtype=bool), matrices, frame=None, **options)

    def allows(self, name: str, values: Array) -> Array:
        """Flag the rows in which a number can take these values."""
        allowed = self.covariates.allows(self.setting, name, values)
        return allowed & (values > 0) if self.tied.get("exposure") == name else allowed

    def counted(self, name: str) -> Array:
        """Give a variable's observed values in the rows of positive weight."""
        return self.covariates.observed[name][self._weights > 0]

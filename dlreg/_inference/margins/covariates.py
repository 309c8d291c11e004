"""The variables of a fit, and the rows that result when they are set or moved."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design.columns import Column, codes_in, read_column, refuse_unseen
from dlreg._design.design import FormulaDesign
from dlreg._design.messages import refuse_rows
from dlreg._design.terms import build_matrix
from dlreg._inference.fit import Fit
from dlreg._inference.margins.design_slopes import can_code, design_slopes, has_steps
from dlreg._numerics.jets import Array

# Numbers, or the positions of a factor's levels, by variable.
Setting = Mapping[str, Array]


class Covariates(abc.ABC):
    """The variables in the fitted rows at the positions `kept`.

    `observed` has their values. `levels` has the levels of those that are factors, reference first.
    """

    observed: dict[str, Array]
    levels: dict[str, tuple]

    @abc.abstractmethod
    def matrices(self, setting: Setting) -> dict[str, Array]:
        """Build every design."""

    @abc.abstractmethod
    def slopes(self, setting: Setting, name: str) -> dict[str, Array]:
        """Differentiate the designs that use a number."""

    def allows(self, setting: Setting, name: str, values: Array) -> Array:
        """Flag the rows in which a number can take these values."""
        return np.ones(len(values), dtype=bool)

    def has_steps(self, name: str) -> bool:
        """Tell whether a number enters some term by steps, which no derivative shows."""
        return False

    def is_labelled(self, name: str) -> bool:
        """Tell whether some term reads a variable as labels, and has nothing between them."""
        return name in self.levels


def covariates_of(fit: Fit, kept: Array) -> Covariates:
    """Give a formula model's raw variables, or an array model's columns."""
    if isinstance(fit.design, FormulaDesign):
        return _FormulaCovariates(fit.design, fit.sample.frame, kept)
    return _ArrayCovariates(fit, kept)


def level_position(levels: tuple, value: Any, what: str) -> int:
    """Find a level that the user named."""
    labels = read_column(pd.Series([value]), what).categorical()
    codes = codes_in(labels, levels)
    refuse_unseen(codes < 0, labels, levels, what, pd.RangeIndex(1))
    return int(codes[0])


class _ArrayCovariates(Covariates):
    """The columns that vary. Those with one name and equal values in several designs are one."""

    def __init__(self, fit: Fit, kept: Array) -> None:
        self.observed, self.levels = {}, {}
        self._matrices = {name: matrix[kept] for name, matrix in fit.sample.matrices.items()}
        self._places: dict[str, list[tuple[str, int]]] = {}
        labels: dict[str, str] = {}
        for parameter, matrix in self._matrices.items():
            for j in np.flatnonzero((matrix != matrix[0]).any(axis=0)).tolist():
                name = fit.design.columns[parameter][j]
                label = labels.get(name)
                if label is None or (self.observed[label] != matrix[:, j]).any():
                    label = fit.design.prefix(parameter) + name
                    labels.setdefault(name, label)
                self.observed[label] = matrix[:, j]
                self._places.setdefault(label, []).append((parameter, j))

    def matrices(self, setting: Setting) -> dict[str, Array]:
        matrices = {parameter: matrix.copy() for parameter, matrix in self._matrices.items()}
        for name, values in setting.items():
            for parameter, j in self._places[name]:
                matrices[parameter][:, j] = values
        return matrices

    def slopes(self, setting: Setting, name: str) -> dict[str, Array]:
        slopes = {}
        for parameter, j in self._places[name]:
            shape = self._matrices[parameter].shape
            slopes[parameter] = np.broadcast_to(np.arange(shape[1]) == j, shape).astype(float)
        return slopes


class _FormulaCovariates(Covariates):
    """The raw variables. A date is none of them unless it is a factor, and stays as observed."""

    def __init__(self, design: FormulaDesign, frame: Any, kept: Array) -> None:
        for name, factor in design.factors.items():
            if not factor.row_wise:
                raise ValueError(
                    f"The term {name} depends on other rows, so a variable cannot be moved in one "
                    "row alone. Use center() or standardize(), or make the term a column."
                )
        self._design, self._index = design, frame.index[kept]
        self._columns: dict[str, Column] = {}
        self.observed, self.levels = {}, {}
        for name, variable in design.variables.items():
            column = read_column(frame[name], f"Column {name!r}").take(kept)
            column = self._columns[name] = variable.conform(column, self._index)
            if variable.levels is not None:
                self.levels[name] = variable.levels
                self.observed[name] = codes_in(column.categorical(), variable.levels)
            elif variable.kind != "date":
                self.observed[name] = column.floats()

    def _with(self, setting: Setting) -> dict[str, Column]:
        columns = dict(self._columns)
        for name, values in setting.items():
            if values is self.observed[name]:
                continue
            if name in self.levels:
                columns[name] = self._at_levels(name, values)
            else:
                variable = self._design.variables[name]
                columns[name] = variable.conform(Column(values, "number"), self._index)
        return columns

    def _at_levels(self, name: str, positions: Array) -> Column:
        """Copy each level from a row that has it, which keeps the column's type."""
        column, observed = self._columns[name], self.observed[name]
        if column.kind == "boolean":
            return replace(column, values=np.array(self.levels[name], dtype=bool)[positions])
        holders = np.zeros(len(self.levels[name]), dtype=np.intp)
        holders[observed[observed >= 0]] = np.flatnonzero(observed >= 0)
        return column.take(holders[positions])

    def _span(self, name: str) -> tuple[float, float]:
        return self.observed[name].min(), self.observed[name].max()

    def matrices(self, setting: Setting) -> dict[str, Array]:
        columns, coded = self._with(setting), {}
        for name, factor in self._design.factors.items():
            coded[name], missing = factor.code(columns, self._index)
            if missing is not None:
                remedy = "Choose other values with at or atexog."
                refuse_rows(missing, self._index, f"The term {name} is undefined", remedy)
        layout, n = self._design.layout, len(self._index)
        return {parameter: build_matrix(terms, coded, n) for parameter, terms in layout.items()}

    def slopes(self, setting: Setting, name: str) -> dict[str, Array]:
        return design_slopes(self._design, self._with(setting), name, self._span(name))

    def allows(self, setting: Setting, name: str, values: Array) -> Array:
        return can_code(self._design, self._with(setting), name, values, self._span(name))

    def has_steps(self, name: str) -> bool:
        return has_steps(self._design, self._columns, name, self._span(name))

    def is_labelled(self, name: str) -> bool:
        factors = self._design.factors.values()
        if name in self.levels or any(
            f.levels and f.expression.bare_variable == name for f in factors
        ):
            return True
        return bool(np.isin(self.observed[name], (0, 1)).all()) and self.has_steps(name)

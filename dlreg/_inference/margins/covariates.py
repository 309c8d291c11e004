"""The variables of a fit, and the designs that result when they are set or moved."""

from __future__ import annotations

import abc
import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._design.columns import Column, codes_in, read_column, refuse_unseen
from dlreg._design.design import FormulaDesign
from dlreg._design.messages import refuse_rows
from dlreg._design.options import take_rows
from dlreg._design.terms import Term, build_matrix
from dlreg._inference.fit import row_weights
from dlreg._inference.margins.design_slopes import can_code, factor_slopes, has_steps
from dlreg._inference.margins.patched import PatchedMatrix
from dlreg._numerics.jets import Array

# Numbers, or the positions of a factor's levels, by variable.
Setting = Mapping[str, Array]
_Self = TypeVar("_Self", bound="Covariates")


class Covariates(abc.ABC):
    """The variables in some fitted rows, and their designs. No method changes an instance.

    `values` has the variables as they are now, and `observed` as they were in the whole sample.
    What a variable is (its levels, its range, whether it varies) never depends on which rows are
    taken. `levels` has the levels of those that are factors, reference first.
    """

    def __init__(self, sample: Sample, kept: Array) -> None:
        matrices = take_rows(sample.matrices, None if len(kept) == len(sample.y) else kept)
        self.matrices = {key: PatchedMatrix.of(matrix) for key, matrix in matrices.items()}
        self.index = sample.index[kept]
        self._is_counted = row_weights(sample)[kept] > 0
        self.observed: dict[str, Array] = {}
        self.levels: dict[str, tuple] = {}
        self.values = self.observed

    def counted(self, name: str) -> Array:
        """Give a variable's values that are present, in the sample's rows of positive weight."""
        x = self.observed[name]
        return x[self._is_counted & ~np.isnan(x)]

    def take(self: _Self, rows: Array) -> _Self:
        """Keep the rows at some positions."""
        new = copy.copy(self)
        new.matrices = {key: matrix[rows] for key, matrix in self.matrices.items()}
        new.values, new.index = take_rows(self.values, rows), self.index[rows]
        return new

    def at(self: _Self, setting: Setting) -> _Self:
        """Set some variables."""
        new = copy.copy(self)
        new.values = {**self.values, **setting}
        patches = new._recode(setting)
        new.matrices = {key: m.patched(patches.get(key, {})) for key, m in self.matrices.items()}
        return new

    def slopes(self, name: str) -> dict[str, PatchedMatrix]:
        """Differentiate the designs that use a number. A row without a derivative gives NaN."""
        patches = self._slopes(name)
        return {key: PatchedMatrix(self.matrices[key].shape, None, patches[key]) for key in patches}

    @abc.abstractmethod
    def _recode(self, setting: Setting) -> dict[str, dict[int, Array]]:
        """Give the columns that a setting changes, by design and first position."""

    @abc.abstractmethod
    def _slopes(self, name: str) -> dict[str, dict[int, Array]]:
        """Give the derivatives of the columns that use a number, in the same form."""

    def allows(self, name: str, values: Array) -> Array:
        """Flag the rows in which a number can take these values."""
        return np.ones(len(values), dtype=bool)

    def warn_if_extrapolated(self, names: Collection[str]) -> None:  # noqa: B027
        """Warn if some variables now lie beyond the data of a smooth."""

    def has_steps(self, name: str) -> bool:
        """Tell whether a number enters some term by steps, which no derivative shows."""
        return False

    def is_labelled(self, name: str) -> bool:
        """Tell whether some term reads a variable as labels, and has nothing between them."""
        return name in self.levels


def covariates_of(sample: Sample, kept: Array) -> Covariates:
    """Give a formula model's raw variables, or an array model's columns, at some positions."""
    is_formula = isinstance(sample.design, FormulaDesign)
    whole = np.flatnonzero((row_weights(sample) > 0) | (np.bincount(kept, None, len(sample.y)) > 0))
    covariates = (_FormulaCovariates if is_formula else _ArrayCovariates)(sample, whole)
    return covariates if len(kept) == len(whole) else covariates.take(whole.searchsorted(kept))


def level_positions(levels: tuple, column: Column, what: str, index: pd.Index) -> Array:
    """Find the levels that the user named."""
    labels = column.categorical()
    codes = codes_in(labels, levels)
    refuse_rows(codes == -1, index, f"{what} is missing", "Give each row a level.")
    refuse_unseen(codes < 0, labels, levels, what, index)
    return codes


def level_position(levels: tuple, value: Any, what: str) -> int:
    """Find one level that the user named."""
    column = read_column(pd.Series([value]), what)
    return int(level_positions(levels, column, what, pd.RangeIndex(1))[0])


class _ArrayCovariates(Covariates):
    """The columns that vary. Those with one name and equal values in several designs are one."""

    def __init__(self, sample: Sample, kept: Array) -> None:
        super().__init__(sample, kept)
        self._places: dict[str, list[tuple[str, int]]] = {}
        labels: dict[str, str] = {}
        for parameter in sample.design.parameters:
            matrix = self.matrices[parameter].toarray()
            for j in np.flatnonzero((matrix != matrix[0]).any(axis=0)).tolist():
                name = sample.design.columns[parameter][j]
                label = labels.get(name)
                if label is None or (self.observed[label] != matrix[:, j]).any():
                    label = sample.design.prefix(parameter) + name
                    labels.setdefault(name, label)
                self.observed[label] = matrix[:, j]
                self._places.setdefault(label, []).append((parameter, j))

    def _recode(self, setting: Setting) -> dict[str, dict[int, Array]]:
        patches: dict[str, dict[int, Array]] = {}
        for name, values in setting.items():
            for parameter, j in self._places[name]:
                patches.setdefault(parameter, {})[j] = values[:, None]
        return patches

    def _slopes(self, name: str) -> dict[str, dict[int, Array]]:
        return self._recode({name: np.ones(1)})


class _FormulaCovariates(Covariates):
    """The raw variables. A date is none of them unless it is a factor, and stays as observed."""

    def __init__(self, sample: Sample, kept: Array) -> None:
        super().__init__(sample, kept)
        assert isinstance(sample.design, FormulaDesign) and sample.frame is not None
        self._design = design = sample.design
        for name, factor in design.factors.items():
            if not factor.row_wise:
                raise ValueError(
                    f"The term {name} depends on other rows, so a variable cannot be moved in one "
                    "row alone. Use center() or standardize(), or make the term a column."
                )
        self._columns: dict[str, Column] = {}
        for name, variable in design.variables.items():
            column = read_column(sample.frame[name], f"Column {name!r}").take(kept)
            column = self._columns[name] = variable.conform(column, self.index)
            if variable.levels is not None:
                self.levels[name] = variable.levels
                self.observed[name] = codes_in(column.categorical(), variable.levels)
            elif variable.kind != "date":
                self.observed[name] = column.floats()
        self._observed_columns, self._stepped = self._columns, dict[str, bool]()
        # Coding refuses a term whose function has changed since the fit.
        self._coded = {name: self._code(name) for name in design.factors}

    def _terms(self, factors: set[str]) -> Iterator[tuple[str, int, Term]]:
        """Yield the terms that have one of some factors, with their design and first column."""
        for key, terms in self._design.layout.items():
            start = 0
            for term in terms:
                if factors.intersection(term.factors):
                    yield key, start, term
                start += _width(term)

    def _factors_of(self, names: Any) -> set[str]:
        factors = self._design.factors.items()
        return {key for key, f in factors if any(v in names for v in f.expression.variables)}

    def _code(self, name: str, constants: Collection[str] = ()) -> Array:
        """Code a factor. One row will do if it reads only variables that are `constants`."""
        factor, first = self._design.factors[name], np.zeros(1, dtype=int)
        if constants and all(v in constants for v in factor.expression.variables):
            columns = {v: self._columns[v].take(first) for v in factor.expression.variables}
            coded, missing = factor.code(columns, self.index[first])
            if missing is None:
                return np.broadcast_to(coded, (len(self.index), *coded.shape[1:]))
        coded, missing = factor.code(self._columns, self.index)
        if missing is not None:
            remedy = "Choose other values for its variables."
            refuse_rows(missing, self.index, f"The term {name} is undefined", remedy)
        return coded

    def _columns_of(self, term: Term, coded: Mapping[str, Array]) -> Array:
        """Build a term's columns, as one row if all rows are the same."""
        if all((coded[name] == coded[name][0]).all() for name in term.factors):
            return build_matrix([term], {name: coded[name][:1] for name in term.factors}, 1)
        return build_matrix([term], coded, len(self.index))

    def take(self, rows: Array) -> _FormulaCovariates:
        new = super().take(rows)
        new._columns = {name: column.take(rows) for name, column in self._columns.items()}
        new._coded = take_rows(self._coded, rows)
        return new

    def _recode(self, setting: Setting) -> dict[str, dict[int, Array]]:
        self._columns = {**self._columns, **{n: self._column(n, x) for n, x in setting.items()}}
        factors = self._factors_of(setting)
        constants = [name for name, x in setting.items() if name in self.levels and np.ptp(x) == 0]
        self._coded = {**self._coded, **{name: self._code(name, constants) for name in factors}}
        patches: dict[str, dict[int, Array]] = {}
        for key, start, term in self._terms(factors):
            patches.setdefault(key, {})[start] = self._columns_of(term, self._coded)
        return patches

    def _column(self, name: str, values: Array) -> Column:
        """Give numbers the variable's type. A level is copied from a row that has it."""
        if name not in self.levels:
            return self._design.variables[name].conform(read_column(values, name), self.index)
        column, observed = self._observed_columns[name], self.observed[name]
        if column.kind == "boolean":
            return replace(
                column, values=np.array(self.levels[name], dtype=bool)[values], missing=None
            )
        holders = np.full(len(self.levels[name]), -1)
        holders[observed[observed >= 0]] = np.flatnonzero(observed >= 0)
        if (holders[values] < 0).any():  # only rows without weight have it, or none
            levels = read_column(pd.Series(self.levels[name]), name).take(values)
            return self._design.variables[name].conform(levels, self.index)
        return column.take(holders[values])

    def warn_if_extrapolated(self, names: Collection[str]) -> None:
        for name in sorted(self._factors_of(names)):
            self._design.factors[name].warn_if_extrapolated(self._columns, self.index)

    def _span(self, name: str) -> tuple[float, float]:
        return np.nanmin(self.observed[name]), np.nanmax(self.observed[name])

    def _slopes(self, name: str) -> dict[str, dict[int, Array]]:
        """Apply the product rule. Factors that are labels stay as they are."""
        patches: dict[str, dict[int, Array]] = {}
        for label in sorted(self._factors_of({name})):
            if (factor := self._design.factors[label]).levels is None:
                base = self._coded[label]
                slope = factor_slopes(factor, self._columns, name, self._span(name), base)
                for key, start, term in self._terms({label}):
                    columns = self._columns_of(term, {**self._coded, label: slope})
                    patches.setdefault(key, {})[start] = (
                        patches.get(key, {}).get(start, 0) + columns
                    )
        return patches

    def allows(self, name: str, values: Array) -> Array:
        return can_code(self._design, self._columns, name, values, self._span(name))

    def has_steps(self, name: str) -> bool:
        if name not in self._stepped:
            columns = self._observed_columns
            self._stepped[name] = has_steps(self._design, columns, name, self._span(name))
        return self._stepped[name]

    def is_labelled(self, name: str) -> bool:
        factors = self._design.factors.values()
        if name in self.levels or any(
            f.levels and f.expression.bare_variable == name for f in factors
        ):
            return True
        x = self.observed[name]
        return bool(np.isin(x[~np.isnan(x)], (0, 1)).all()) and self.has_steps(name)


def _width(term: Term) -> int:
    return sum(int(np.prod([len(coding.suffixes) for coding in piece])) for piece in term.pieces)

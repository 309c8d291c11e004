"""The factors of a formula, in patsy's sense: numbers, matrices of numbers, or labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from dlreg._exceptions import warn

from .columns import Column, codes_in, level_key, level_name, refuse_unseen
from .dependence import Record, as_table
from .expressions import Expression, Result
from .messages import refuse_infinite
from .misreadings import check_is_no_quantity, check_levels_differ, check_text_is_not_numbers
from .smooths import learnt_by


@dataclass(frozen=True)
class Value:
    """An evaluated factor: a 2-d array of `numbers`, or else `labels` and how to code them."""

    numbers: np.ndarray | None = None
    labels: pd.Categorical | None = None
    contrast: Any = None
    levels: Any = None

    def not_finite(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return masks of the missing and of the infinite rows, or None if there are none."""
        if self.labels is not None:
            missing = self.labels.codes < 0
            return (missing, np.zeros_like(missing)) if missing.any() else None
        assert self.numbers is not None
        if np.isfinite(self.numbers).all():
            return None
        missing = np.isnan(self.numbers).any(axis=1)
        return missing, np.isinf(self.numbers).any(axis=1) & ~missing


def evaluate_factor(
    expression: Expression,
    columns: Mapping[str, Column],
    index: pd.Index,
    weights: np.ndarray | None = None,
    mark: Any = None,
) -> Value:
    """Evaluate a factor. `weights` are given at the fit, and `mark` is the ``C(...)`` around it."""
    result, inner_mark = expression.result(columns, index, weights)
    return as_value(expression, result, mark or inner_mark, index, weights)


def as_value(
    expression: Expression, column: Result, mark: Any, index: pd.Index, weights: np.ndarray | None
) -> Value:
    """Take what a term gave as numbers or as labels. At the fit, check that labels are meant."""
    if isinstance(column, np.ndarray):
        if mark:
            raise ValueError(f"The term {expression.name} must have one column to be a factor.")
        return Value(column)
    if mark:
        return Value(None, column.categorical(), mark.contrast, mark.levels)
    if column.kind == "date":
        raise ValueError(
            f"{expression.name!r} holds dates or durations. Convert it to a number, such as "
            f"(date - start).dt.days, or write C({expression.name}) for one level per value."
        )
    if column.kind in ("number", "integer"):
        is_ready = column.kind == "number"
        return Value((column.values if is_ready else column.floats())[:, None])
    if weights is not None:
        check_text_is_not_numbers(column, expression.name, index)
        check_is_no_quantity(column, expression.name)
        check_levels_differ(column, expression.name, weights > 0)
    return Value(None, column.categorical())


def learn_levels(value: Value, counted: np.ndarray) -> list:
    """Return the levels found in the `counted` rows, in the order that the user gave them."""
    assert value.labels is not None
    categories = value.labels.categories
    if value.levels is None and pd.api.types.is_bool_dtype(categories):
        return [False, True]
    codes = value.labels.codes[counted]
    used = np.bincount(codes[codes >= 0], minlength=len(categories)) > 0
    found = categories[used].tolist()
    if value.levels is None:
        return found
    if isinstance(value.contrast, (patsy.ContrastMatrix, np.ndarray, list, tuple)):
        return list(value.levels)
    keys = {level_key(level) for level in found}
    return [level for level in value.levels if level_key(level) in keys]


@dataclass(frozen=True)
class Factor:
    """A factor after the fit: its `levels`, or None for numbers and for a part of a grouping."""

    expression: Expression
    levels: tuple | None
    row_wise: bool
    record: Record | None = None

    def check_reusable(self) -> None:
        """Refuse a term that cannot be computed for other rows as it was for the fitted ones."""
        if not self.expression.variables:
            raise ValueError(
                f"The term {self.expression.name} uses no column of the data, so it is unknown for "
                "new rows. Make it a column, and fit again."
            )
        if self.record is not None:
            self.record.check(self.expression)

    def warn_if_not_row_wise(self) -> None:
        if not self.row_wise:
            warn(
                f"The term {self.expression.name} depends on other rows, and is computed afresh "
                "from the new ones. Use center() or standardize(), which remember the fit, or make "
                "the term a column."
            )

    @property
    def is_smooth_term(self) -> bool:
        return bool(learnt_by(self.expression))

    def labels_by(self, name: str) -> bool:
        """Tell whether this is a smooth that uses a variable only to tell its levels apart."""
        if not self.is_smooth_term or learnt_by(self.expression)["levels"] is None:
            return False
        covariate = self.expression.argument(0, "x")
        return covariate is not None and name not in covariate.variables

    def covariate(self, columns: Mapping[str, Column], index: pd.Index) -> np.ndarray:
        """Give the values at which a smooth is evaluated."""
        argument = self.expression.argument(0, "x")
        assert argument is not None
        return as_table(argument.result(columns, index)[0])[:, 0]

    def warn_if_extrapolated(self, columns: Mapping[str, Column], index: pd.Index) -> None:
        """Warn of new rows beyond the data of a smooth."""
        if not self.is_smooth_term or (learnt := learnt_by(self.expression))["period"]:
            return
        x, (low, high) = self.covariate(columns, index), learnt["span"]
        rounding = 1e-6 * (high - low)
        if count := np.count_nonzero((x < low - rounding) | (x > high + rounding)):
            warn(
                f"{self.expression.name} was fitted from {low:.6g} to {high:.6g}, and {count:,} of "
                "these rows lie outside that range. There the curve is extrapolated as a straight "
                "line, and its errors take that for granted."
            )

    def code(self, columns: Mapping[str, Column], index: pd.Index) -> tuple[np.ndarray, Any]:
        """Code new rows as numbers or level codes, and flag those made missing (or None)."""
        self.check_reusable()
        return self.code_result(self.expression.result(columns, index)[0], index)

    def code_result(self, result: Result, index: pd.Index) -> tuple[np.ndarray, Any]:
        """Do the same with what the term has given."""
        name, mark = self.expression.name, None if self.levels is None else patsy.builtins.C(None)
        value = as_value(self.expression, result, mark, index, None)
        missing = None
        if flags := value.not_finite():
            missing, infinite = flags
            refuse_infinite(infinite, index, f"The term {name}")
        if self.levels is None:
            if value.numbers is None:
                raise ValueError(f"The term {name} was numeric at the fit, but is not now.")
            return value.numbers, missing
        assert value.labels is not None
        codes = codes_in(value.labels, self.levels)
        refuse_unseen(codes == -2, value.labels, self.levels, repr(name), index)
        return codes, missing

    def to_state(self) -> dict[str, Any]:
        return {
            "expression": self.expression.to_state(),
            "levels": self.levels,
            "row_wise": self.row_wise,
            "record": None if self.record is None else self.record.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        expression = Expression.from_state(state["expression"])
        record = Record.from_state(state["record"]) if state.get("record") else None
        return cls(expression, state["levels"], state["row_wise"], record)


@dataclass(frozen=True)
class Coding:
    """The columns of one factor within a term, named by `suffixes`.

    Numbers pass as they are. Labels have a `contrast` matrix, or `indicators`: the column that
    is 1 for each level, with -1 for the reference. Those need no levels-by-levels matrix.
    `column` picks one column of a matrix of numbers.
    """

    factor: str
    suffixes: list[str]
    indicators: np.ndarray | None = None
    contrast: np.ndarray | None = None
    column: int | None = None

    @classmethod
    def of_numbers(cls, factor: str, width: int) -> Coding:
        return cls(factor, [""] if width == 1 else [f"[{j}]" for j in range(width)])

    @classmethod
    def of_labels(cls, factor: str, levels: list, contrast: Any, full_rank: bool) -> Coding:
        if contrast is None or contrast is patsy.Treatment:
            contrast = patsy.Treatment()
        if type(contrast) is patsy.Treatment:
            columns = np.arange(len(levels))
            if full_rank:
                return cls(factor, [f"[{level_name(level)}]" for level in levels], columns)
            base = _reference_position(factor, levels, contrast.reference)
            suffixes = [f"[T.{level_name(level)}]" for i, level in enumerate(levels) if i != base]
            return cls(factor, suffixes, np.where(columns == base, -1, columns - (columns > base)))
        try:
            coded = patsy.contrasts.code_contrast_matrix(full_rank, levels, contrast)
        except (patsy.PatsyError, AttributeError, IndexError, TypeError) as error:
            raise ValueError(f"The contrast of {factor} is not valid: {error}") from error
        if len(coded.matrix) != len(levels):
            raise ValueError(
                f"The contrast of {factor} has {len(coded.matrix)} rows, but needs one for each "
                f"of the {len(levels)} levels."
            )
        return cls(factor, list(coded.column_suffixes), None, coded.matrix.astype(np.float64))

    def single_columns(self) -> list[Coding]:
        """Split into one coding for each column."""
        codings = []
        for j, suffix in enumerate(self.suffixes):
            single = replace(self, suffixes=[suffix])
            if self.indicators is not None:
                codings.append(replace(single, indicators=np.where(self.indicators == j, 0, -1)))
            elif self.contrast is not None:
                codings.append(replace(single, contrast=self.contrast[:, [j]]))
            else:
                codings.append(replace(single, column=j))
        return codings

    def to_state(self) -> dict[str, Any]:
        return {
            "factor": self.factor,
            "suffixes": self.suffixes,
            "indicators": self.indicators,
            "contrast": self.contrast,
            "column": self.column,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Coding:
        arrays = state["indicators"], state["contrast"]
        return cls(state["factor"], state["suffixes"], *arrays, state.get("column"))

    def matrix(self) -> np.ndarray | None:
        """Return the levels-by-columns contrast, or None for numbers."""
        if self.indicators is None:
            return self.contrast
        return (self.indicators[:, None] == np.arange(len(self.suffixes))).astype(np.float64)


def _reference_position(factor: str, levels: list, reference: Any) -> int:
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    # patsy falls back on a position, which among numeric levels would hide an absent level.
    numeric = isinstance(levels[0], (int, float)) and not isinstance(levels[0], bool)
    if isinstance(reference, int) and -len(levels) <= reference < (1 if numeric else len(levels)):
        return reference % len(levels)
    raise ValueError(
        f"The reference level {reference!r} of {factor} is in none of the fitted rows. "
        f"Choose one of {levels[:20]}."
    )

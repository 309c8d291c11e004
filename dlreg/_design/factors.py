"""The factors of a formula, in patsy's sense: numbers, matrices of numbers, or labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .columns import Column, codes_in, level_key, level_name, read_column, refuse_unseen
from .expressions import Expression
from .messages import refuse_infinite
from .misreadings import check_is_no_quantity, check_levels_differ, check_text_is_not_numbers
from .table import as_array

_MARKED_AS_LABELS = type(patsy.builtins.C(None))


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


def evaluate_column(
    expression: Expression,
    columns: Mapping[str, Column],
    index: pd.Index,
    weights: np.ndarray | None = None,
) -> tuple[Column | np.ndarray, Any]:
    """Evaluate to a column or a float matrix, and return any ``C(...)`` mark that it bore."""
    if expression.bare_variable is not None:
        return columns[expression.bare_variable], None
    what = f"The term {expression.name}"
    result, mark = expression.evaluate(columns, index, weights), None
    if isinstance(result, _MARKED_AS_LABELS):
        result, mark = result.data, result
    if not isinstance(result, pd.Series):
        result = as_array(result, what)
    if result.ndim not in (1, 2) or len(result) != len(index):
        raise ValueError(
            f"{what} has the shape {result.shape}, but must give a value for each of the "
            f"{len(index)} rows. Compute it from columns of the data."
        )
    if result.ndim == 1 or result.shape[1] == 1:
        return read_column(result if result.ndim == 1 else result[:, 0], what), mark
    try:
        return result.astype(np.float64, copy=False), mark
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} has several columns, so they must be numeric.") from error


def evaluate_factor(
    expression: Expression,
    columns: Mapping[str, Column],
    index: pd.Index,
    weights: np.ndarray | None = None,
    mark: Any = None,
) -> Value:
    """Evaluate a factor. `weights` are given at the fit, and `mark` is the ``C(...)`` around it."""
    column, inner_mark = evaluate_column(expression, columns, index, weights)
    mark = mark or inner_mark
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


def is_row_wise(
    expression: Expression, value: Value, columns: Mapping[str, Column], counted: np.ndarray
) -> bool:
    """Test on a few rows that a value does not depend on the others, as ``x - x.mean()`` does."""
    if expression.bare_variable is not None:
        return True
    rows = np.flatnonzero(counted)
    # Single rows show most dependence. Some functions, such as pd.qcut, need several.
    # The extremes show a rare flag, such as x > x.mean() + 2 * x.std().
    table: Any = value.numbers if value.labels is None else value.labels.codes[:, None]
    values = table[rows, 0]
    singles = rows[[0, len(rows) // 2, -1, values.argmin(), values.argmax()], None]
    probes = [*singles, rows[: min(len(rows) // 2 + 1, 50)]]
    return all(is_same_on(probe, expression, value, columns) for probe in probes)


def is_same_on(
    rows: np.ndarray, expression: Expression, value: Value, columns: Mapping[str, Column]
) -> bool:
    """Test that these rows keep their values when they are evaluated alone, in this order."""
    few = {name: columns[name].take(rows) for name in expression.variables}
    mark = None if value.labels is None else patsy.builtins.C(None)
    try:
        alone = evaluate_factor(expression, few, pd.RangeIndex(len(rows)), mark=mark)
    except ValueError:
        return True
    if value.labels is not None and alone.labels is not None:
        return list(map(level_key, value.labels[rows])) == list(map(level_key, alone.labels))
    if value.numbers is None or alone.numbers is None:
        return True
    together = value.numbers[rows]
    rounding = 1e-12 * np.abs(together).max(initial=0.0, where=np.isfinite(together))
    return together.shape == alone.numbers.shape and np.allclose(
        together, alone.numbers, rtol=1e-9, atol=rounding, equal_nan=True
    )


def learn_levels(value: Value, counted: np.ndarray) -> list:
    """Return the levels found in the `counted` rows, in the order that the user gave them."""
    assert value.labels is not None
    categories = value.labels.categories
    if value.levels is None and pd.api.types.is_bool_dtype(categories):
        return [False, True]
    used = np.bincount(value.labels.codes[counted], minlength=len(categories)) > 0
    found = categories[used].tolist()
    if value.levels is None:
        return found
    if isinstance(value.contrast, (patsy.ContrastMatrix, np.ndarray, list, tuple)):
        return list(value.levels)
    keys = {level_key(level) for level in found}
    return [level for level in value.levels if level_key(level) in keys]


@dataclass(frozen=True)
class Factor:
    """A factor after the fit: its `levels`, or None for numbers."""

    expression: Expression
    levels: tuple | None
    row_wise: bool

    def code(self, columns: Mapping[str, Column], index: pd.Index) -> tuple[np.ndarray, Any]:
        """Code new rows as numbers or level codes, and flag those made missing (or None)."""
        name = self.expression.name
        if not self.expression.variables:
            raise ValueError(
                f"The term {name} uses no column of the data, so it is unknown for new rows. "
                "Make it a column, and fit again."
            )
        mark = None if self.levels is None else patsy.builtins.C(None)
        value = evaluate_factor(self.expression, columns, index, mark=mark)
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
        expression = self.expression.to_state()
        return {"expression": expression, "levels": self.levels, "row_wise": self.row_wise}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        return cls(Expression.from_state(state["expression"]), state["levels"], state["row_wise"])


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

"""Tests what a term depends on beside its own row: other rows, their order, or outside state.

A formula may call any function, so each test evaluates the term again and compares.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .columns import NUMERIC_KINDS, Column, level_key, read_column
from .expressions import Expression, Result

Columns = Mapping[str, Column]

_TESTED_ROWS = 1000
_RECORDED_NUMBERS = 12
_RECORDED_LEVELS = 200


def take(result: Result, rows: np.ndarray | None) -> Result:
    """Select rows of what a term gave."""
    if isinstance(result, Column):
        return result.take(rows)
    return result if rows is None else result[rows]


def as_table(result: Result) -> np.ndarray:
    """Give rows by columns of floats, or of objects for labels. NaN or None marks a gap."""
    if not isinstance(result, Column):
        return result
    if result.kind in NUMERIC_KINDS:
        return result.floats()[:, None]
    labels = result.categorical()
    keys = [*map(level_key, labels.categories.tolist()), None]
    return np.array(keys, dtype=object)[labels.codes, None]


def is_defined(result: Result) -> np.ndarray:
    """Flag the rows in which a term is not missing."""
    return ~pd.isna(as_table(result)).any(axis=1)


def differing(first: np.ndarray, second: np.ndarray, share: float = 1e-9) -> np.ndarray:
    """Flag the rows in which two tables differ, by more than this share for numbers."""
    if first.shape != second.shape:
        return np.ones(len(first), dtype=bool)
    if object in (first.dtype, second.dtype):
        return ((first != second) & ~(pd.isna(first) & pd.isna(second))).any(axis=1)
    rounding = 1e-3 * share * np.abs(first).max(initial=0.0, where=np.isfinite(first))
    return ~np.isclose(first, second, rtol=share, atol=rounding, equal_nan=True).all(axis=1)


def evaluate_on(
    rows: np.ndarray, expression: Expression, columns: Columns, index: pd.Index
) -> np.ndarray | None:
    """Evaluate some rows alone, in this order. Give None if the term fails on them."""
    few = {name: columns[name].take(rows) for name in expression.variables}
    result = expression.trial(few, index[rows])
    return None if result is None else as_table(result)


def depends_on_order(
    expression: Expression, result: Result, columns: Columns, index: pd.Index
) -> bool:
    """Test whether reversing the rows changes a value, as it does for a lag."""
    backwards = evaluate_on(np.arange(len(index))[::-1], expression, columns, index)
    return backwards is not None and bool(differing(as_table(result), backwards[::-1]).any())


def is_row_wise(
    expression: Expression, result: Result, columns: Columns, index: pd.Index, counted: np.ndarray
) -> bool:
    """Test that a value does not depend on the other rows, as ``x - x.mean()`` does.

    Single rows show most dependence, and the extremes a rare flag such as ``x > x.quantile(.99)``.
    The lower and upper halves by each variable shift any summary of it, and suit functions that
    need several rows, such as ``pd.qcut``.
    """
    if expression.is_elementwise:
        return True
    table, rows = as_table(result), np.flatnonzero(counted)
    keys = [_sort_key(columns[name]) for name in expression.variables]
    output = pd.factorize(table[:, 0])[0] if table.dtype == object else table[:, 0]
    singles = np.unique([rows[0], rows[-1], *_extremes([output, *keys], rows)])
    for row in singles[:, None]:
        alone = evaluate_on(row, expression, columns, index)
        if alone is not None and differing(table[row], alone).any():
            return False
    tested = np.union1d(singles, _evenly(rows, _TESTED_ROWS))
    for key in keys if len(tested) > 3 else ():
        for half in np.array_split(tested[np.argsort(key[tested], kind="stable")], 2):
            alone = evaluate_on(np.sort(half), expression, columns, index)
            if alone is None or differing(table[np.sort(half)], alone).any():
                return False
    return True


def _sort_key(column: Column) -> np.ndarray:
    if column.kind in NUMERIC_KINDS:
        return column.floats()
    codes = column.categorical().codes
    return np.where(codes < 0, np.nan, codes)


def _evenly(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(np.intp)]


def _extremes(keys: list[np.ndarray], rows: np.ndarray) -> list[int]:
    """Find, for each key, a row of its least value, of its greatest, and where it is missing."""
    found = []
    for key in keys:
        gaps = np.isnan(key[rows])
        present = rows[~gaps]
        if len(present):
            found += [present[key[present].argmin()], present[key[present].argmax()]]
        found += list(rows[gaps][:1])
    return found


@dataclass(frozen=True, eq=False)
class Record:
    """A few `inputs` of a term that runs the user's own code, and its `outputs` at the fit.

    Such code may read a variable that has changed since, or be another version after loading.
    """

    inputs: pd.DataFrame
    outputs: np.ndarray

    @classmethod
    def of(
        cls, expression: Expression, columns: Columns, index: pd.Index, counted: np.ndarray
    ) -> Record | None:
        """Record rows across the range of each variable, unless no code of the user's is run."""
        if not (expression.runs_own_code and expression.variables):
            return None
        rows, chosen = np.flatnonzero(counted), []
        for name in expression.variables:
            first = np.unique(_sort_key(columns[name])[rows], return_index=True)[1]
            is_few = columns[name].kind != "number" and len(first) <= _RECORDED_LEVELS
            chosen += list(rows[first if is_few else _evenly(first, _RECORDED_NUMBERS)])
        rows = np.unique(chosen)
        inputs = pd.DataFrame(
            {name: _as_given(columns[name].take(rows)) for name in expression.variables},
            index=index[rows] if expression.reads_index else None,
        )
        outputs = _evaluate_frame(expression, inputs)
        return None if outputs is None else cls(inputs, outputs)

    def check(self, expression: Expression) -> None:
        """Refuse a term that no longer gives what it gave."""
        outputs = _evaluate_frame(expression, self.inputs)
        if outputs is not None and differing(self.outputs, outputs, 1e-6).any():
            raise ValueError(
                f"The term {expression.name} no longer gives the values that it gave at the fit, "
                "so a function or a variable that it reads has changed. Restore that, or fit "
                "again with the variable as an argument, as in f(x, knot), which is remembered."
            )

    def to_state(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "outputs": self.outputs}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Record:
        return cls(state["inputs"], state["outputs"])


def _as_given(column: Column) -> Any:
    if column.kind == "text":
        return np.asarray(column.values, dtype=object) if column.given is None else column.given
    return column.exact


def _evaluate_frame(expression: Expression, frame: pd.DataFrame) -> np.ndarray | None:
    columns = {str(name): read_column(values, "A column") for name, values in frame.items()}
    return evaluate_on(np.arange(len(frame)), expression, columns, frame.index)

"""Decides which rows a term is computed from, and which it cannot give a value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import warn

from .columns import Column
from .dependence import as_table, depends_on_order, differing, evaluate_on, is_defined, take
from .expressions import Expression, Result
from .missing_inputs import (
    Lacking,
    any_lacking,
    compared_variables,
    compares_missing,
    lacking_inputs,
    missing_in,
)


@dataclass(frozen=True)
class Data:
    """Columns and their row labels."""

    columns: Mapping[str, Column]
    index: pd.Index

    def take(self, rows: np.ndarray | None) -> Data:
        if rows is None:
            return self
        return Data({name: c.take(rows) for name, c in self.columns.items()}, self.index[rows])


@dataclass(frozen=True)
class TermRows:
    """A term, and the rows that want it, which are at `positions` in the `whole` data.

    A term that `is_ordered`, as a lag is, is computed from the whole data, so that it skips no row.
    Any other sees the wanted rows alone. `lacking` flags those that lack an input which the term
    needs, and `valued` those for which the whole data give it a value all the same.
    """

    expression: Expression
    lacking: Lacking
    whole: Data | None = None
    positions: Any = None
    is_ordered: bool = False
    valued: Any = None

    @classmethod
    def of(
        cls,
        expression: Expression,
        wanted: Data,
        whole: Data | None,
        positions: np.ndarray | None,
        *,
        learn: bool,
    ) -> TermRows:
        """Examine a term. `whole` may be None if no row is left out. `learn` is for the fit."""
        lacking = lacking_inputs(expression, wanted.columns, wanted.index, learn)
        if whole is None or expression.is_elementwise:
            return cls(expression, lacking)
        result = expression.trial(whole.columns, whole.index, learn)
        if result is None:  # A function may fail on the very rows that are left out.
            return cls(expression, lacking)
        positions = np.arange(len(whole.index)) if positions is None else positions
        is_ordered = depends_on_order(expression, result, whole.columns, whole.index)
        if is_ordered:
            lacking = missing_in(compared_variables(expression), wanted.columns)
        return cls(expression, lacking, whole, positions, is_ordered, is_defined(result)[positions])

    def keep(self, rows: np.ndarray | None) -> TermRows:
        """Narrow the wanted rows to some that lack nothing."""
        if rows is None or self.whole is None:
            return replace(self, lacking={})
        return replace(self, lacking={}, positions=self.positions[rows], valued=self.valued[rows])

    def result(self, wanted: Data, weights: np.ndarray | None = None) -> tuple[Result, Any]:
        """Evaluate the wanted rows. Given `weights`, the transforms learn from them first."""
        if self.whole is None or not self.is_ordered:
            return self.expression.result(wanted.columns, wanted.index, weights)
        if weights is not None:
            weights = np.bincount(self.positions, weights, len(self.whole.index))
        result, mark = self.expression.result(self.whole.columns, self.whole.index, weights)
        return take(result, self.positions), mark

    def warn_of_lost_values(self, otherwise_kept: np.ndarray) -> None:
        """Warn if a function may be meant to fill the gaps for which rows are dropped."""
        if self.whole is None:
            return
        compared = compared_variables(self.expression, skipped=frozenset())
        for name, gap in self.lacking.items():
            if name not in compared and (count := int((gap & self.valued & otherwise_kept).sum())):
                warn(
                    f"The term {self.expression.name} gives a value where {name!r} is missing, but "
                    f"those rows ({count:,}) are dropped. If it is meant to fill them, make it a "
                    "column of the data first."
                )

    def warn_of_compared_gaps(self, wanted: Data) -> None:
        """Warn if a missing value may reach another row as False, where no mask can follow it."""
        data = self.whole if self.whole is not None and self.is_ordered else wanted
        if compares_missing(self.expression, data.columns, data.index):
            warn(
                f"The term {self.expression.name} compares a missing value, which counts as False. "
                "To drop such rows, make the term a column of the data, with NaN in them."
            )

    def warn_of_rows_left_out(self, result: Result, wanted: Data) -> None:
        """Warn if the rows that are left out would have changed a term that is not row-wise."""
        expression = self.expression
        if self.is_ordered:
            return
        if self.whole is None:
            if depends_on_order(expression, result, wanted.columns, wanted.index):
                warn(
                    f"The term {expression.name} depends on the order of the rows, and skips over "
                    "those that are left out. Make it a column of the data first."
                )
            return
        columns, index = self.whole.columns, self.whole.index
        usable = ~any_lacking(lacking_inputs(expression, columns, index, False), len(index))
        usable[self.positions] = True
        values = evaluate_on(np.flatnonzero(usable), expression, columns, index)
        wanted_at = np.cumsum(usable)[self.positions] - 1
        if values is not None and differing(as_table(result), values[wanted_at]).any():
            warn(
                f"The term {expression.name} is computed from the fitted rows alone, and all the "
                "rows of the data would give other values. For those, make it a column first."
            )

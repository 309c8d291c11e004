"""The raw variables of a formula model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import (
    EXACT_INTEGERS,
    NUMERIC_KINDS,
    Column,
    as_numeric,
    codes_in,
    level_key,
    level_name,
    read_column,
    refuse_unseen,
)
from .factors import Factor, Value, learn_levels
from .terms import Term


@dataclass(frozen=True)
class Variable:
    """A column that some right side uses.

    Attributes
    ----------
    name : str
    kind : str
        "number", "integer", "boolean", "text", "category" or "date".
    levels : tuple or None
        The levels of a factor, with the reference first. None for a number or a date, unless it
        is used only as ``C(name)``.
    parameters : tuple of str
        The parameters whose formulas use it, in a fixed effect or a random slope.
    smooth : bool
        False if it enters some term as labels, as in ``I(x > 0)``, which no derivative reflects.
    categories : tuple or None
        The declared categories, if an expression can see their order or codes.
    ordered : bool
        Whether those are ordered.
    """

    name: str
    kind: str
    levels: tuple | None
    parameters: tuple[str, ...]
    smooth: bool
    categories: tuple | None = None
    ordered: bool = False

    def label(self, level: object) -> str:
        """Label the effect of a level, as in ``plant[T.b]``."""
        return f"{self.name}[T.{level_name(level)}]"

    def conform(self, column: Column, index: pd.Index) -> Column:
        """Give new rows the type that the variable had at the fit."""
        what = f"Column {self.name!r}"
        if self.kind in NUMERIC_KINDS:
            return self._conform_numbers(as_numeric(column, what, index))
        if self.categories is not None:
            labels = column.categorical()
            codes = codes_in(labels, self.categories)
            refuse_unseen(codes == -2, labels, self.categories, what, index)
            coded = pd.Categorical.from_codes(codes, list(self.categories), ordered=self.ordered)
            return replace(column, values=coded, kind="category")
        if self.kind == "text" and column.kind != "text":
            labels = column.categorical()
            if labels.categories.inferred_type == "string":
                return replace(column, kind="text")
            # Codes that were text at the fit may come as numbers, and 1 == "1" is False.
            names = [_as_text(label) for label in labels.categories.tolist()]
            return read_column(np.array([*names, None], dtype=object)[labels.codes], what)
        if self.kind == "date" and column.kind == "text":
            try:
                dates = pd.to_datetime(np.asarray(column.values, dtype=object), format="ISO8601")
            except ValueError:
                raise ValueError(
                    f"{what} held dates or durations at the fit, but holds text now. Convert it."
                ) from None
            return read_column(dates, what)
        return column

    def to_state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "kind": self.kind,
            "levels": self.levels,
            "parameters": self.parameters,
            "smooth": self.smooth,
            "categories": self.categories,
            "ordered": self.ordered,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Variable:
        return cls(
            name=state["name"],
            kind=state["kind"],
            levels=state["levels"],
            parameters=state["parameters"],
            smooth=state["smooth"],
            categories=state["categories"],
            ordered=state["ordered"],
        )

    def _conform_numbers(self, column: Column) -> Column:
        if column.kind == self.kind:
            return column
        values, missing = column.floats(), column.missing
        present = values if missing is None else np.where(missing, 0.0, values)
        if self.kind == "boolean" and np.isin(present, (0, 1)).all():
            return Column(present == 1, "boolean", missing)
        whole = (np.floor(present) == present) & (np.abs(present) < EXACT_INTEGERS)
        if self.kind == "integer" and whole.all():
            return Column(present.astype(np.int64), "integer", missing)
        return Column(values, "number", missing)


def _as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def describe_variables(
    columns: Mapping[str, Column],
    counted: np.ndarray,
    factors: Mapping[str, Factor],
    terms: Mapping[str, Sequence[Term]],
) -> dict[str, Variable]:
    """Describe each variable from its uses and from the `counted` rows."""
    uses: dict[str, list[tuple[str, Factor]]] = {}
    references: dict[str, int] = {}
    for parameter, parameter_terms in terms.items():
        for term in parameter_terms:
            for factor in (factors[name] for name in term.factors):
                for name in factor.expression.variables:
                    uses.setdefault(name, []).append((parameter, factor))
            for coding in (coding for piece in term.pieces for coding in piece):
                if coding.indicators is not None and coding.indicators.min() < 0:
                    references.setdefault(coding.factor, int(coding.indicators.argmin()))

    variables = {}
    for name, found in uses.items():
        column = columns[name]
        direct = [f for _, f in found if f.levels and f.expression.bare_variable == name]
        # As in C(g) + s(x, by=C(g)), where a number serves only as a label.
        by = sum(f.labels_by(name) for _, f in found)
        levels = None
        if column.kind in ("text", "category", "boolean") or (
            direct and len(direct) + by == len(found)
        ):
            if direct:
                order = list(direct[0].levels or ())
                order.insert(0, order.pop(references.get(direct[0].expression.name, 0)))
            else:
                order = learn_levels(Value(labels=column.categorical()), counted)
            levels = tuple(level_key(level) for level in order)
        categories, ordered = None, False
        if column.kind == "category" and len(direct) < len(found):
            declared = column.values.categories.tolist()
            if all(level_key(level) == level for level in declared):
                categories, ordered = tuple(map(level_key, declared)), bool(column.values.ordered)
        parameters = tuple(dict.fromkeys(parameter for parameter, _ in found))
        smooth = not by and all(factor.levels is None for _, factor in found)
        variables[name] = Variable(
            name, column.kind, levels, parameters, smooth, categories, ordered
        )
    return variables


def variable_frame(columns: Mapping[str, Column], index: pd.Index) -> pd.DataFrame:
    """Gather columns in a frame that shares their memory."""
    return pd.DataFrame({name: c.exact for name, c in columns.items()}, index=index, copy=False)

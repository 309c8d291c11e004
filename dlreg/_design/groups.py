"""Grouping factors, and the terms that give each of their levels an effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .columns import Column
from .expressions import Result
from .factors import Factor

UNSEEN = -1


@dataclass(frozen=True, eq=False)
class Grouping:
    """A factor whose levels have random or absorbed effects. Rows hold codes into `levels`.

    `parts` are the factors whose combinations are the levels, and `variables` the columns
    that they read. Labels that were given as an array have neither.
    """

    name: str
    variables: tuple[str, ...]
    levels: pd.Index
    parts: tuple[Factor, ...] = ()

    def codes_of(self, labels: Sequence[Column]) -> np.ndarray:
        """Code new rows from the labels of each part. An unknown or missing label is `UNSEEN`."""
        codes, found = combine(labels)
        positions = np.full(len(found), UNSEEN)
        if found.dtype == self.levels.dtype:
            positions = self.levels.get_indexer(found)
        elif len(found):
            # The id 7 may come as 7.0 beside a missing value, or as "7" from another file.
            known = pd.Series(np.arange(len(self.levels)), _spelled(self.levels))
            known = known[~known.index.duplicated()]
            positions = known.reindex(_spelled(found), fill_value=UNSEEN).to_numpy()
        return np.append(positions, UNSEEN)[codes]

    def to_state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "variables": self.variables,
            "levels": self.levels,
            "parts": [part.to_state() for part in self.parts],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Grouping:
        parts = tuple(Factor.from_state(part) for part in state["parts"])
        return cls(state["name"], tuple(state["variables"]), state["levels"], parts)


@dataclass(frozen=True)
class GroupedTerm:
    """One effect of each of `columns` for each level of the grouping `group`.

    Random effects are correlated within a term, and independent between terms. `key` finds the
    term's rows-by-columns design among the matrices of a sample.
    """

    parameter: str
    group: str
    key: str
    columns: list[str]
    is_random: bool

    @classmethod
    def of(
        cls, parameter: str, main: str, group: str, columns: list[str], is_random: bool
    ) -> GroupedTerm:
        """Build a term with a key that is no parameter's name, and omits that of the main one."""
        key = f"({' + '.join(columns)} | {group})" if is_random else f"absorbed({group})"
        prefix = "" if parameter == main else f"{parameter}_"
        return cls(parameter, group, prefix + key, columns, is_random)

    def to_state(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "group": self.group,
            "key": self.key,
            "columns": self.columns,
            "is_random": self.is_random,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> GroupedTerm:
        columns = list(state["columns"])
        return cls(state["parameter"], state["group"], state["key"], columns, state["is_random"])


def as_labels(result: Result, grouping: str) -> Column:
    """Take what a part of a grouping gave as its labels."""
    if isinstance(result, np.ndarray):
        raise ValueError(f"The grouping {grouping!r} must have one column.")
    return result


def combine(labels: Sequence[Column]) -> tuple[np.ndarray, pd.Index]:
    """Code the combinations of some columns, in their sorted order. A missing one is -1."""
    codes, levels = _factorized(labels[0])
    if len(labels) > 1:
        levels = _quoted(levels)
    for column in labels[1:]:
        inner, names = _factorized(column)
        present = (codes >= 0) & (inner >= 0)
        found, pairs = pd.factorize((codes * len(names) + inner)[present], sort=True)
        outer_at, inner_at = np.divmod(pairs, max(len(names), 1))
        levels = levels[outer_at] + ":" + _quoted(names)[inner_at]
        codes = np.full(len(codes), -1)
        codes[present] = found
    return codes, levels


def _factorized(column: Column) -> tuple[np.ndarray, pd.Index]:
    labels = column.categorical()
    levels = labels.categories
    # Whole numbers are floats in a column with a missing value.
    if levels.dtype.kind == "f" and ((levels % 1 == 0) & (np.abs(levels) < 2.0**63)).all():
        levels = levels.astype(np.int64)
    return labels.codes.astype(np.int64), levels


def _spelled(levels: pd.Index) -> pd.Index:
    """Spell labels as text, each one the same whatever the others are."""
    if levels.dtype.kind == "b":
        levels = levels.astype(np.int64)
    text = pd.Index(levels.astype(object).map(str), dtype=object)
    if levels.dtype.kind in "fM":
        return text.str.removesuffix(".0" if levels.dtype.kind == "f" else " 00:00:00")
    return text


def _quoted(levels: pd.Index) -> pd.Index:
    """Spell a part's labels, in quotes if they hold the colon that joins the parts."""
    text = _spelled(levels)
    return text.where(~text.str.contains(":", regex=False), "'" + text + "'") if len(text) else text


def used_levels(
    groupings: Mapping[str, Grouping], codes: Mapping[str, np.ndarray], counted: np.ndarray
) -> tuple[dict[str, Grouping], dict[str, np.ndarray]]:
    """Keep the levels that the `counted` rows have. Rows of other levels become `UNSEEN`."""
    kept, recoded = {}, {}
    for name, grouping in groupings.items():
        used = np.bincount(codes[name][counted], minlength=len(grouping.levels)) > 0
        kept[name] = replace(grouping, levels=grouping.levels[used])
        recoded[name] = np.append(np.where(used, np.cumsum(used) - 1, UNSEEN), UNSEEN)[codes[name]]
    return kept, recoded

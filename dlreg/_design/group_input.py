"""Finds the labels of each grouping: in the formulas, in ``absorb=`` and in ``groups=``."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .columns import Column, read_column
from .expressions import Expression
from .messages import listing
from .scope import QUOTE, Scope
from .syntax import Formula, parse
from .table import Table, as_array, from_polars, is_polars

# More strings than this are taken for labels, of the wrong number, unless they name columns.
_FEW_NAMES = 5


def label_variables(value: Any, table: Table, what: str) -> list:
    """Split an argument into its variables, each a column name, an array or a Series."""
    if value is None:
        return []
    if is_polars(value) and hasattr(value, "get_columns"):
        return value.get_columns()
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, pd.MultiIndex):
        return [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, (str, pd.Series, pd.Index)) or is_polars(value):
        return [value]
    if isinstance(value, (Mapping, set)) or not pd.api.types.is_list_like(value):
        raise ValueError(
            f"{what} must be a column name, an array of labels, or a list of those, not {value!r}."
        )
    # A list that is shorter than the data cannot hold a label for each row.
    is_short = isinstance(value, (list, tuple)) and len(value) < len(table.index)
    if is_short and all(isinstance(v, str) or pd.api.types.is_list_like(v) for v in value):
        names = [v for v in value if isinstance(v, str)]
        if len(names) <= _FEW_NAMES or table.has(names[0]):
            return list(value)
    array = as_array(value, what)
    return list(array.T) if array.ndim == 2 else [array]


def read_labels(value: Any, table: Table, what: str) -> Column:
    """Read a label for each selected row."""
    return read_column(table.align(from_polars(value) if is_polars(value) else value, what), what)


def array_name(value: Any, default: str, taken: Collection[str]) -> str:
    """Name labels that came as an array by their Series, with a number if that name is taken."""
    given = getattr(value, "name", None)
    name = stem = given if isinstance(given, str) and given else default
    number = 1
    while name in taken:
        name = f"{stem}_{(number := number + 1)}"
    return name


@dataclass
class GroupSources:
    """The groupings of a formula model by name: the `parts` of those in the data, and `arrays`.

    `expressions` has each part by its code, and `names` finds a grouping by its parts.
    """

    parts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    arrays: dict[str, Column] = field(default_factory=dict)
    expressions: dict[str, Expression] = field(default_factory=dict)
    names: dict[tuple[str, ...], str] = field(default_factory=dict)
    absorbed: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, parsed: Mapping[str, Formula], absorb: Any, scope: Scope) -> GroupSources:
        groups, table = cls(), scope.table
        entries = [
            (v, _absorbed_factors(v, table)) for v in label_variables(absorb, table, "absorb")
        ]
        random = [term.grouping for formula in parsed.values() for term in formula.random]
        for parts in (*random, *(parts for _, found in entries for parts in found or ())):
            expressions = {part: scope.parse(part)[0] for part in parts}
            name = ":".join(e.bare_variable or e.name for e in expressions.values())
            groups.names[parts], groups.parts[name] = name, parts
            groups.expressions |= expressions
        for value, found in entries:
            if found is None:
                name = array_name(value, "absorb", [*groups.parts, *groups.arrays])
                groups.arrays[name] = read_labels(value, table, "absorb")
            groups.absorbed += [name] if found is None else [groups.names[f] for f in found]
        return groups


def _absorbed_factors(value: Any, table: Table) -> list[tuple[str, ...]] | None:
    """Give the factors of each grouping that an entry of ``absorb`` names, or None for labels."""
    name = getattr(value, "name", None)
    if isinstance(value, pd.Series) and isinstance(name, str) and table.has(name):
        # New rows can then be coded by name, which would be wrong for df.year // 10.
        own = table.align(value, "absorb").array.equals(table.column(name, "absorb").array)
        return [(f"{QUOTE}({name!r})",)] if own else None
    if not isinstance(value, str):
        return None
    for names in ([value], [part.strip() for part in value.split(":")]):
        if all(map(table.has, names)):
            return [tuple(f"{QUOTE}({name!r})" for name in names)]
    if "^" in value:
        raise ValueError(f"In absorb, write the interaction as {value.replace('^', ':')!r}.")
    if not (set(value) & set("+*/([") or table.has(value.partition(".")[0])):
        for name in value.split(":"):
            table.column(name.strip(), "absorb")
    parsed = parse(value)
    if parsed.response or parsed.random or "[" in value or not any(parsed.terms):
        raise ValueError(
            f"absorb takes factors, such as 'firm' or 'state:year', not {value!r}. "
            "Slopes that vary by level are not absorbed: write them in the formula."
        )
    return [term for term in parsed.terms if term]


def labels_by_name(groups: Any, names: list[str], table: Table) -> dict[str, Column]:
    """Read the labels of new rows for the groupings that were given as arrays."""
    if not names:
        if groups is not None:
            raise ValueError(
                "groups= is for a model whose groups were given as arrays. This one has none, "
                "or reads them from the columns of the new rows."
            )
        return {}
    if isinstance(groups, (Mapping, pd.DataFrame)) and all(name in groups for name in names):
        values = [groups[name] for name in names]
    elif isinstance(groups, (list, tuple)) and len(names) > 1:
        values = list(groups)
    elif len(names) == 1 and groups is not None and not isinstance(groups, Mapping):
        values = [groups]
    else:
        values = [] if isinstance(groups, Mapping) else label_variables(groups, table, "groups")
    if len(values) != len(names):
        form = "their labels" if len(names) == 1 else "a dict of labels by those names"
        raise ValueError(
            f"The model has effects for {listing(names)}, so new rows need groups=, with {form}."
        )
    # Here a string is one label for every row, unless it names a column.
    values = [
        [v] * len(table.index) if isinstance(v, str) and not table.has(v) else v for v in values
    ]
    return {name: read_labels(v, table, "groups") for name, v in zip(names, values, strict=True)}

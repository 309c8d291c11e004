"""Finds the rows in which a term is unknown for want of an input.

A NaN in the term does not settle that. ``x > 0`` is False where x is missing, and such a row must
go. ``x.fillna(0)`` and ``np.where(b, x, 0)`` need x in no row, or in some only. So a missing value
is followed up the term's syntax tree, until something that handles it.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .columns import Column
from .dependence import is_defined
from .expressions import Expression

# For each variable, the rows in which its missing value matters.
Lacking = dict[str, np.ndarray]

_TESTS = frozenset({"isna", "isnull", "isnan", "notna", "notnull", "isfinite"})
_FILLS = frozenset(
    {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
)
# Like a comparison, these give an ordinary value for a missing one.
_COMPARISONS = frozenset(
    {"eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "digitize", "searchsorted"}
    | {"contains", "startswith", "endswith", "logical_and", "logical_or", "logical_not"}
)


def missing_in(names: Iterable[str], columns: Mapping[str, Column]) -> Lacking:
    """Give the masks of those variables that have a missing value."""
    return {name: gap for name in names if (gap := columns[name].missing) is not None}


def compared_variables(
    expression: Expression, node: ast.AST | None = None, skipped: frozenset = _FILLS | _TESTS
) -> set[str]:
    """Name the variables that enter a comparison, other than through the `skipped` functions."""

    def variables(inner: ast.AST) -> set[str]:
        if isinstance(inner, ast.Name):
            return set(expression.variables_behind(inner.id))
        if _called(expression, inner) in skipped:
            return set()
        return set().union(*map(variables, ast.iter_child_nodes(inner)))

    return {
        name
        for inner in ast.walk(expression.tree if node is None else node)
        if isinstance(inner, ast.Compare) or _called(expression, inner) in _COMPARISONS
        for name in variables(inner)
    }


def _called(expression: Expression, node: ast.AST) -> str | None:
    """Name the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    if isinstance(node.func, ast.Attribute):
        return node.func.attr
    return getattr(expression.constant_at(node.func), "__name__", None)


def lacking_inputs(
    expression: Expression, columns: Mapping[str, Column], index: pd.Index, learn: bool
) -> Lacking:
    """Find the rows that lack an input which the term needs. `learn` is for the fit."""
    gaps = missing_in(expression.variables, columns)
    if not gaps or expression.bare_variable is not None:
        return gaps

    def truth(node: ast.expr) -> np.ndarray | None:
        """Evaluate a condition, in which a missing value counts as False."""
        found = _part(expression, node).trial(columns, index, learn)
        return (
            found.floats() == 1 if isinstance(found, Column) and found.kind == "boolean" else None
        )

    def lacking(node: ast.AST) -> Lacking:
        if isinstance(node, ast.Name):
            return missing_in(expression.variables_behind(node.id), columns)
        if (called := _called(expression, node)) in _FILLS | _TESTS:
            hidden = missing_in(compared_variables(expression, node), columns)
            filled = (
                _part(expression, node).trial(columns, index, learn) if called in _FILLS else None
            )
            if filled is None:
                return hidden
            inputs = _joined(map(lacking, ast.iter_child_nodes(node)))
            return _joined([hidden, _within(inputs, ~is_defined(filled))])
        if (choice := _choice(expression, node)) and (chosen := truth(choice[0])) is not None:
            condition, if_true, if_false = map(lacking, choice)
            return _joined([condition, _within(if_true, chosen), _within(if_false, ~chosen)])
        parts = [lacking(child) for child in ast.iter_child_nodes(node)]
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.BitAnd, ast.BitOr)):
            # False & unknown is False, and True | unknown is True.
            open_rows = np.ones(len(index), dtype=bool)
            for side, own in ((node.left, parts[0]), (node.right, parts[-1])):
                if any(parts) and (value := truth(side)) is not None:
                    decides = value == isinstance(node.op, ast.BitOr)
                    open_rows &= ~decides | any_lacking(own, len(index))
            return _within(_joined(parts), open_rows)
        return _joined(parts)

    return lacking(expression.tree)


def _part(expression: Expression, node: ast.AST) -> Expression:
    return replace(expression, source=ast.unparse(node))


def compares_missing(
    expression: Expression, columns: Mapping[str, Column], index: pd.Index
) -> bool:
    """Tell whether a term compares a value that is missing, as ``x.shift(1) > 0`` does."""
    comparisons = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Compare))
    sides = (side for node in comparisons for side in (node.left, *node.comparators))
    results = (_part(expression, side).trial(columns, index) for side in sides)
    return any(result is not None and not is_defined(result).all() for result in results)


def _choice(expression: Expression, node: ast.AST) -> list[ast.expr] | None:
    """Give the condition and the two branches of np.where, or of a Series' where or mask."""
    called = _called(expression, node)
    if called not in ("where", "mask") or not isinstance(node, ast.Call) or node.keywords:
        return None
    if expression.constant_at(node.func) is np.where:
        return node.args if len(node.args) == 3 else None
    if not isinstance(node.func, ast.Attribute) or len(node.args) != 2:
        return None
    branches = [node.func.value, node.args[1]]
    return [node.args[0], *(branches if called == "where" else branches[::-1])]


def _within(lacking: Lacking, rows: np.ndarray) -> Lacking:
    return {name: gap & rows for name, gap in lacking.items()}


def _joined(parts: Iterable[Lacking]) -> Lacking:
    joined: Lacking = {}
    for part in parts:
        for name, gap in part.items():
            joined[name] = gap | joined.get(name, False)
    return joined


def any_lacking(lacking: Lacking, n: int) -> np.ndarray:
    """Flag the rows that lack any input."""
    return np.logical_or.reduce([np.zeros(n, dtype=bool), *lacking.values()])

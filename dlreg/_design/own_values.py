"""Lets a term see a column as the caller gave it, where reading it would change the result.

Floats are widened and labels are stripped, which suits arithmetic and untidy files. But a float32
of 0.1 exceeds 0.1 once it is widened, and a lookup by the label "a " misses "a". The choice is made
once, at the fit, and holds for new rows.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dlreg._exceptions import warn

from .columns import Column
from .dependence import as_table, differing
from .expressions import Expression
from .messages import listing
from .missing_inputs import any_lacking, missing_in


def with_own_values(
    expression: Expression, columns: Mapping[str, Column], index: pd.Index
) -> Expression:
    """Give the term the caller's own floats and labels, if that changes its values."""
    changed = {n: columns[n] for n in expression.variables if columns[n].given is not None}
    if not changed or expression.bare_variable is not None:
        return expression
    rows = np.flatnonzero(~any_lacking(missing_in(expression.variables, columns), len(index)))
    complete = {name: columns[name].take(rows) for name in expression.variables}

    def values(candidate: Expression) -> np.ndarray | None:
        result = candidate.trial(complete, index[rows], learn=True)
        return None if result is None else as_table(result)

    if narrow := {n: c.given.dtype.name for n, c in changed.items() if c.given.dtype != object}:
        candidate = replace(expression, narrow=narrow)
        precision = max(np.finfo(dtype).eps for dtype in narrow.values())
        if _differs_beyond_rounding(values(expression), values(candidate), float(precision)):
            expression = candidate
    if labels := {name: column for name, column in changed.items() if name not in narrow}:
        candidate = replace(expression, spellings={n: _spellings(c) for n, c in labels.items()})
        if _prefers_own_labels(expression, labels, values(expression), values(candidate)):
            expression = candidate
    return expression


def _differs_beyond_rounding(
    wide: np.ndarray | None, narrow: np.ndarray | None, precision: float
) -> bool:
    if wide is None or narrow is None:
        return False
    if object in (wide.dtype, narrow.dtype) or wide.shape != narrow.shape:
        return bool(differing(wide, narrow).any())
    both = np.isfinite(wide) & np.isfinite(narrow)
    wide, narrow = wide[both], narrow[both]
    if not len(wide):
        return False
    allowed = 8 * precision * np.abs(wide).max()
    if (wide != np.rint(wide)).any():
        allowed = max(allowed, 1e-3 * np.ptp(wide))  # for cancellation, as in x - x.mean()
    return bool((np.abs(wide - narrow) > allowed).any())


def _spellings(column: Column) -> dict:
    """Map each label that never came as it is named to the way it came."""
    if column.kind == "number":
        return {}
    pairs = pd.DataFrame({"name": np.asarray(column.values, dtype=object), "given": column.given})
    pairs = pairs.dropna().drop_duplicates()
    return dict(pairs[~pairs["name"].isin(pairs["given"])].to_numpy().tolist())


def _prefers_own_labels(
    expression: Expression,
    labels: Mapping[str, Column],
    stripped: np.ndarray | None,
    own: np.ndarray | None,
) -> bool:
    """Choose the caller's labels, unless the term is written for the stripped ones."""
    if own is None or stripped is None:
        return own is not None
    if not differing(stripped, own).any():
        return False
    lost = [int(pd.isna(table).any(axis=1).sum()) for table in (own, stripped)]
    if lost[0] != lost[1]:
        return lost[0] < lost[1]
    padded = {
        label: name
        for column in labels.values()
        if column.kind != "number"
        for label, name in zip(column.given, column.values, strict=True)
        if isinstance(name, str) and label != name
    }
    named = _named_text(expression)
    if not padded or not named.isdisjoint(padded):
        return True
    strips = not named.isdisjoint(padded.values())
    warn(
        f"The term {expression.name} reads labels such as {listing(padded, 3)} "
        f"{'without' if strips else 'with'} their padding, which changes its values. "
        "Strip the column with .str.strip(), or make the term a column of the data."
    )
    return not strips


def _named_text(expression: Expression) -> set[str]:
    """Collect the strings in a term, and in the lists and lookup tables that it names."""
    items = [node.value for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)]
    for _, value in expression.constants.values():
        if isinstance(value, (list, tuple, set, frozenset, dict, pd.Series)):
            items += [*value, *getattr(value, "keys", tuple)()]
        else:
            items.append(value)
    return {item for item in items if isinstance(item, str)}

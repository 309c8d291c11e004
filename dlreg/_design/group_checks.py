"""Refuses random effects whose variances the data cannot identify."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from .design import Design
from .groups import GroupedTerm

# A column lies in the span of others if they leave less than this share of its length.
_IN_SPAN = 1e-12


def check_grouped_terms(
    design: Design,
    matrices: Mapping[str, np.ndarray],
    codes: Mapping[str, np.ndarray],
    counted: np.ndarray,
) -> None:
    """Check the random terms on the `counted` rows."""
    if not any(term.is_random for term in design.grouped_terms):
        return
    rows = slice(None) if counted.all() else counted
    codes = {name: values[rows] for name, values in codes.items()}
    designs = {term.key: matrices[term.key][rows] for term in design.grouped_terms}
    for term in design.grouped_terms:
        if term.is_random:
            _check_term(design, term, designs[term.key], codes[term.group])
    for first, second in itertools.permutations(design.grouped_terms, 2):
        if not (first.is_random and first.parameter == second.parameter):
            continue
        if not _same_groups(codes[first.group], codes[second.group]):
            continue
        for label, column in zip(design.effect_labels(first), designs[first.key].T, strict=True):
            if _in_span(column, designs[second.key]):
                raise _repeated(label, first, second)


def _check_term(design: Design, term: GroupedTerm, matrix: np.ndarray, codes: np.ndarray) -> None:
    levels = design.groupings[term.group].levels
    if len(levels) < 2:
        raise ValueError(
            f"The grouping {term.group!r} has only one level, {levels.tolist()[0]!r}, so the "
            "variance between its groups cannot be estimated. Remove the random term."
        )
    for j, label in enumerate(design.effect_labels(term)):
        if term.columns[j] == "Intercept":
            continue
        column = matrix[:, j]
        if _is_constant_within(column, codes):
            raise ValueError(
                f"{label} is constant within every level of {term.group!r}, so no group has a "
                f"slope of its own. Keep it as a fixed effect, and write (1 | {term.group})."
            )
        if j and _in_span(column, matrix[:, :j]):
            raise ValueError(
                f"In the random term {term.key}, {label} is a combination of the other effects. "
                "Remove it from that term."
            )


def _is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    one_of_each = np.zeros(codes.max() + 1, dtype=values.dtype)
    one_of_each[codes] = values
    rounding = 1e-12 * np.ptp(values) if values.dtype.kind == "f" else 0
    return bool((np.abs(values - one_of_each[codes]) <= rounding).all())


def _same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    return first.max() == second.max() and _is_constant_within(first, second)


def _in_span(column: np.ndarray, matrix: np.ndarray) -> bool:
    """Test by least squares. Beside a constant, centring makes the test free of the origin."""
    varies = np.ptp(matrix, axis=0) > 0
    if not varies.all():
        if np.ptp(column) == 0:
            return True
        column, matrix = column - column.mean(), matrix[:, varies] - matrix.mean(axis=0)[varies]
    matrix = matrix / np.abs(matrix).max(axis=0)
    column = column / np.abs(column).max()
    residual = column - matrix @ np.linalg.lstsq(matrix, column, rcond=None)[0]
    return bool(np.linalg.norm(residual) <= _IN_SPAN * np.linalg.norm(column))


def _repeated(label: str, first: GroupedTerm, second: GroupedTerm) -> ValueError:
    alike = ""
    if first.group != second.group:
        alike = f" {first.group!r} and {second.group!r} divide the rows into the same groups."
    if not second.is_random:
        return ValueError(
            f"The effect {label} of {first.group!r} is both random and absorbed.{alike} "
            "Keep one of the two."
        )
    return ValueError(
        f"The random effect {label} is repeated: {first.key} and {second.key} both hold it, so "
        f"their variances cannot be told apart.{alike} Keep it in one term. (x | g) includes an "
        "intercept, and (0 + x | g) does not."
    )

"""Finds the levels of absorbed factors whose effects run to infinity."""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

# It completes "3 rows were dropped for".
SEPARATED = "separated levels of the absorbed factors"


def separated_rows(problem: Problem) -> tuple[Array, dict[str, int]]:
    """Flag the rows of levels with only zeros, or only right-censored rows, and count the levels.

    Such an effect gives its rows a probability of 1, so they say nothing of anything else. Without
    them another level may be separated in turn. Rows that also inform a part or a second hazard
    stay.
    """
    rows, structure = problem.observations, problem.structure
    dropped = np.zeros(len(rows), dtype=bool)
    counts: dict[str, int] = {}
    blocks = [block for block in problem.grouped if not block.is_random]
    is_counted = np.ones(len(rows), dtype=bool) if rows.weights is None else rows.weights > 0
    # For each end, the rows that keep an effect from running there.
    holding = []
    if blocks and not any(part.truncates for part in structure.parts):
        holding.append(rows.lower > 0)
    if blocks and not structure.parts and not structure.family.has_competing_hazards:
        holding.append(rows.upper < np.inf)
    while True:
        before = dropped.sum()
        for block in blocks:
            kept = is_counted & ~dropped
            is_used = np.bincount(block.codes, kept, block.n_levels) > 0
            is_separated = np.zeros_like(is_used)
            for holds in holding:
                is_separated |= is_used & (
                    np.bincount(block.codes, kept & holds, block.n_levels) == 0
                )
            if is_separated.any():
                counts[block.group] = counts.get(block.group, 0) + int(is_separated.sum())
                dropped |= is_separated[block.codes]
        if dropped.sum() == before:
            return dropped, counts


def without_separated(problem: Problem) -> Problem:
    """Drop the separated rows of a problem whose counts or weights have been redrawn."""
    dropped = separated_rows(problem)[0]
    return problem.take(np.flatnonzero(~dropped)) if dropped.any() else problem

"""Whether one model's random effects are among another's, and how many the other adds."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from dlreg._inference.comparison.spans import TOLERANCE, Span
from dlreg._inference.units import is_nested
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

# Gives how the larger model's predictors change when a vector is added to one of the smaller's.
Response = Callable[[str, Array], Mapping[str, Array]]
# Small enough to stay within the range of a link.
_STEP = 0.002


def added_effects(small: Problem, large: Problem, response: Response) -> int | str:
    """Count the larger model's random effects that have no variance in the smaller one.

    Effects stay normal only if they move a predictor of the larger model linearly. Those that are
    correlated must land in one term, of the same groups. If they do not, this says why.
    """
    terms = [block for block in large.grouped if block.is_random]
    landed: list[list[Array]] = [[] for _ in terms]
    for block in small.grouped:
        if not block.is_random:
            continue
        moves = _moves(block, response)
        homes = [i for i, term in enumerate(terms) if _holds(term, block, moves)]
        if not homes:
            effects = " + ".join(block.labels)
            return f"the larger model has no random term that contains ({effects} | {block.group})"
        landed[homes[0]] += [vector for _, vector in moves]
    ranks = [Span.of(np.column_stack(found)).basis.size if found else 0 for found in landed]
    return sum(term.width for term in terms) - sum(ranks)


def _moves(block: GroupedBlock, response: Response) -> list[tuple[str | None, Array]]:
    """List each predictor that an effect moves, and along what. None is a move that is curved."""
    moves: list[tuple[str | None, Array]] = []
    for column in block.matrix.T:
        step = _STEP * column / np.abs(column).max()
        forward, backward = response(block.parameter, step), response(block.parameter, -step)
        for name, change in forward.items():
            size = np.abs(change).max()
            if not size <= TOLERANCE * _STEP:
                is_linear = np.abs(change + backward[name]).max() <= TOLERANCE * size
                moves.append((name if is_linear else None, change / size))
    return moves


def _holds(term: GroupedBlock, block: GroupedBlock, moves: list[tuple[str | None, Array]]) -> bool:
    if not (is_nested(term.codes, block.codes) and is_nested(block.codes, term.codes)):
        return False
    span = Span.of(term.matrix)
    return all(name == term.parameter and span.contains(vector) for name, vector in moves)

"""What the objectives with group effects share."""

from __future__ import annotations

import abc
import copy
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.observations import random_rows
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array

# A subsample takes whole groups if it would have this many of them, and otherwise rows.
_ENOUGH_GROUPS = 20
# Differences of the gradient are taken over this share of a conditional standard error.
_DIFFERENCE_STEP = 1e-4


class GroupedLikelihood(Objective):
    """A row likelihood from which the effects of some `blocks` are integrated or maximised out."""

    def __init__(self, likelihood: RowLikelihood, blocks: Sequence[GroupedBlock]) -> None:
        self.coordinates, self.bases = likelihood.coordinates, likelihood.bases
        self.rows, self.likelihood, self.blocks = likelihood.rows, likelihood, tuple(blocks)

    def _of(self, likelihood: RowLikelihood, blocks: Sequence[GroupedBlock]) -> GroupedLikelihood:
        """Give the same kind of objective for other rows or designs."""
        return type(self)(likelihood, blocks)

    @abc.abstractmethod
    def shifts(self, point: Array) -> dict[str, Array]:
        """Give what the conditional modes add to each row, by parameter."""

    @abc.abstractmethod
    def row_scores(self, point: Array) -> Array:
        """Give weighted parts of the gradient by row, which sum over a unit to its score."""

    def row_likelihood(self, point: Array) -> RowLikelihood:
        return RowLikelihood(self.coordinates, self.bases, self.rows, self.shifts(point))

    def subsample(self, size: int) -> Objective:
        share = size / len(self.rows)
        candidates = [block for block in self.blocks if block.n_levels * share >= _ENOUGH_GROUPS]
        if candidates:
            # The finest absorbed factor needs all its rows, and so does the outermost random one.
            pick = min if candidates[0].is_random else max
            block = pick(candidates, key=lambda block: block.n_levels)
            is_chosen = np.zeros(block.n_levels, dtype=bool)
            is_chosen[random_rows(block.n_levels, round(block.n_levels * share))] = True
            rows = np.flatnonzero(is_chosen[block.codes])
        else:
            rows = random_rows(len(self.rows), size)
        weights = None if self.rows.weights is None else self.rows.weights[rows]
        blocks = [block.take(rows).without_empty_levels() for block in self.blocks]
        return self._of(self.likelihood.take(rows, weights), blocks)

    def reduced(self, point: Array) -> tuple[Objective, Array]:
        likelihood, lift = self.likelihood.reduced(point)
        return self._of(likelihood, self.blocks), lift

    def with_barrier(self, weight: float) -> Objective:
        penalised = copy.copy(self)
        penalised.likelihood = self.likelihood.with_barrier(weight)
        return penalised


def differenced(
    gradient_at: Callable[[Array], Array],
    point: Array,
    gradient: Array,
    hessian: Array,
    indices: Iterable[int],
) -> Array:
    """Replace some rows and columns of a Hessian by forward differences of the gradient."""
    indices, hessian = list(indices), hessian.copy()
    steps = _DIFFERENCE_STEP / np.sqrt(1 + np.abs(hessian.diagonal()))
    for k in indices:
        hessian[k] = (
            gradient_at(point + steps[k] * (np.arange(len(point)) == k)) - gradient
        ) / steps[k]
    lines = hessian[indices]
    hessian[:, indices] = lines.T
    hessian[np.ix_(indices, indices)] = 0.5 * (lines[:, indices] + lines[:, indices].T)
    return hessian

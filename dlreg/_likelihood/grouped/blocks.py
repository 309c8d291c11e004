"""Blocks of a linear predictor that have coefficients for each level of a grouping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class GroupedBlock:
    """Adds ``matrix[i] @ effects[codes[i]]`` to the predictor of `parameter` in row i.

    Random effects are normal, with one covariance for all levels. Other effects are absorbed: they
    are free coefficients, over which the likelihood is maximised. `labels` names the columns.
    `held` is the position of a column and the value at which its log standard deviation is held.
    """

    parameter: str
    group: str
    codes: Array
    n_levels: int
    matrix: Array
    labels: list[str]
    is_random: bool = True
    held: tuple[int, float] | None = None

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def variance_labels(self) -> list[str]:
        """The labels of the variance parameters that are estimated."""
        labels = variance_labels(self.group, self.labels) if self.is_random else []
        return [x for j, x in enumerate(labels) if self.held is None or j != self.held[0]]

    def take(self, rows: Any) -> GroupedBlock:
        codes = self.codes[rows]
        if self.matrix.strides[0] == 0:
            matrix = np.broadcast_to(self.matrix[:1], (len(codes), self.width))
            return replace(self, codes=codes, matrix=matrix)
        return replace(self, codes=codes, matrix=self.matrix[rows])

    def without_empty_levels(self) -> GroupedBlock:
        is_used = np.bincount(self.codes, minlength=self.n_levels) > 0
        return replace(self, codes=(is_used.cumsum() - 1)[self.codes], n_levels=int(is_used.sum()))

    def times(self, effects: Array) -> Array:
        """Give each row's part of the predictor, from effects by level and column."""
        return np.einsum("ij,ij->i", self.matrix, effects[self.codes])


def variance_labels(group: str, labels: Sequence[str]) -> list[str]:
    """Label a block's log standard deviations, and then its correlations."""
    correlations = [f"atanh_corr({pair} | {group})" for pair in label_pairs(labels)]
    return [*(f"log_sd({label} | {group})" for label in labels), *correlations]


def label_pairs(labels: Sequence[str]) -> list[str]:
    """Name the pairs of effects, by rows of the lower triangle."""
    return [f"{first}, {label}" for i, label in enumerate(labels) for first in labels[:i]]


def cells_of(first: GroupedBlock, second: GroupedBlock) -> tuple[Array, Array, Array]:
    """Number the pairs of levels that occur. Gives each row's pair, and each pair's two levels."""
    if first.group == second.group:
        return first.codes, np.arange(first.n_levels), np.arange(first.n_levels)
    keys = first.codes.astype(np.int64) * second.n_levels + second.codes
    if first.n_levels * second.n_levels > 4 * len(keys):
        cells, found = pd.factorize(keys)
    else:
        is_used = np.bincount(keys) > 0
        cells, found = (is_used.cumsum() - 1)[keys], np.flatnonzero(is_used)
    return cells, *np.divmod(found, second.n_levels)


def connected_sets(blocks: Sequence[GroupedBlock]) -> list[Array]:
    """Number the sets of levels that are linked through shared rows. Gives each block's levels'."""
    starts = np.cumsum([0, *(block.n_levels for block in blocks)])
    labels = np.arange(starts[-1])
    if len(blocks) > 1:
        others = np.concatenate([b.codes + at for b, at in zip(blocks, starts, strict=False)][1:])
        links = (
            np.ones(len(others), dtype=bool),
            (np.tile(blocks[0].codes, len(blocks) - 1), others),
        )
        graph = sparse.coo_matrix(links, (starts[-1],) * 2)
        labels = csgraph.connected_components(graph, directed=False)[1]
    return np.split(labels, starts[1:-1])

"""Places the effects of several groupings in one vector, and their information in one matrix."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlreg._likelihood.grouped.blocks import GroupedBlock, cells_of
from dlreg._numerics.jets import Array
from dlreg._numerics.schur import BorderedMatrix, Pattern


class EffectLayout:
    """Numbers the columns of all blocks in turn. The grouping with most effects comes first."""

    def __init__(self, blocks: Sequence[GroupedBlock]) -> None:
        self._blocks = owners = [block for block in blocks for _ in range(block.width)]
        counts = {b.group: sum(x.n_levels for x in owners if x.group == b.group) for b in blocks}
        leader = max(blocks, key=lambda block: counts[block.group])
        self._lead = [c for c, block in enumerate(owners) if block.group == leader.group]
        self._others = [c for c in range(len(owners)) if c not in self._lead]
        self.order = [*self._lead, *self._others]
        ends = np.cumsum([owners[c].n_levels for c in self.order])
        spans = {
            c: slice(end - owners[c].n_levels, end) for c, end in zip(self.order, ends, strict=True)
        }
        self.spans, self.size = [spans[c] for c in range(len(owners))], int(ends[-1])
        self._cells: dict[tuple[str, str], tuple[Array, Array, Array]] = {}
        self._rest_pairs = list(itertools.combinations_with_replacement(self._others, 2))
        first = counts[leader.group]
        cross = [self._cells_of(self._lead[0], d) for d in self._others]
        rest = [(self._cells_of(c, d), c, d) for c, d in self._rest_pairs]
        self.pattern = Pattern(
            leader.n_levels,
            self.size - first,
            _joined([cells[1] for cells in cross], int),
            _joined(
                [x[2] + spans[d].start - first for x, d in zip(cross, self._others, strict=True)],
                int,
            ),
            _joined([x[1] + spans[c].start - first for x, c, _ in rest], int),
            _joined([x[2] + spans[d].start - first for x, _, d in rest], int),
        )

    def _cells_of(self, c: int, d: int) -> tuple[Array, Array, Array]:
        first, second = self._blocks[c], self._blocks[d]
        key = first.group, second.group
        if key not in self._cells:
            self._cells[key] = cells_of(first, second)
        return self._cells[key]

    def split(self, vector: Array) -> list[Array]:
        """Give each column's effects."""
        return [vector[span] for span in self.spans]

    def join(self, columns: Sequence[Array] | Array) -> Array:
        return np.concatenate([columns[c] for c in self.order])

    @property
    def by_column(self) -> Array:
        """The places in the vector of the first column's effects, then the second's, and so on."""
        return np.concatenate(self.split(np.arange(self.size)))

    def summed(self, by_row: Callable[[int, int], Any], diagonal: Array) -> BorderedMatrix:
        """Sum each row's entry for two columns into a matrix, and add a diagonal."""

        def total(c: int, d: int) -> Array:
            cells, levels, _ = self._cells_of(c, d)
            sums = np.bincount(cells, np.broadcast_to(by_row(c, d), len(cells)), len(levels))
            return sums + diagonal[self.spans[c]] if c == d else sums

        size = len(self._lead)
        blocks = np.empty((size, size, self.pattern.n_levels))
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            blocks[i, j] = blocks[j, i] = total(self._lead[i], self._lead[j])
        cross = np.array([_joined([total(c, d) for d in self._others]) for c in self._lead])
        rest = _joined([total(c, d) for c, d in self._rest_pairs])
        return BorderedMatrix(self.pattern, blocks, cross, rest)

    def by_row(self, matrix: BorderedMatrix) -> dict[tuple[int, int], Array]:
        """Give each row's entry of a matrix, for columns c <= d."""
        entries = {}

        def read(values: Array, pairs: Sequence[tuple[int, int]]) -> None:
            start = 0
            for c, d in pairs:
                cells, levels, _ = self._cells_of(c, d)
                entries[min(c, d), max(c, d)] = values[start : (start := start + len(levels))][
                    cells
                ]

        for i, c in enumerate(self._lead):
            read(matrix.blocks[i, i:].ravel(), [(c, d) for d in self._lead[i:]])
            read(matrix.cross[i], [(c, d) for d in self._others])
        read(matrix.rest, self._rest_pairs)
        return entries


def _joined(parts: list[Array], dtype: type = float) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])

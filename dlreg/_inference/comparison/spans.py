"""The values that a linear predictor can take: its columns, and any absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dlreg._likelihood.basis import Basis, CollinearError, whiten
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array, Number

TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Span:
    """A linear space of predictors, which are vectors over the rows."""

    basis: Basis
    absorbed: tuple[GroupedBlock, ...] = ()

    @classmethod
    def of(cls, matrix: Array, absorbed: tuple[GroupedBlock, ...] = ()) -> Span:
        """Take the span of columns, which may be collinear on the rows that two fits share."""
        while True:
            try:
                return cls(whiten(matrix, None), absorbed)
            except CollinearError as error:
                is_used = np.count_nonzero(matrix, axis=0) > 0
                is_used[error.columns[-1]] &= not is_used.all()
                matrix = matrix[:, is_used]

    @property
    def has_constant(self) -> bool:
        return self.basis.has_constant or bool(self.absorbed)

    def arbitrary(self, generator: np.random.Generator) -> Number:
        """Draw a member that lies in no smaller span."""
        columns, coordinates = self.basis.columns, generator.normal(size=self.basis.size)
        vector = coordinates.sum() if columns is None else columns.times(coordinates)
        for block in self.absorbed:
            vector = vector + generator.normal(size=block.n_levels)[block.codes]
        return vector

    def contains(self, vector: Array) -> bool:
        rounding = 1e-12 * np.abs(vector).max()
        return bool(np.abs(self.residual(vector)).max() <= TOLERANCE + rounding)

    def residual(self, vector: Array) -> Array:
        """Give what least squares leaves of a vector."""
        if not self.absorbed:
            return self._beyond_columns(vector)
        dummies, vector = self._dummies, self._beyond_columns(vector)
        operator = linalg.LinearOperator(
            dummies.shape,
            lambda effects: self._beyond_columns(dummies @ effects),
            lambda rows: dummies.T @ self._beyond_columns(rows),
            dtype=float,
        )
        limits = {"atol": 1e-14, "btol": 1e-14, "conlim": 0, "maxiter": 10 * dummies.shape[1]}
        return vector - operator @ linalg.lsmr(operator, vector, **limits)[0]

    def _beyond_columns(self, vector: Array) -> Array:
        columns = self.basis.columns
        if columns is None:
            return vector - vector.mean() if self.basis.has_constant else vector
        # Nearly collinear columns are not quite orthogonal once whitened, so project again.
        for _ in range(4):
            vector = vector - columns.times(columns.against(vector) / len(vector))
        return vector

    @cached_property
    def _dummies(self) -> Any:
        """The absorbed levels' indicators, as sparse columns of length 1."""
        parts = []
        for block in self.absorbed:
            rows, sizes = np.arange(len(block.codes)), np.bincount(block.codes)
            parts.append(sparse.csr_matrix((sizes[block.codes] ** -0.5, (rows, block.codes))))
        return sparse.hstack(parts, format="csr")


def spans_of(problem: Problem) -> dict[str, Span]:
    """Give the span of each predictor, apart from its offset and its random effects."""
    absorbed = [block for block in problem.grouped if not block.is_random]
    return {
        name: Span.of(problem.matrices[name], tuple(b for b in absorbed if b.parameter == name))
        for name in problem.structure.links
    }

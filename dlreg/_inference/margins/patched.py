"""A design matrix in which some columns have changed, without a copy of the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class PatchedMatrix:
    """A `base` matrix, or zeros, with `patches` that replace its columns from some positions on.

    A patch of one row stands for that row repeated, as a factor at one level is. So setting a
    factor with hundreds of levels costs no more than setting a number. It multiplies as an array.
    """

    shape: tuple[int, int]
    base: Array | None = None
    patches: dict[int, Array] = field(default_factory=dict)

    # numpy leaves `array @ self` to this class, and never takes it for one repeated row.
    __array_ufunc__ = None
    strides = (None, None)

    @classmethod
    def of(cls, base: Array) -> PatchedMatrix:
        return cls((base.shape[0], base.shape[1]), base)

    def __len__(self) -> int:
        return self.shape[0]

    def patched(self, patches: dict[int, Array]) -> PatchedMatrix:
        """Replace more columns. A patch covers all of an earlier one, or none of it."""
        return replace(self, patches={**self.patches, **patches})

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        done = 0
        for start, patch in [*sorted(self.patches.items()), (self.shape[1], np.empty((1, 0)))]:
            if self.base is not None and start > done:
                yield slice(done, start), self.base[:, done:start]
            if (done := start + patch.shape[1]) > start:
                yield slice(start, done), patch

    def __matmul__(self, right: Array) -> Array:
        product = np.zeros((len(self), *right.shape[1:]))
        for columns, block in self._blocks():
            product += np.dot(block, right[columns])  # matmul has no fast path for one column
        return product

    def __rmatmul__(self, left: Array) -> Array:
        product = np.zeros((*left.shape[:-1], self.shape[1]))
        for columns, block in self._blocks():
            weights = left if len(block) == len(self) else left.sum(axis=-1, keepdims=True)
            product[..., columns] = weights @ block
        return product

    def __abs__(self) -> PatchedMatrix:
        return PatchedMatrix(self.shape, None, {c.start: np.abs(b) for c, b in self._blocks()})

    def __sub__(self, other: PatchedMatrix) -> PatchedMatrix:
        """Subtract a matrix with the same base, and patches at the same positions."""
        changed = {
            i: x - other.patches[i] for i, x in self.patches.items() if x is not other.patches[i]
        }
        return PatchedMatrix(self.shape, None, changed)

    def __getitem__(self, rows: Any) -> PatchedMatrix:
        patches = {i: x if len(x) < len(self) else x[rows] for i, x in self.patches.items()}
        base = None if self.base is None else self.base[rows]
        return PatchedMatrix((len(rows), self.shape[1]), base, patches)

    def toarray(self) -> Array:
        if self.base is not None and not self.patches:
            return self.base
        matrix = np.zeros(self.shape, order="F")
        for columns, block in self._blocks():
            matrix[:, columns] = block
        return matrix

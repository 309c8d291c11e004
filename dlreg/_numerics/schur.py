"""Symmetric matrices whose leading part is block diagonal, solved by their Schur complement.

The information of group effects has this form. The grouping with the most levels comes first, and
has one small block for each level. The effects of all other groupings are the rest.

Stacks of small matrices have their two indices first, so that each entry is one vector. In a vector
of all unknowns, entry ``j * n_levels + l`` is unknown j of leading level l, and the rest follows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from dlreg._numerics.jets import Array

# The largest matrix that is inverted whole, and the size from which it is worth splitting one.
MAX_DENSE, _SPLIT_FROM = 5000, 300
_CELLS_AT_ONCE = 2**21
# Conjugate gradients stop at this share of the first residual.
_RESIDUAL, _MAX_ITERATIONS = 1e-8, 5000


def inverse_cholesky(matrices: Array, floor: float | None = None) -> Array:
    """Give the inverse of each lower Cholesky factor in a stack.

    A pivot is raised to `floor`. Without one, a matrix that is not positive definite gives NaN.
    """
    size = len(matrices)
    lower, inverse = np.zeros_like(matrices), np.zeros_like(matrices)
    for i in range(size):
        for j in range(i):
            overlap = sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = (matrices[i, j] - overlap) * inverse[j, j]
        pivot = matrices[i, i] - sum(lower[i, k] ** 2 for k in range(i))
        inverse[i, i] = 1 / np.sqrt(pivot if floor is None else np.maximum(pivot, floor))
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(lower[i, k] * inverse[k, j] for k in range(j, i))
    return inverse


def times(matrices: Array, vectors: Any) -> Array:
    """Multiply each matrix of a stack by its vector."""
    return np.array(
        [sum(entry * x for entry, x in zip(row, vectors, strict=True)) for row in matrices]
    )


def sandwiched(outer: Array, inner: Array) -> Array:
    """Give outer' inner outer for each member of two stacks."""
    return np.einsum("ia...,ij...,jb...->ab...", outer, inner, outer)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries lie, apart from the leading blocks.

    Cross entry k joins all unknowns of leading level ``cross_level[k]`` to ``cross_column[k]`` of
    the rest. The rest has each pair once, with ``rest_row <= rest_column``.
    """

    n_levels: int
    rest_size: int
    cross_level: Array
    cross_column: Array
    rest_row: Array
    rest_column: Array

    @cached_property
    def is_dense(self) -> bool:
        """Whether dense products of the cross entries cost less than sparse ones."""
        cells = self.n_levels * self.rest_size
        sparse_work = len(self.cross_level) ** 2 / self.n_levels
        return cells <= 3e7 and cells * self.rest_size <= 3e7 + 30 * sparse_work

    @cached_property
    def _by_level(self) -> tuple[Array, Array, Array]:
        order = np.argsort(self.cross_level, kind="stable")
        starts = np.r_[0, np.bincount(self.cross_level, minlength=self.n_levels).cumsum()]
        return order, self.cross_column[order].astype(np.int32), starts.astype(np.int32)

    @cached_property
    def _cells(self) -> Array:
        return self.cross_level * self.rest_size + self.cross_column

    def cross_matrix(self, values: Array) -> Any:
        """Place one value for each cross entry in a matrix of leading levels by the rest."""
        shape = self.n_levels, self.rest_size
        if self.is_dense:
            matrix = np.zeros(shape)
            matrix.ravel()[self._cells] = values
            return matrix
        order, columns, starts = self._by_level
        return sparse.csr_matrix((values[order], columns, starts), shape)

    def rest_matrix(self, values: Array, dense: bool) -> Any:
        row, column, size = self.rest_row, self.rest_column, self.rest_size
        if dense:
            matrix = np.zeros((size, size))
            matrix[row, column] = matrix[column, row] = values
            return matrix
        upper = sparse.csr_matrix(
            (values * (1 - 0.5 * (row == column)), (row, column)), (size,) * 2
        )
        return upper + upper.T

    def at_cross_entries(self, left: Any, right: Any) -> Array:
        """Give ``left @ right`` at the cross entries only, in bounded memory."""
        if self.is_dense:
            return np.asarray(left @ right).ravel()[self._cells]
        order, columns, starts = self._by_level
        values = np.empty(len(order))
        step = self.n_levels if sparse.issparse(right) else _CELLS_AT_ONCE // self.rest_size + 1
        for first in range(0, self.n_levels, step):
            part = slice(starts[first], starts[min(first + step, self.n_levels)])
            product = left[first : first + step] @ right
            values[order[part]] = _at(product, self.cross_level[order[part]] - first, columns[part])
        return values


def _at(matrix: Any, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.empty(0)


@dataclass(frozen=True, eq=False)
class BorderedMatrix:
    """The entries of a symmetric matrix with a `Pattern`. The first axes are leading unknowns."""

    pattern: Pattern
    blocks: Array
    cross: Array
    rest: Array


class Factorisation:
    """Solves a positive definite `BorderedMatrix`, or raises LinAlgError.

    If `is_iterative`, the Schur complement is never formed, and is solved by conjugate gradients
    with a diagonal preconditioner. That takes any size, but gives no determinant or inverse.
    """

    def __init__(self, matrix: BorderedMatrix, is_iterative: bool = False) -> None:
        self.matrix, self.pattern, self.is_iterative = matrix, matrix.pattern, is_iterative
        self._whitening = inverse_cholesky(matrix.blocks)
        if not np.isfinite(self._whitening).all():
            raise np.linalg.LinAlgError
        # With the leading blocks whitened to the identity, the complement is rest - cross' cross.
        self._entries = times(self._whitening[..., self.pattern.cross_level], matrix.cross)
        self._cross = [self.pattern.cross_matrix(values) for values in self._entries]

    def complement(self, dense: bool) -> Any:
        """Give the Schur complement of the leading blocks."""
        total = self.pattern.rest_matrix(self.matrix.rest, dense)
        for cross in self._cross:
            product = cross.T @ cross
            if dense == sparse.issparse(product):
                product = product.toarray() if dense else sparse.csr_matrix(product)
            total = total - product
        return total

    @cached_property
    def _inverse(self) -> tuple[Any, float]:
        """The inverse of the complement, and the complement's log determinant."""
        if self.pattern.rest_size < _SPLIT_FROM or self.pattern.is_dense:
            return _dense_inverse(self.complement(dense=True))
        return _inverse_by_components(self.complement(dense=False))

    @property
    def log_determinant(self) -> float:
        return self._inverse[1] - 2 * np.log(self._whitening.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for each column of a matrix."""
        size, levels = len(self._whitening), self.pattern.n_levels
        columns = right.reshape(len(right), -1)
        whitening = self._whitening[..., None]
        lead = times(whitening, columns[: size * levels].reshape(size, levels, -1))
        rest = columns[size * levels :]
        if len(rest):
            rest = rest - sum(cross.T @ x for cross, x in zip(self._cross, lead, strict=True))
            rest = self._iterate(rest) if self.is_iterative else self._inverse[0] @ rest
            lead -= np.array([cross @ rest for cross in self._cross])
        lead = times(whitening.swapaxes(0, 1), lead)
        return np.vstack([*lead, rest]).reshape(right.shape)

    def inverse_quadratic_forms(self, rows: Any) -> Array:
        """Give a' M^-1 a for each row a of a sparse matrix, in bounded memory."""
        size, levels = len(self._whitening), self.pattern.n_levels
        own = [rows[:, j * levels : (j + 1) * levels] for j in range(size)]
        lead: list[Any] = [
            sum(x @ sparse.diags(entry) for x, entry in zip(own, row, strict=True))
            for row in self._whitening
        ]
        forms = np.sum([np.asarray(x.multiply(x).sum(axis=1)).ravel() for x in lead], axis=0)
        rest, step = rows[:, size * levels :], _CELLS_AT_ONCE // max(self.pattern.rest_size, 1) + 1
        for first in range(0, len(forms), step) if self.pattern.rest_size else ():
            part = slice(first, first + step)
            reduced = rest[part].toarray()
            for x, cross in zip(lead, self._cross, strict=True):
                taken = x[part] @ cross
                reduced -= taken.toarray() if sparse.issparse(taken) else taken
            solved = self._iterate(reduced.T) if self.is_iterative else self._inverse[0] @ reduced.T
            forms[part] += np.einsum("ij,ji->i", reduced, solved)
        return forms

    @cached_property
    def _operator(self) -> tuple[Any, Array]:
        """The rest as a sparse matrix, and the complement's diagonal."""
        pattern = self.pattern
        rest = pattern.rest_matrix(self.matrix.rest, dense=False)
        taken = np.bincount(pattern.cross_column, (self._entries**2).sum(0), pattern.rest_size)
        return rest, np.maximum(rest.diagonal() - taken, 1e-6 * rest.diagonal())[:, None]

    def _iterate(self, right: Array) -> Array:
        rest, diagonal = self._operator
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / diagonal
        size = np.einsum("ij,ij->j", residual, direction)
        # Some columns may be rounding only, so the largest one sets a floor.
        goal = _RESIDUAL**2 * (size + 1e-6 * size.max()) + 1e-24
        for _ in range(_MAX_ITERATIONS):
            if not (is_open := size > goal).any():
                return solution
            image = rest @ direction - sum(cross.T @ (cross @ direction) for cross in self._cross)
            curvature = np.einsum("ij,ij->j", direction, image)
            if not (curvature[is_open] > 0).all():
                break
            length = np.divide(size, curvature, out=np.zeros_like(size), where=is_open)
            solution += length * direction
            residual -= length * image
            scaled, before = residual / diagonal, size
            size = np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + np.where(is_open, size / (before + 1e-300), 0.0) * direction
        raise np.linalg.LinAlgError

    def selected_inverse(self) -> BorderedMatrix:
        """Give the inverse's entries on the matrix's own pattern, by Takahashi's equations."""
        pattern, whitening, inverse = self.pattern, self._whitening, self._inverse[0]
        pulled = np.array([pattern.at_cross_entries(cross, inverse) for cross in self._cross])
        inner = np.zeros_like(whitening)
        for i, j in np.ndindex(inner.shape[:2]):
            products = pulled[i] * self._entries[j]
            inner[i, j] = (i == j) + np.bincount(pattern.cross_level, products, pattern.n_levels)
        cross = -times(whitening.swapaxes(0, 1)[..., pattern.cross_level], pulled)
        rest = _at(inverse, pattern.rest_row, pattern.rest_column)
        return BorderedMatrix(pattern, sandwiched(whitening, inner), cross, rest)


def _dense_inverse(matrix: Array) -> tuple[Array, float]:
    if not len(matrix):
        return matrix, 0.0
    lower, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(lower.diagonal()).all():
        raise np.linalg.LinAlgError
    half = linalg.lapack.dpotri(lower, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * np.log(lower.diagonal()).sum()


def _inverse_by_components(matrix: Any) -> tuple[Any, float]:
    """Invert a sparse matrix whose unknowns fall into separate sets, as under nesting."""
    labels = csgraph.connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > len(labels) / 2:
        return _dense_inverse(matrix.toarray())
    order, entries, log_determinant = np.argsort(labels, kind="stable"), [], 0.0
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        rows, columns = (
            x.ravel() for x in np.broadcast_arrays(members[..., None], members[:, None])
        )
        blocks = _at(matrix, rows, columns).reshape(-1, size, size)
        log_determinant += 2 * np.log(np.linalg.cholesky(blocks).diagonal(0, 1, 2)).sum()
        entries.append((np.linalg.inv(blocks).ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), matrix.shape), log_determinant

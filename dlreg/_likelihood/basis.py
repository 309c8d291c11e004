"""Whitened design matrices, in which the units and origins of covariates no longer matter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dlreg._numerics.jets import Array

# A column is collinear if the others leave less than this share of its variance.
_COLLINEAR = 1e-12
_CHUNK = 4096
# Dummies for a factor with this many levels are cheaper to keep sparse.
_SPARSE_FROM = 48


class CollinearError(ValueError):
    """Some columns of a parameter's design are linearly dependent."""

    def __init__(self, columns: list[int], are_absorbed: bool = False) -> None:
        super().__init__(columns)
        self.columns, self.are_absorbed = columns, are_absorbed


class Columns:
    """Design columns, stored as the rows of an array. Leading axes of arguments are a batch."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[0]

    def take(self, rows: Any) -> Columns:
        return Columns(self.array[:, rows])

    def times(self, coordinates: Array) -> Array:
        return coordinates @ self.array

    def against(self, weights: Array) -> Array:
        return weights @ self.array.T

    def dense(self) -> Array:
        return self.array

    def gram(self, other: Columns, weights: Array) -> Array:
        right = other.dense()
        weighted = self.array * weights[..., None, :]
        product = weighted.reshape(-1, right.shape[1]) @ right.T
        return product.reshape(*weighted.shape[:-1], len(right))


class SparseColumns(Columns):
    """The columns of ``raw @ mix``, for a sparse matrix `raw` of rows by columns."""

    def __init__(self, raw: Any, mix: Array) -> None:
        self.raw, self.mix = raw, mix

    def __len__(self) -> int:
        return self.mix.shape[1]

    def take(self, rows: Any) -> Columns:
        return SparseColumns(self.raw[rows], self.mix)

    def times(self, coordinates: Array) -> Array:
        return (self.raw @ (self.mix @ coordinates.T)).T

    def against(self, weights: Array) -> Array:
        return (self.raw.T @ weights.T).T @ self.mix

    def dense(self) -> Array:
        return (self.raw @ self.mix).T

    def gram(self, other: Columns, weights: Array) -> Array:
        if weights.ndim > 1:
            return np.stack([self.gram(other, member) for member in weights])
        weighted = self.raw.multiply(weights[:, None]).T
        if isinstance(other, SparseColumns):
            return self.mix.T @ ((weighted @ other.raw) @ other.mix)
        return self.mix.T @ (weighted @ other.array.T)


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns that span a design, with unit mean square and no correlation.

    The design times ``to_coefficients @ coordinates`` equals ``columns.times(coordinates)``. If
    the span has the constant, that is the first column, and `columns` is None if it is the only
    one, or if there is none at all.

    If absorbed effects supply the constant, the design lacks it. Then `to_coefficients` has one row
    too few, and `to_intercept` is that row.

    Under smooths, `penalty` is the matrix of the coordinates' roughness, for each row. It counts
    toward the unit mean square, so columns that only the penalty identifies are no trouble.
    """

    columns: Columns | None
    to_coefficients: Array
    has_constant: bool
    to_intercept: Array | None = None
    penalty: Array | None = None

    @property
    def size(self) -> int:
        return self.to_coefficients.shape[1]

    def take(self, rows: Any) -> Basis:
        if self.columns is None:
            return self
        return replace(self, columns=self.columns.take(rows))

    def mixed(self, mix: Array) -> Basis:
        """Give the basis of some combinations of these columns."""
        assert self.columns is not None
        columns = Columns(np.ascontiguousarray(self.columns.times(mix.T)))
        to_intercept = None if self.to_intercept is None else self.to_intercept @ mix
        penalty = None if self.penalty is None else mix.T @ self.penalty @ mix
        return Basis(columns, self.to_coefficients @ mix, self.has_constant, to_intercept, penalty)


def is_constant(matrix: Array) -> bool:
    """Tell whether a design is one column of equal numbers that are not zero."""
    if matrix.shape[1] != 1 or len(matrix) == 0 or matrix[0, 0] == 0:
        return False
    return matrix.strides[0] == 0 or bool((matrix == matrix[0, 0]).all())


def raw_basis(matrix: Array) -> Basis:
    """Wrap a design as it is."""
    ones = is_constant(matrix) and matrix[0, 0] == 1
    columns = None if ones or matrix.shape[1] == 0 else Columns(matrix.T)
    return Basis(columns, np.eye(matrix.shape[1]), ones)


def whiten(matrix: Array, weights: Array | None, ridge: Array | None = None) -> Basis:
    """Find a design's basis, or raise CollinearError. `ridge` is each column's penalty per row."""
    if ridge is None:
        return _whiten(matrix, weights, 0.0)
    basis = _whiten(matrix, weights, np.diag(ridge))
    # The constant is not rough, whatever rounding says.
    slopes = basis.to_coefficients * (np.arange(basis.size) >= basis.has_constant)
    return replace(basis, penalty=(slopes.T * ridge) @ slopes)


def _whiten(matrix: Array, weights: Array | None, ridge: Any) -> Basis:
    rows, size = matrix.shape
    if size == 0:
        return Basis(None, np.empty((0, 0)), False)
    if is_constant(matrix):
        return Basis(None, 1 / matrix[:1], True)
    probe = matrix[:: rows // 32 + 1]
    total = rows if weights is None else weights.sum()
    if size >= _SPARSE_FROM and np.count_nonzero(probe) < 0.15 * probe.size:
        return _whiten_sparse(matrix, probe, weights, total, ridge)
    # Any value inside a column's range removes its origin, and leaves a constant exactly zero.
    shift = np.sort(probe, axis=0)[len(probe) // 2]
    array = np.empty((size, rows))
    sums, products = np.zeros(size), np.zeros((size, size))
    for start in range(0, rows, _CHUNK):
        part = slice(start, start + _CHUNK)
        chunk = np.subtract(matrix[part].T, shift[:, None], out=array[:, part])
        weighted = chunk if weights is None else chunk * weights[part]
        sums += weighted.sum(axis=1)
        products += weighted @ chunk.T
    transform, mix, level, has_constant = _transform(shift, sums / total, products / total + ridge)
    for start in range(0, rows, _CHUNK):
        chunk = array[:, start : start + _CHUNK]
        np.add(mix.T @ chunk, level[:, None], out=chunk)
    return Basis(Columns(array), transform, has_constant)


def whiten_beside_constant(
    matrix: Array, weights: Array | None, ridge: Array | None = None
) -> Basis:
    """Find the basis of a design and a constant that has no coefficient."""
    whole = np.ones((len(matrix), matrix.shape[1] + 1), order="F")
    whole[:, 1:] = matrix
    try:
        basis = whiten(whole, weights, None if ridge is None else np.r_[0.0, ridge])
    except CollinearError as error:
        raise CollinearError([j - 1 for j in error.columns if j], 0 in error.columns) from None
    transform = basis.to_coefficients
    return replace(basis, to_coefficients=transform[1:], to_intercept=transform[0])


def _whiten_sparse(
    matrix: Array, probe: Array, weights: Array | None, total: float, ridge: Any
) -> Basis:
    shift = np.sort(probe, axis=0)[len(probe) // 2]
    step = max(1, 2**21 // matrix.shape[1])
    chunks = (matrix[start : start + step] - shift for start in range(0, len(matrix), step))
    shifted = sparse.vstack([sparse.csr_matrix(chunk) for chunk in chunks], format="csr")
    weighted = shifted if weights is None else shifted.multiply(weights[:, None])
    means = np.asarray(weighted.sum(axis=0)).ravel() / total
    products = (weighted.T @ shifted).toarray() / total
    transform, mix, level, has_constant = _transform(shift, means, products + ridge)
    raw = sparse.hstack([shifted, np.ones((len(matrix), 1))], format="csr")
    return Basis(SparseColumns(raw, np.vstack([mix, level])), transform, has_constant)


def _transform(shift: Array, means: Array, products: Array) -> tuple[Array, Array, Array, bool]:
    """Whiten, given the moments of the design less `shift`.

    Returns the map to coefficients; `mix` and `level`, with which the basis is the shifted design
    times `mix`, plus `level`; and whether the span has the constant.
    """
    size, centre = len(shift), shift + means
    covariance = products - means[:, None] * means
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    varies = spread > 1e-14 * np.abs(centre)
    constant = None
    for column in np.flatnonzero(~varies):
        if centre[column] == 0 or constant is not None:
            first = np.flatnonzero(~varies & (centre != 0))[:1]
            raise CollinearError(np.union1d(first, [column]).tolist())
        constant = np.zeros(size)
        constant[column] = 1 / centre[column]
    while True:
        kept = np.flatnonzero(varies)
        scale = spread[kept]
        correlation = covariance[kept[:, None], kept] / (scale[:, None] * scale)
        root, dependence = _cholesky(correlation)
        if dependence is None:
            break
        # Columns that add up to a constant, as a full set of dummies does, may supply it once.
        combination = np.zeros(size)
        combination[kept] = dependence / scale
        total = combination @ centre
        is_zero = abs(total) <= 1e-7 * (np.abs(combination) @ (np.abs(centre) + spread))
        if is_zero or constant is not None:
            involved = combination - (0.0 if is_zero or constant is None else total * constant)
            sizes = np.abs(involved) * np.where(spread > 0, spread, np.abs(centre))
            raise CollinearError(np.flatnonzero(sizes > 1e-5).tolist())
        constant = combination / total
        varies[kept[np.argmax(np.abs(dependence))]] = False
    mix = np.zeros((size, size))
    if len(kept):
        mix[kept, size - len(kept) :] = linalg.lapack.dtrtri(root)[0] / scale[:, None]
    if constant is None:
        # The whitened columns keep their means m, so their products are I + m m'.
        m = centre @ mix
        length = np.sqrt(1 + m @ m)
        mix -= np.outer(mix @ m, m) / (length * (1 + length))
        return mix, mix, shift @ mix, False
    level = -means @ mix
    level[0] = 1.0
    transform = mix - constant[:, None] * (centre @ mix)
    transform[:, 0] = constant
    return transform, mix, level, True


def _cholesky(correlation: Array) -> tuple[Array, Array | None]:
    """Give the upper factor, and the first combination of columns that vanishes, if any."""
    if len(correlation) == 0:
        return correlation, None
    root, failed_at = linalg.lapack.dpotrf(correlation)
    pivots = root.diagonal()[: failed_at - 1 if failed_at else None]
    weak = np.flatnonzero(pivots * pivots < _COLLINEAR)
    if not failed_at and not len(weak):
        return root, None
    column = weak[0] if len(weak) else failed_at - 1
    dependence = np.zeros(len(correlation))
    dependence[:column] = -np.linalg.solve(
        correlation[:column, :column], correlation[:column, column]
    )
    dependence[column] = 1.0
    return root, dependence

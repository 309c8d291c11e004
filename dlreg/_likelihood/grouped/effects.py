"""The estimated effects of groups, with what their errors need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dlreg._numerics.jets import Array
from dlreg._numerics.schur import BorderedMatrix, Factorisation

# The most entries of the information times right-hand sides that conjugate gradients are given.
_MOST_ITERATIVE_WORK = 2e9


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """Conditional modes of random effects, or the estimates of absorbed ones.

    A vector of all effects is each block's `values`, flattened, one block after another. To first
    order its error is `loadings` times the coefficients' whitened error, plus an independent part
    whose covariance is the conditional one (Kass and Steffey, 1989).

    Attributes
    ----------
    values : tuple of array
        For each block, levels by columns, on the link scale. The first absorbed block holds the
        intercept.
    loadings : array
        All effects by the columns of the estimate's `cov_factor`.
    factors : tuple of array
        For each block, the matrix that turns a level's standardised effects into its `values`.
    positions : array of int
        For each effect, the place of its standardised counterpart in `information`.
    information : BorderedMatrix
        Of the standardised effects, given the coefficients.
    is_iterative : bool
        Whether that is too large to factorise.
    rank : int
        How many absorbed effects count as parameters.
    components : tuple of array
        For each absorbed block, its levels' connected sets. A row whose levels lie in different
        sets has no estimable predictor.
    n_quad : int
        The nodes for each random effect. 1 is Laplace's approximation, and 0 is for no integral.
    is_rule_given : bool
        Whether the user chose `n_quad`.
    integration_error : float
        How much the log-likelihood still changed at the most nodes, if it never settled.
    """

    values: tuple[Array, ...]
    loadings: Array
    factors: tuple[Array, ...]
    positions: Array
    information: BorderedMatrix
    is_iterative: bool = False
    rank: int = 0
    components: tuple[Array, ...] = ()
    n_quad: int = 0
    is_rule_given: bool = False
    integration_error: float = 0.0

    @cached_property
    def _solver(self) -> Factorisation:
        return Factorisation(self.information, self.is_iterative)

    @cached_property
    def _standardising(self) -> Any:
        """The matrix of all effects by standardised ones."""
        blocks = [
            sparse.kron(sparse.identity(len(values)), factor)
            for values, factor in zip(self.values, self.factors, strict=True)
        ]
        matrix = sparse.block_diag(blocks, format="coo")
        return sparse.csr_matrix(
            (matrix.data, (matrix.row, self.positions[matrix.col])), matrix.shape
        )

    def solve(self, combinations: Any) -> Array:
        """Multiply a few combinations of the effects, which are rows, by their covariance."""
        right = (sparse.csr_matrix(combinations) @ self._standardising).toarray().T
        try:
            return (self._standardising @ self._solver.solve(right)).T
        except np.linalg.LinAlgError:
            return np.full(right.T.shape, np.nan)

    def conditional_covariance(self, left: Any, right: Any = None) -> Array:
        """Give the covariance of a few combinations of the effects, which are rows."""
        return (sparse.csr_matrix(left if right is None else right) @ self.solve(left).T).T

    def conditional_variance(self, combinations: Any) -> Array:
        """Give the variance of each of many combinations, which may be a sparse matrix."""
        rows = sparse.csr_matrix(combinations) @ self._standardising
        work = rows.shape[0] * self.information.cross.size
        if self.is_iterative and work > _MOST_ITERATIVE_WORK:
            raise ValueError(
                "With several large absorbed factors, the error of each row's effects needs a "
                f"solution of its own, and {rows.shape[0]:,} rows are too many. Ask for fewer "
                "rows or for an average, or use predict(), which gives no errors."
            )
        try:
            return self._solver.inverse_quadratic_forms(rows)
        except np.linalg.LinAlgError:
            return np.full(rows.shape[0], np.nan)

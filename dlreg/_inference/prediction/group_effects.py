"""What the effects of groups add to the linear predictors of some rows.

A row whose level was fitted gets that level's effects. For an unseen level, a random term adds a
variance, over which the law is averaged. Rows may also say, through their `matrices` and `codes`:

- a term without a matrix adds nothing, which is the typical group;
- a term without codes has a column for each of its effects, as the average of several rows does.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dlreg._design import Design, Rows
from dlreg._design.groups import UNSEEN, GroupedTerm
from dlreg._exceptions import unknown_name
from dlreg._numerics.jets import Array

RANDOM = ("predicted", "average", "zero")


def random_terms(design: Design) -> list[GroupedTerm]:
    return [term for term in design.grouped_terms if term.is_random]


def check_random(design: Design, random: Any) -> None:
    """Refuse a value of the keyword `random` that is unknown, or that could change nothing."""
    if not isinstance(random, str) or random not in RANDOM:
        raise ValueError(unknown_name("value of random", random, RANDOM))
    if random != "predicted" and not random_terms(design):
        raise ValueError(
            f"This model has no random effects, so random={random!r} means nothing. Leave it out. "
            "For an average over the rows, use get_prediction(average=True)."
        )


def with_random(design: Design, rows: Rows, random: str) -> Rows:
    """Give rows their groups' own random effects, those of an unseen group, or none."""
    keys = [term.key for term in random_terms(design)]
    if random == "zero":
        return replace(rows, matrices={k: m for k, m in rows.matrices.items() if k not in keys})
    if random == "average":
        unseen = np.full(int(rows.valid.sum()), UNSEEN)
        return replace(rows, codes=dict.fromkeys(design.groupings, unseen))
    return rows


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _effect_count(design: Design, term: GroupedTerm) -> int:
    return len(design.groupings[term.group].levels) * len(term.columns)


def _term_design(design: Design, term: GroupedTerm, matrix: Any, codes: Array | None) -> Any:
    """Give the sparse matrix of rows by the term's effects. An unseen level's row is empty."""
    matrix = _dense(matrix)
    if codes is None:
        return sparse.csr_matrix(matrix)
    seen, width = codes != UNSEEN, len(term.columns)
    columns = codes[seen, None].astype(np.int64) * width + np.arange(width)
    entries = matrix[seen].ravel(), columns.ravel(), np.r_[0, np.cumsum(seen) * width]
    return sparse.csr_matrix(entries, (len(codes), _effect_count(design, term)))


def effects_designs(design: Design, rows: Rows, matrices: Mapping[str, Any]) -> dict[str, Any]:
    """Give, for each parameter that has any, the sparse matrix of rows by all effects.

    `matrices` are those of the rows, or their derivatives in a covariate.
    """
    counts = [_effect_count(design, term) for term in design.grouped_terms]
    designs: dict[str, Any] = {}
    for term, start in zip(design.grouped_terms, np.cumsum([0, *counts]), strict=False):
        if term.key in matrices and term.key in rows.matrices:
            own = _term_design(design, term, matrices[term.key], rows.codes.get(term.group))
            if own.nnz:
                entries = own.data, own.indices + start, own.indptr
                placed = sparse.csr_matrix(entries, (own.shape[0], sum(counts)))
                earlier = designs.get(term.parameter)
                designs[term.parameter] = placed if earlier is None else earlier + placed
    return designs


def averaged_matrices(
    design: Design, rows: Rows, matrices: Mapping[str, Any], shares: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Average the grouped terms' matrices into one row, and give its codes.

    Fitted levels count by their shares, as their dummies would.
    """
    averaged, unseen = {}, {}
    for term in design.grouped_terms:
        if term.key in matrices and term.key in rows.matrices:
            matrix, codes = matrices[term.key], rows.codes.get(term.group)
            if codes is not None and (codes == UNSEEN).all():
                averaged[term.key], unseen[term.group] = (shares @ matrix)[None], codes[:1]
            else:
                averaged[term.key] = (_term_design(design, term, matrix, codes).T @ shares)[None]
    return averaged, unseen


def _variance_slices(design: Design) -> Iterator[tuple[GroupedTerm, slice]]:
    """Yield where each random term's parameters lie among the variance parameters."""
    start = 0
    for term in random_terms(design):
        width = len(term.columns)
        yield term, slice(start, start := start + width * (width + 1) // 2)


def _spread(params: Array, width: int) -> tuple[Array, Array]:
    """Give a term's standard deviations and its matrix of correlations."""
    below = np.zeros((width, width))
    below[np.tril_indices(width, -1)] = np.tanh(params[width:])
    return np.exp(params[:width]), np.eye(width) + below + below.T


def term_covariances(design: Design, params: Array) -> Iterator[tuple[GroupedTerm, Array]]:
    """Yield the covariance of each random term's effects, from the variance parameters."""
    for term, where in _variance_slices(design):
        sds, correlations = _spread(params[where], len(term.columns))
        yield term, np.outer(sds, sds) * correlations


def unseen_variances(
    design: Design, params: Array, rows: Rows, slopes: Mapping[str, Any] | None = None
) -> dict[str, tuple[Array, Array]]:
    """Give z'Sz over each predictor's unseen levels, and its gradient in the variance parameters.

    Given the `slopes` of the matrices in a covariate, give the derivatives of both in that.
    """
    variances: dict[str, tuple[Array, Array]] = {}
    for term, where in _variance_slices(design):
        codes = rows.codes.get(term.group)
        is_absent = term.key not in rows.matrices or (slopes is not None and term.key not in slopes)
        if is_absent or codes is None or not (codes == UNSEEN).any():
            continue
        width = len(term.columns)
        sds, correlations = _spread(params[where], width)
        left = _dense(rows.matrices[term.key]) * (codes == UNSEEN)[:, None] * sds
        right = left if slopes is None else 2 * _dense(slopes[term.key]) * sds
        value, gradient = variances.setdefault(
            term.parameter, (np.zeros(len(codes)), np.zeros((len(codes), len(params))))
        )
        by_column, (i, j) = left * (right @ correlations), np.tril_indices(width, -1)
        value += by_column.sum(axis=1)
        by_pair = left[:, i] * right[:, j] + left[:, j] * right[:, i]
        gradient[:, where] = np.hstack(
            [by_column + right * (left @ correlations), by_pair * (1 - correlations[i, j] ** 2)]
        )
    return variances

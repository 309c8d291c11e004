"""The scores that sandwich covariances are made of.

Scores are whitened by the estimate's `cov_factor` before they are squared, so the observed
information is the identity here, whatever the units of the covariates.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dlreg._inference.covariance.squares import Squares, meat_of
from dlreg._inference.fit import Fit
from dlreg._likelihood.estimate import COX_REID
from dlreg._likelihood.evaluation import row_scores
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_CELLS_AT_ONCE = 2**20
# An eigenvalue below this share of the largest is rounding.
_SINGULAR = 1e-13


def row_blocks(count: int, width: int) -> Iterator[slice]:
    """Split rows into blocks that take bounded memory."""
    step = max(_CELLS_AT_ONCE // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def inverse(matrix: Array) -> Array:
    """Invert a whitened information, or give NaN if it is singular."""
    if matrix.size and np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > _SINGULAR * values[-1]:
            return (vectors / values) @ vectors.T
    return np.full_like(matrix, np.nan)


def scores(fit: Fit) -> Array:
    """Give the whitened score of one copy of each row, times its sampling weight.

    A frequency says how many such copies there are, so it is left to the sums: it multiplies a
    square once, where a sampling weight multiplies it twice.
    """
    problem, estimate = fit.problem, fit.estimate
    rows, (width, size) = problem.observations, estimate.cov_factor.shape
    found = np.empty((len(rows), size))
    # The effects of groups tie the rows together, so those cannot be taken in blocks.
    for block in [slice(None)] if problem.grouped else row_blocks(len(rows), width):
        part = problem if problem.grouped else problem.take(block)
        found[block] = row_scores(part, estimate.params, estimate.integer) @ estimate.cov_factor
    if estimate.estimator == COX_REID:
        # The adjustment moves the shapes off the root of their scores.
        found -= rows.mean(found.T)
    if rows.sampling_weights is not None:
        found *= rows.sampling_weights[:, None]
    return found


def frequencies(problem: Problem) -> Array:
    """Give how many rows each row stands for."""
    found = problem.observations.frequencies
    return np.ones(len(problem.observations)) if found is None else found


def unit_squares(problem: Problem, factor: float = 1.0) -> tuple[Squares]:
    """Square the scores of the independent units: rows, subjects, or groups."""
    counts = frequencies(problem)
    units = np.arange(len(counts)) if problem.units is None else problem.units
    # Independent copies of a unit multiply its square, and copies within it its total.
    return (Squares(units, counts if problem.unit_copies is None else np.sqrt(counts), factor),)


def unit_meat(fit: Fit) -> Array:
    """Give the meat of HC0."""
    return meat_of(unit_squares(fit.problem), scores(fit))

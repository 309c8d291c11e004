"""Starts for covariates with a long tail.

The few rows in the tail have great leverage, and hold a slope near zero. A much steeper slope may
suit the bulk of the rows, and leave the tail where the law hardly changes any more. That is a
second maximum, which the same model finds if the covariate is winsorised.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.multimodality import CAPS, Tail, long_tails
from dlreg._optimize.start_values import first_start, maximize_with_restart
from dlreg._optimize.strategies.state import SearchState, screened_improvement
from dlreg._optimize.tolerances import TOL

# How far a start lies from the origin toward the winsorised fit.
_SHARES = (1.0, 0.5, 0.25)
# Factors on the slopes of the other parameters at such a start.
_SHAPE_FACTORS = (1.0, 0.0, -1.0, 3.0, -3.0)


def from_winsorised(state: SearchState) -> list[Optimum]:
    """Start from fits in which the long tails of covariates are pulled in."""
    maximizer, coordinates, whole = state.maximizer, state.maximizer.coordinates, state.problem
    if not state.incumbent.is_possible:
        return []
    tails = list(long_tails(whole.compact))
    if not tails or not _bulk_disagrees(maximizer, state.incumbent, tails):
        return []
    origin, starts = coordinates.coefficients(state.origin)[0], []
    # The bulk says little of a shape's slope, and the right one can make the tail likely again.
    factors = np.ones((len(_SHAPE_FACTORS), len(origin)))
    for tail in (x for x in tails if x.name != whole.structure.main):
        factors[:, whole.slices[tail.name].start + tail.column] = _SHAPE_FACTORS
    factors = np.unique(factors, axis=0)
    for k in range(len(CAPS)):
        problem = _winsorised(whole.compact, tails, k)
        try:
            bulk = Maximizer.of(problem).subsample(TOL.profile_rows)
        except ValueError:  # columns that differ only in their tails
            continue
        optimum = maximize_with_restart(bulk, first_start(bulk), (), TOL.base_model)
        if optimum.is_possible:
            params = bulk.coordinates.coefficients(optimum.point)[0]
            end = bulk.coordinates.integer(optimum.point)
            for share in _SHARES:
                moved = origin + share * (params - origin)
                trials = np.array([coordinates.point(moved * x, end) for x in factors])
                starts.append(trials[maximizer.objective.value(trials).argmax()])
    return screened_improvement(maximizer, starts, state.incumbent)


def _bulk_disagrees(maximizer: Maximizer, best: Optimum, tails: list[Tail]) -> bool:
    """Tell whether the rows outside the tails reject the incumbent, by a score test."""
    rows = np.flatnonzero(np.all([tail.x <= tail.caps[-1] for tail in tails], axis=0))
    if not len(rows):
        return True
    rows, weights = rows[:: len(rows) // TOL.screening_rows + 1], maximizer.rows.weights
    likelihood = maximizer.objective.row_likelihood(best.point)
    bulk = likelihood.take(rows, None if weights is None else weights[rows])
    _, score, hessian = bulk.derivatives(best.point)
    if not np.isfinite(hessian).all():
        return True
    free = ~maximizer.held_mask(best.held)
    eigenvalues, vectors = np.linalg.eigh(-hessian[np.ix_(free, free)])
    gains = 0.5 * (score[free] @ vectors) ** 2 / np.maximum(eigenvalues, TOL.least_curvature)
    return bool(gains.sum() > TOL.bulk_gain)


def _winsorised(problem: Problem, tails: list[Tail], k: int) -> Problem:
    """Cap every tail at the quantile `CAPS[k]`."""
    capped = {name: problem.matrices[name].copy() for name in {tail.name for tail in tails}}
    for tail in tails:
        capped[tail.name][:, tail.column] = tail.sign * np.minimum(tail.x, tail.caps[k])
    return replace(problem, matrices={**problem.matrices, **capped})

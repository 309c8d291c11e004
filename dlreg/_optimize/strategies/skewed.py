"""Starts for covariates with a long tail.

The few rows in the tail have great leverage, and hold a slope near zero. A much steeper slope may
suit the bulk of the rows, and leave the tail where the law hardly changes any more. That is a
second maximum, which the same model finds if the covariate is winsorised.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.start_values import first_start, maximize_with_restart
from dlreg._optimize.strategies.state import SearchState, screened_improvement
from dlreg._optimize.tolerances import TOL

# The quantiles at which a tail is winsorised, among the values above the least.
_CAPS = np.array([0.4, 0.8])
# How far a start lies from the origin toward the winsorised fit.
_SHARES = np.array([1.0, 0.5, 0.25])


class _Tail(NamedTuple):
    """A long tail in a column of a parameter's design. `x` is signed so that it is the upper."""

    name: str
    column: int
    sign: int
    x: Array
    caps: Array


def from_winsorised(state: SearchState) -> list[Optimum]:
    """Start from fits in which the long tails of covariates are pulled in."""
    maximizer, coordinates, whole = state.maximizer, state.maximizer.coordinates, state.problem
    if not state.incumbent.is_possible:
        return []
    tails = list(_long_tails(whole.compact))
    if not tails or not _bulk_disagrees(maximizer, state.incumbent, tails):
        return []
    origin, starts = coordinates.coefficients(state.origin)[0], []
    for k in range(len(_CAPS)):
        problem = _winsorised(whole.compact, tails, k)
        try:
            bulk = Maximizer.of(problem).subsample(TOL.profile_rows)
        except ValueError:  # columns that differ only in their tails
            continue
        optimum = maximize_with_restart(bulk, first_start(bulk), (), TOL.base_model)
        if optimum.is_possible:
            params = bulk.coordinates.coefficients(optimum.point)[0]
            end = bulk.coordinates.integer(optimum.point)
            trials = np.array(
                [coordinates.point(origin + t * (params - origin), end) for t in _SHARES]
            )
            # The steepest start at which the tail is possible, and the best.
            values = maximizer.objective.value(trials)
            chosen = {*np.flatnonzero(values > TOL.impossible)[:1], values.argmax()}
            starts += [trials[i] for i in sorted(chosen)]
    return screened_improvement(maximizer, starts, state.incumbent)


def _bulk_disagrees(maximizer: Maximizer, best: Optimum, tails: list[_Tail]) -> bool:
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


def _long_tails(problem: Problem) -> Iterator[_Tail]:
    step = len(problem.observations) // TOL.screening_rows + 1
    for name in problem.slices:
        if is_constant(matrix := problem.matrices[name]):
            continue
        # The columns of a smooth follow a tail by themselves.
        is_plain = problem.penalty[problem.slices[name]] == 0
        for column, ordered in enumerate(np.sort(matrix[::step], axis=0).T):
            for sign in (1, -1) if is_plain[column] and ordered[0] < ordered[-1] else ():
                x = sign * ordered[::sign]
                above = x[x > x[0]]
                caps = above[(_CAPS * len(above)).astype(int)]
                if x[-1] - caps[-1] > TOL.long_tail * (caps[-1] - x[0]):
                    yield _Tail(name, column, sign, sign * matrix[:, column], caps)


def _winsorised(problem: Problem, tails: list[_Tail], k: int) -> Problem:
    """Cap every tail at the quantile `_CAPS[k]`."""
    capped = {name: problem.matrices[name].copy() for name in {tail.name for tail in tails}}
    for tail in tails:
        capped[tail.name][:, tail.column] = tail.sign * np.minimum(tail.x, tail.caps[k])
    return replace(problem, matrices={**problem.matrices, **capped})

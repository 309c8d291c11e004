"""Starts for covariates with a long tail.

The few rows in the tail have great leverage, and hold a slope near zero. A much steeper slope may
suit the bulk of the rows, and leave the tail where the law hardly changes any more. That is a
second maximum, which the same model finds if the covariate is winsorised.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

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


def from_winsorised(state: SearchState) -> list[Optimum]:
    """Start from fits in which the long tails of covariates are pulled in."""
    maximizer, coordinates = state.maximizer, state.maximizer.coordinates
    # Otherwise the model is a regression on log time with one maximum, as DW and NB are.
    if not maximizer.may_be_multimodal or not state.incumbent.is_possible:
        return []
    origin, starts = coordinates.coefficients(state.origin)[0], []
    for problem in _winsorised(state.problem.compact):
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


def _winsorised(problem: Problem) -> list[Problem]:
    """Give the problem with its long tails capped at each of `_CAPS`, if it has any."""
    designs = [dict(problem.matrices) for _ in _CAPS]
    step = len(problem.observations) // TOL.screening_rows + 1
    for name in problem.slices:
        matrix = problem.matrices[name]
        tails = [(j, s, _caps(s * x)) for j, x in enumerate(matrix[::step].T) for s in (1, -1)]
        tails = [tail for tail in tails if len(tail[2])]
        for k, matrices in enumerate(designs if tails else ()):
            capped = matrices[name] = matrix.copy()
            for j, sign, caps in tails:
                capped[:, j] = sign * np.minimum(sign * capped[:, j], caps[k])
    if all(designs[0][name] is problem.matrices[name] for name in problem.slices):
        return []
    return [replace(problem, matrices=matrices) for matrices in designs]


def _caps(x: Array) -> Array:
    """Give the caps of a long upper tail, or none."""
    above = np.sort(x[x > (least := x.min())])
    if len(above):
        caps = above[(_CAPS * len(above)).astype(int)]
        if above[-1] - caps[-1] > TOL.long_tail * (caps[-1] - least):
            return caps
    return np.empty(0)

"""The search under random effects: enough quadrature nodes, and no worse than no effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.quadrature import QuadratureLikelihood
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of, with_enough_nodes
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import ascend
from dlreg._optimize.local import Maximizer
from dlreg._optimize.start_values import first_start

# On more rows than this, a subsample of this size tells how many nodes will be needed.
_PILOT_ROWS = 10_000
# If more nodes change the maximum by more than this, the coarser search may have been misled.
_MISLEADING = 0.1
# The log standard deviation, per unit of a column, from which effects grow out of a fit without.
_LOG_SMALL_SD = -4.0
_TIE = 1e-6
# The number of nodes is checked again after this many Newton steps, at most so many times.
_LEG, _MOST_LEGS = 15, 12


@np.errstate(all="ignore")
def search_random_effects(
    search: Callable[..., Estimate], problem: Problem, start: Array | None, **limits: Any
) -> Estimate:
    """Run `search`, which maximises an objective as it stands, until the integral is accurate."""
    estimate = _accurate(search, problem, _first_objective(problem), start, limits)
    if start is not None or limits.get("maxiter") is not None:
        return estimate
    plain = search(replace(problem, grouped=()))
    held = any(block.held is not None for block in problem.grouped)
    if held or not plain.llf > estimate.llf + _TIE:
        return estimate
    nested = np.concatenate([plain.params, *map(_small_variances, problem.grouped)])
    try:
        other = _accurate(search, problem, objective_of(problem), nested, {})
    except ValueError:  # at a limit with a sharp edge, any effect makes the data impossible
        other = estimate
    best = max(estimate, other, key=lambda found: found.llf)
    return replace(best, converged=best.converged and best.llf > plain.llf - 0.01)


def _small_variances(block: GroupedBlock) -> Array:
    log_sds = _LOG_SMALL_SD - 0.5 * np.log((block.matrix**2).mean(axis=0))
    return np.r_[log_sds, np.zeros(len(block.variance_labels) - block.width)]


def _first_objective(problem: Problem) -> Objective:
    objective = objective_of(problem)
    share = _PILOT_ROWS / len(objective.rows)
    if share > 0.2 or not (isinstance(objective, QuadratureLikelihood) and objective.is_accurate):
        return objective
    pilot = objective.subsample(_PILOT_ROWS)
    start = first_start(Maximizer(pilot, 0))[None]
    end = ascend(
        lambda x, _: pilot.derivatives(x),
        start,
        box=pilot.coordinates.box,
        tolerance=0.01,
        maxiter=12,
    )
    enough = with_enough_nodes(pilot, end.point[0], share)[0]
    assert isinstance(enough, QuadratureLikelihood)
    return objective.with_nodes(enough.n_quad)


def _accurate(
    search: Callable[..., Estimate],
    problem: Problem,
    objective: Objective,
    start: Array | None,
    limits: dict[str, Any],
) -> Estimate:
    """Search with few nodes, and follow that maximum as the rule grows."""
    estimate = first = search(problem, start, objective=objective, **limits)
    maxiter, coarse = limits.get("maxiter"), objective
    is_unfinished = False
    for _ in range(_MOST_LEGS):
        finer, error = with_enough_nodes(
            objective, objective.coordinates.point(estimate.params, None)
        )
        # An integral that does not settle is too rough to maximise any further.
        if finer is objective and (error or not is_unfinished):
            break
        objective, steps = finer, _LEG if maxiter is None else maxiter
        estimate = search(problem, estimate.params, objective=objective, maxiter=steps)
        is_unfinished = maxiter is None and not estimate.converged and estimate.iterations >= steps
    if objective is not coarse and maxiter is None and not error:
        if not estimate.converged or estimate.boundary is not None:
            estimate = search(problem, estimate.params, objective=objective)
        estimate = replace(estimate, modes=(estimate.llf, *first.modes[1:]))
        if start is None and abs(estimate.llf - first.llf) > _MISLEADING:
            again = search(problem, objective=objective)
            estimate = again if again.llf > estimate.llf - _TIE else estimate
        point = objective.coordinates.point(estimate.params, None)
        if with_enough_nodes(objective, point)[0] is not objective:
            return _accurate(search, problem, objective, estimate.params, {})
    assert estimate.effects is not None
    error = error or estimate.effects.integration_error
    is_given = problem.n_quad is not None
    return replace(
        estimate, effects=replace(estimate.effects, integration_error=error, is_rule_given=is_given)
    )

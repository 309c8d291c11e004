"""The search for the global maximum.

1. Least squares on log time gives an origin (`start_values`).
2. Each start strategy adds local optima (`strategies`). The first profiles every shape.
3. The best is followed to any limit, and its flat directions are found (`diagnosis`).
4. That becomes coefficients, their covariance and a description of the limit (`boundary`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import best_integer
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.boundary import estimate_from
from dlreg._optimize.diagnosis import Diagnosis, diagnose
from dlreg._optimize.exchangeable import relabelled
from dlreg._optimize.grouped import search_random_effects
from dlreg._optimize.linear_coordinates import resumed_if_unfinished
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.multimodality import in_canonical_order, may_be_multimodal
from dlreg._optimize.smoothness import has_open_smoothness, search_smooths
from dlreg._optimize.start_values import first_start
from dlreg._optimize.strategies import BASIC_STRATEGIES, STRATEGIES
from dlreg._optimize.strategies.nested import from_constant
from dlreg._optimize.strategies.state import SearchState, maximize_fully
from dlreg._optimize.tolerances import TOL

# Another optimiser, which runs first: from a maximizer and a start to a point, and whether it used
# up the iterations that the user allowed.
FirstLeg = Callable[[Maximizer, Array], tuple[Array, bool]]


def search(
    problem: Problem,
    start: Array | None = None,
    *,
    maxiter: int | None = None,
    first_leg: FirstLeg | None = None,
) -> Estimate:
    """Find the supremum of the likelihood, or with `start` the one uphill from there."""
    limits = {"maxiter": maxiter, "first_leg": first_leg}
    if has_open_smoothness(problem):
        return search_smooths(search, problem, start, **limits)
    if problem.grouped and problem.grouped[0].is_random:
        return search_random_effects(search_objective, problem, start, **limits)
    return search_objective(problem, start, maxiter=maxiter, first_leg=first_leg)


def search_objective(
    problem: Problem,
    start: Array | None = None,
    *,
    objective: Objective | None = None,
    extra_starts: Sequence[Array] = (),
    maxiter: int | None = None,
    first_leg: FirstLeg | None = None,
) -> Estimate:
    """Maximise the problem's objective as it stands.

    `start` and `extra_starts` are coefficients. The first replaces the global search, and the
    others are tried beside it. With a `first_leg`, `maxiter` is that optimiser's own affair.
    """
    with np.errstate(all="ignore"):
        limit = TOL.final.maxiter if maxiter is None or first_leg is not None else maxiter
        if start is None and objective is None:
            problem = in_canonical_order(problem)
        maximizer = Maximizer(objective or objective_of(problem), limit)
        origin = first_start(maximizer)
        point = origin if start is None else _checked_start(problem, maximizer, start)
        is_exhausted = limit == 0
        if first_leg is not None:
            point, is_exhausted = first_leg(maximizer, point)
        if is_exhausted:
            stopped = Maximizer(maximizer.objective, 0)
            return _local_estimate(problem, stopped, stopped.maximize_from(point), origin)
        if start is not None:
            return _local_estimate(problem, maximizer, maximize_fully(maximizer, point), origin)
        given = [_point_of(problem, maximizer, params) for params in extra_starts]
        return _global_estimate(SearchState(problem, maximizer, point, search, given), origin)


def _point_of(problem: Problem, maximizer: Maximizer, params: Array) -> Array:
    return maximizer.coordinates.point(params, best_integer(problem, params))


def _checked_start(problem: Problem, maximizer: Maximizer, params: Array) -> Array:
    point = _point_of(problem, maximizer, params)
    if not np.isfinite(maximizer.objective.value(point)):
        raise ValueError(
            "The data are impossible at start_params, which are on the link scale. Give "
            "values nearer the data, or leave start_params out."
        )
    return point


def _require_possible(best: Optimum) -> None:
    if not best.is_possible:
        raise ValueError(
            "No coefficients were found under which these data are possible. Check fixed= and "
            "the links, add an intercept, or give start_params."
        )


def _local_estimate(
    problem: Problem, maximizer: Maximizer, optimum: Optimum, origin: Array
) -> Estimate:
    _require_possible(optimum)
    diagnosis = diagnose(maximizer, optimum, origin)
    return estimate_from(problem, *resumed_if_unfinished(maximizer, diagnosis, origin), [], search)


def _global_estimate(state: SearchState, origin: Array) -> Estimate:
    maximizer = state.maximizer
    for strategy in STRATEGIES if may_be_multimodal(state.problem) else BASIC_STRATEGIES:
        state.optima.extend(strategy(state))
    best = _chosen(maximizer, state.optima)
    _require_possible(best)
    diagnosis = diagnose(maximizer, best, origin, state.profiles)
    for optimum in _preferred_if_tied(state, diagnosis):
        if optimum.value > -np.inf:
            other = diagnose(maximizer, optimum, origin)
            if other.optimum.value > diagnosis.optimum.value - TOL.tie:
                diagnosis = other
    maximizer, diagnosis = resumed_if_unfinished(maximizer, diagnosis, origin)
    modes = [x.value for x in state.optima if x is not best and (x.held or x.gain < TOL.mode_gain)]
    checks_limits = not _profiles_rule_out_limits(state, diagnosis)
    return estimate_from(state.problem, maximizer, diagnosis, modes, search, checks_limits)


def _chosen(maximizer: Maximizer, optima: Sequence[Optimum]) -> Optimum:
    """Pick the highest optimum, and settle ties so that rounding does not decide them."""
    # A free optimum that only ties with the rising end of a profile was on its way there.
    best = max(optima, key=lambda optimum: optimum.value + TOL.settled * bool(optimum.held))
    ends = [x for x in optima if x.held and x.value > best.value - TOL.distinct_modes]
    if not best.held or len(ends) < 2:
        return best
    # Two paths can lead to one law. Huge coefficients keep fewer of its digits.
    sizes = [np.abs(maximizer.coordinates.coefficients(x.point)[0]).max(initial=0) for x in ends]
    is_huge = sizes[ends.index(best)] > TOL.huge_coefficient
    return ends[int(np.argmin(sizes))] if is_huge else best


def _profiles_rule_out_limits(state: SearchState, diagnosis: Diagnosis) -> bool:
    """Tell whether the profiles show that no limit of the family is higher than the optimum."""
    maximizer, best = state.maximizer, diagnosis.optimum
    if diagnosis.paths or diagnosis.flat.size or not best.has_converged:
        return False
    if not (maximizer.is_truncated or maximizer.coordinates.varying):
        return True
    # The slopes may have other maxima at a limit, so there the profiles must trail by much.
    own = [x for x in state.profiles if not maximizer.structure.is_part(x.name)]
    ends = [x.optima[x.outermost(side)].value for x in own for side in x.open_sides]
    is_far_behind = bool(ends) and max(ends) < best.value - TOL.hopeless
    return is_far_behind and not maximizer.varying_shapes


def _preferred_if_tied(state: SearchState, diagnosis: Diagnosis) -> list[Optimum]:
    """Give optima with the conventional labels, or with constant shapes under separation."""
    maximizer, structure = state.maximizer, state.maximizer.structure
    if (twin := relabelled(maximizer.objective, diagnosis.optimum.point)) is not None:
        return maximizer.maximize([twin])
    if not diagnosis.flat.size:
        return []
    # Separated rows say nothing of their shapes, which can drift until a tail has no mean.
    flat = [
        name
        for name, where in maximizer.coordinates.slices.items()
        if np.linalg.norm(diagnosis.flat[where]) > TOL.block_loading
    ]
    shapes = [n for n in maximizer.coordinates.varying if n in flat and not structure.is_part(n)]
    return from_constant(state, shapes) if structure.main in flat else []

"""A problem's likelihood as a function of its coefficients, row by row if need be.

Without groups the coefficients themselves serve as coordinates. With groups, the effects are found
in the search's coordinates, and the derivatives are carried back by the chain rule.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dlreg._likelihood.basis import raw_basis
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.grouped.base import GroupedLikelihood
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of, with_enough_nodes
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Jet

_STEP = 1e-6


def _without_integer(problem: Problem, integer: float | None) -> Problem:
    name = problem.structure.integer
    if name is None:
        return problem
    assert integer is not None
    return replace(problem, structure=problem.structure.holding({name: integer}))


def _plain(problem: Problem, integer: float | None) -> RowLikelihood:
    structure = _without_integer(problem, integer).structure
    bases = {name: raw_basis(problem.matrices[name]) for name in structure.links}
    return RowLikelihood(Coordinates(structure, bases), bases, problem.observations)


def _at(problem: Problem, params: Array, integer: float | None) -> tuple[Objective, Array]:
    if not problem.grouped:
        return _plain(problem.compact, integer), params
    objective = objective_of(problem.unpenalised.estimating(problem.n_quad, is_adjusted=False))
    point = objective.coordinates.point(params, integer)
    return with_enough_nodes(objective, point)[0], point


def _by_coefficients(coordinates: Coordinates, point: Array) -> Array:
    """Give the derivatives of the coordinates by the coefficients."""
    jacobian = coordinates.coefficients(point)[1]
    moving = np.flatnonzero(jacobian.any(axis=0))
    inverse = np.zeros(jacobian.T.shape)
    if len(moving) == len(jacobian):
        inverse[moving] = np.linalg.inv(jacobian[:, moving])
    else:  # a variance of exactly zero
        inverse[:] = np.linalg.pinv(jacobian)
    return inverse


def log_likelihood(problem: Problem, params: Array, integer: float | None) -> float:
    """Give the log-likelihood, with any group effects integrated or maximised out."""
    objective, point = _at(problem, params, integer)
    return float(objective.value(point))


def derivatives(
    problem: Problem, params: Array, integer: float | None, order: int = 2
) -> tuple[Array, Array]:
    """Give the score and, at order 2, the Hessian."""
    objective, point = _at(problem, params, integer)
    value, score, hessian = objective.derivatives(point, order=order)
    if not problem.grouped:
        return score, hessian
    coordinates = objective.coordinates
    inverse = (
        _by_coefficients(coordinates, point)
        if np.isfinite(value)
        else np.full((len(point), len(params)), np.nan)
    )
    score = score @ inverse
    if order == 1:
        return score, hessian
    bend = np.zeros_like(hessian)
    for k, step in enumerate(_STEP * np.eye(len(point))[: coordinates.continuous]):
        above, below = (coordinates.coefficients(point + x)[1] for x in (step, -step))
        bend[k] = score @ (above - below) / (2 * _STEP)
    return score, inverse.T @ (
        objective.exact_hessian(point, hessian) - 0.5 * (bend + bend.T)
    ) @ inverse


def row_log_likelihoods(problem: Problem, params: Array, integer: float | None) -> Array:
    """Give each row's log-probability, unweighted."""
    if problem.has_random_effects:
        raise ValueError(
            "Under random effects the rows of a group share one integral, so no row has a "
            "log-likelihood of its own. Use loglike, which is the sum over the groups."
        )
    if problem.grouped:
        objective, point = _at(problem, params, integer)
        likelihood = objective.row_likelihood(point)
    else:
        likelihood, point = _plain(problem, integer), params
    terms = likelihood.row_terms(
        likelihood.predictors(point), likelihood.effects, 0, weighted=False
    )
    terms = np.where(np.isnan(terms), -np.inf, terms)
    return _on_all_rows(problem, terms) if problem.grouped else terms


def row_scores(problem: Problem, params: Array, integer: float | None) -> Array:
    """Give each row's score, unweighted. It is zero for a row of weight zero.

    Absorbed effects move with the coefficients. Under random effects the rows of a unit have parts
    of its score, which mean nothing apart.
    """
    if problem.grouped:
        objective, point = _at(problem, params, integer)
        assert isinstance(objective, GroupedLikelihood)
        scores = objective.row_scores(point) @ _by_coefficients(objective.coordinates, point)
        weights = objective.rows.weights
        return _on_all_rows(problem, scores if weights is None else scores / weights[:, None])
    likelihood = _plain(problem, integer)
    terms = likelihood.row_terms(likelihood.predictors(params, 1), {}, 1, weighted=False)
    scores = likelihood.score_matrix(terms.grad if type(terms) is Jet else {})
    if problem.observations.weights is not None:
        scores[problem.observations.weights == 0] = 0.0
    return scores


def _on_all_rows(problem: Problem, values: Array) -> Array:
    """Give the rows of weight zero a zero, beside the values of a grouped problem's others."""
    if problem.compact is problem:
        return values
    whole = np.zeros((len(problem.observations), *values.shape[1:]))
    whole[np.flatnonzero(np.asarray(problem.observations.weights))] = values
    return whole


def best_integer(problem: Problem, params: Array) -> float | None:
    """Give the end of the support that suits these coefficients best, if it is free."""
    if problem.structure.integer is None:
        return None
    compact, floor = problem.compact, problem.largest_count
    if problem.grouped:
        objective = objective_of(problem.unpenalised)
    else:
        bases = {name: raw_basis(compact.matrices[name]) for name in problem.structure.links}
        coordinates = Coordinates(problem.structure, bases, floor)
        objective = RowLikelihood(coordinates, bases, compact.observations)

    def values(excesses: Array) -> Array:
        if problem.grouped:
            points = [objective.coordinates.point(params, floor + x) for x in excesses]
            return objective.value(np.array(points))
        return objective.value(
            np.column_stack([np.tile(params, (len(excesses), 1)), np.log(excesses)])
        )

    return floor + best_whole_number(values, np.unique(np.round(2.0 ** np.arange(0, 52, 0.5))))


def best_whole_number(values: Callable[[Array], Array], grid: Array, tie: float = 0.0) -> float:
    """Narrow a grid around its best point, until the neighbours are adjacent or within `tie`."""
    while True:
        heights = values(grid)
        best = int(np.argmax(heights))
        around = slice(max(best - 1, 0), best + 2)
        low, high = grid[around][0], grid[around][-1]
        finer = np.unique(np.round(np.r_[np.linspace(low, high, 9), grid[best]]))
        if np.isin(finer, grid).all() or not heights[best] - heights[around].min() > tie:
            return float(grid[best])
        grid = finer

"""A problem's likelihood as a function of its coefficients, row by row if need be."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlreg._likelihood.basis import raw_basis
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Jet, value_of


def _at(problem: Problem, params: Array, integer: float | None) -> tuple[RowLikelihood, Array]:
    structure = problem.structure
    if structure.integer is not None:
        assert integer is not None
        structure = structure.holding({structure.integer: integer})
    bases = {name: raw_basis(problem.matrices[name]) for name in structure.links}
    return RowLikelihood(Coordinates(structure, bases), bases, problem.observations), params


def log_likelihood(problem: Problem, params: Array, integer: float | None) -> float:
    """Give the weighted sum of the rows' log-probabilities."""
    likelihood, point = _at(problem.compact, params, integer)
    return float(likelihood.value(point))


def derivatives(
    problem: Problem, params: Array, integer: float | None, order: int = 2
) -> tuple[Array, Array]:
    """Give the score and, at order 2, the Hessian."""
    likelihood, point = _at(problem.compact, params, integer)
    return likelihood.derivatives(point, order=order)[1:]


def row_log_likelihoods(problem: Problem, params: Array, integer: float | None) -> Array:
    """Give each row's log-probability, unweighted."""
    likelihood, point = _at(problem, params, integer)
    terms = np.concatenate([value_of(terms) for _, terms in likelihood.terms(point)])
    return np.where(np.isnan(terms), -np.inf, terms)


def row_scores(problem: Problem, params: Array, integer: float | None) -> Array:
    """Give each row's score, unweighted. It is zero for a row of weight zero."""
    likelihood, point = _at(problem, params, integer)
    scores, start = np.zeros((len(problem.observations), len(params))), 0
    for block, terms in likelihood.terms(point, order=1):
        rows = slice(start, start := start + len(block.rows))
        for index, slope in terms.grad.items() if type(terms) is Jet else ():
            columns = block.columns[index]
            where = likelihood.coordinates.variables[index].span
            scores[rows, where] = np.atleast_2d(
                slope if columns is None else columns.array * slope
            ).T
    if problem.observations.weights is not None:
        scores[problem.observations.weights == 0] = 0.0
    return scores


def best_integer(problem: Problem, params: Array) -> float | None:
    """Give the end of the support that suits these coefficients best, if it is free."""
    if problem.structure.integer is None:
        return None
    compact, floor = problem.compact, problem.largest_count
    bases = {name: raw_basis(compact.matrices[name]) for name in problem.structure.links}
    likelihood = RowLikelihood(
        Coordinates(problem.structure, bases, floor), bases, compact.observations
    )

    def values(excesses: Array) -> Array:
        points = np.column_stack([np.tile(params, (len(excesses), 1)), np.log(excesses)])
        return likelihood.value(points)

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

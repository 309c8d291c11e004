"""Chooses the objective of a problem."""

from __future__ import annotations

from dlreg._likelihood.centring import suitable_coordinates
from dlreg._likelihood.grouped.concentrated import AdjustedLikelihood, ConcentratedLikelihood
from dlreg._likelihood.grouped.laplace import LaplaceLikelihood
from dlreg._likelihood.grouped.quadrature import QuadratureLikelihood
from dlreg._likelihood.grouped.variances import VarianceCoordinates
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array

# Quadrature is the default for one grouping with up to this many effects.
_MOST_QUADRATURE_EFFECTS = 2
# The rules that are tried in turn, for one effect and for two.
_NODES = {1: (7, 11, 15, 23, 35, 55, 85, 131, 201), 2: (5, 7, 11, 15, 21, 31, 45)}
# A rule is accurate if the next one changes the log-likelihood by less than this.
_QUADRATURE_TOLERANCE = 3e-4


def objective_of(problem: Problem) -> Objective:
    """Give what is to be maximised, on the distinct rows, in the coordinates that suit it.

    If the number of quadrature nodes is open, it has the fewest. See `with_enough_nodes`.
    """
    structure, bases, compact = problem.structure, problem.bases, problem.compact
    rows, blocks = compact.observations, compact.grouped
    floor = 0.0 if structure.integer is None else problem.largest_count
    variances = [VarianceCoordinates.of(block) for block in blocks if block.is_random]
    coordinates = suitable_coordinates(structure, bases, rows, floor, variances)
    likelihood = RowLikelihood(coordinates, bases, rows)
    if not blocks:
        return likelihood
    if problem.absorbed is not None:
        kind = AdjustedLikelihood if problem.is_adjusted else ConcentratedLikelihood
        return kind(likelihood, blocks, problem.absorbed)
    width = sum(block.width for block in blocks)
    is_small = len({block.group for block in blocks}) == 1 and width <= _MOST_QUADRATURE_EFFECTS
    if problem.n_quad == 1 or (problem.n_quad is None and not is_small):
        return LaplaceLikelihood(likelihood, blocks)
    n_quad = problem.n_quad or _NODES[width][0]
    return QuadratureLikelihood(likelihood, blocks, n_quad, is_accurate=problem.n_quad is None)


def with_enough_nodes(
    objective: Objective, point: Array, share: float = 1.0
) -> tuple[Objective, float]:
    """Add quadrature nodes until the value at a point settles, if their number is open.

    Gives that objective, and the change that is left if even the largest rule did not settle.
    The objective may be a subsample with this `share` of the rows, whose errors will add up.
    """
    if not (isinstance(objective, QuadratureLikelihood) and objective.is_accurate):
        return objective, 0.0
    rules = _NODES[objective.width]
    place = min(rules.index(objective.n_quad), len(rules) - 2)
    fewer = objective if rules[place] == objective.n_quad else objective.with_nodes(rules[place])
    value = fewer.value(point)
    for count in rules[place + 1 :]:
        more = objective if count == objective.n_quad else objective.with_nodes(count)
        change = abs((finer := more.value(point)) - value)
        if not change > share * _QUADRATURE_TOLERANCE:
            return fewer if fewer.n_quad > objective.n_quad else objective, 0.0
        fewer, value = more, finer
    return fewer, float(change)

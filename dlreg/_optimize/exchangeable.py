"""Label switching: the conventional order of parameters that can be exchanged, as in DAW."""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array


def relabelled(objective: Objective, point: Array) -> Array | None:
    """Give the conventional point with the same law, if that is another one."""
    coordinates, bases = objective.coordinates, objective.bases
    structure = coordinates.structure
    own = [parameter.name for parameter in structure.family.parameters]
    # Covariates, offsets and the effects of groups tell the parameters apart.
    if not isinstance(objective, RowLikelihood) or objective.rows.offsets:
        return None
    if not all(n in coordinates.levels and n in bases and bases[n].size == 1 for n in own):
        return None
    coefficients = coordinates.coefficients(point)[0]
    units = {name: bases[name].to_coefficients[0, 0] for name in own}
    predictors = dict.fromkeys(structure.links, np.float64(0.0))
    predictors |= {n: coefficients[coordinates.levels[n]] / units[n] for n in own}
    values = structure.working(predictors)
    conventional = structure.family.relabelled(values)
    if all(conventional[name] is values[name] for name in own):
        return None
    power = structure.family.power(conventional)
    for name in own:
        predictor = structure.links[name].from_working(conventional[name], power)
        coefficients[coordinates.levels[name]] = predictor * units[name]
    return coordinates.point(coefficients, None)


def has_unusual_order(problem: Problem, estimate: Estimate) -> bool:
    """Tell whether exchangeable parameters are not in the order that the search gives them."""
    objective = objective_of(problem)
    point = objective.coordinates.point(estimate.params, estimate.integer)
    return relabelled(objective, point) is not None

"""All that serves only a family whose parameters share a range, as DL's do.

The range ends where P(Y = 0) reaches zero for some row, and the maximum often lies on that edge.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlreg._likelihood.objective import Objective
from dlreg._likelihood.row_likelihood import BARRIERS
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import Ascent
from dlreg._optimize.tolerances import TOL
from dlreg.families._family import Family, Values

# The models that are tried for the user when the maximum is on the edge.
ALTERNATIVES = ("DW", "DG")


def barrier_method(
    run: Callable[..., Ascent], objective: Objective, points: Array, maxiter: int
) -> Ascent:
    """Maximise llf + t * sum of log P(Y = 0) for falling t, each time from the last optimum.

    See Boyd and Vandenberghe (2004), Convex Optimization, section 11.3. Steps along a curved edge
    are short, so every `run` may take all the iterations that are allowed.
    """
    for weight in BARRIERS:
        end = run(objective.with_barrier(weight), points, maxiter=maxiter, is_smooth=False)
        points = end.point
    return end


def is_inside(family: Family, values: Values) -> Array:
    """Flag the working values that are inside the range."""
    if not family.has_joint_range:
        return np.array(True)
    return family.bind(values).plain().log_mass(0.0) > -np.inf


def is_on_edge(objective: Objective, point: Array) -> bool:
    """Tell whether P(Y = 0) has all but vanished for some row."""
    family = objective.coordinates.structure.family
    if not family.has_joint_range:
        return False
    for _, values, _ in objective.row_likelihood(point).laws(point):
        law = family.bind(values)
        median = np.ceil(np.exp(law.log_time(np.float64(0.0))))
        if np.any(law.log_mass(0.0) - law.log_mass(median) < np.log(TOL.edge_ratio)):
            return True
    return False

"""How groupings of the rows relate. A grouping is an array of codes from 0 up."""

from __future__ import annotations

import numpy as np

from dlreg._inference.fit import FittedData
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array


def crossed(first: Array, second: Array) -> Array:
    """Code the pairs of levels that occur, in sorted order."""
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether every level of `inner` lies within one level of `outer`."""
    owner = np.empty(inner.max() + 1, dtype=outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def unit_count(problem: Problem) -> float:
    """Count the independent units of positive weight."""
    if problem.units is None or not problem.has_random_effects:
        return problem.observations.subject_count
    return float(np.count_nonzero(np.bincount(problem.units, problem.observations.weights)))


def require_whole_units(data: FittedData, clusters: Array, what: str) -> None:
    """Refuse clusters that split a subject, or rows which share a random effect."""
    units, weights = data.problem.units, data.problem.observations.weights
    used = slice(None) if weights is None else weights > 0
    subjects = data.problem.observations.subjects
    if subjects is not None and not is_nested(subjects[used], clusters[used]):
        raise ValueError(
            f"{what} splits the episodes of a subject, and only whole subjects are independent. "
            "Give the variable of subject=, or one that is constant within each subject."
        )
    if units is not None and not is_nested(units[used], clusters[used]):
        names = dict.fromkeys(t.group for t in data.sample.design.grouped_terms if t.is_random)
        raise ValueError(
            f"{what} splits rows that share a random effect of {' or '.join(names)}, and only "
            "whole groups are independent. Give the outermost grouping of the random effects, or "
            "a variable in which that is nested."
        )

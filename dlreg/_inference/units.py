"""How groupings of the rows relate. A grouping is an array of codes from 0 up."""

from __future__ import annotations

import numpy as np

from dlreg._inference.fit import FittedData
from dlreg._numerics.jets import Array


def crossed(first: Array, second: Array) -> Array:
    """Code the pairs of levels that occur, in sorted order."""
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether every level of `inner` lies within one level of `outer`."""
    owner = np.empty(inner.max() + 1, dtype=outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def require_whole_units(data: FittedData, clusters: Array, what: str) -> None:
    """Refuse clusters that split rows which share a random effect."""
    units, weights = data.problem.units, data.problem.observations.weights
    used = slice(None) if weights is None else weights > 0
    if units is not None and not is_nested(units[used], clusters[used]):
        names = dict.fromkeys(t.group for t in data.sample.design.grouped_terms if t.is_random)
        raise ValueError(
            f"{what} splits rows that share a random effect of {' or '.join(names)}, and only "
            "whole groups are independent. Give the outermost grouping of the random effects, or "
            "a variable in which that is nested."
        )

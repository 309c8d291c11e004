"""The cluster sandwich, for any number of cluster variables (Cameron, Gelbach and Miller, 2011)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.recipe import Recipe, spare_rows, switch
from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import Fit, FittedData
from dlreg._inference.units import crossed, is_nested, require_whole_units
from dlreg._numerics.jets import Array


def recipe(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Add the squares of the clusters' total scores, by inclusion and exclusion."""
    if options.get("groups") is None:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}, with a column name, a Series or "
            "an array, or a list of them."
        )
    variables, weights = data.sample.clusters(options["groups"]), sandwich.frequencies(data.problem)
    for codes in variables:
        require_whole_units(data, codes, "groups")
    corrected = switch(options, "use_correction", True)
    if not data.problem.grouped:
        spare_rows(data, "Clustering")

    def count(codes: Array) -> int:
        return int(np.count_nonzero(np.bincount(codes, weights)))

    def squares(fit: Fit) -> tuple[Squares, ...]:
        parts, shared = [], row_correction(fit, data, variables) if corrected else 1.0
        for ways in range(1, len(variables) + 1):
            for chosen in combinations(variables, ways):
                codes = reduce(crossed, chosen)
                own = count(codes) / (count(codes) - 1) if corrected else 1.0
                parts.append(Squares(codes, weights, (-1) ** (ways + 1) * own * shared))
        return tuple(parts)

    counts, ways = [count(codes) for codes in variables], len(variables)
    if min(counts) < 2:
        raise ValueError("groups has only one group of positive weight. Clustering needs two.")
    return Recipe(
        f"Standard errors are robust to correlation within {' by '.join(map(str, counts))} clusters"
        + {1: "", 2: " (two-way)"}.get(ways, f" ({ways}-way)")
        + ("." if corrected else ", without the small-sample correction."),
        squares,
        {"n_groups": counts[0] if ways == 1 else tuple(counts), "use_correction": corrected},
        min(counts) - 1.0 if switch(options, "df_correction", True) else None,
        "Cluster one way to avoid this, if the rows are independent in the other",
    )


def row_correction(fit: Fit, data: FittedData, variables: Sequence[Array]) -> float:
    """Give (n - 1) / (n - k), where k leaves out absorbed effects that are nested in clusters.

    Those cost no freedom, since their scores sum to zero within each cluster. As in fixest, the
    absorbed effects then count as one constant, and each other factor's levels less one.
    """
    used, count = sandwich.frequencies(data.problem) > 0, fit.parameter_count
    absorbed = [
        data.sample.codes[term.group][used]
        for term in fit.design.grouped_terms
        if not term.is_random
    ]
    others = [own for own in absorbed if not any(is_nested(own, c[used]) for c in variables)]
    if len(others) < len(absorbed):
        assert fit.estimate.effects is not None
        rank = fit.estimate.effects.rank
        count += min(1 + sum(len(np.unique(own)) - 1 for own in others), rank) - rank
    return (fit.nobs - 1) / spare_rows(data, "Clustering", count)

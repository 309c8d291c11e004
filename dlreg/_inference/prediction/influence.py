"""The covariance of estimates that use the effects of groups as well as the coefficients.

To first order the effects' error has two parts: one that follows the coefficients' error, and one
that is independent of it under the model (Kass and Steffey, 1989). A robust covariance does not
assume that of absorbed effects. There each row's influence through both parts is added up, which
gives the sandwich of the fit with dummies.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._exceptions import warn
from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.squares import meat_of
from dlreg._inference.fit import Fit
from dlreg._inference.units import is_nested
from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells

# Each estimate has an influence from every fitted row. These many take about ten seconds.
_MOST_INFLUENCES = 2 * 10**8
_INFLUENCES_AT_ONCE, _LINES_AT_ONCE = 2**22, 64


def variances(fit: Fit, coefficients: Array, effects: Any) -> Array:
    """Give the variance of each line, from its derivatives by the coefficients and the effects."""
    whitened = _whitened(fit, coefficients, effects)
    if not _needs_influences(fit):
        own = _effects(fit).conditional_variance(effects)
        return (whitened * _through_meat(fit, whitened)).sum(axis=1) + own
    if (robust := _sandwich(fit, len(whitened))) is None:
        return np.full(len(whitened), np.nan)
    step = int(np.clip(_INFLUENCES_AT_ONCE // len(fit.sample.y), 1, _LINES_AT_ONCE))
    blocks = (slice(start, start + step) for start in range(0, len(whitened), step))
    return np.concatenate([robust(whitened[at], effects[at]).diagonal() for at in blocks])


def covariance(fit: Fit, coefficients: Array, effects: Any) -> Array:
    """Give the covariance of the lines."""
    whitened = _whitened(fit, coefficients, effects)
    if not _needs_influences(fit):
        own = _effects(fit).conditional_covariance(effects)
        return _through_meat(fit, whitened) @ whitened.T + own
    robust = _sandwich(fit, len(whitened))
    return np.full((len(whitened),) * 2, np.nan) if robust is None else robust(whitened, effects)


def factor_inside_clusters(fit: Fit) -> str | None:
    """Name an absorbed factor whose levels each lie in one cluster.

    A level's scores then sum to zero there, so the sandwich gives its effect no error of its own.
    """
    if fit.data is None or fit.covariance.squares is None:
        return None
    used = fit.sample.counted
    # A survey's strata, and the cells where two ways of clustering cross, are subtracted.
    added = [x for x in fit.covariance.squares if x.lag_weights is None and np.any(x.multiple > 0)]
    for name, codes in fit.sample.codes.items():
        if any(is_nested(codes[used], part.cells[used]) for part in added):
            return name
    return None


def warn_of_levels(fit: Fit) -> None:
    """Warn if the errors of predicted levels leave out those of the absorbed effects."""
    if (name := factor_inside_clusters(fit)) is not None:
        warn(
            f"The levels of {name} lie inside the clusters, so these errors leave out that of each "
            "level's own effect, and are too small. For predicted levels, fit with the default "
            "covariance or cov_type='HC0'. Contrasts and slopes can keep the clusters."
        )


def _effects(fit: Fit) -> GroupEffects:
    assert fit.estimate.effects is not None
    return fit.estimate.effects


def _whitened(fit: Fit, coefficients: Array, effects: Any) -> Array:
    return coefficients @ fit.estimate.cov_factor + effects @ _effects(fit).loadings


def _through_meat(fit: Fit, whitened: Array) -> Array:
    return whitened if fit.covariance.meat is None else whitened @ fit.covariance.meat


def _needs_influences(fit: Fit) -> bool:
    return fit.covariance.is_robust and not fit.design.grouped_terms[0].is_random


def _sandwich(fit: Fit, lines: int) -> Callable[[Array, Any], Array] | None:
    """Give the function that sums the rows' influences on some lines, or say why there is none."""
    squares, subject = fit.covariance.squares, "Under absorbed effects, a robust standard error"
    if np.isnan(fit.estimate.cov_factor).any():  # The fit has said why it has no errors.
        return None
    if fit.data is None or squares is None:
        warn(
            f"{subject} of a prediction needs the fitted rows, so without the data it is NaN. Use "
            "the results from before remove_data(), or fit again."
        )
        return None
    if lines * len(fit.sample.y) > _MOST_INFLUENCES:
        warn(
            f"{subject} takes a pass over the fitted rows for each prediction, and {lines:,} are "
            f"too many, so they are NaN. Ask for at most {_MOST_INFLUENCES // len(fit.sample.y):,} "
            "at a time, or for an average."
        )
        return None
    rows, observations = fit.sample.fitted_rows(), fit.problem.observations
    main, scores = list(fit.slices).index(fit.structure.main), sandwich.scores(fit)
    slopes = fit.law(rows, 1).log_prob(Cells(observations.lower, observations.upper)).grad[main]
    if observations.sampling_weights is not None:
        slopes = slopes * observations.sampling_weights
    dummies, slopes = fit.inputs(rows)[main].effects, np.where(fit.sample.counted, slopes, 0.0)

    def summed(whitened: Array, effects: Any) -> Array:
        through_effects = slopes[:, None] * (dummies @ _effects(fit).solve(effects).T)
        return meat_of(squares, scores @ whitened.T + through_effects)

    return summed

"""The covariance of estimates that use the effects of groups as well as the coefficients.

To first order the effects' error has two parts: one that follows the coefficients' error, and one
that is independent of it under the model (Kass and Steffey, 1989). A robust covariance does not
assume that of absorbed effects. There each row's influence through both parts is added up, which
gives the sandwich of the fit with dummies. That gives no error to the effect of a level inside a
cluster, whose scores sum to zero, so such an effect's own variance is added.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dlreg._exceptions import warn
from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.squares import Squares, meat_of
from dlreg._inference.fit import Fit
from dlreg._inference.units import is_nested
from dlreg._likelihood.effects import GroupEffects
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
    jet = fit.law(rows, 2).log_prob(Cells(observations.lower, observations.upper))
    weights = 1.0 if observations.sampling_weights is None else observations.sampling_weights
    slopes, bends = (
        np.where(fit.sample.counted, weights * x, 0.0)
        for x in (jet.grad[main], jet.hess[main, main])
    )
    dummies = fit.inputs(rows)[main].effects
    enclosed = sparse.diags(_enclosed_variances(fit, squares, slopes, -bends, weights))

    def summed(whitened: Array, effects: Any) -> Array:
        through_effects = slopes[:, None] * (dummies @ _effects(fit).solve(effects).T)
        own = (effects @ enclosed @ effects.T).toarray()
        return meat_of(squares, scores @ whitened.T + through_effects) + own

    return summed


def _enclosed_variances(
    fit: Fit, squares: tuple[Squares, ...], slopes: Array, information: Array, weights: Any
) -> Array:
    """Give the variance of each effect of the finest factor that lies inside the clusters, or 0.

    It is the sandwich of a level's rows, taken as independent. With few rows that is too small,
    so it is at least the model's variance.
    """
    sample, copies = fit.sample, sandwich.frequencies(fit.problem)
    codes, used = [sample.codes[term.group] for term in fit.design.grouped_terms], sample.counted
    variances = [np.zeros(len(values)) for values in _effects(fit).values]
    # A survey's strata, and the cells where two ways of clustering cross, are subtracted.
    clusters = [x.cells[used] for x in squares if x.lag_weights is None and np.any(x.multiple > 0)]
    enclosed = [i for i, x in enumerate(codes) if any(is_nested(x[used], c) for c in clusters)]
    if enclosed:
        i = max(enclosed, key=lambda i: len(variances[i]))
        total, observed, expected = (
            np.bincount(codes[i], copies * x)
            for x in (information, slopes**2, weights * information)
        )
        variances[i] = np.maximum(observed, expected) / total**2
    return np.concatenate(variances)

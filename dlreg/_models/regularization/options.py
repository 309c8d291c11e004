"""Checks the options of the lasso and the elastic net."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design.messages import listing
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import FittedData
from dlreg._likelihood.estimate import ElasticNet
from dlreg._numerics.jets import Array
from dlreg._optimize import intercepts


def make_penalty(
    data: FittedData, alpha: Any, l1_share: Any, standardize: Any, weights: Any, refit: Any = False
) -> ElasticNet:
    """Read a penalty. An `alpha` for each coefficient becomes weights, times the largest."""
    if not (_is_number(l1_share) and 0 <= l1_share <= 1):
        raise ValueError(f"L1_wt must be from 0 (ridge) to 1 (lasso), not {l1_share!r}.")
    problem = data.problem
    if problem.smooths:
        raise ValueError(
            "fit_regularized takes no smooth s(), whose own penalty is chosen by REML. Use fit(), "
            "or write the curve as cr(x, df=4, constraints='center'), and leave it free with "
            "penalty_weights."
        )
    is_slope = np.arange(len(problem.all_labels)) < sum(map(len, problem.labels.values()))
    if pd.api.types.is_list_like(alpha):
        if weights is not None:
            raise ValueError("Give alpha for each coefficient, or penalty_weights, but not both.")
        weights = _by_coefficient(data, alpha, "alpha", np.nan)
        is_slope &= ~intercepts(problem, np.nan_to_num(weights))
        labels = np.array(problem.all_labels)
        if (is_missing := np.isnan(weights) & is_slope).any():
            raise ValueError(f"alpha has no value for {listing(labels[is_missing].tolist())}.")
        if (is_ignored := (weights > 0) & ~is_slope).any():
            warn(
                "Intercepts, constant shapes and variances are never penalised, so alpha has no "
                f"effect on {listing(labels[is_ignored].tolist())}. Give each of those a 0."
            )
        alpha = weights[is_slope & (weights < np.inf)].max(initial=0.0) or 1.0
        weights = weights / alpha
    elif not (_is_number(alpha) and 0 <= alpha < np.inf):
        raise ValueError(
            "alpha must be a finite number from 0 up, one such for each coefficient, or 'cv', not "
            f"{alpha!r}."
        )
    else:
        weights = _by_coefficient(data, {} if weights is None else weights, "penalty_weights", 1.0)
        is_slope &= ~intercepts(problem, weights)
    if not is_slope.any():
        raise ValueError("The model has no covariates, and only their coefficients are penalised.")
    # Without a penalty every coefficient is free, and must be identified.
    is_free = ~is_slope | ((alpha == 0) & (weights < np.inf))
    weights = np.where(is_free, 0.0, weights)
    return ElasticNet(float(alpha), float(l1_share), weights, bool(standardize), bool(refit))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _by_coefficient(data: FittedData, given: Any, what: str, default: float) -> Array:
    """Read a number for each coefficient, in their order or by the names of labels and terms."""
    labels, design = data.problem.all_labels, data.sample.design
    is_series = isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index)
    values, is_given = np.full(len(labels), default), np.ones(len(labels), dtype=bool)
    try:
        if is_series or isinstance(given, Mapping):
            places: dict[str, Any] = {label: j for j, label in enumerate(labels)}
            for name, where in data.problem.slices.items():
                for term, span in design.terms(name).items():
                    places.setdefault(term, np.arange(where.start, where.stop)[span])
            is_given[:] = False
            for name, value in given.items():
                if name not in places:
                    raise KeyError(unknown_name(f"coefficient or term in {what},", name, places))
                values[places[name]], is_given[places[name]] = value, True
        else:
            values = np.array(given, dtype=float)
    except KeyError as error:
        raise ValueError(error.args[0]) from None
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers.") from None
    if values.shape != (len(labels),):
        raise ValueError(f"{what} must have {len(labels)} values, for {listing(labels, 20)}.")
    if not (values[is_given] >= 0).all():
        raise ValueError(f"{what} must not be negative or NaN. Use 0 to leave a coefficient free.")
    return values


def checked_alphas(alphas: Any) -> Array:
    """Read the penalties of a path, and put the largest first."""
    try:
        values = np.array(alphas, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not ((values > 0) & (values < np.inf)).all():
        raise ValueError("alphas must be a list of positive, finite numbers. For 0, use fit().")
    return np.unique(values)[::-1]

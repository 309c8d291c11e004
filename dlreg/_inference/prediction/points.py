"""Point predictions, residuals, fitted distributions and simulation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.messages import refuse_rows
from dlreg._design.options import PREDICTION_OPTIONS
from dlreg._distribution import moments, quantiles
from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import UnknownKeywordError, unknown_name
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.quantities import Target, check_size, target_values
from dlreg._numerics.jets import Array
from dlreg.families._parameters import Integer
from dlreg.families._wrappers import Truncated

ROW_KEYWORDS = ("exog_params", *PREDICTION_OPTIONS)


def rows_for(fit: Fit, exog: Any, options: Mapping[str, Any], own: tuple[str, ...] = ()) -> Rows:
    """Code new rows, or give the fitted ones. `own` lists the caller's other keywords."""
    for name in options:
        if name not in ROW_KEYWORDS:
            raise UnknownKeywordError(unknown_name("keyword", name, ("exog", *own, *ROW_KEYWORDS)))
    given = {name: value for name, value in options.items() if value is not None}
    check_takes(fit, given)
    if means_fitted_rows(exog, options):
        rows = fit.sample.fitted_rows(**given)
        # A fitted row can lie past the support only if its weight is zero.
        if "truncation" not in given:
            return rows
    else:
        rows = fit.design.code(exog, **given)
    check_support(fit, rows.truncation, rows.index[rows.valid])
    if fit.structure.family.has_joint_range:
        _check_joint_range(fit, rows)
    return rows


def _check_joint_range(fit: Fit, rows: Rows) -> None:
    try:
        fit.structure.family.check_joint_range(fit.working(rows))
    except ValueError as error:
        raise ValueError(
            f"Some of these rows lie beyond the covariates that this {fit.name} fit can describe: "
            f"{error} To extrapolate, fit a family such as DW or DG."
        ) from None


def check_support(fit: Fit, truncation: Array | None, index: pd.Index) -> None:
    """Refuse a truncation that leaves nothing of a support 0..a-1."""
    for parameter in fit.structure.parameters:
        if isinstance(parameter, Integer) and truncation is not None:
            last = (fit.estimate.integer or fit.structure.fixed[parameter.name]) - 1
            problem = f"truncation leaves no possible count, as this fit's counts end at {last:g},"
            refuse_rows(truncation >= last, index, problem, "Lower it.", truncation)


def check_takes(fit: Fit, options: Mapping[str, Any]) -> None:
    """Refuse a row option that could have no effect on this model, or a wrong one."""
    structure = fit.structure
    if "exposure" in options and (reason := structure.family.refuses_exposure):
        raise ValueError(f"{fit.name} takes no exposure, because {reason}. Leave it out.")
    if "offset" in options and structure.main not in structure.links:
        raise ValueError(f"{structure.main} has no coefficients, so it takes no offset.")


def means_fitted_rows(exog: Any, options: Mapping[str, Any]) -> bool:
    """Tell whether a call brings no new rows."""
    return exog is None and options.get("exog_params") is None


def placed(values: Array, rows: Rows) -> Array:
    """Spread the last axis, the valid rows, over all rows. The others get NaN."""
    if rows.valid.all():
        return values
    full = np.full((*values.shape[:-1], len(rows.valid)), np.nan)
    full[..., rows.valid] = values
    return full


def predict(fit: Fit, rows: Rows, target: Target) -> pd.Series | pd.DataFrame:
    """Label a target's values with the rows' index."""
    values = placed(target_values(fit, rows, target), rows)
    if target.columns is None:
        return pd.Series(values[0], rows.index)
    return pd.DataFrame(values.T, rows.index, target.columns, copy=False)


def distribution(fit: Fit, rows: Rows) -> Distribution:
    """Give one distribution for each row. That of an incomplete row is NaN throughout."""
    law = fit.law(rows)
    if not rows.valid.all():
        law = law.map(lambda x: placed(x, rows) if np.ndim(x) else x)
    return Distribution(law, f"of a {fit.name} fit")


def simulate(fit: Fit, rows: Rows, nsim: Any, rng: Any) -> pd.DataFrame:
    """Draw `nsim` counts for each row."""
    if isinstance(nsim, bool) or not isinstance(nsim, int | np.integer) or nsim < 1:
        raise ValueError(f"nsim must be a whole number, at least 1, not {nsim!r}.")
    check_size(rows, int(nsim), "Lower nsim")
    if not isinstance(rng, np.random.RandomState):
        rng = np.random.default_rng(rng)
    draws = quantiles.sample(fit.law(rows), (nsim, int(rows.valid.sum())), rng)
    return pd.DataFrame(placed(draws, rows).T, rows.index, copy=False)


def fitted_means(fit: Fit) -> Array:
    """Give the mean of each fitted row."""
    return moments.mean(fit.law(fit.sample.fitted_rows()))


def response_residuals(fit: Fit, means: Array) -> Array:
    """Give y less the mean. A censored y is replaced by its expectation within its interval."""
    sample, y = fit.sample, fit.sample.y.copy()
    if sample.upper is not None:
        censored = np.flatnonzero(sample.upper != y)
        law = fit.law(sample.fitted_rows()).take(censored)
        y[censored] = moments.mean(Truncated(law, y[censored], sample.upper[censored] + 1))
    return y - means


def pearson_residuals(fit: Fit, residuals: Array) -> Array:
    """Divide residuals by the standard deviation. Without a finite one they are NaN."""
    variance = moments.variance(fit.law(fit.sample.fitted_rows()))
    scaled = np.where(residuals == 0, 0.0, residuals / np.sqrt(variance))
    return np.where(np.isfinite(variance), scaled, np.nan)

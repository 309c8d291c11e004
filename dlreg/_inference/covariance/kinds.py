"""The table of covariances, and the steps that they all share.

A new covariance is a function that checks its options and gives a `Recipe`, and a line in `KINDS`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlreg._exceptions import unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.covariance import clusters, independent, sandwich, serial, survey
from dlreg._inference.covariance.recipe import Recipe, spare_rows
from dlreg._inference.covariance.squares import meat_of
from dlreg._inference.fit import Covariance, Fit, FittedData
from dlreg._inference.smooths import penalty_information
from dlreg._numerics.jets import Array


class Kind(NamedTuple):
    """A `cov_type`: its recipe, its tool in the table of validity, and its keys in `cov_kwds`."""

    recipe: Callable[[FittedData, Mapping[str, Any]], Recipe]
    tool: str
    keys: tuple[str, ...] = ()
    use_t: bool = False


_CORRECTIONS = ("use_correction", "df_correction")
_LAGS = ("maxlags", "kernel", "weights_func")
KINDS = {
    "nonrobust": Kind(independent.observed, "observed information"),
    "expected": Kind(independent.expected, "expected information"),
    "HC0": Kind(independent.hc0, "sandwich"),
    "HC1": Kind(independent.hc1, "sandwich"),
    "cluster": Kind(clusters.recipe, "sandwich", ("groups", *_CORRECTIONS)),
    "HAC": Kind(serial.series, "serial sandwich", (*_LAGS, "use_correction")),
    "hac-panel": Kind(serial.panel, "serial sandwich", ("groups", "time", *_LAGS, *_CORRECTIONS)),
    "hac-groupsum": Kind(serial.groupsum, "serial sandwich", ("time", *_LAGS, *_CORRECTIONS)),
    "survey": Kind(survey.recipe, "sandwich", ("strata", "psu", "fpc"), use_t=True),
}
_BY_LOWER_CASE = {name.lower(): name for name in KINDS}
# A negative eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-10
# A robust variance below this share of the model's own is zero.
_VANISHED = 1e-9


class Request(NamedTuple):
    """Checked options. `covariance` lacks only its meat."""

    covariance: Covariance
    recipe: Recipe


def check_request(
    data: FittedData, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, use_t: bool | None
) -> Request:
    """Check the covariance options before any fitting. None stands for a default."""
    if cov_type is None:
        cov_type = "nonrobust" if validity.allows("observed information", data) else "HC0"
    name = _name(cov_type)
    kind = KINDS[name]
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    for key in cov_kwds or {}:
        if key not in kind.keys:
            owners = " or ".join(repr(other) for other in KINDS if key in KINDS[other].keys)
            hint = f" It needs cov_type={owners}." if owners else ""
            raise ValueError(unknown_name(f"key in cov_kwds for {name!r},", key, kind.keys) + hint)
    validity.require(kind.tool, data)
    recipe = kind.recipe(data, cov_kwds or {})
    use_t = kind.use_t if use_t is None else bool(use_t)
    if use_t and recipe.df is None:
        spare_rows(data, "use_t=True")
    details = {"description": recipe.description, **recipe.details}
    return Request(Covariance(name, None, details, use_t, recipe.df), recipe)


def _name(cov_type: Any) -> str:
    name = str(cov_type).lower()
    if name in ("hc2", "hc3"):
        raise ValueError(
            f"cov_type={cov_type!r} needs the leverages of a linear model, which are not defined "
            "here. Use 'HC1' or the bootstrap."
        )
    if name not in _BY_LOWER_CASE:
        raise ValueError(unknown_name("cov_type", cov_type, KINDS))
    return _BY_LOWER_CASE[name]


def applied(fit: Fit, request: Request, scores: Array | None = None) -> Fit:
    """Give the fit with the requested covariance. `scores` replace `sandwich.scores`."""
    (covariance, recipe), cov_factor = request, fit.estimate.cov_factor
    if not cov_factor.size or np.isnan(cov_factor).any():
        return replace(fit, covariance=covariance)
    with np.errstate(all="ignore"):
        if recipe.squares is not None:
            squares = recipe.squares(fit)
            meat = meat_of(
                squares, sandwich.scores(fit) if scores is None else scores
            ) + penalty_information(fit)
            if any(not term.is_random for term in fit.design.grouped_terms):
                covariance = replace(covariance, squares=squares)
            covariance = _with_meat(covariance, meat, recipe.remedy)
        elif recipe.meat is not None:
            covariance = _with_meat(covariance, recipe.meat(fit), recipe.remedy)
        else:
            return replace(fit, covariance=covariance)
        fit = replace(fit, covariance=covariance)
        vanished = fit.cov_params.diagonal() < _VANISHED * (cov_factor * cov_factor).sum(axis=1)
    if covariance.is_robust and vanished.any():
        names = ", ".join(np.array(fit.labels)[vanished][:8])
        warn(
            f"The robust standard errors of {names} are zero, so they cannot be used. That happens "
            "when a coefficient rests on one cluster, period or row, as with a dummy for each "
            "cluster. Do not test those coefficients. Such dummies can go in absorb=."
        )
    return fit


def _with_meat(covariance: Covariance, meat: Array, remedy: str) -> Covariance:
    """Complete a covariance, and say so if the matrix cannot be used as it is."""
    if not np.isfinite(meat).all():
        warn(
            f"cov_type={covariance.kind!r} has no finite value at these estimates, so the "
            "standard errors are NaN. Use the bootstrap."
        )
        return replace(covariance, meat=np.full_like(meat, np.nan))
    values, vectors = np.linalg.eigh(meat)
    negative = int((values < -_ROUNDING * max(values[-1], 1.0)).sum())
    if not negative:
        return replace(covariance, meat=meat)
    # Cameron, Gelbach and Miller's repair. In whitened coordinates it ignores the units of x.
    if negative < len(values):
        meat = (vectors * np.maximum(values, 0.0)) @ vectors.T
        outcome = f"{negative} of its {len(values)} eigenvalues were raised to zero"
    else:
        meat, outcome = np.full_like(meat, np.nan), "no variance is positive"
    note = f"The covariance was not positive semidefinite: {outcome}."
    warn(f"{note} The standard errors are not reliable. {remedy}.")
    description = f"{covariance.details['description']} {note}"
    return replace(
        covariance, meat=meat, details={**covariance.details, "description": description}
    )

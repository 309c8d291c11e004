"""Covariances other than the inverse of the observed information."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import unknown_name, warn
from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.fisher import expected_information
from dlreg._inference.fit import Covariance, Fit, FittedData
from dlreg._numerics.jets import Array

# The keys of cov_kwds that each type takes.
_KEYS = {
    "nonrobust": (),
    "expected": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}
_BY_LOWER_CASE = {kind.lower(): kind for kind in _KEYS}
_DESCRIPTIONS = {
    "nonrobust": "Standard errors come from the observed information.",
    "expected": "Standard errors come from the expected (Fisher) information.",
    "HC0": "Standard errors are robust to misspecification (HC0).",
    "HC1": "Standard errors are robust to misspecification (HC1).",
}
_KERNELS = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}
# A negative eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-10
# A robust variance below this share of the model's own is zero.
_VANISHED = 1e-9


@dataclass(frozen=True, eq=False)
class Request:
    """Checked options. `covariance` lacks only its meat."""

    covariance: Covariance
    # Each clustering's codes, with the multiple of its sum of squares that enters the meat.
    clusterings: list[tuple[Array, float]] = field(default_factory=list)
    lag_weights: Array | None = None
    factor: float = 1.0


def check_request(
    data: FittedData, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, use_t: bool | None
) -> Request:
    """Check the covariance options before any fitting."""
    kind, use_t = _kind("nonrobust" if cov_type is None else cov_type), bool(use_t)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    options = cov_kwds or {}
    for key in options:
        if key not in _KEYS[kind]:
            owners = " or ".join(repr(other) for other, keys in _KEYS.items() if key in keys)
            hint = f" It needs cov_type={owners}." if owners else ""
            raise ValueError(
                unknown_name(f"key in cov_kwds for {kind!r},", key, _KEYS[kind]) + hint
            )
    if kind == "cluster":
        return _cluster_request(data, options, use_t)
    if kind == "HAC":
        return _hac_request(data, options, use_t)
    if use_t:
        _spare_rows(data, "use_t=True")
    if kind == "expected" and data.problem.compact.observations.is_censored:
        raise ValueError(
            "cov_type='expected' is not defined for censored rows, because the expectation "
            "depends on how censoring arises, which the model does not know. Use the default, "
            "the observed information."
        )
    factor = data.problem.observations.nobs / _spare_rows(data, "HC1") if kind == "HC1" else 1.0
    return Request(
        Covariance(kind, None, {"description": _DESCRIPTIONS[kind]}, use_t), [], None, factor
    )


def _kind(cov_type: Any) -> str:
    name = str(cov_type).lower()
    if name in ("hc2", "hc3"):
        raise ValueError(
            f"cov_type={cov_type!r} needs the leverages of a linear model, which are not defined "
            "here. Use 'HC1' or the bootstrap."
        )
    if name not in _BY_LOWER_CASE:
        raise ValueError(unknown_name("cov_type", cov_type, _KEYS))
    return _BY_LOWER_CASE[name]


def _spare_rows(data: FittedData, what: str) -> float:
    spare = data.problem.observations.nobs - data.problem.parameter_count
    if spare <= 0:
        raise ValueError(f"{what} needs more rows than parameters. Remove terms from the model.")
    return spare


def _switch(options: Mapping[str, Any], key: str, default: bool) -> bool:
    value = options.get(key)
    if value is not None and not (np.isscalar(value) and value in (True, False)):
        raise ValueError(f"cov_kwds[{key!r}] must be True or False, not {value!r}.")
    return default if value is None else bool(value)


def _cluster_request(data: FittedData, options: Mapping[str, Any], use_t: bool) -> Request:
    if options.get("groups") is None:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}, with a column name, a Series or "
            "an array, or two of them."
        )
    codes, weights = data.sample.clusters(options["groups"]), data.sample.weights
    ways = len(codes)
    if ways == 2:
        codes.append(pd.factorize(codes[0].astype(np.int64) * (codes[1].max() + 1) + codes[1])[0])
    counts = [int(np.count_nonzero(np.bincount(code, weights))) for code in codes]
    corrected = _switch(options, "use_correction", True)
    factor = (data.problem.observations.nobs - 1) / _spare_rows(data, "Clustering")
    clusterings = [
        (code, sign * (count / (count - 1) if corrected else 1.0))
        for code, count, sign in zip(codes, counts, (1, 1, -1), strict=False)
    ]
    sizes = " by ".join(map(str, counts[:ways]))
    details = {
        "description": f"Standard errors are robust to correlation within {sizes} clusters"
        + (" (two-way)" if ways == 2 else "")
        + ("." if corrected else ", without the small-sample correction."),
        "n_groups": counts[0] if ways == 1 else tuple(counts[:2]),
        "use_correction": corrected,
    }
    df = min(counts) - 1.0 if _switch(options, "df_correction", True) else None
    covariance = Covariance("cluster", None, details, use_t, df)
    return Request(covariance, clusterings, None, factor if corrected else 1.0)


def _hac_request(data: FittedData, options: Mapping[str, Any], use_t: bool) -> Request:
    lags, nobs = options.get("maxlags"), data.problem.observations.nobs
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or not 0 <= lags < nobs:
        raise ValueError(
            f"cov_type='HAC' needs cov_kwds={{'maxlags': ...}}, a whole number from 0 to "
            f"{nobs - 1:.0f}, not {lags!r}. A common choice is {int(4 * (nobs / 100) ** (2 / 9))}."
        )
    weights = data.sample.weights
    if weights is not None and (weights != np.round(weights)).any():
        raise ValueError(
            "cov_type='HAC' needs whole freq_weights, because it takes a row's copies to be "
            "adjacent in time. Round the weights, or cluster instead."
        )
    kernel = options.get("kernel", "bartlett")
    if not callable(kernel) and str(kernel) not in _KERNELS:
        raise ValueError(unknown_name("kernel", kernel, _KERNELS))
    lag_weights = np.asarray((kernel if callable(kernel) else _KERNELS[kernel])(lags), dtype=float)
    if lag_weights.shape != (lags + 1,) or not np.isfinite(lag_weights).all():
        raise ValueError(
            "kernel(maxlags) must give a finite weight for each lag from 0 to maxlags."
        )
    corrected, name = _switch(options, "use_correction", False), getattr(kernel, "__name__", kernel)
    details = {
        "description": f"Standard errors are robust to autocorrelation (HAC) up to lag {lags}, "
        f"with the {name} kernel and {'a' if corrected else 'no'} small-sample correction.",
        "maxlags": int(lags),
        "kernel": str(name),
        "use_correction": corrected,
    }
    factor = nobs / _spare_rows(data, "HAC")
    covariance = Covariance("HAC", None, details, use_t)
    return Request(covariance, [], lag_weights, factor if corrected else 1.0)


def applied(fit: Fit, request: Request) -> Fit:
    """Give the fit with the requested covariance."""
    covariance, cov_factor = request.covariance, fit.estimate.cov_factor
    if covariance.kind == "nonrobust" or not cov_factor.size or np.isnan(cov_factor).any():
        return replace(fit, covariance=covariance)
    with np.errstate(all="ignore"):
        covariance = _with_meat(covariance, request.factor * _meat(fit, request))
        fit = replace(fit, covariance=covariance)
        vanished = fit.cov_params.diagonal() < _VANISHED * (cov_factor * cov_factor).sum(axis=1)
    if covariance.is_robust and vanished.any():
        names = ", ".join(np.array(fit.labels)[vanished][:8])
        warn(
            f"The robust standard errors of {names} are zero, which means nothing. That happens "
            "when a coefficient rests on one cluster or one row, as with a dummy for each cluster. "
            "Remove those terms, or use the default covariance."
        )
    return fit


def _meat(fit: Fit, request: Request) -> Array:
    if request.covariance.kind == "expected":
        return sandwich.inverse(expected_information(fit))
    if request.lag_weights is not None:
        return sandwich.lagged_squares(fit, request.lag_weights)
    if request.clusterings:
        parts = [m * sandwich.cluster_squares(fit, codes) for codes, m in request.clusterings]
        return np.sum(parts, axis=0)
    return sandwich.row_squares(fit)


def _with_meat(covariance: Covariance, meat: Array) -> Covariance:
    """Complete a covariance, and say so if the matrix cannot be used as it is."""
    if not np.isfinite(meat).all():
        warn(
            f"cov_type={covariance.kind!r} has no finite value at these estimates, so the "
            "standard errors are NaN. Use the default covariance, or the bootstrap."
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
    remedy = "Cluster one way" if covariance.kind == "cluster" else "Use the bartlett kernel"
    warn(f"{note} The standard errors are not reliable. {remedy} to avoid this.")
    description = f"{covariance.details['description']} {note}"
    return replace(
        covariance, meat=meat, details={**covariance.details, "description": description}
    )

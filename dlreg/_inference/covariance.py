"""Covariances other than the inverse of the observed information."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dlreg._inference.fit import Covariance, Fit, FittedData


def check_request(
    data: FittedData, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool
) -> Any:
    """Check the covariance options before any fitting."""
    if cov_type != "nonrobust":
        raise NotImplementedError(cov_type)
    return use_t


def applied(fit: Fit, request: Any) -> Fit:
    """Give the fit with the requested covariance."""
    return replace(fit, covariance=Covariance(use_t=request))

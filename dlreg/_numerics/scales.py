"""Three scales on which a probability keeps its digits in both tails.

With S = 1 - F they are the cloglog u = log(-log S), the loglog v = log(-log F) and the logit
w = log(F / S). Each function here is one jet primitive, because composing it from `exp` and `log`
would cancel.
"""

from __future__ import annotations

import enum
from typing import Any

import numpy as np

from dlreg._numerics.jets import (
    Jet,
    Number,
    Result,
    compose_many,
    order_of,
    primitive,
    value_of,
    where,
)

# Below this, log(1 - exp(-e^x)) and log(log(1 + e^x)) are x to double precision.
_LINEAR_BELOW = -40.0
# Above this hazard, exp(-hazard) vanishes beside 1.
_LARGE_HAZARD = 40.0
# A jet is flat beyond this, so that no derivative becomes inf times 0.
_JET_EXPONENT_CAP = 250.0
# A gap in cumulative hazard or log odds that is as good as infinite.
_ENDLESS_GAP = 600.0


class Scale(enum.Enum):
    """A scale for a probability. CLOGLOG and LOGIT rise with F, and LOGLOG falls."""

    CLOGLOG = "log(-log S)"
    LOGLOG = "log(-log F)"
    LOGIT = "log(F / S)"


def capped(x: Number, cap: float = _JET_EXPONENT_CAP) -> Number:
    """Flatten a jet where its exponential would overflow in the derivatives."""
    if type(x) is Jet and np.maximum.reduce(x.value, axis=None, initial=-np.inf) > cap:
        return where(x.value > cap, cap, x)
    return x


def _split(z: Any) -> tuple[Any, Any, Any, Any]:
    """Clip the hazard e^z to where it matters.

    Returns it, its expm1, how far z lies below that range, and how far the hazard lies above.
    """
    raised = np.maximum(z, _LINEAR_BELOW)
    hazard = np.exp(raised)
    clipped = np.minimum(hazard, _LARGE_HAZARD)
    return clipped, np.expm1(clipped), np.minimum(z - _LINEAR_BELOW, 0.0), hazard - clipped


@primitive
def _flip(z: Any, differentiate: bool) -> Any:
    hazard, odds, below, above = _split(z)
    other_hazard = np.log1p(1 / odds) - below
    value = np.log(other_hazard) - above
    if not differentiate:
        return value
    ratio = hazard / odds
    core = ratio / other_hazard
    slope = -core - above
    return value, slope, slope * ((1 - ratio) + (core - hazard))


@primitive
def _u_to_w(z: Any, differentiate: bool) -> Any:
    hazard, odds, below, above = _split(z)
    value = np.log(odds) + (below + above)
    if not differentiate:
        return value
    ratio = hazard / odds
    slope = hazard + ratio
    return value, slope + above, slope * (1 - ratio) + above


@primitive
def _w_to_u(w: Any, differentiate: bool) -> Any:
    raised = np.maximum(w, _LINEAR_BELOW)
    hazard = _softplus(raised)
    value = np.log(hazard) + np.minimum(w - _LINEAR_BELOW, 0.0)
    if not differentiate:
        return value
    slope = -np.expm1(-hazard) / hazard
    return value, slope, slope * (np.exp(-hazard) - slope)


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


@primitive
def softplus(x: Any, differentiate: bool) -> Any:
    """Give log(1 + e^x)."""
    value = _softplus(x)
    if not differentiate:
        return value
    slope = -np.expm1(-value)
    return value, slope, slope * np.exp(-value)


@primitive
def _log_cdf_of_u(z: Any, differentiate: bool) -> Any:
    hazard = np.exp(np.maximum(z, _LINEAR_BELOW))
    inverse_odds = 1 / np.expm1(hazard)
    value = np.minimum(z - _LINEAR_BELOW, 0.0) - np.log1p(inverse_odds)
    if not differentiate:
        return value
    ratio = hazard * inverse_odds
    return value, ratio, ratio * (1 - hazard - ratio)


@primitive
def log1mexp(x: Any, differentiate: bool) -> Any:
    """Give log(1 - e^x), for x <= 0."""
    inverse_odds = 1 / np.expm1(0.0 - x)
    value = np.where(x > -1e-300, np.log(0.0 - x), -np.log1p(inverse_odds))
    if not differentiate:
        return value
    return value, -inverse_odds, -inverse_odds * (1 + inverse_odds)


def convert(z: Number, source: Scale, target: Scale) -> Result:
    """Move a probability from one scale to another."""
    if source is target:
        return z
    if source is Scale.LOGIT:
        return _w_to_u(z if target is Scale.CLOGLOG else -z)
    z = capped(z)
    if target is not Scale.LOGIT:
        return _flip(z)
    return _u_to_w(z) if source is Scale.CLOGLOG else -_u_to_w(z)


def log_cdf(z: Number, scale: Scale) -> Result:
    """Give log F."""
    if scale is Scale.LOGIT:
        return -softplus(-z)
    return _log_cdf_of_u(capped(z)) if scale is Scale.CLOGLOG else -np.exp(capped(z))


def log_survival(z: Number, scale: Scale) -> Result:
    """Give log S."""
    if scale is Scale.LOGIT:
        return -softplus(z)
    return log_cdf(z, Scale.LOGLOG if scale is Scale.CLOGLOG else Scale.CLOGLOG)


def log_between(low: Number, high: Number, scale: Scale, no_low: Any, no_high: Any) -> Number:
    """Give the log of the probability between two values on a scale, `low` the smaller.

    `no_low` and `no_high` are None, or arrays that are 1.0 where that end lies at infinity.
    There the caller passes the other end again, which keeps every row on one path.
    """
    if scale is Scale.LOGIT:
        return _between_log_odds(low, high, no_low, no_high)
    return _between_log_hazards(capped(low), capped(high), no_low, no_high)


def _between_log_hazards(low: Number, high: Number, no_low: Any, no_high: Any) -> Number:
    z0, z1 = value_of(low), value_of(high)
    shift = None
    if np.fmin.reduce(z1, axis=None, initial=0.0) < _LINEAR_BELOW:
        # Down here the probability is the difference of the hazards, so both can be rescaled.
        tiny = z1 < _LINEAR_BELOW if no_high is None else (z1 < _LINEAR_BELOW) & (no_high == 0)
        shift = np.where(tiny, z1 - _LINEAR_BELOW, 0.0)
        z0, z1 = np.where(tiny, z0 - z1 + _LINEAR_BELOW, z0), np.where(tiny, _LINEAR_BELOW, z1)
    h0, h1 = np.exp(z0), np.exp(z1)
    if no_low is not None:
        h0 = h0 * (1 - no_low) if type(low) is Jet else np.where(no_low, 0.0, h0)
    gap = h1 - h0
    if no_high is not None:
        gap = gap + _ENDLESS_GAP * no_high
    q = 1 / np.expm1(np.minimum(gap, _ENDLESS_GAP))
    minus_h0 = -h0
    value = minus_h0 - np.log1p(q)
    if shift is not None:
        value = value + shift
    order = order_of(low, high)
    if order == 0:
        return value
    grown = 1 + q
    d0, d1 = minus_h0 * grown, q * h1
    if order == 1:
        return compose_many(value, (low, high), (d0, d1), {})
    curvatures = {(0, 0): d0 * (1 + q * h0), (0, 1): -d0 * d1, (1, 1): d1 * (1 - grown * h1)}
    return compose_many(value, (low, high), (d0, d1), curvatures)


def _between_log_odds(low: Number, high: Number, no_low: Any, no_high: Any) -> Number:
    z0, z1 = value_of(low), value_of(high)
    gap, below, above = z1 - z0, _softplus(z0), _softplus(-z1)
    if no_low is not None:
        gap, below = np.where(no_low, _ENDLESS_GAP, gap), np.where(no_low, 0.0, below)
    if no_high is not None:
        gap, above = np.where(no_high, _ENDLESS_GAP, gap), np.where(no_high, 0.0, above)
    q = 1 / np.expm1(np.minimum(gap, _ENDLESS_GAP))
    value = -(np.log1p(q) + below + above)
    if order_of(low, high) == 0:
        return value
    minus_f0, minus_s1 = np.expm1(-below), np.expm1(-above)
    cross = q * (1 + q)
    curvatures = {
        (0, 0): minus_f0 * (1 + minus_f0) - cross,
        (0, 1): cross,
        (1, 1): minus_s1 * (1 + minus_s1) - cross,
    }
    return compose_many(value, (low, high), (minus_f0 - q, q - minus_s1), curvatures)


def log_across(low: Number, width: Number, scale: Scale) -> Number:
    """Give what `log_between` gives, from a small width that is known to all its digits."""
    if scale is Scale.LOGIT:
        return np.log(-np.expm1(-width)) - softplus(low) - softplus(-(low + width))
    return log_cdf(low + width + np.log(-np.expm1(-width)), Scale.CLOGLOG) + log_survival(
        low, Scale.CLOGLOG
    )

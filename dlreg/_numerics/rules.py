"""Derivatives of numpy's and scipy's functions, so that ordinary formulas accept jets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.jets import (
    RULES,
    Jet,
    Number,
    compose,
    compose_many,
    linear,
    value_of,
    where,
)

_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def _normal_density(x: Any) -> Any:
    return np.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI)


def _normal_reversed_hazard(x: Any) -> Any:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


def _erfcx_ratio(x: Any, order: int, direct: Any) -> Any:
    """Give minus the ratio of erfcx's derivative of this order to the one before.

    The `direct` formula for it cancels at large x, where a continued fraction takes over.
    """
    far = x > 8
    if not np.any(far):
        return direct
    ratio = 0.0
    for n in range(order + 14, order - 1, -1):
        ratio = 2 * n / (2 * x + ratio)
    return np.where(far, ratio, direct)


def _normal_shortfall(x: Any, reversed_hazard: Any) -> Any:
    """Give E(x - Z | Z < x), which is x plus the reversed hazard."""
    return _erfcx_ratio(-x / np.sqrt(2), 1, np.sqrt(2) * (x + reversed_hazard)) / np.sqrt(2)


# For each function: its slope from (x, value), then its curvature from (x, value, slope).
_DERIVATIVES: dict[Any, tuple[Callable[..., Any], Callable[..., Any]]] = {
    np.exp: (lambda x, f: f, lambda x, f, s: f),
    np.expm1: (lambda x, f: np.exp(x), lambda x, f, s: s),
    np.exp2: (lambda x, f: np.log(2) * f, lambda x, f, s: np.log(2) * s),
    np.log: (lambda x, f: np.divide(1.0, x), lambda x, f, s: -s * s),
    np.log2: (lambda x, f: 1 / (np.log(2) * x), lambda x, f, s: -s / x),
    np.log10: (lambda x, f: 1 / (np.log(10) * x), lambda x, f, s: -s / x),
    np.log1p: (lambda x, f: np.divide(1.0, 1 + x), lambda x, f, s: -s * s),
    np.sqrt: (lambda x, f: 0.5 / f, lambda x, f, s: -0.5 * s / x),
    np.cbrt: (lambda x, f: f / (3 * x), lambda x, f, s: -2 * s / (3 * x)),
    np.square: (lambda x, f: 2 * x, lambda x, f, s: 2.0),
    np.sin: (lambda x, f: np.cos(x), lambda x, f, s: -f),
    np.cos: (lambda x, f: -np.sin(x), lambda x, f, s: -f),
    np.tan: (lambda x, f: 1 + f * f, lambda x, f, s: 2 * f * s),
    np.arcsin: (lambda x, f: 1 / np.sqrt(1 - x * x), lambda x, f, s: x * s**3),
    np.arctan: (lambda x, f: 1 / (1 + x * x), lambda x, f, s: -2 * x * s * s),
    np.sinh: (lambda x, f: np.cosh(x), lambda x, f, s: f),
    np.cosh: (lambda x, f: np.sinh(x), lambda x, f, s: f),
    np.tanh: (lambda x, f: np.cosh(x) ** -2, lambda x, f, s: -2 * f * s),
    np.arcsinh: (lambda x, f: 1 / np.hypot(1, x), lambda x, f, s: -x * s**3),
    special.expit: (lambda x, f: f * special.expit(-x), lambda x, f, s: -s * np.tanh(x / 2)),
    special.log_expit: (lambda x, f: special.expit(-x), lambda x, f, s: -s * np.exp(f)),
    special.logit: (lambda x, f: np.divide(1.0, x * (1 - x)), lambda x, f, s: (2 * x - 1) * s * s),
    special.erf: (lambda x, f: _TWO_OVER_ROOT_PI * np.exp(-x * x), lambda x, f, s: -2 * x * s),
    special.erfc: (lambda x, f: -_TWO_OVER_ROOT_PI * np.exp(-x * x), lambda x, f, s: -2 * x * s),
    special.erfcx: (
        lambda x, f: -f * _erfcx_ratio(x, 1, _TWO_OVER_ROOT_PI / f - 2 * x),
        lambda x, f, s: -s * _erfcx_ratio(x, 2, -2 * (f / s + x)),
    ),
    special.ndtr: (lambda x, f: _normal_density(x), lambda x, f, s: -x * s),
    special.log_ndtr: (
        lambda x, f: _normal_reversed_hazard(x),
        lambda x, f, s: -s * _normal_shortfall(x, s),
    ),
    special.ndtri: (lambda x, f: 1 / _normal_density(f), lambda x, f, s: f * s * s),
    special.ndtri_exp: (
        lambda x, f: 1 / _normal_reversed_hazard(f),
        lambda x, f, s: s * s * _normal_shortfall(f, 1 / s),
    ),
    special.gammaln: (lambda x, f: special.digamma(x), lambda x, f, s: special.zeta(2, x)),
    special.digamma: (lambda x, f: special.zeta(2, x), lambda x, f, s: -2 * special.zeta(3, x)),
    special.gamma: (
        lambda x, f: f * special.digamma(x),
        lambda x, f, s: s * special.digamma(x) + f * special.zeta(2, x),
    ),
}


def _unary_rule(function: Any) -> Callable[[Jet], Jet]:
    slope_of, curvature_of = _DERIVATIVES[function]

    def rule(x: Jet) -> Jet:
        value = function(x.value)
        slope = slope_of(x.value, value)
        curvature = None if x.hess is None else curvature_of(x.value, value, slope)
        return compose(x, value, slope, curvature)

    return rule


def _reciprocal(x: Jet) -> Jet:
    value = np.divide(1.0, x.value)
    slope = -value * value
    return compose(x, value, slope, -2 * slope * value)


def _power(base: Any, exponent: Any) -> Jet:
    if type(exponent) is Jet:
        # A base of zero would give the derivatives 0 * inf.
        return where(value_of(base) == 0, 0.0, np.exp(exponent * np.log(base)))
    x = np.asarray(base.value, dtype=float)
    # A derivative that vanishes gets the power 0, so that it is not 0 * inf at x = 0.
    bend = exponent * (exponent - 1)
    slope = exponent * x ** ((exponent - 1) * (exponent != 0))
    return compose(base, x**exponent, slope, bend * x ** ((exponent - 2) * (bend != 0)))


def _logaddexp(a: Number, b: Number) -> Jet:
    x, y = value_of(a), value_of(b)
    gap = np.where(x == y, 0.0, x - y)
    small = np.exp(-np.abs(gap))
    larger_share = 1 / (1 + small)
    smaller_share = small * larger_share
    first = gap >= 0
    shares = (
        np.where(first, larger_share, smaller_share),
        np.where(first, smaller_share, larger_share),
    )
    spread = larger_share * smaller_share
    curvatures = {(0, 0): spread, (0, 1): -spread, (1, 1): spread}
    return compose_many(np.maximum(x, y) + np.log1p(small), (a, b), shares, curvatures)


def _clip(x: Number, a_min: Number | None = None, a_max: Number | None = None) -> Number:
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


def _on_values(function: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: function(*map(value_of, args), **kwargs)


RULES.update({function: _unary_rule(function) for function in _DERIVATIVES})
RULES.update(
    {
        function: _on_values(function)
        for function in (
            *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
            *(np.isfinite, np.isnan, np.isinf, np.sign),
            *(np.shape, np.ndim, np.zeros_like, np.ones_like),
        )
    }
)
RULES.update(
    {
        np.add: lambda a, b: a + b if type(a) is Jet else b + a,
        np.subtract: lambda a, b: a - b if type(a) is Jet else -b + a,
        np.multiply: lambda a, b: a * b if type(a) is Jet else b * a,
        np.true_divide: lambda a, b: a / b if type(a) is Jet else _reciprocal(b) * a,
        np.negative: lambda x: -x,
        np.absolute: abs,
        np.reciprocal: _reciprocal,
        np.power: _power,
        np.float_power: _power,
        np.logaddexp: _logaddexp,
        np.maximum: lambda a, b: where(value_of(a) < value_of(b), b, a),
        np.minimum: lambda a, b: where(value_of(a) > value_of(b), b, a),
        np.clip: _clip,
        np.where: where,
        np.sum: lambda x, axis=None: linear(lambda part: part.sum(axis=axis), x),
        special.log1p: RULES[np.log1p],
        special.expm1: RULES[np.expm1],
        special.xlogy: lambda a, b: where(
            (value_of(a) == 0) & (value_of(b) == 0), 0.0, a * np.log(b)
        ),
        special.betaln: lambda a, b: (
            special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
        ),
    }
)

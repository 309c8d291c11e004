"""Log densities of the gamma and the beta, in a form where nothing cancels.

The variable is the `offset` d from the mode of log X (gamma) or of logit X (beta). The log density
of d is its height at the mode, less a deviance that is convex in d. Shapes are passed as logs.
With d held, a huge shape has a small derivative, which is computed as such.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from dlreg._numerics.jets import Jet, Number, compose_many, order_of, primitive, value_of, where
from dlreg._numerics.scales import softplus

# A value, its partials in (offset, log a, log b), and its second partials, as far as asked for.
Partials = tuple[Any, tuple[Any, ...], dict[tuple[int, int], Any]]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_STIRLING_FROM = 10.0
_STIRLING_POWERS = np.arange(1.0, 16.0, 2.0)
_STIRLING = special.bernoulli(16)[2::2] / (_STIRLING_POWERS * (_STIRLING_POWERS + 1))
_TAYLOR_POWERS = np.arange(2.0, 18.0)
_LOG_FACTORIAL_TAYLOR = np.r_[0.0, np.euler_gamma, special.zeta(_TAYLOR_POWERS) / _TAYLOR_POWERS]
_EXP_REMAINDER_TAYLOR = 1 / special.factorial(np.arange(2, 9))


def exp_remainder(z: Any, expm1: Any) -> Any:
    """Give e^z - 1 - z, for a caller that has e^z - 1."""
    remainder = np.asarray(expm1 - z)
    small = remainder < 2e-4
    if small.any():
        near = np.asarray(z)[small]
        remainder[small] = near * near * polyval(near, _EXP_REMAINDER_TAYLOR)
    return remainder


def with_value(x: Number, value: Any) -> Number:
    """Give `x` a value that was computed more precisely."""
    return Jet(value, x.grad, x.hess) if type(x) is Jet else value


@primitive
def log_factorial(log_a: Any, differentiate: bool) -> Any:
    """Give log Gamma(1 + a) from log a, to all its digits when a is small."""
    a = np.exp(log_a)
    value = special.gammaln(1 + a)
    if np.any(a < 0.1):
        value = np.where(a < 0.1, polyval(-a, _LOG_FACTORIAL_TAYLOR), value)
    if not differentiate:
        return value
    slope = a * special.digamma(1 + a)
    return value, slope, slope + a * a * special.zeta(2, 1 + a)


@primitive
def _stirling_error(log_a: Any, differentiate: bool) -> Any:
    """Give log Gamma(a) less Stirling's approximation, from log a."""
    log_a = np.asarray(log_a)
    a = np.exp(log_a)
    parts = np.empty((3 if differentiate else 1, *a.shape))
    small = a < _STIRLING_FROM
    if not small.all():
        inverse = 1 / a
        for order in range(len(parts)):
            series = _STIRLING * (-_STIRLING_POWERS) ** order
            parts[order] = inverse * polyval(inverse * inverse, series)
    if small.any():
        x, log_x = a[small], log_a[small]
        exact = [special.gammaln(1 + x) - (x + 0.5) * log_x + x - _LOG_ROOT_TWO_PI]
        if differentiate:
            gap = x * (special.digamma(1 + x) - log_x)
            exact += [gap - 0.5, gap + x * (x * special.zeta(2, 1 + x) - 1)]
        parts[:, small] = exact
    return tuple(parts) if differentiate else parts[0]


def stirling_series(inverse: Number) -> Number:
    """Give log Gamma(a) less Stirling's approximation, from 1 / a, which is 0.1 or less."""
    square, total = inverse * inverse, _STIRLING[-1]
    for coefficient in _STIRLING[-2::-1]:
        total = square * total + coefficient
    return inverse * total


def log_rising_factorial(x: Number, n: Number) -> Number:
    """Give log Gamma(x + n) - log Gamma(x) by Stirling's formula, in which a huge x cancels."""
    log_x, growth = np.log(x), np.log1p(n / x)
    errors = _stirling_error(log_x + growth) - _stirling_error(log_x)
    return (x + n - 0.5) * growth + n * (log_x - 1) + errors


def gamma_log_height(log_a: Number) -> Number:
    """Give the log density of log X at its mode."""
    return 0.5 * log_a - _LOG_ROOT_TWO_PI - _stirling_error(log_a)


def beta_log_height(log_a: Number, log_b: Number) -> Number:
    """Give the log density of logit X at its mode."""
    first = value_of(log_a) < value_of(log_b)
    smaller, larger = where(first, log_a, log_b), where(first, log_b, log_a)
    excess = softplus(smaller - larger)
    errors = _stirling_error(larger + excess) - _stirling_error(log_a) - _stirling_error(log_b)
    return 0.5 * (smaller - excess) - _LOG_ROOT_TWO_PI + errors


def gamma_deviance(order: int, offset: Any, a: Any) -> Partials:
    """Give how far the log density lies below its height, where X = a e^offset."""
    expm1 = np.expm1(offset)
    value = a * exp_remainder(offset, expm1)
    if order == 0:
        return value, (), {}
    slope = a * expm1
    if order == 1:
        return value, (slope, value), {}
    return value, (slope, value), {(0, 0): a * np.exp(offset), (0, 1): slope, (1, 1): value}


def _log_mixture(p: Any, q: Any, z: Any) -> Any:
    """Give log(q + p e^z), where p + q = 1."""
    bounded = np.minimum(z, 700.0)
    change = p * np.expm1(bounded)
    value = np.log1p(change) + (z - bounded)
    far = change < -0.5
    return np.where(far, np.log(q + p * np.exp(bounded)), value) if far.any() else value


def beta_deviance(order: int, offset: Any, a: Any, b: Any) -> Partials:
    """Give how far the log density lies below its height, where X / (1 - X) = e^offset a / b."""
    total = a + b
    p, q = a / total, b / total
    # The logs of X / p and (1 - X) / q.
    u, v = -_log_mixture(q, p, -offset), -_log_mixture(p, q, offset)
    expm1_u, expm1_v = np.expm1(u), np.expm1(v)
    of_a, of_b = a * exp_remainder(u, expm1_u), b * exp_remainder(v, expm1_v)
    if order == 0:
        return of_a + of_b, (), {}
    slope = a * expm1_u
    if order == 1:
        return of_a + of_b, (slope, of_a, of_b), {}
    x, rest, cross = p * np.exp(u), q * np.exp(v), slope * slope / total
    curvatures = {
        (0, 0): total * x * rest,
        (0, 1): slope * rest,
        (0, 2): slope * x,
        (1, 1): np.where(u > 1, slope * (rest + p) - a * u, of_a - cross),
        (1, 2): cross,
        (2, 2): np.where(v > 1, -slope * (x + q) - b * v, of_b - cross),
    }
    return of_a + of_b, (slope, of_a, of_b), curvatures


def deviance_of(deviance: Any, offset: Number, *log_shapes: Number) -> Number:
    """Apply `gamma_deviance` or `beta_deviance` to arrays or jets."""
    args = offset, *log_shapes
    shapes = (np.exp(value_of(x)) for x in log_shapes)
    value, slopes, curvatures = deviance(order_of(*args), value_of(offset), *shapes)
    return compose_many(value, args, slopes, curvatures)

"""The half-normal, weighted exponential, Lindley and uniform baselines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.jets import Jet, Number, compose, primitive, value_of
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import Scale, capped, softplus
from dlreg.families._family import DataScale, Values
from dlreg.families._law import Times
from dlreg.families._parameters import BESIDE_MAIN, Integer, NonNegative, Positive
from dlreg.families._pieces import BEYOND, Baseline, SimplerBaseline
from dlreg.families._weibulls import Weibull

_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)
# Below this log time, a log cumulative hazard is a straight line.
_STRAIGHT_BELOW = -40.0


def _half_normal(log_t: Any, differentiate: bool) -> Any:
    """Give the log cumulative hazard of the standard half-normal."""
    x = np.exp(np.maximum(log_t, _STRAIGHT_BELOW)) * np.sqrt(0.5)
    scaled_tail, square = special.erfcx(x), x * x
    hazard = square - np.log(scaled_tail)
    small = x < 0.02
    if small.any():
        erf = _TWO_OVER_ROOT_PI * x * (1 + square * (-1 / 3 + square * (0.1 - square / 42)))
        hazard = np.where(small, -np.log1p(-erf), hazard)
    value = np.log(hazard) + np.minimum(log_t - _STRAIGHT_BELOW, 0.0)
    if not differentiate:
        return value
    growth = _TWO_OVER_ROOT_PI * x / scaled_tail
    slope = growth / hazard
    return value, slope, slope * (1 - slope + np.minimum(growth - 2 * square, 1.0))


_half_normal_value = primitive(_half_normal)


def _half_normal_log_time(z: Number) -> Number:
    plain = value_of(z)
    hazard = np.exp(np.maximum(plain, _STRAIGHT_BELOW))
    early = np.sqrt(2) * special.erfinv(-np.expm1(-hazard))
    t = np.where(hazard < 0.5, early, -special.ndtri_exp(-hazard - np.log(2)))
    root = np.log(t) + np.minimum(plain - _STRAIGHT_BELOW, 0.0)
    if type(z) is not Jet:
        return root
    _, slope, curvature = _half_normal(root, True)
    return compose(z, root, 1 / slope, -curvature / slope**3)


class HalfNormal(Baseline):
    """The baseline S(t) = 2 - 2 Phi(t / sigma).

    Parameters
    ----------
    sigma : str, default "sigma"
        The name of the scale.
    """

    _scale = Scale.CLOGLOG

    def __init__(self, sigma: str = "sigma") -> None:
        self.parameters = (Positive(sigma),)

    def _value(self, times: Times, *working: Number) -> Number:
        return _half_normal_value(capped(times.log - working[0], 120.0))

    def _log_time(self, z: Number, *working: Number) -> Number:
        return working[0] + _half_normal_log_time(z)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return log_t - _half_normal_log_time(z)


@primitive
def _erlang(log_t: Any, differentiate: bool) -> Any:
    """Give log(t - log(1 + t)), the log cumulative hazard of the gamma with shape 2."""
    inside = np.clip(log_t, _STRAIGHT_BELOW, 700.0)
    t = np.exp(inside)
    hazard = t - np.log1p(t)
    small = t < 0.01
    if small.any():
        # log(1 + t) is 2 artanh(r), whose first term cancels exactly.
        r = t / (2 + t)
        square = r * r
        series = r * (t - 2 * square * (1 / 3 + square * (0.2 + square / 7)))
        hazard = np.where(small, series, hazard)
    # Outside that range the hazard is t^2 / 2 below, and t above.
    value = np.log(hazard) + (log_t - inside) * np.where(small, 2, 1)
    if not differentiate:
        return value
    share = t / (1 + t)
    slope = share * t / hazard
    return value, slope, slope * (2 - share - slope)


class WeightedExponential(Baseline):
    """The baseline S(t) = (1 + c t) exp(-alpha t), with c = alpha beta / (alpha + beta).

    Parameters
    ----------
    alpha, beta : str
        The names of the rate and of the weight.
    """

    _scale = Scale.CLOGLOG

    def __init__(self, alpha: str = "alpha", beta: str = "beta") -> None:
        self.parameters = (Positive(alpha, "neglog"), NonNegative(beta, search_bounds=BESIDE_MAIN))

    def _value(self, times: Times, *working: Number) -> Number:
        # With b = beta / (alpha + beta), the hazard is (1 - b) alpha t plus Erlang's at b alpha t.
        log_alpha = working[0]
        ratio = (working[1] if len(working) > 1 else 0.0) - log_alpha
        exponential = log_alpha - softplus(ratio) + times.log
        return np.logaddexp(exponential, _erlang(log_alpha - softplus(-ratio) + times.log))

    def _log_time(self, z: Number, *working: Number) -> Number:
        def value(log_t: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), *args)

        return invert(value, z, working, start=value_of(z) - value_of(working[0]))

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return z - log_t

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        return {p.name: -data_scale.log_mean for p in self.parameters[1:]}

    def _simpler(self) -> Iterator[SimplerBaseline]:
        for beta in self.parameters[1:]:
            rate = self.parameters[0].name
            yield SimplerBaseline(Weibull(rate, 1), {beta.name: 0.0}, "boundary")
            yield SimplerBaseline(Lindley(rate), {beta.name: 1.0})


class Lindley(WeightedExponential):
    """The baseline S(t) = (1 + a t / (1 + a)) exp(-a t).

    Parameters
    ----------
    a : str, default "a"
        The name of the rate.
    """

    def __init__(self, a: str = "a") -> None:
        self.parameters = (Positive(a, "neglog"),)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        # The root of a quadratic that has the hazard right for both small and large a.
        linear = z - (log_t + np.log(2))
        quadratic = z - (log_t + np.log1p(0.5 * np.exp(log_t)))
        return linear + softplus(0.5 * softplus(quadratic - 2 * linear))


class Uniform(Baseline):
    """The baseline S(t) = 1 - t / a, up to the whole number a.

    Parameters
    ----------
    a : str, default "a"
        The name of the end of the support.
    """

    _scale = Scale.LOGIT

    def __init__(self, a: str = "a") -> None:
        self.parameters = (Integer(a),)

    def _value(self, times: Times, *working: Number) -> Number:
        remaining = working[0] - times.t
        return np.where(remaining <= 0, BEYOND, times.log - np.log(remaining))

    def _log_time(self, z: Number, *working: Number) -> Number:
        return np.log(working[0]) - softplus(-z)

    def _end(self, *working: Number) -> Any:
        return working[0]

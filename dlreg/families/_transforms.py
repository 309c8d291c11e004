"""Transforms of a survival function, each on the scale where it is simplest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, compose_many, order_of, value_of, where
from dlreg._numerics.scales import Scale, capped, convert, log1mexp, softplus
from dlreg.families._parameters import Between, Parameter, Positive, Probability, SearchBounds
from dlreg.families._pieces import Transform

_LOG_TWO = np.log(2.0)
# A shift that meets a hazard of its own size leaves a difference of two numbers this large.
_LARGEST_SHIFT = 2.0**26
# Nothing cancels in the alpha power, and its limit is approached only as a power of this.
_LARGEST_LOG_BASE = 2.0**192


class _OneParameter(Transform):
    """A built-in transform."""

    # The natural value at which it does nothing, if there is one.
    _neutral_value: float | None = 1.0

    def _declare(self, parameter: Parameter) -> None:
        self.parameter, self.parameters = parameter, (parameter,)
        if self._neutral_value is not None:
            self.neutral = {parameter.name: self._neutral_value}

    def with_search_bounds(self, bounds: SearchBounds) -> Transform:
        """Give the parameter other bounds, for a family whose limits differ from the usual ones."""
        self._declare(replace(self.parameter, search_bounds=bounds))
        return self


class _Shift(_OneParameter):
    """A transform that adds its working value, times `_sign`."""

    _sign = 1.0

    def _apply(self, z: Number, working: Number) -> Number:
        return z + self._sign * working

    def _undo(self, z: Number, working: Number) -> Number:
        return z - self._sign * working

    def _locate(self, before: Number, after: Number, *others: Number) -> Number:
        return self._sign * (after - before)


class Exponentiated(_Shift):
    """The transform F -> F^gamma.

    Parameters
    ----------
    gamma : str, default "gamma"
        The name of the exponent.
    """

    _takes = _gives = Scale.LOGLOG

    def __init__(self, gamma: str = "gamma") -> None:
        # Downward, a power that grows as 1 / gamma multiplies the rounding in log t.
        self._declare(
            Positive(gamma, search_bounds=SearchBounds(-24.0, _LARGEST_SHIFT, stretch_high=True))
        )

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        return rate


class MarshallOlkin(_Shift):
    """The transform S -> theta S / (1 - (1 - theta) S), which multiplies the odds of survival.

    Parameters
    ----------
    theta : str, default "theta"
        The name of the tilt.
    """

    _takes = _gives = Scale.LOGIT
    _sign = -1.0

    def __init__(self, theta: str = "theta") -> None:
        self._declare(
            Positive(theta, search_bounds=SearchBounds(-256.0, _LARGEST_SHIFT, stretch_high=True))
        )

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        return rate


class ProportionalHazards(_Shift):
    """The transform S -> S^delta.

    Parameters
    ----------
    delta : str, default "delta"
        The name of the exponent.
    """

    _takes = _gives = Scale.CLOGLOG

    def __init__(self, delta: str = "delta") -> None:
        self._declare(
            Positive(delta, search_bounds=SearchBounds(-24.0, _LARGEST_SHIFT, stretch_high=True))
        )

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        return rate * np.exp(working[0])


class OddsHazard(_Shift):
    """The transform S -> p^((1 - S) / S)."""

    _takes, _gives = Scale.LOGIT, Scale.CLOGLOG
    _neutral_value = None

    def __init__(self, p: str = "p") -> None:
        self._declare(
            Probability(p, search_bounds=SearchBounds(-_LARGEST_SHIFT, 24.0, stretch_low=True))
        )


class OddWeibull(_OneParameter):
    """The transform S -> exp(-((1 - S) / S)^theta).

    Parameters
    ----------
    theta : str, default "theta"
        The name of the power.
    """

    _takes = _gives = Scale.CLOGLOG
    _neutral_value = None
    # From this log hazard on, the log odds are the hazard. It is not formed, because it can
    # overflow while its product with theta is moderate.
    _large = 40.0

    def __init__(self, theta: str = "theta") -> None:
        self._declare(Positive(theta, search_bounds=SearchBounds(-24.0, 12.0, is_power=True)))

    def _apply(self, z: Number, working: Number) -> Number:
        moderate = convert(z, Scale.CLOGLOG, Scale.LOGIT) * np.exp(working)
        is_large = value_of(z) > self._large
        return (
            where(is_large, np.exp(capped(z + working)), moderate) if np.any(is_large) else moderate
        )

    def _undo(self, z: Number, working: Number) -> Number:
        return convert(z * np.exp(-working), Scale.LOGIT, Scale.CLOGLOG)


class Transmuted(_OneParameter):
    """The transform S -> (1 - delta) S + delta S^2, for delta in [-1, 1].

    Parameters
    ----------
    delta : str, default "delta"
        The name of the weight.
    """

    _takes = _gives = Scale.LOGIT
    _neutral_value = 0.0

    def __init__(self, delta: str = "delta") -> None:
        self._declare(Between(delta, low=-1.0, high=1.0))

    # Odds o become o (o + 1 + delta) / (1 + (1 - delta) o).

    def _apply(self, z: Number, working: Number) -> Number:
        log_plus, log_minus = _LOG_TWO - softplus(-working), _LOG_TWO - softplus(working)
        return np.logaddexp(z, log_plus) - np.logaddexp(-z, log_minus)

    def _undo(self, z: Number, working: Number) -> Number:
        half = 0.5 * z
        middle = np.exp(half - softplus(working)) - np.exp(-half - softplus(-working))
        return half + np.arcsinh(middle)

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        return np.where(working[0] == np.inf, 2 * rate, rate)


class AlphaPower(_OneParameter):
    """The transform S -> (alpha - alpha^(1 - S)) / (alpha - 1), which is S at alpha = 1.

    Parameters
    ----------
    alpha : str, default "alpha"
        The name of the base.
    """

    _takes = _gives = Scale.LOGIT

    def __init__(self, alpha: str = "alpha") -> None:
        bounds = SearchBounds(-_LARGEST_LOG_BASE, _LARGEST_LOG_BASE, True, True)
        self._declare(Positive(alpha, search_bounds=bounds))

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        return rate

    def _apply(self, z: Number, working: Number) -> Number:
        value, slopes, curvatures = _alpha_power(
            value_of(z), value_of(working), order_of(z, working) > 0, type(working) is Jet
        )
        return compose_many(value, (z, working), slopes, curvatures)

    def _undo(self, z: Number, working: Number) -> Number:
        c = value_of(working)
        root = _undo_alpha_power(value_of(z), c)
        if order_of(z, working) == 0:
            return root
        _, (f_w, f_c), second = _alpha_power(root, c, True, True)
        h_z, h_c = 1 / f_w, -f_c / f_w
        bend = second[0, 0] * h_c + second[0, 1]
        curvatures = {
            (0, 0): -second[0, 0] * h_z**3,
            (0, 1): -bend * h_z**2,
            (1, 1): -(second[1, 1] + (bend + second[0, 1]) * h_c) * h_z,
        }
        return compose_many(root, (z, working), (h_z, h_c), curvatures)


class Zubair(_OneParameter):
    """The transform F -> (exp(delta F^2) - 1) / (exp(delta) - 1)."""

    _takes = _gives = Scale.LOGLOG
    _neutral_value = None
    _alpha_power = AlphaPower()
    # From this log delta on, F is exp(-delta (1 - F^2)), and delta itself need not be formed.
    _large = 40.0

    def __init__(self, delta: str = "delta") -> None:
        self._declare(
            Positive(delta, search_bounds=SearchBounds(-24.0, _LARGEST_SHIFT, stretch_high=True))
        )

    def _apply(self, z: Number, working: Number) -> Number:
        w, delta = (
            convert(z + _LOG_TWO, Scale.LOGLOG, Scale.LOGIT),
            np.exp(np.minimum(working, self._large)),
        )
        moderate = convert(self._alpha_power._apply(w, delta), Scale.LOGIT, Scale.LOGLOG)
        is_large = value_of(working) >= self._large
        return where(is_large, working - softplus(w), moderate) if np.any(is_large) else moderate

    def _undo(self, z: Number, working: Number) -> Number:
        delta = np.exp(np.minimum(working, self._large))
        w = self._alpha_power._undo(convert(z, Scale.LOGLOG, Scale.LOGIT), delta)
        w = where(value_of(working) >= self._large, log1mexp(z - working) - (z - working), w)
        return convert(w, Scale.LOGIT, Scale.LOGLOG) - _LOG_TWO


def _alpha_power(w: Any, c: Any, differentiate: bool, in_c: bool) -> tuple[Any, Any, Any]:
    """Give the log odds after the alpha power with c = log(alpha), and their partials.

    For c >= 0 they are w + G(c F) - G(c S) - c S, with G(x) = log((1 - e^-x) / x), which is
    smooth through c = 0. A negative c mirrors that.
    """
    sign = np.where(c < 0, -1.0, 1.0)
    size, w = np.abs(c), sign * w
    odds = np.exp(np.clip(w, -700.0, 700.0))
    s = 1 / (1 + odds)
    f = odds * s
    x, y = size * f + 1e-300, size * s + 1e-300
    shrink_x, shrink_y = np.expm1(-x) / -x, np.expm1(-y) / -y
    value = sign * (w + np.log(shrink_x / shrink_y) - y)
    if not differentiate:
        return value, (), {}
    # r(x) = x / (e^x - 1) is 1 + x G'(x).
    r_x, r_y = np.exp(-x) / shrink_x, np.exp(-y) / shrink_y
    left, right = s * r_x, f / shrink_y
    slope = left + right
    curvatures = {(0, 0): sign * (left * (s * (1 - x - r_x) - f) + right * (s - f * (1 - r_y)))}
    if not in_c:
        return value, (slope, None), curvatures
    (g1_x, g2_x), (g1_y, g2_y) = _log_shrink_slopes(x, r_x), _log_shrink_slopes(y, r_y)
    curvatures[0, 1] = sign * f * s * (1 + g1_x + x * g2_x + g1_y + y * g2_y)
    curvatures[1, 1] = sign * (f * f * g2_x - s * s * g2_y)
    return value, (slope, f * g1_x - s * (1 + g1_y)), curvatures


def _log_shrink_slopes(x: Any, r: Any) -> tuple[Any, Any]:
    """Give G'(x) and G''(x)."""
    small, square = x < 0.05, x * x
    first = -0.5 + x * (1 / 12 + square * (-1 / 720 + square / 30240))
    second = 1 / 12 + square * (-1 / 240 + square / 6048)
    return np.where(small, first, (r - 1) / x), np.where(small, second, (1 - r * (x + r)) / square)


def _undo_alpha_power(w: Any, c: Any) -> Any:
    """Solve for c F and c S apart, each as the hazard of known odds, and take their ratio."""
    sign = np.where(c < 0, -1.0, 1.0)
    size, w = np.maximum(np.abs(c), 1e-20), sign * w
    log_mass = np.log(-np.expm1(-size))
    log_cf = convert(size + log_mass - softplus(-w), Scale.LOGIT, Scale.CLOGLOG)
    log_cs = convert(log_mass - np.logaddexp(w, -size), Scale.LOGIT, Scale.CLOGLOG)
    return sign * (log_cf - log_cs)

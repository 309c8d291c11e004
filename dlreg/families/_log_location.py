"""The baselines of accelerated failure time models, in which log T has a location and a scale."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dlreg._numerics.chebyshev import interpolate
from dlreg._numerics.jets import Number, order_of, value_of, where
from dlreg._numerics.log_gamma import (
    log_gamma_log_odds,
    log_gamma_quantile,
    normal_log_odds,
    normal_quantile,
    rough_log_gamma_quantile,
)
from dlreg._numerics.scales import Scale, convert
from dlreg.families._baselines import HalfNormal
from dlreg.families._gamma import TOLERANCE, Gamma
from dlreg.families._law import Times
from dlreg.families._parameters import POWER, SPREAD, NonNegative, Positive, Real, SearchBounds
from dlreg.families._pieces import Baseline, SimplerBaseline
from dlreg.families._weibulls import InverseWeibull, Weibull, rate_of

# Both limits are approached as 1 / Q^2, which is as small here as the least shape of a gamma.
_SKEWNESS = SearchBounds(-(2.0**17), 2.0**17, stretch_low=True, stretch_high=True)
# A large Q needs so many pieces that interpolation pays only from this many rows on.
_LEAST_ROWS = 6000


class _LogLocation(Baseline):
    """A baseline whose first working value is added to log T."""

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return log_t - self._log_time(z, 0.0, *others)


class LogNormal(_LogLocation):
    """The baseline S(t) = 1 - Phi((log t - mu) / sigma).

    Parameters
    ----------
    mu, sigma : str
        The names of the mean and the standard deviation of log T.
    """

    _scale = Scale.LOGIT

    def __init__(self, mu: str = "mu", sigma: str = "sigma") -> None:
        self.parameters = (Real(mu), Positive(sigma, search_bounds=SPREAD))

    def _value(self, times: Times, *working: Number) -> Number:
        return normal_log_odds((times.log - working[0]) * np.exp(-working[1]))

    def _log_time(self, z: Number, *working: Number) -> Number:
        return working[0] + np.exp(working[1]) * normal_quantile(z)

    def _decay_rate(self, *working: Any) -> Any:
        return np.float64(0.0)

    def _tail_index(self, *working: Any) -> Any:
        return np.float64(np.inf)


class LogLogistic(_LogLocation):
    """The baseline S(t) = 1 / (1 + (t / sigma)^alpha).

    Parameters
    ----------
    sigma, alpha : str
        The names of the median and the power.
    """

    _scale = Scale.LOGIT

    def __init__(self, sigma: str = "sigma", alpha: str = "alpha") -> None:
        self.parameters = (Positive(sigma), Positive(alpha, search_bounds=POWER))

    def _value(self, times: Times, *working: Number) -> Number:
        return (times.log - working[0]) * np.exp(working[1])

    def _log_time(self, z: Number, *working: Number) -> Number:
        return working[0] + z * np.exp(-working[1])

    def _decay_rate(self, *working: Any) -> Any:
        return np.float64(0.0)

    def _tail_index(self, *working: Any) -> Any:
        return np.exp(working[1])


class Burr12(_LogLocation):
    """The baseline S(t) = (1 + theta (t / sigma)^alpha)^(-1 / theta).

    It is a Weibull whose hazard is multiplied by a gamma frailty with mean 1 and variance theta.

    Parameters
    ----------
    sigma, alpha, theta : str
        The names of the Weibull's scale and power, and of the frailty's variance.
    """

    _scale = Scale.CLOGLOG

    def __init__(self, sigma: str = "sigma", alpha: str = "alpha", theta: str = "theta") -> None:
        self.parameters = Positive(sigma), Positive(alpha, search_bounds=POWER), NonNegative(theta)

    # theta times the Weibull's cumulative hazard is the odds of theta times this one's.

    def _value(self, times: Times, *working: Number) -> Number:
        weibull = (times.log - working[0]) * np.exp(working[1])
        return _converted_times_theta(weibull, working[2], Scale.LOGIT, Scale.CLOGLOG)

    def _log_time(self, z: Number, *working: Number) -> Number:
        weibull = _converted_times_theta(z, working[2], Scale.CLOGLOG, Scale.LOGIT)
        return working[0] + weibull * np.exp(-working[1])

    def _decay_rate(self, *working: Any) -> Any:
        log_sigma, log_alpha, log_theta = working
        return np.where(log_theta > -np.inf, 0.0, rate_of(-log_sigma, np.exp(log_alpha)))

    def _tail_index(self, *working: Any) -> Any:
        return np.exp(working[1] - working[2])

    def _simpler(self) -> Iterator[SimplerBaseline]:
        sigma, alpha, theta = (p.name for p in self.parameters)
        yield SimplerBaseline(LogLogistic(sigma, alpha), {theta: 1.0})
        yield SimplerBaseline(
            Weibull(sigma, alpha),
            {theta: 0.0},
            "boundary",
            lift=lambda p, alpha: (-p * np.exp(-alpha), alpha, -np.inf),
            lower=lambda sigma, alpha: (-sigma * np.exp(alpha), alpha),
        )


def _converted_times_theta(z: Number, log_theta: Number, source: Scale, target: Scale) -> Number:
    """Convert z + log theta, and take log theta off again. At theta = 0 that leaves z."""
    converted = convert(z + log_theta, source, target) - log_theta
    is_zero = value_of(log_theta) == -np.inf
    return where(is_zero, z, converted) if np.any(is_zero) else converted


class GeneralizedGamma(_LogLocation):
    """The baseline log T = mu + sigma log(Q^2 G) / Q, for a gamma variable G of shape 1 / Q^2.

    This is Prentice's (1974) form, as in R's flexsurv. Q may be negative, and at 0 it is the
    log-normal.

    Parameters
    ----------
    mu, sigma, Q : str
        The names of the location, the scale and the shape of log T.
    """

    _scale = Scale.LOGIT

    def __init__(self, mu: str = "mu", sigma: str = "sigma", Q: str = "Q") -> None:
        self.parameters = (
            Real(mu),
            Positive(sigma, search_bounds=SPREAD),
            Real(Q, search_bounds=_SKEWNESS),
        )

    def _value(self, times: Times, *working: Number) -> Number:
        mu, log_sigma, q = working
        w = (times.log - mu) * np.exp(-log_sigma)
        # Without derivatives each element must round alike in any company, for exact quantiles.
        if not order_of(w, q):
            return log_gamma_log_odds(w, q)
        return interpolate(log_gamma_log_odds, (w, q), TOLERANCE, least_rows=_LEAST_ROWS)

    def _log_time(self, z: Number, *working: Number) -> Number:
        return working[0] + np.exp(working[1]) * log_gamma_quantile(z, working[2])

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return log_t - np.exp(others[0]) * rough_log_gamma_quantile(z, others[1])

    def _decay_rate(self, *working: Any) -> Any:
        mu, log_sigma, q = working
        # A gamma has Q = sigma, but only one of the two has been through a logarithm.
        power = q * np.exp(-log_sigma)
        power = np.where(np.abs(power - 1) < 1e-14, 1.0, power)
        return rate_of(-mu - 2 * log_sigma, power)

    def _tail_index(self, *working: Any) -> Any:
        _, log_sigma, q = working
        return np.where(q < 0, np.exp(-log_sigma) / np.abs(q), np.inf)

    def _simpler(self) -> Iterator[SimplerBaseline]:
        mu, sigma, q = (p.name for p in self.parameters)
        yield SimplerBaseline(LogNormal(mu, sigma), {q: 0.0})
        yield SimplerBaseline(
            Weibull(mu, sigma),
            {q: 1.0},
            lift=lambda p, alpha: (-p * np.exp(-alpha), -alpha, 1.0),
            lower=lambda mu, sigma: (-mu * np.exp(-sigma), -sigma),
        )
        yield SimplerBaseline(
            InverseWeibull(mu, sigma),
            {q: -1.0},
            lift=lambda scale, alpha: (scale, -alpha, -1.0),
            lower=lambda mu, sigma: (mu, -sigma),
        )
        yield SimplerBaseline(
            Gamma(mu, sigma),
            {},
            lift=lambda beta, alpha: (alpha - beta, -0.5 * alpha, np.exp(-0.5 * alpha)),
        )
        yield SimplerBaseline(HalfNormal(mu), {sigma: np.sqrt(0.5), q: np.sqrt(2.0)})

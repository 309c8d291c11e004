"""Baselines whose log cumulative hazard is built from powers of time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dlreg._numerics.jets import Number
from dlreg._numerics.scales import Scale
from dlreg.families._family import DataScale, Values
from dlreg.families._law import Times
from dlreg.families._parameters import POWER, NonNegative, Positive, Probability, SearchBounds
from dlreg.families._pieces import Baseline, SimplerBaseline

# The power in one of two competing hazards, which can become a step at either end of the data.
_COMPETING_POWER = SearchBounds(-24.0, 22.0, is_power=True)


def rate_of(log_factor: Any, power: Any) -> Any:
    """Give the limit of factor * t^power / t."""
    return np.select([power < 1, power > 1], [0.0, np.inf], np.exp(log_factor))


class Weibull(Baseline):
    """The baseline S(t) = p^(t^alpha).

    Parameters
    ----------
    p : str, default "p"
        The name of the main parameter.
    alpha : str or float, default "alpha"
        The name of the power, or its value: 1 is exponential and 2 is Rayleigh.
    """

    _scale = Scale.CLOGLOG

    def __init__(self, p: str = "p", alpha: str | float = "alpha") -> None:
        self.parameters = (Probability(p, "scale"),)
        self._alpha: Any = None if isinstance(alpha, str) else float(alpha)
        if isinstance(alpha, str):
            self.parameters += (Positive(alpha, search_bounds=POWER),)

    def _power(self, *others: Number) -> Number:
        return np.exp(others[0]) if others else self._alpha

    def _value(self, times: Times, *working: Number) -> Number:
        return self._power(*working[1:]) * times.log + working[0]

    def _log_time(self, z: Number, *working: Number) -> Number:
        return (z - working[0]) / self._power(*working[1:])

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return z - self._power(*others) * log_t

    def _decay_rate(self, *working: Any) -> Any:
        return rate_of(working[0], np.asarray(self._power(*working[1:])))

    def _simpler(self) -> Iterator[SimplerBaseline]:
        if self._alpha is None:
            p, alpha = self.parameters
            for power in (1.0, 2.0):
                yield SimplerBaseline(Weibull(p.name, power), {alpha.name: power})


class Exponential(Baseline):
    """The baseline S(t) = exp(-beta t).

    Parameters
    ----------
    beta : str, default "beta"
        The name of the rate.
    """

    _scale = Scale.CLOGLOG
    _degree = 1.0

    def __init__(self, beta: str = "beta") -> None:
        self.parameters = (Positive(beta, "neglog"),)

    def _value(self, times: Times, *working: Number) -> Number:
        return working[0] + (self._degree * times.log - np.log(self._degree))

    def _log_time(self, z: Number, *working: Number) -> Number:
        return (z - working[0] + np.log(self._degree)) / self._degree

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return z - self._value(Times(log=log_t), 0.0)

    def _simpler(self) -> Iterator[SimplerBaseline]:
        if self._degree == 1:
            # Another spelling of one law: log beta is log(-log p).
            yield SimplerBaseline(Weibull(self.parameters[0].name, 1), {})


class Rayleigh(Exponential):
    """The baseline S(t) = exp(-beta t^2 / 2).

    Parameters
    ----------
    beta : str, default "beta"
        The name of the rate.
    """

    _degree = 2.0


class ScaledWeibull(Baseline):
    """The baseline S(t) = exp(-(t / sigma)^alpha).

    Parameters
    ----------
    sigma, alpha : str
        The names of the scale and the power.
    """

    _scale = Scale.CLOGLOG
    _sign = 1.0

    def __init__(self, sigma: str = "sigma", alpha: str = "alpha") -> None:
        self.parameters = (Positive(sigma), Positive(alpha, search_bounds=POWER))

    def _value(self, times: Times, *working: Number) -> Number:
        return (times.log - working[0]) * (self._sign * np.exp(working[1]))

    def _log_time(self, z: Number, *working: Number) -> Number:
        return working[0] + z * (self._sign * np.exp(-working[1]))

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return log_t - self._log_time(z, 0.0, *others)

    def _simpler(self) -> Iterator[SimplerBaseline]:
        if self._sign > 0:
            # Another spelling of one law: -log p is sigma^-alpha.
            yield SimplerBaseline(
                Weibull(*(p.name for p in self.parameters)),
                {},
                lift=lambda p, alpha: (-p * np.exp(-alpha), alpha),
                lower=lambda sigma, alpha: (-sigma * np.exp(alpha), alpha),
            )


class InverseWeibull(ScaledWeibull):
    """The baseline F(t) = exp(-(t / sigma)^-alpha), also called Frechet.

    Parameters
    ----------
    sigma, alpha : str
        The names of the scale and the power.
    """

    _scale = Scale.LOGLOG
    _sign = -1.0


class UnitLogLogistic(Baseline):
    """The baseline S(t) = 1 / (1 + t^c), which has no scale."""

    _scale = Scale.LOGIT
    parameters = (Positive("c", search_bounds=POWER),)

    def _value(self, times: Times, *working: Number) -> Number:
        return np.exp(working[0]) * times.log

    def _log_time(self, z: Number, *working: Number) -> Number:
        return z * np.exp(-working[0])


class _ExtendedWeibull(Baseline):
    """A Weibull baseline with further parameters, in which -log p multiplies a hazard."""

    _scale = Scale.CLOGLOG

    def _power(self, *others: Number) -> Number:
        return np.exp(others[0])

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return z - self._value(Times(log=log_t), 0.0, *others)


class LinearPlusWeibull(_ExtendedWeibull):
    """The baseline S(t) = p^(delta t + t^alpha)."""

    parameters = (
        Probability("p"),
        Positive("alpha", search_bounds=_COMPETING_POWER),
        NonNegative("delta"),
    )

    def _value(self, times: Times, *working: Number) -> Number:
        log_rate, log_alpha, log_delta = working
        return log_rate + np.logaddexp(log_delta + times.log, np.exp(log_alpha) * times.log)

    def _decay_rate(self, *working: Any) -> Any:
        log_rate, log_alpha, log_delta = working
        return np.exp(log_rate + log_delta) + rate_of(log_rate, np.exp(log_alpha))

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        # The two terms are equal at the largest count.
        return {"delta": (np.exp(values["alpha"]) - 1) * data_scale.log_largest}

    def _simpler(self) -> Iterator[SimplerBaseline]:
        yield SimplerBaseline(Weibull(), {"delta": 0.0}, "boundary")
        yield SimplerBaseline(
            Weibull(alpha=1), {"alpha": 1.0}, "unidentified", lambda p: (p, 0.0, -np.inf)
        )


class AcceleratingWeibull(_ExtendedWeibull):
    """The baseline S(t) = p^(t^alpha e^(delta t))."""

    parameters = (
        Probability("p"),
        Positive("alpha", search_bounds=_COMPETING_POWER),
        NonNegative("delta"),
    )

    def _value(self, times: Times, *working: Number) -> Number:
        log_rate, log_alpha, log_delta = working
        return log_rate + (np.exp(log_alpha) * times.log + np.exp(log_delta) * times.t)

    def _decay_rate(self, *working: Any) -> Any:
        log_rate, log_alpha, log_delta = working
        return np.where(log_delta > -np.inf, np.inf, rate_of(log_rate, np.exp(log_alpha)))

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        return {"delta": -data_scale.log_largest}

    def _simpler(self) -> Iterator[SimplerBaseline]:
        yield SimplerBaseline(Weibull(), {"delta": 0.0}, "boundary")


class AdditiveWeibull(_ExtendedWeibull):
    """The baseline S(t) = p^(t^alpha) p2^(t^alpha2)."""

    parameters = (
        Probability("p"),
        Positive("alpha", search_bounds=_COMPETING_POWER),
        Probability("p2"),
        Positive("alpha2", search_bounds=SearchBounds(-24.0, 22.0)),
    )

    def _value(self, times: Times, *working: Number) -> Number:
        log_rate, log_alpha, log_rate2, log_alpha2 = working
        first = log_rate + np.exp(log_alpha) * times.log
        return np.logaddexp(first, log_rate2 + np.exp(log_alpha2) * times.log)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return z - np.exp(others[0]) * log_t

    def _decay_rate(self, *working: Any) -> Any:
        return rate_of(working[0], np.exp(working[1])) + rate_of(working[2], np.exp(working[3]))

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        # The second cumulative hazard is 1 at the largest count.
        return {"p2": np.exp(values["alpha2"]) * -data_scale.log_largest}

    def _relabelled(self, *working: Any) -> Sequence[Any]:
        return working if working[1] <= working[3] else (*working[2:], *working[:2])

    def _simpler(self) -> Iterator[SimplerBaseline]:
        yield SimplerBaseline(
            LinearPlusWeibull(),
            {"alpha2": 1.0},
            lift=lambda p, alpha, delta: (p, alpha, p + delta, 0.0),
            lower=lambda p, alpha, p2: (p, alpha, p2 - p),
        )
        yield SimplerBaseline(
            Weibull(), {"p2": 1.0}, "unidentified", lambda p, alpha: (p, alpha, -np.inf, 0.0)
        )

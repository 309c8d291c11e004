"""The gamma baseline."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dlreg._numerics.chebyshev import interpolate
from dlreg._numerics.densities import with_value
from dlreg._numerics.gamma_quantiles import gamma_log_odds, gamma_offset, rough_gamma_offset
from dlreg._numerics.jets import Number, order_of, value_of
from dlreg._numerics.scales import Scale
from dlreg.families._law import Times
from dlreg.families._parameters import POWER, Positive
from dlreg.families._pieces import Baseline, SimplerBaseline
from dlreg.families._weibulls import Weibull

# Rows that share a shape are interpolated, with an error near the rounding of a direct evaluation.
TOLERANCE, _LEAST_ROWS = 4e-15, 1500


class Gamma(Baseline):
    """The baseline S(t) = Q(alpha, beta t), the regularised upper incomplete gamma function.

    Parameters
    ----------
    beta, alpha : str
        The names of the rate and the shape.
    """

    _scale = Scale.LOGIT

    def __init__(self, beta: str = "beta", alpha: str = "alpha") -> None:
        self.parameters = (Positive(beta, "neglog"), Positive(alpha, search_bounds=POWER))

    def _value(self, times: Times, *working: Number) -> Number:
        log_beta, log_alpha = working
        log_mean = log_alpha - log_beta
        offset = times.log - log_mean
        # A large shape magnifies the rounding in log t, which the ratio to the mean escapes.
        precise = np.log(value_of(times.t) / np.exp(value_of(log_mean)))
        offset = with_value(offset, np.where(np.abs(precise) < 10, precise, value_of(offset)))
        # Without derivatives each element must round alike in any company, for exact quantiles.
        if not order_of(offset, log_alpha):
            return gamma_log_odds(offset, log_alpha)
        return interpolate(gamma_log_odds, (offset, log_alpha), TOLERANCE, least_rows=_LEAST_ROWS)

    def _log_time(self, z: Number, *working: Number) -> Number:
        log_beta, log_alpha = working
        return gamma_offset(z, log_alpha) + (log_alpha - log_beta)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        return rough_gamma_offset(z, others[0]) + others[0] - log_t

    def _simpler(self) -> Iterator[SimplerBaseline]:
        beta, alpha = self.parameters
        yield SimplerBaseline(Weibull(beta.name, 1), {alpha.name: 1.0})

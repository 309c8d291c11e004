"""Measures of ageing and reliability."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import lost_tails, moments, probabilities
from dlreg._distribution.arguments import as_numbers, at_counts
from dlreg._distribution.blocks import blockwise
from dlreg._distribution.frozen import Distribution, law_of, running_sum
from dlreg._distribution.probabilities import DEEP_TAIL, log_mass, log_tail_change
from dlreg._distribution.series import series
from dlreg._numerics.jets import Jet, where
from dlreg.families._law import Law
from dlreg.families._wrappers import Wrapper

# Two times at which a law is compared with the one inside it, for the density's limit at zero.
_INSTANTS = 1e-100, 1e-200
_SAME_POWER = 1e-11


def cumulative_reversed_hazard(d: Distribution, k: Any) -> Any:
    """Give the sum of P(Y = j) / P(Y <= j) over the possible counts j <= k.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    k : array_like
        Counts.

    Returns
    -------
    float or ndarray
        The value, broadcast over parameters and arguments.
    """
    return running_sum(probabilities.reversed_hazard, law_of(d), k, diverges=False)


def pmf_ratio(d: Distribution, k: Any) -> Any:
    """Give P(Y = k + 1) / P(Y = k).

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    k : array_like
        Counts.

    Returns
    -------
    float or ndarray
        The ratio, or NaN where `k` is not a possible count.
    """
    lost_tails.check_counts(law_of(d), as_numbers(k, "k") + 1)
    return at_counts(_pmf_ratio, law_of(d), k, before=np.nan, between=np.nan, after=np.nan)


def _pmf_ratio(law: Law, k: Any) -> Any:
    ratio = np.exp(log_mass(law, k + 1) - log_mass(law, k))
    deep = law.log_survival(k) < DEEP_TAIL
    if deep.any():
        # Out here the log masses are too large to subtract.
        here, following = (probabilities.alternative_hazard(law, y) for y in (k, k + 1))
        ratio = np.where(deep, np.exp(-here) * np.expm1(-following) / np.expm1(-here), ratio)
    return np.where(k == law.support()[1], 0.0, ratio)


@np.errstate(all="ignore")
def mean_residual_life(d: Distribution, k: Any) -> Any:
    """Give E(Y - k | Y >= k).

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    k : array_like
        Counts.

    Returns
    -------
    float or ndarray
        The expectation. It is ``inf`` if the mean is, and NaN above the support.
    """
    law, k = law_of(d), as_numbers(k, "k")

    def term(j: Any, law: Law, start: Any, log_s: Any) -> Any:
        if np.any(log_s < DEEP_TAIL):
            return np.exp(-log_tail_change(law, start, j))
        return np.exp(law.log_survival(start + j) - log_s)

    least, greatest = law.support()
    start = np.maximum(np.ceil(k), least)
    start = np.where((start > greatest) | (start == np.inf), np.nan, start)
    endless = law.tail_index() <= 1
    count = np.where(endless, 0.0, greatest - start)
    total = series(term, [law, start, law.log_survival(start)], 1.0, count)
    total = total + (start - k) + np.where(endless, np.inf, 0.0)
    lost_tails.check_moment(law, 1, np.where(endless, np.inf, total * d.reliability(start)))
    return total


def latent_pdf(d: Distribution, t: Any) -> Any:
    """Give the density of the continuous lifetime T whose floor is the count.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    t : array_like
        Times.

    Returns
    -------
    float or ndarray
        The density. At t = 0 it is the limit from above, which may be ``inf``.

    Raises
    ------
    ValueError
        If the family has no such lifetime, as with Poisson, NB and DL.
    """
    law = law_of(d)
    if not law.has_lifetime:
        raise ValueError(
            f"{d!r} is not the floor of a continuous lifetime, so it has no latent density. "
            "Use its pmf instead."
        )
    return blockwise(_density, law, as_numbers(t, "t"))[()]


def _density(law: Law, t: Any) -> Any:
    log_density = _log_density(law, np.where(t > 0, t, 1.0))
    if np.any(t == 0):
        log_density = np.where(t == 0, _log_density_at_zero(law), log_density)
    return np.where(t < 0, 0.0, np.exp(log_density))


def _log_density(law: Law, t: Any) -> Any:
    below, above = law.log_tails(Jet(t, {0: t}, None))
    smaller = where(below < above, below, above)
    log_density = smaller.value + np.log(np.abs(smaller.grad[0])) - np.log(t)
    return np.where(smaller.value == -np.inf, -np.inf, log_density)


def _log_density_at_zero(law: Law) -> Any:
    """Near zero the cdf is a power of t, and only the first has a density that is not 0 or inf."""
    core: Any = law
    while isinstance(core, Wrapper):
        core = core.inner
    power, level = core.onset()
    if core is not law:
        # There a law around the core multiplies its density by a whole power of its cdf.
        times = [np.full(law.shape, t) for t in _INSTANTS]
        ratios = [_log_density(law, t) - _log_density(core, t) for t in times]
        cdfs = [core.log_cdf(t) for t in times]
        extra = np.round((ratios[0] - ratios[1]) / (cdfs[0] - cdfs[1]))
        level = (1 + extra) * level + ratios[1] - extra * cdfs[1] - np.log1p(extra)
        power = np.where(np.isfinite(extra), power * (1 + extra), np.inf)
    return np.select([power > 1 + _SAME_POWER, power < 1 - _SAME_POWER], [-np.inf, np.inf], level)


def mttf(d: Distribution) -> Any:
    """Give the mean time to failure, which is the mean.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        One value for each distribution.
    """
    return moments.mean(law_of(d))[()]


@np.errstate(all="ignore")
def mtbf(d: Distribution, k: Any) -> Any:
    """Give the mean time between failures, -k / log P(Y >= k).

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    k : array_like
        Counts.

    Returns
    -------
    float or ndarray
        The mean of the exponential lifetime with the same reliability at `k`. NaN unless k > 0.
    """
    law, k = law_of(d), as_numbers(k, "k")
    lost_tails.check_counts(law, k - 1)
    log_s = blockwise(lambda part, y: part.log_survival(y), law, np.ceil(k))
    return np.where(k > 0, k, np.nan) / np.abs(log_s)


@np.errstate(all="ignore")
def availability(d: Distribution, k: Any) -> Any:
    """Give ``mttf(d) / mtbf(d, k)``.

    Despite its name this is not a probability. It can exceed 1, and is not clipped.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    k : array_like
        Counts.

    Returns
    -------
    float or ndarray
        The value, broadcast over parameters and arguments.
    """
    return mttf(d) / mtbf(d, k)

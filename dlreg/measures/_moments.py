"""Moments, deviations, and measures of shape and inequality."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import lost_tails, moments, probabilities, quantiles
from dlreg._distribution.arguments import as_at_least, as_numbers
from dlreg._distribution.frozen import Distribution, law_of


def central_moment(d: Distribution, r: Any) -> Any:
    """Give E (Y - mean)^r.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    r : int or array_like
        The order, a whole number from 0 up.

    Returns
    -------
    float or ndarray
        The moment, or ``inf`` if it does not exist.
    """
    law, orders = law_of(d), as_at_least(r, "r", 0, whole=True)
    result = np.zeros(np.broadcast_shapes(law.shape, orders.shape))
    for order in np.unique(orders):
        result = np.where(orders == order, moments.central_moment(law, int(order)), result)
    return result[()]


def skewness(d: Distribution) -> Any:
    """Give the third standardised moment.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        ``inf`` if the third moment is infinite, and NaN if the variance is zero or infinite.
    """
    return moments.standardized_moment(law_of(d), 3)


def kurtosis(d: Distribution) -> Any:
    """Give the fourth standardised moment, which is 3 more than the excess kurtosis.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        ``inf`` if the fourth moment is infinite, and NaN if the variance is zero or infinite.
    """
    return moments.standardized_moment(law_of(d), 4)


@np.errstate(all="ignore")
def dispersion_index(d: Distribution) -> Any:
    """Give the variance divided by the mean, which is 1 for the Poisson.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        The index, or NaN if the mean is zero or infinite.
    """
    return moments.variance(law_of(d)) / d.mean()


@np.errstate(all="ignore")
def coefficient_of_variation(d: Distribution) -> Any:
    """Give the standard deviation divided by the mean.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        The ratio, or NaN if the mean is zero or infinite.
    """
    return np.sqrt(moments.variance(law_of(d))) / d.mean()


@np.errstate(all="ignore")
def incomplete_moment(d: Distribution, r: Any, z: Any) -> Any:
    """Give the sum of y^r P(Y = y) over the counts y <= z.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    r : array_like
        The order, any real number from 0 up.
    z : array_like
        The greatest count in the sum. It may be ``inf``.

    Returns
    -------
    float or ndarray
        The value, broadcast over parameters and arguments.
    """
    law, r, z = law_of(d), as_at_least(r, "r", 0), as_numbers(z, "z")

    def term(y: Any, log_f: Any, r: Any) -> Any:
        return np.exp(log_f + np.where(r == 0, 0.0, r * np.log(y)))

    endless = (z == np.inf) & (r >= law.tail_index())
    total = moments.mass_sum(term, law, r, upper=z, skip=endless) + np.where(endless, np.inf, 0.0)
    lost_tails.check_moment(law, r, np.where(z < law.lost_from(), np.inf, total))
    return total


@np.errstate(all="ignore")
def lorenz(d: Distribution, u: Any) -> Any:
    """Give the Lorenz curve: the integral of the quantile function over (0, u), over the mean.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    u : array_like
        Shares of the population, in [0, 1].

    Returns
    -------
    float or ndarray
        The share of the total that the lowest share `u` holds. It is NaN for `u` outside [0, 1].
    """
    law, u = law_of(d), as_numbers(u, "u")
    k = quantiles.ppf(law, np.where(u == 1, 0.0, u))
    held = incomplete_moment(d, 1, k - 1) + k * (u - d.cdf(k - 1))
    mean = d.mean()
    return np.where(u == 1, mean, held) / mean


@np.errstate(all="ignore")
def bonferroni(d: Distribution, u: Any) -> Any:
    """Give the Bonferroni curve, ``lorenz(d, u) / u``.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    u : array_like
        Shares of the population, in [0, 1].

    Returns
    -------
    float or ndarray
        The mean of the lowest share `u`, relative to the mean. At 0 it is the limit.
    """
    u = as_numbers(u, "u")
    ratio = lorenz(d, u) / u
    return np.where(u == 0, d.support()[0] / d.mean(), ratio)[()]


@np.errstate(all="ignore")
def mean_deviation(d: Distribution, about: str = "mean") -> Any:
    """Give E abs(Y - m), where m is the mean or the median.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    about : {"mean", "median"}, default "mean"
        The centre m.

    Returns
    -------
    float or ndarray
        The deviation, or ``inf`` if the mean is infinite.
    """
    law = law_of(d)
    if not isinstance(about, str) or about not in ("mean", "median"):
        raise ValueError(f'about must be "mean" or "median", not {about!r}.')
    centre = d.mean() if about == "mean" else d.median()
    k = np.floor(centre)
    above = moments.upper_moment(law, 1, k + 1) + (1 - (centre - k)) * probabilities.sf(law, k)
    below = moments.lower_moment(law, 1, k) + (centre - k) * probabilities.cdf(law, k)
    return np.where(centre == np.inf, np.inf, above + below)[()]


@np.errstate(all="ignore")
def bowley_skewness(d: Distribution) -> Any:
    """Give (Q(3/4) + Q(1/4) - 2 Q(1/2)) / (Q(3/4) - Q(1/4)), with Q the quantile function.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        The skewness, or NaN if the two quartiles coincide.
    """
    first, median, third = (quantiles.ppf(law_of(d), q / 4) for q in (1, 2, 3))
    return (third + first - 2 * median) / (third - first)


@np.errstate(all="ignore")
def moors_kurtosis(d: Distribution) -> Any:
    """Give (Q(7/8) - Q(5/8) + Q(3/8) - Q(1/8)) / (Q(3/4) - Q(1/4)), for the quantiles Q.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.

    Returns
    -------
    float or ndarray
        The kurtosis, or NaN if the two quartiles coincide.
    """
    octile = {i: quantiles.ppf(law_of(d), i / 8) for i in (1, 2, 3, 5, 6, 7)}
    spread = np.where(octile[6] > octile[2], octile[6] - octile[2], np.nan)
    return (octile[7] - octile[5] + octile[3] - octile[1]) / spread


def order_statistic_moment(d: Distribution, i: Any, n: Any, r: Any = 1) -> Any:
    """Give a raw moment of the i-th smallest of n independent counts.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    i : int or array_like
        The rank, from 1 for the minimum to `n` for the maximum.
    n : int or array_like
        The number of counts.
    r : array_like, default 1
        The order of the moment.

    Returns
    -------
    float or ndarray
        The moment, or ``inf`` if it does not exist.
    """
    law_of(d)
    return d.order_statistic(i, n).moment(as_at_least(r, "r", 0))

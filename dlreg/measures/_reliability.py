"""Measures of ageing and reliability."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import moments, probabilities
from dlreg._distribution.arguments import as_numbers, at_counts
from dlreg._distribution.blocks import blockwise
from dlreg._distribution.frozen import Distribution, law_of, running_sum
from dlreg._distribution.probabilities import DEEP_TAIL, log_mass, log_tail_change
from dlreg._distribution.series import series
from dlreg._numerics.jets import Jet, where
from dlreg.families._law import Law

# The time at which the density's limit at zero is read.
_INSTANT = 1e-100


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
    return total + (start - k) + np.where(endless, np.inf, 0.0)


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
    at = np.where(t > 0, t, _INSTANT)
    below, above = law.log_tails(Jet(at, {0: at}, None))
    smaller = where(below < above, below, above)
    elasticity = np.abs(smaller.grad[0])
    density = np.exp(smaller.value + np.log(elasticity) - np.log(at))
    # Near zero F is a power of t, and only the first power has a density that is not 0 or inf.
    vanishes = (t < 0) | (smaller.value == -np.inf) | (t == 0) & (elasticity > 1 + 1e-9)
    return np.select([vanishes, (t == 0) & (elasticity < 1 - 1e-9)], [0.0, np.inf], density)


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

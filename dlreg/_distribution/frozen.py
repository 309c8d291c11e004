"""Frozen distributions, with scipy's methods and those of lifetime analysis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution import lost_tails, moments, probabilities, quantiles
from dlreg._distribution.arguments import as_at_least, as_numbers, at_counts
from dlreg._distribution.blocks import blockwise, is_missing
from dlreg._distribution.expectation import expectation
from dlreg._distribution.mode import mode
from dlreg._distribution.order_statistics import OrderStatistic
from dlreg._distribution.series import series
from dlreg.families._family import Family
from dlreg.families._law import Law


class Distribution:
    """A distribution of counts with its parameters fixed, or an array of such distributions.

    Get one from a family, as in ``dlreg.EDW.dist(p=0.9, alpha=1.2, gamma=2)``, or from a fit's
    ``get_distribution``. Arguments broadcast against the parameters, and NaN in either gives NaN.
    Methods that scipy's discrete distributions also have follow scipy's conventions. Quantiles
    are whole numbers of type float, and a moment that does not exist is ``inf``.

    Examples
    --------
    >>> d = dlreg.DW.dist(p=0.9, alpha=0.3)
    >>> print(round(d.mean(), 4), d.ppf(0.999))
    16763.4715 1136397.0
    """

    def __init__(self, law: Law, description: str = "") -> None:
        self._law = law.plain()
        self._description = description

    def __repr__(self) -> str:
        words = ["Distribution", self._description]
        if self._law.shape:
            words.append(f"of shape {self._law.shape}")
        return f"<{' '.join(filter(None, words))}>"

    def _at_floor(self, function: Callable[[Law, Any], Any], k: Any) -> Any:
        return blockwise(lambda law, x: function(law, np.floor(x)), self._law, as_numbers(k, "k"))

    def _checked(self, k: Any) -> Any:
        """Give counts at which the tail's relative digits matter, and warn if they are lost."""
        k = as_numbers(k, "k")
        lost_tails.check_counts(self._law, k)
        return k

    def pmf(self, k: Any) -> Any:
        """Give P(Y = k)."""
        with np.errstate(under="ignore"):
            return np.exp(self._log_mass(k))

    def logpmf(self, k: Any) -> Any:
        """Give log P(Y = k)."""
        return self._log_mass(self._checked(k))

    def _log_mass(self, k: Any) -> Any:
        none = -np.inf
        return at_counts(
            probabilities.log_mass, self._law, k, before=none, between=none, after=none
        )

    def cdf(self, k: Any = None, *, x: Any = None) -> Any:
        """Give P(Y <= k). As in scipy, k may be called x."""
        k = _k_or_x(k, x)
        return self._at_floor(probabilities.cdf, k)[()]

    def logcdf(self, k: Any = None, *, x: Any = None) -> Any:
        """Give log P(Y <= k). As in scipy, k may be called x."""
        k = _k_or_x(k, x)
        return self._at_floor(lambda law, y: law.log_cdf(y + 1), k)[()]

    def sf(self, k: Any = None, *, x: Any = None) -> Any:
        """Give P(Y > k). See `reliability` for P(Y >= k). As in scipy, k may be called x."""
        k = _k_or_x(k, x)
        return self._at_floor(probabilities.sf, k)[()]

    def logsf(self, k: Any = None, *, x: Any = None) -> Any:
        """Give log P(Y > k). As in scipy, k may be called x."""
        k = _k_or_x(k, x)
        return self._at_floor(lambda law, y: law.log_survival(y + 1), self._checked(k))[()]

    def reliability(self, k: Any) -> Any:
        """Give P(Y >= k)."""
        return self.sf(np.ceil(as_numbers(k, "k")) - 1)

    def hazard(self, k: Any) -> Any:
        """Give P(Y = k | Y >= k), which is NaN above the support."""
        k = self._checked(k)
        return at_counts(probabilities.hazard, self._law, k, before=0, between=0, after=np.nan)

    def cumhazard(self, k: Any) -> Any:
        """Give the sum of the hazards from 0 to k. It is not -log P(Y > k)."""
        return running_sum(probabilities.hazard, self._law, self._checked(k), diverges=True)

    def reversed_hazard(self, k: Any) -> Any:
        """Give P(Y = k | Y <= k), which is NaN below the support."""
        function = probabilities.reversed_hazard
        return at_counts(function, self._law, k, before=np.nan, between=0, after=0)

    def alternative_hazard(self, k: Any) -> Any:
        """Give log(P(Y >= k) / P(Y > k)), which is NaN above the support."""
        function, k = probabilities.alternative_hazard, self._checked(k)
        return at_counts(function, self._law, k, before=0, between=0, after=np.nan)

    def ppf(self, q: Any) -> Any:
        """Give the least k with ``cdf(k) >= q``. At q = 0 it is one below the support."""
        q = as_numbers(q, "q")
        return quantiles.ppf(self._law, q) - (q == 0)

    def isf(self, q: Any) -> Any:
        """Give the least k with ``sf(k) <= q``. At q = 1 it is one below the support."""
        q = as_numbers(q, "q")
        return quantiles.isf(self._law, q) - (q == 1)

    def median(self) -> Any:
        """Give the least k with ``cdf(k) >= 0.5``."""
        return self.ppf(0.5)

    def mode(self) -> Any:
        """Give the least count among those of the largest probability."""
        return mode(self._law)[()]

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """Give the quantiles that leave ``(1 - confidence) / 2`` in each tail."""
        confidence = as_numbers(confidence, "confidence")
        if np.any((confidence < 0) | (confidence > 1)):
            raise ValueError("confidence must be between 0 and 1, such as 0.95.")
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def support(self) -> tuple[Any, Any]:
        """Give the least and the greatest possible count."""
        missing = is_missing(self._law)
        least, greatest = (np.where(missing, np.nan, end)[()] for end in self._law.support())
        return least, greatest

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Draw counts by inversion.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result, which must end in that of the parameters, the default.
        random_state : int, Generator or RandomState, optional
            A seed or a source of random numbers. The default is numpy's global state, which
            ``np.random.seed`` sets.

        Returns
        -------
        ndarray or scalar
            Of type int64, or float if a draw is NaN or does not fit that type.
        """
        if random_state is None or random_state is np.random:
            random_state = np.random
        elif not isinstance(random_state, np.random.RandomState):
            random_state = np.random.default_rng(random_state)
        return quantiles.sample(self._law, size, random_state)[()]

    def mean(self) -> Any:
        """Give E Y."""
        return moments.mean(self._law)[()]

    def var(self) -> Any:
        """Give the variance."""
        return moments.variance(self._law)[()]

    def std(self) -> Any:
        """Give the standard deviation."""
        return np.sqrt(self.var())

    def moment(self, order: Any) -> Any:
        """Give E Y^order, for any real order from 0 up."""
        return moments.raw_moment(self._law, as_at_least(order, "order", 0))[()]

    def stats(self, moments: str = "mv") -> Any:
        """Give the mean, variance, skewness or excess kurtosis.

        Parameters
        ----------
        moments : str, default "mv"
            Any of the letters m, v, s and k.

        Returns
        -------
        tuple or ndarray or float
            The values in the order m, v, s, k. One alone is not wrapped in a tuple. Skewness and
            kurtosis are NaN if the variance is zero or infinite.
        """
        if not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments must consist of the letters m, v, s and k, not {moments!r}.")
        values = tuple(self._statistic(letter) for letter in "mvsk" if letter in moments)
        return values if len(values) > 1 else values[0]

    def _statistic(self, letter: str) -> Any:
        if letter in "mv":
            return self.mean() if letter == "m" else self.var()
        if letter == "s":
            return moments.standardized_moment(self._law, 3)
        return moments.standardized_moment(self._law, 4) - 3

    def entropy(self) -> Any:
        """Give Shannon's entropy, in nats."""
        return moments.entropy(self._law)[()]

    @np.errstate(all="ignore")
    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: Any = None,
        ub: Any = None,
        conditional: bool = False,
        *,
        maxcount: int | None = None,
        tolerance: float | None = None,
        chunksize: int | None = None,
    ) -> Any:
        """Give the expectation of a function of the count.

        Parameters
        ----------
        func : callable, optional
            Maps an array of counts elementwise, to real or complex numbers. The counts are of
            type float, or int64 if it refuses floats. The default is the identity.
        lb, ub : array_like, optional
            The least and the greatest count in the sum.
        conditional : bool, default False
            Whether to divide by the probability of that range.
        maxcount, tolerance, chunksize : optional
            Accepted as in scipy, where they say when to cut the sum off. Here it is never cut
            off, so they have no effect.

        Returns
        -------
        ndarray or float
            The sum of ``func(k) * pmf(k)``.

        Warns
        -----
        RuntimeWarning
            If `func` is seen not to be smooth where the sum is not taken term by term.

        Notes
        -----
        Up to 4,194,304 counts that hold the bulk of the mass are summed term by term, so `func`
        may be anything there. An array of more than 8 distributions shares 33,554,432 counts,
        but each gets 2,048 or more. The rest is summed from a sample, which needs a `func` that
        is smooth but for one step. A narrow spike out there can go unseen, without a warning:
        select such counts with `lb` and `ub` instead.
        """
        lower = 0.0 if lb is None else as_numbers(lb, "lb")
        upper = np.inf if ub is None else as_numbers(ub, "ub")
        moments.refuse_cured(self._law, upper)
        return expectation(func, self._law, lower, upper, conditional)[()]

    def order_statistic(self, i: Any, n: Any) -> Distribution:
        """Give the distribution of the i-th smallest of n independent counts.

        Parameters
        ----------
        i : int or array_like
            The rank, from 1 for the minimum to `n` for the maximum.
        n : int or array_like
            The number of counts.

        Returns
        -------
        Distribution
            Its cdf at k is P(Binomial(n, cdf(k)) >= i).
        """
        i, n = as_at_least(i, "i", 1, whole=True), as_at_least(n, "n", 1, whole=True)
        if np.any(i > n):
            raise ValueError("i must be at most n: it runs from 1, the minimum, to n, the maximum.")
        description = f"{self._description}.order_statistic({_brief(i)}, {_brief(n)})"
        law = OrderStatistic(self._law, i.copy()[()], n - i + 1)
        return Distribution(law, description.lstrip("."))


@np.errstate(all="ignore")
def running_sum(function: Callable[[Law, Any], Any], law: Law, k: Any, *, diverges: bool) -> Any:
    """Sum a function over the support up to k. With `diverges`, an endless sum is infinite."""
    least, greatest = law.support()
    count = np.minimum(np.floor(as_numbers(k, "k")), greatest) - least + 1
    endless = diverges & (count == np.inf)
    count = np.where(endless, 0.0, count)
    total = series(lambda y, part: function(part, y), [law], least, count, over=law)
    return total + np.where(endless, np.inf, 0.0)


def law_of(distribution: Any, name: str = "d") -> Law:
    """Give the law inside a distribution that a user passed."""
    if not isinstance(distribution, Distribution):
        raise TypeError(
            f"{name} must be a dlreg distribution, such as DW.dist(p=0.9, alpha=1.2) or a fit's "
            f"get_distribution(), not {type(distribution).__name__}."
        )
    return distribution._law


def freeze(family: Family, name: str, /, *args: Any, **params: Any) -> Distribution:
    """Give the distribution of a family at natural values, by keyword or in the family's order."""
    names = [p.name for p in family.parameters]
    usage = f"{name}.dist takes the parameters {', '.join(names)}"
    if len(args) > len(names):
        raise TypeError(f"{usage}, but got {len(args)} values.")
    given = dict(zip(names, args, strict=False))
    for problem, culprits in (
        ("has no", [key for key in params if key not in names]),
        ("got two values for", [key for key in params if key in given]),
        ("is missing", [key for key in names if key not in given and key not in params]),
    ):
        if culprits:
            raise TypeError(f"{usage}, and {problem} {', '.join(culprits)}.")
    given.update(params)
    values = {p.name: p.checked(given[p.name]) for p in family.parameters}
    shapes = {key: np.shape(value) for key, value in values.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The parameters' shapes do not broadcast together: {shapes}.") from None
    with np.errstate(all="ignore"):
        family.check_joint_range(values)
    settings = ", ".join(f"{key}={_brief(given[key])}" for key in names)
    return Distribution(family.bind(values), f"{name}({settings})")


def _k_or_x(k: Any, x: Any) -> Any:
    if (k is None) == (x is None):
        raise TypeError("Give the counts once: by position, as k, or as x.")
    return x if k is None else k


def _brief(value: Any) -> str:
    numbers = np.asarray(value, dtype=float)
    if numbers.ndim == 0:
        return repr(float(numbers)).removesuffix(".0")
    if numbers.ndim == 1 and len(numbers) <= 4:
        return f"[{', '.join(map(_brief, numbers))}]"
    return "[...]"

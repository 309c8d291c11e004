"""A law: a distribution of counts with its parameters bound, on arrays or jets."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._numerics.jets import Array, Number, Result, linear, value_of, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import log1mexp

# A rate that changes by less than this share has reached its limit.
_SETTLED = 1e-9


class Times:
    """Points in time with their logarithms, each computed when first needed."""

    def __init__(self, t: Number | None = None, log: Number | None = None) -> None:
        if t is not None:
            self.t = t
        if log is not None:
            self.log = log

    @cached_property
    def t(self) -> Number:
        return np.exp(self.log)

    @cached_property
    def log(self) -> Number:
        return np.log(self.t)


class Cells:
    """Intervals of counts, lower <= Y < upper, with what every evaluation needs of them."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper
        self.from_zero = _indicator(lower <= 0)
        self.to_infinity = _indicator(upper == np.inf)

    @cached_property
    def ends(self) -> Array:
        """Both ends, stacked. An end at zero or infinity is replaced by the other, or by 1."""
        ends = np.empty((2, *np.broadcast(self.lower, self.upper).shape))
        ends[0], ends[1] = self.lower, self.upper
        if self.to_infinity is not None:
            ends[1] = np.where(self.to_infinity, np.maximum(self.lower, 1.0), self.upper)
        if self.from_zero is not None:
            ends[0] = np.where(self.from_zero, ends[1], self.lower)
        return ends

    @cached_property
    def log_ends(self) -> Array:
        return np.log(self.ends)

    @cached_property
    def largest(self) -> float:
        return float(np.fmax.reduce(self.lower, axis=None, initial=0.0))

    @cached_property
    def single(self) -> Any:
        """Where a cell holds one count."""
        return self.upper == self.lower + 1


def _indicator(mask: Any) -> Any:
    return np.asarray(mask, dtype=float) if np.count_nonzero(mask) else None


class Law(abc.ABC):
    """A distribution of counts for each element of an array of parameters.

    Arguments broadcast against `shape`. Tails and intervals also take real counts from 1 up,
    where they interpolate smoothly, so that a long sum can become an integral.
    """

    # Whether Y is the floor of a continuous lifetime T.
    has_lifetime = False

    @abc.abstractmethod
    def log_tails(self, y: Number) -> tuple[Number, Number]:
        """Give log P(Y < y) and log P(Y >= y), for any y, zero and infinity included."""

    @abc.abstractmethod
    def arrays(self) -> Iterator[Number]:
        """Yield every array or jet that the law holds."""

    @abc.abstractmethod
    def map(self, function: Callable[[Result], Number]) -> Law:
        """Give the same law with `function` applied to each of its `arrays`."""

    def log_survival(self, y: Number) -> Result:
        """Give log P(Y >= y)."""
        return self.log_tails(y)[1]

    def log_cdf(self, y: Number) -> Result:
        """Give log P(Y < y)."""
        return self.log_tails(y)[0]

    def log_prob(self, cells: Cells) -> Result:
        """Give the log-probability of intervals that are not empty. NaN is impossible too."""
        return log_difference(self.log_tails(cells.lower), self.log_tails(cells.upper))

    def log_mass(self, y: Any) -> Result:
        """Give log P(Y = y), for finite y >= 0."""
        y = np.asarray(y, dtype=float)
        mass = self.log_prob(Cells(y, y + 1))
        impossible = np.isnan(value_of(mass))
        return where(impossible, -np.inf, mass) if impossible.any() else mass

    def log_time(self, log_odds: Number) -> Result:
        """Give log t, for the real t at which P(Y < t) has these log odds.

        With a lifetime it is T's quantile. The quantile of Y is max(ceil(t) - 1, 0).
        """

        def tail_odds(log_t: Number, *arrays: Number) -> Number:
            below, above = self.with_arrays(arrays).log_tails(np.exp(log_t))
            return below - above

        return invert(tail_odds, log_odds, list(self.arrays()))

    def closed_log_moments(self) -> tuple[Number, Number] | None:
        """Give the logarithms of the mean and the variance, if they need no sum."""
        return None

    def own_mean(self) -> Number | None:
        """Give E Y, if the law has a better way than a sum over its support, as a mixture has."""
        return None

    def own_variance(self) -> Number | None:
        """Give the variance, under the same condition as `own_mean`."""
        return None

    def support(self) -> tuple[Any, Any]:
        """Give the least and the greatest possible count."""
        return 0.0, np.inf

    def log_never(self) -> Result:
        """Give the log-probability of never failing. An interval that ends at inf includes it."""
        return -np.inf

    def tail_index(self) -> Any:
        """Give m, if P(Y >= y) falls as y^-m, or else inf. Moments from order m are infinite."""
        return np.inf

    def decay_rate(self) -> Any:
        """Give the limit of -log P(Y >= y) / y. It is inf where a sum itself must tell."""
        rate: Any = np.inf
        for far in (1e50, 1e100, 1e180, 1e280):
            counts = far ** np.array([1 / 2, 3 / 4, 1])
            first, second, last = (-self.log_survival(y) / y for y in counts)
            # A power of y below 1 that is added to the cumulative hazard fades geometrically.
            fall, earlier = second - last, first - second
            limit = np.where(earlier > fall, last - fall * (fall / (earlier - fall)), 0.0)
            limit = np.where(limit > _SETTLED * last, limit, 0.0)
            rate = np.where(np.isfinite(last), np.where(fall > _SETTLED * last, limit, last), rate)
        return rate

    def lost_from(self) -> Any:
        """Give the time from which rounding makes the survival zero, though it is not, or inf."""
        return np.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(value_of(x)) for x in self.arrays()))

    def with_arrays(self, arrays: Iterable[Number]) -> Law:
        """Give the same kind of law with other `arrays`, in their order."""
        supply = iter(arrays)
        return self.map(lambda _: next(supply))

    def plain(self) -> Law:
        """Give the law without derivatives."""
        return self.map(value_of)

    def take(self, key: Any, shape: tuple[int, ...] | None = None) -> Law:
        """Index the law as an array of `shape`, by default its own. Scalars stay scalars."""
        shape = self.shape if shape is None else shape
        return self.map(
            lambda x: linear(lambda part: part[key], x, shape) if np.ndim(value_of(x)) else x
        )


def log_difference(start: tuple[Number, Number], end: tuple[Number, Number]) -> Number:
    """Give the log-probability between two points, from the smaller of their log tails."""
    upper = value_of(start[1]) < value_of(end[0])
    larger, smaller = where(upper, start[1], end[0]), where(upper, end[1], start[0])
    return where(value_of(smaller) == -np.inf, larger, larger + log1mexp(smaller - larger))

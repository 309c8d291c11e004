"""The law of a count whose covariates change: in each episode it has that episode's hazards."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dlreg._distribution import moments
from dlreg._numerics.jets import Number, value_of, where
from dlreg._numerics.scales import log1mexp, softplus
from dlreg.families._law import Cells, Law
from dlreg.families._wrappers import Truncated


class Piecewise(Law):
    """Follows each of `laws` from its start until the next one's, and the last for ever.

    Each law is conditional on reaching its start, and `levels` are the log-probabilities of that.
    The starts never fall. Of two equal ones the later counts, so that a short path can be padded.
    """

    def __init__(
        self, laws: Sequence[Law], starts: Sequence[Any], levels: Sequence[Number]
    ) -> None:
        self.laws, self.starts, self.levels = laws, starts, levels
        self.has_lifetime = laws[0].has_lifetime

    @classmethod
    def of(cls, laws: Sequence[Law], starts: Sequence[Any]) -> Piecewise:
        """Join laws that are not truncated."""
        pieces = [Truncated(law, at, np.inf) for law, at in zip(laws, starts, strict=True)]
        levels: list[Number] = [np.float64(0.0)]
        for piece, stop in zip(pieces, starts[1:], strict=False):
            levels.append(levels[-1] + piece.log_survival(stop))
        return cls(pieces, starts, levels)

    def arrays(self) -> Iterator[Number]:
        for law in self.laws:
            yield from law.arrays()
        yield from self.starts
        yield from self.levels

    def map(self, function: Callable[[Number], Number]) -> Piecewise:
        laws = [law.map(function) for law in self.laws]
        return Piecewise(laws, [*map(function, self.starts)], [*map(function, self.levels)])

    def _by_episode(self, y: Any, log_probability: Callable[[Law], Number]) -> Number:
        """Give a log-probability under the law of the episode that holds y, with its level."""
        number = sum((y >= start for start in self.starts[1:]), np.zeros(self.shape, dtype=int))
        result = log_probability(self.laws[0])
        for k in np.unique(number[number > 0]):
            result = where(number == k, self.levels[k] + log_probability(self.laws[k]), result)
        return result

    def log_survival(self, y: Number) -> Number:
        return self._by_episode(value_of(y), lambda law: law.log_survival(y))

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        above = self.log_survival(y)
        return where(value_of(above) == 0, -np.inf, log1mexp(above)), above

    def log_prob(self, cells: Cells) -> Number:
        within = self._by_episode(cells.lower, lambda law: law.log_prob(cells))
        spans = sum((cells.lower < start) & (start < cells.upper) for start in self.starts[1:])
        return where(spans > 0, super().log_prob(cells), within) if np.any(spans) else within

    def log_time(self, log_odds: Number) -> Number:
        log_tail, result = -softplus(log_odds), self.laws[0].log_time(log_odds)
        for law, level in zip(self.laws[1:], self.levels[1:], strict=True):
            rest = log_tail - level
            if np.any(is_reached := value_of(rest) < 0):
                odds = where(is_reached, log1mexp(rest) - rest, 0.0)
                result = where(is_reached, law.log_time(odds), result)
        return result

    def episodes(self) -> Iterator[tuple[Number, Law]]:
        """Yield the probability of failing in each episode, and the law given that."""
        stops = [*self.starts[1:], np.inf]
        for law, start, stop, level in zip(self.laws, self.starts, stops, self.levels, strict=True):
            stop = np.minimum(stop, law.support()[1] + 1)
            log_share = level + law.log_cdf(stop)
            is_empty = ~(value_of(log_share) > -np.inf)
            share = where(is_empty, 0.0, np.exp(log_share))
            yield share, Truncated(law, start, np.where(is_empty, start + 1, stop))

    def average(self, function: Callable[[Law], Number]) -> Number:
        """Average an expectation over the episodes, so that no long sum meets a jump in hazard."""
        return sum(
            where(value_of(share) > 0, share * function(law), 0.0) for share, law in self.episodes()
        )

    def own_mean(self) -> Number:
        return self.average(moments.mean)

    def own_variance(self) -> Number:
        mean = self.own_mean()
        variance = self.average(lambda law: moments.variance(law) + (moments.mean(law) - mean) ** 2)
        return where(value_of(mean) == np.inf, np.inf, variance)

    def support(self) -> tuple[Any, Any]:
        return self.laws[0].support()[0], self.laws[-1].support()[1]

    def tail_index(self) -> Any:
        return self.laws[-1].tail_index()

    def decay_rate(self) -> Any:
        return self.laws[-1].decay_rate()

    def lost_from(self) -> Any:
        return self.laws[-1].lost_from()
